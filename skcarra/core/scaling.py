"""The working scale of an outcome, on which its range is about one."""

import math
from dataclasses import dataclass

from skcarra._typing import Array


@dataclass(frozen=True)
class Scaling:
    """An outcome is held as (y − level) / divisor, less ``baseline`` in each arm."""

    level: float
    divisor: float
    baseline: Array  # With clusters, m_a on the working scale; otherwise zeros.
    mean_size: float = 1.0  # A cluster's total is divided by this as well.

    @property
    def arm_levels(self) -> Array:
        """All that was taken from each arm's outcomes, on their own scale."""
        return self.level + self.divisor * self.baseline


def level_and_divisor(lowest: float, highest: float) -> tuple[float, float]:
    """Choose the level and the divisor for an outcome with this range."""
    level = float(lowest / 2 + highest / 2)
    return level, power_of_two(highest - level)


def power_of_two(size: float) -> float:
    """Choose a divisor near ``size`` that divides without rounding."""
    return math.ldexp(1.0, math.frexp(size)[1] - 1)
