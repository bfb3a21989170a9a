"""From the fits' sums to effects, means, ratios and the joint test."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from skcarra._typing import Array
from skcarra.core.combination import optimal_weights
from skcarra.core.covariance import FitSums, covariance_matrix
from skcarra.core.results import Effect, JointTest
from skcarra.exceptions import SkcarraError


@dataclass(frozen=True)
class Contrasts:
    """All that inference needs, for an outcome held as (y − level) / unit."""

    fits: tuple[FitSums, ...]
    means: Array  # (fits, arms)
    level: float
    unit: float
    ridge: float  # λ / n

    def arm_means(self, arms: list[int]) -> Array:
        """Give each fit's means of some arms, on the outcome's own scale."""
        return self.level + self.unit * self.means[:, arms]

    def mean(self, arm: int, estimator: str) -> Effect:
        """Estimate an arm's mean."""
        return self._combine(self.arm_means([arm])[:, 0], self._contrast(arm), estimator)

    def difference(self, arm: int, versus: int, estimator: str) -> Effect:
        """Estimate the difference of two arms' means."""
        contrast = self._contrast(arm) - self._contrast(versus)
        return self._combine(self.unit * (self.means @ contrast), contrast, estimator)

    def in_domain(self, arm: int, versus: int, scale: str) -> Array:
        """Mark the fits whose two means have a log ratio, or a log odds ratio."""
        means, margin = self.arm_means([arm, versus]), 1e-13 * self.unit
        upper = 1 - margin if scale == "odds_ratio" else np.inf
        return np.asarray(((means > margin) & (means < upper)).all(axis=1))

    def ratio(self, arm: int, versus: int, scale: str, estimator: str) -> Effect:
        """Estimate a ratio. The unadjusted fit, and a fit asked for, must be in_domain."""
        usable, means = (
            self.in_domain(arm, versus, scale),
            self.arm_means([arm, versus]),
        )
        means[~usable] = means[0]  # A stand-in, which gets no weight.
        if scale == "ratio":
            linked, slope = np.log(means), self.unit / means[0]
        else:
            linked, slope = (
                special.logit(means),
                self.unit / (means[0] * (1 - means[0])),
            )
        contrast = slope[0] * self._contrast(arm) - slope[1] * self._contrast(versus)
        return self._combine(linked[:, 0] - linked[:, 1], contrast, estimator, scale, usable)

    def joint_test(self) -> JointTest:
        """Test that all arms have the same mean."""
        n_arms = self.means.shape[1]
        contrasts = {
            (a, b): self._contrast(b) - self._contrast(a) for a, b in combinations(range(n_arms), 2)
        }
        matrices = {pair: covariance_matrix(self.fits, g) for pair, g in contrasts.items()}
        total = np.sum(list(matrices.values()), axis=0)
        _refuse_zero_variance(total.diagonal(), total)
        ridge = len(matrices) * self._scaled_ridge(self.unit)
        weights = optimal_weights(total, ridge)
        variances = np.zeros((n_arms, n_arms))
        for (a, b), matrix in matrices.items():
            variances[a, b] = variances[b, a] = weights @ matrix @ weights
        covariance = (variances[1:, :1] + variances[:1, 1:] - variances[1:, 1:]) / 2
        values, vectors = np.linalg.eigh(covariance)
        if values[0] <= 1e-12 * values[-1]:
            raise SkcarraError(
                "The estimated covariance of the effects is not positive definite, so "
                "there is no joint test. Compare pairs of arms, with Holm's adjustment."
            )
        effects = weights @ (self.means[:, 1:] - self.means[:, :1])
        statistic = float(((effects @ vectors) ** 2 / values).sum() / (n_arms - 1))
        df = min(self._df(weights, g) for g in contrasts.values())
        pvalue = float(special.fdtrc(n_arms - 1, df, statistic))
        return JointTest(statistic, n_arms - 1, df, pvalue, weights)

    def _contrast(self, arm: int) -> Array:
        return np.eye(self.means.shape[1])[arm]

    def _df(self, weights: Array, contrast: Array) -> float:
        pairs = zip(weights, self.fits, strict=True)
        return float(sum(w * fit.df(contrast) for w, fit in pairs if w))

    def _scaled_ridge(self, unit: float) -> float:
        return min(self.ridge / unit / unit, 1e200)

    def _combine(
        self,
        estimates: Array,
        contrast: Array,
        estimator: str,
        scale: str = "difference",
        usable: Array | None = None,
    ) -> Effect:
        unit = self.unit if scale == "difference" else 1.0
        covariance = covariance_matrix(self.fits, contrast)
        used = np.arange(len(self.fits))
        if estimator != "combined":
            used = used[:1] if estimator == "unadjusted" else used[-1:]
        elif usable is not None:
            used = used[usable]
        size = np.abs(contrast).max() ** 2
        _refuse_zero_variance(covariance.diagonal()[used] / size, covariance / size)
        weights = np.zeros(len(self.fits))
        weights[used] = optimal_weights(covariance[used[:, None], used], self._scaled_ridge(unit))
        estimate = float(weights @ estimates)
        return Effect(
            estimate=estimate if scale == "difference" else math.exp(estimate),
            std_error=unit * math.sqrt(weights @ covariance @ weights),
            df=self._df(weights, contrast),
            weights=weights,
            covariance=in_squared_units(covariance, unit),
            scale=scale,
        )


def in_squared_units(covariance: Array, unit: float) -> Array:
    """Rescale V, which can overflow for outcomes whose standard error does not."""
    with np.errstate(over="ignore"):
        return covariance * unit * unit


def _refuse_zero_variance(variances: Array, covariance: Array) -> None:
    """Treat rounding noise as zero; the outcome's range is about one here."""
    if variances.min() <= max(1e-31, 1e-24 * covariance[0, 0]):
        raise SkcarraError(
            "The estimate has zero variance, so it has no standard error: in the arms "
            "concerned, the outcome is constant or an exact function of the features. "
            "Check y, and that X does not contain it."
        )
