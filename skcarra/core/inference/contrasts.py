"""From any method's estimates to effects, means, ratios and the joint test."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from skcarra._typing import Array
from skcarra.core.inference.base import Estimates, Inference, pair_contrasts
from skcarra.core.results import Effect, JointTest, f_test
from skcarra.core.scaling import Scaling


@dataclass(frozen=True)
class Ratio:
    """Every fit's view of a ratio, or an odds ratio, of two arms' means."""

    scale: str
    means: Array  # (fits, 2), on the outcome's own scale.
    usable: Array  # The fits whose means are in the scale's domain.
    gradient: Array  # Of the logarithm, at the unadjusted means, in working units.


@dataclass(frozen=True)
class Contrasts:
    """Combines the fits' estimates. ``used`` lists the fits that may have weight."""

    inference: Inference
    scaling: Scaling
    ridge: float  # λ / n

    def difference(self, arm: int, versus: int) -> Array:
        """Make the contrast of one arm against another."""
        contrast = np.zeros(len(self.scaling.baseline))
        contrast[arm], contrast[versus] = 1, -1
        return contrast

    def by_fit(self, contrast: Array, found: Estimates) -> Array:
        """Give each fit's estimate of a contrast, on the outcome's own scale."""
        level, unit, baseline = self.scaling.level, self.scaling.divisor, self.scaling.baseline
        return level * contrast.sum() + unit * ((found.means + baseline) @ contrast)

    def linear(self, contrast: Array, used: Array) -> Effect:
        """Estimate a weighted sum of the arms' means."""
        size = float(np.abs(contrast).max())
        found = self.inference.estimates(contrast / size)
        estimates = size * self.by_fit(contrast / size, found)
        return self._combine(estimates, found, size * self.scaling.divisor, used, "difference")

    def weighted(self, contrast: Array, weights: Array) -> Effect:
        """Estimate a difference with weights that were chosen elsewhere."""
        found = self.inference.estimates(contrast)
        variance = max(float(weights @ found.covariance @ weights), 0)
        estimate = float(weights @ self.by_fit(contrast, found))
        return _effect(estimate, variance, weights, found, self.scaling.divisor, "difference")

    def ratio(self, arm: int, versus: int, scale: str) -> Ratio:
        """Find the means behind a ratio. Its gradient needs the first fit to be usable."""

        def at(contrast: Array) -> Ratio:
            found = self.inference.estimates(contrast / np.abs(contrast).max())
            means = (self.scaling.arm_levels + self.scaling.divisor * found.means)[:, [arm, versus]]
            margin = 1e-13 * self.scaling.divisor
            upper = 1 - margin if scale == "odds_ratio" else np.inf
            return Ratio(scale, means, ((means > margin) & (means < upper)).min(axis=1), contrast)

        first = at(self.difference(arm, versus))
        if not first.usable[0]:
            return first
        means, gradient = first.means[0], first.gradient.copy()
        gradient[[arm, versus]] *= self.scaling.divisor / means
        gradient[[arm, versus]] /= 1 - means if scale == "odds_ratio" else 1
        return at(gradient)

    def of_ratio(self, ratio: Ratio, used: Array) -> Effect:
        """Estimate a ratio from those of the ``used`` fits that are usable."""
        means = np.where(ratio.usable[:, None], ratio.means, ratio.means[0])
        linked = np.log(means) if ratio.scale == "ratio" else special.logit(means)
        size = float(np.abs(ratio.gradient).max())
        found, used = self.inference.estimates(ratio.gradient / size), used[ratio.usable[used]]
        return self._combine(linked[:, 0] - linked[:, 1], found, size, used, ratio.scale)

    def joint_test(self) -> JointTest:
        """Test that all arms have the same mean."""
        n_arms = len(self.scaling.baseline)
        pairs = pair_contrasts(n_arms)
        found = {pair: self.inference.estimates(contrast) for pair, contrast in pairs.items()}
        total = np.sum([estimates.covariance for estimates in found.values()], axis=0)
        ridge = len(pairs) * self._ridge_in(self.scaling.divisor)
        weights, _ = self.inference.combine(total, np.arange(len(total)), ridge)
        covariance, df = self.inference.joint_covariance(weights, n_arms)
        effects = [weights @ self.by_fit(pairs[0, a], found[0, a]) for a in range(1, n_arms)]
        return f_test(np.array(effects) / self.scaling.divisor, covariance, df, weights)

    def _ridge_in(self, unit: float) -> float:
        return min(self.ridge / unit / unit, 1e200)

    def _combine(
        self, estimates: Array, found: Estimates, unit: float, used: Array, scale: str
    ) -> Effect:
        weights, variance = self.inference.combine(found.covariance, used, self._ridge_in(unit))
        return _effect(float(weights @ estimates), variance, weights, found, unit, scale)


def _effect(
    estimate: float, variance: float, weights: Array, found: Estimates, unit: float, scale: str
) -> Effect:
    with np.errstate(over="ignore"):  # V can overflow where the standard error does not.
        covariance = found.covariance * unit * unit
    return Effect(
        estimate=estimate if scale == "difference" else math.exp(estimate),
        std_error=unit * math.sqrt(variance),
        df=math.inf if np.isinf(found.df[0]) else float(weights @ found.df),
        weights=weights,
        covariance=covariance,
        scale=scale,
    )
