"""Signs that the t-test may mislead: "Two checks" in docs/method.md."""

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
    residual_powers: Array  # Σ e² and Σ e³, on a first axis.
    weight_powers: Array  # Σ ℓ² and Σ ℓ³

    def of(self, contrast: Array) -> Checks:
        """Make the checks for one contrast."""
        compared = contrast != 0
        second, third = self.residual_powers @ compared / (self.counts @ compared)
        spread = (second * (self.weight_powers[0] @ contrast**2)) ** 1.5
        skew = third * (self.weight_powers[1] @ contrast**3) / np.where(spread > 0, spread, np.inf)
        return Checks(self.bias @ contrast, np.sqrt(self.bias_variance @ contrast**2), skew)
