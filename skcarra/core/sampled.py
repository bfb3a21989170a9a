"""Rows that were assigned one by one, but sampled in clusters.

See "Clusters that hold both arms" in docs/method.md. There are n rows in G clusters.
"""

from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.clusters import effective_share
from skcarra.core.inference import (
    Estimates,
    Inference,
    Influence,
    Skew,
    against_control,
    pair_contrasts,
)

_LARGEST_LEVERAGE = 0.99


@dataclass(frozen=True)
class SampledClusters(Inference):
    """Inference from the rows' influence values ψ, summed by cluster.

    The estimates, and the weights that combine them, are those without clusters.
    """

    of_rows: Inference  # It has kept its errors.
    strata: Array  # (n,)
    clusters: Array  # (n,)
    shares: Array  # Each cluster's N / n, or its share of any sampling weights: (G,)
    arm_shares: Array  # Each cluster's share s_a of each arm's weights u: (arms, G)

    def df(self, contrast: Array) -> float:
        """Give (Σ N)² / Σ N² − 1, and at least 1, or less if some clusters hold an arm's weight.

        A cluster then bears on the variance by (Σ g s)² + (Σ |g| s)², in place of N².
        """
        loads = (contrast @ self.arm_shares) ** 2 + (np.abs(contrast) @ self.arm_shares) ** 2
        plain = self.shares**2
        share = effective_share(plain.sum(), plain @ plain, loads.sum(), loads @ loads)
        return max(float(share / plain.sum() - 1), 1.0)

    def estimates(self, contrast: Array) -> Estimates:
        """Estimate a contrast by every fit, with V_de = Σ Ψ^d Ψ^e."""
        found = self.of_rows.estimates(contrast)
        each_fit = np.eye(len(found.df))
        totals = np.array([self._totals(contrast, weights) for weights in each_fit])
        df = np.full(len(each_fit), self.df(contrast))
        return Estimates(found.means, totals @ totals.T, df, for_weights=found.covariance)

    def influence(self, contrast: Array, weights: Array) -> Influence:
        """Give each row's ψ / √(1 − h), and the strata's sums of that.

        A cluster's leverage h is Σ |g| s² / Σ |g| s, or N / n if it has its share of each arm.
        """
        held = np.abs(contrast) @ self.arm_shares
        leverage = (np.abs(contrast) @ self.arm_shares**2) / np.where(held > 0, held, 1)
        values = self.of_rows.influence(contrast, weights).units
        values = values / np.sqrt(1 - np.minimum(leverage, _LARGEST_LEVERAGE))[self.clusters]
        return Influence(values, np.bincount(self.strata, values))

    def _totals(self, contrast: Array, weights: Array) -> Array:
        """Give Ψ = Σ ψ / √(1 − h) for each cluster: (G,)."""
        return np.bincount(self.clusters, self.influence(contrast, weights).units)

    @property
    def skew(self) -> Skew | None:
        return self.of_rows.skew

    def covariance_of_effects(self, weights: Array, n_arms: int) -> Array:
        """Give (ν / ν′) Σ Ψ Ψᵀ for the effects against the control: (arms − 1, arms − 1)."""
        totals = np.array([self._totals(g, weights) for g in against_control(n_arms)])
        df, reduced_df = self._df_of_pairs(n_arms)
        return np.asarray(df / reduced_df * totals @ totals.T)

    def joint_df(self, weights: Array, n_arms: int) -> tuple[float, float]:
        """Give Hotelling's ν′."""
        return self._df_of_pairs(n_arms)[1], 1.0

    def _df_of_pairs(self, n_arms: int) -> tuple[float, float]:
        """Give the least df ν of any pair, and ν′ = max(ν − arms + 2, 1)."""
        df = min(map(self.df, pair_contrasts(n_arms).values()))
        return df, max(df - n_arms + 2, 1.0)
