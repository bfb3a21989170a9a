"""The cross-fit covariance of a list of fits, for any contrast of the arms.

Every term is a sum over units. The sums are taken once, per arm, so that a
contrast later costs nothing that grows with the sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.cells import Cells
from skcarra.core.regression import Fit, against_first_arm
from skcarra.core.unit_variances import UnitVariances

FLOOR = 0.8
_FLOORED_KINDS = ("crossfit", "cjn")


@dataclass(frozen=True)
class FitSums:
    """One fit's sums over units. The last axis is the arm."""

    means: Array  # μ_a
    noise: Array  # Σ ℓ^d ℓ σ², a row for each fit d up to this one.
    hc2_noise: Array | None  # The same with HC2 variances, where the floor applies.
    spread: Array  # H before its correction, in the terms of against_first_arm.
    spread_noise: Array  # The correction, Σ B σ² / (n − 1).
    gaps: Array  # Σ_blocks G Gᵀ
    welch_sum: Array  # Σ v_r
    welch_squares: Array  # Σ v_r² / ν_r
    residual_df: Array  # Σ ν_r
    n: int

    def covariances(self, contrast: Array) -> Array:
        """Compute V_de for this fit e and every fit d up to it."""
        squared = contrast**2
        noise = self.noise @ squared
        if self.hc2_noise is not None:
            hc2 = self.hc2_noise @ squared
            if noise[-1] < FLOOR * hc2[-1] and hc2[-1] > 0:
                fraction = (FLOOR * hc2[-1] - noise[-1]) / (hc2[-1] - noise[-1])
                noise += fraction * (hc2 - noise)
        relative = np.concatenate([[contrast.sum()], contrast[1:]])
        heterogeneity = relative @ self.spread @ relative - self.spread_noise @ squared
        return noise + max(heterogeneity, 0) / self.n + contrast @ self.gaps @ contrast

    def df(self, contrast: Array) -> float:
        """Compute the Welch-Satterthwaite degrees of freedom."""
        squared = (contrast / np.abs(contrast).max()) ** 2
        denominator = self.welch_squares @ squared**2
        if denominator == 0:  # No residual at all, so nothing to weight ν by.
            return float(self.residual_df[contrast != 0].sum())
        return float((self.welch_sum @ squared) ** 2 / denominator)


def sum_over_units(
    fit: Fit,
    smaller_weights: Sequence[Array],
    cells: Cells,
    centred_outcome: Array,
    kind: str,
) -> FitSums:
    """Reduce a fit to its sums, given the unit weights of the fits before it."""
    n, weights = len(centred_outcome), fit.unit_weights
    variances = UnitVariances(fit, cells, centred_outcome)

    def by_arm(values: Array) -> Array:
        return cells.arms.sum(values)[:, 0]

    def noise(unit_variances: Array) -> Array:
        weighted = weights * unit_variances
        return np.array([by_arm(w * weighted) for w in (*smaller_weights, weights)])

    crossfit = variances.crossfit()
    means = fit.intercepts @ cells.shares
    between = against_first_arm(fit.intercepts - means[:, None])
    spread = (between * cells.stratum_sizes) @ between.T + fit.signal.sum(axis=0)
    welch = variances.mse * fit.runs.sum(weights**2)
    residual_df = np.maximum(fit.residual_df, 1)
    return FitSums(
        means=means,
        noise=noise(crossfit if kind == "crossfit" else getattr(variances, kind)()),
        hc2_noise=noise(variances.hc2()) if kind in _FLOORED_KINDS else None,
        spread=spread / (n - 1),
        spread_noise=by_arm((fit.fitted_noise - n * weights**2) * crossfit) / (n - 1),
        gaps=fit.gaps @ fit.gaps.T,
        welch_sum=welch.sum(axis=1),
        welch_squares=(welch**2 / residual_df).sum(axis=1),
        residual_df=residual_df.sum(axis=1),
        n=n,
    )


def covariance_matrix(fits: Sequence[FitSums], contrast: Array) -> Array:
    """Assemble V, the covariance of the fits' estimates of a contrast."""
    matrix = np.empty((len(fits), len(fits)))
    for e, sums in enumerate(fits):
        matrix[e, : e + 1] = matrix[: e + 1, e] = sums.covariances(contrast)
    return matrix
