"""Signs that the t-test may mislead: "Checks" in docs/method.md."""

from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array


@dataclass(frozen=True)
class Checks:
    """Each fit's bias, with that estimate's standard deviation, and its skewness γ."""

    bias: Array
    bias_sd: Array
    skewness: Array


@dataclass(frozen=True)
class CheckSums:
    """The sums behind the checks: (fits, arms)."""

    bias: Array
    bias_variance: Array
    counts: Array
    residual_squares: Array
    residual_cubes: Array
    weight_squares: Array
    weight_cubes: Array

    def of(self, contrast: Array) -> Checks:
        """Make the checks for one contrast g of shape (arms,).

        γ = mean(e³) Σ (g ℓ)³ / (mean(e²) Σ (g ℓ)²)^1.5, with means over the compared arms.
        """
        squared = contrast**2
        compared = contrast != 0
        shares = np.where(compared, 1 / self.counts[compared].sum(), 0)
        spread = ((self.residual_squares @ shares) * (self.weight_squares @ squared)) ** 1.5
        cubes = (self.residual_cubes @ shares) * (self.weight_cubes @ (squared * contrast))
        spread[spread == 0] = np.inf
        return Checks(self.bias @ contrast, np.sqrt(self.bias_variance @ squared), cubes / spread)
