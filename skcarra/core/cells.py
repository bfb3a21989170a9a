"""The order in which the core holds units: by arm, then by stratum.

In that order every cell, and every regression, is one run of consecutive units.
Arrays with one value per cell have shape (arms, strata), and those with one value
per regression have shape (arms, blocks).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcarra._typing import Array


@dataclass(frozen=True)
class Runs:
    """Consecutive groups of units, none of them empty."""

    sizes: Array

    @cached_property
    def starts(self) -> Array:
        """Position of each run's first unit."""
        return self.sizes.cumsum().reshape(self.sizes.shape) - self.sizes

    @cached_property
    def lasts(self) -> Array:
        """Position of each run's last unit."""
        return self.starts + self.sizes - 1

    def sum(self, values: Array) -> Array:
        """Add up one value per unit, run by run."""
        return np.add.reduceat(values, self.starts.ravel()).reshape(self.sizes.shape)

    def max(self, values: Array) -> Array:
        """Take the largest of one value per unit, run by run."""
        largest = np.maximum.reduceat(values, self.starts.ravel())
        return largest.reshape(self.sizes.shape)

    def repeat(self, values: Array) -> Array:
        """Give every unit the value of its run."""
        return values.ravel().repeat(self.sizes.ravel())


@dataclass(frozen=True)
class Cells(Runs):
    """One run per arm and stratum. ``order`` gives each position's input row."""

    order: Array

    @classmethod
    def sort(cls, arms: Array, strata: Array, shape: tuple[int, int]) -> "Cells":
        """Sort units, given by their integer codes, into cells."""
        n_cells = shape[0] * shape[1]
        codes = arms * shape[1] + strata
        # NumPy sorts narrow integers by radix, in linear time.
        order = codes.astype(np.min_scalar_type(n_cells)).argsort(kind="stable")
        return cls(np.bincount(codes, minlength=n_cells).reshape(shape), order)

    @cached_property
    def stratum_sizes(self) -> Array:
        """Units in each stratum, n_s."""
        return self.sizes.sum(axis=0)

    @cached_property
    def shares(self) -> Array:
        """Share of the units in each stratum, p_s."""
        return self.stratum_sizes / len(self.order)

    @cached_property
    def index(self) -> Array:
        """Each unit's cell, as a position in a flattened (arms, strata) array."""
        return self.repeat(np.arange(self.sizes.size, dtype=np.int32))

    @cached_property
    def arms(self) -> Runs:
        """One run per arm."""
        return Runs(self.sizes.sum(axis=1, keepdims=True))

    def centre(self, values: Array) -> tuple[Array, Array]:
        """Split sorted values into cell means and deviations from them."""
        # Measured from one of its own values, a constant cell is exactly zero.
        anchors = values[self.lasts]
        deviations = values - self.repeat(anchors)
        offsets = self.sum(deviations) / self.sizes
        deviations -= self.repeat(offsets)
        return anchors + offsets, deviations

    def unsort(self, values: Array) -> Array:
        """Put one value per unit back into the input's order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored
