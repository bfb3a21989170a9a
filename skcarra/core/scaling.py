"""The working units of an outcome, in which its range is about one."""

import math
from dataclasses import dataclass

from skcarra._typing import Array


@dataclass(frozen=True)
class Scaling:
    """An outcome is held as (y − level) / unit, less ``baseline`` in each arm."""

    level: float
    unit: float
    baseline: Array  # With clusters, m_a in working units; otherwise zeros.
    mean_size: float = 1.0  # A cluster's total is divided by this as well.

    @property
    def arm_levels(self) -> Array:
        """All that was taken from each arm's outcomes, on their own scale."""
        return self.level + self.unit * self.baseline


def level_and_unit(lowest: float, highest: float) -> tuple[float, float]:
    """Choose working units for an outcome with this range."""
    level = float(lowest / 2 + highest / 2)
    return level, power_of_two(highest - level)


def power_of_two(size: float) -> float:
    """Choose a unit near ``size`` that divides without rounding."""
    return math.ldexp(1.0, math.frexp(size)[1] - 1)
