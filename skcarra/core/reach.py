"""Keep a model of those who stayed from extrapolating to those who left."""

from dataclasses import dataclass

import numpy as np

from skcarra._compat import Array

_FARTHEST = 3  # In standard deviations of those who stayed.


@dataclass(frozen=True)
class Reach:
    """The range, mean and standard deviation of each of k columns, among those who stayed."""

    lowest: Array
    highest: Array
    means: Array
    spreads: Array

    @classmethod
    def of(cls, stayed: Array) -> "Reach":
        """Describe (n, k). A column with a missing value has no limits."""
        return cls(stayed.min(axis=0), stayed.max(axis=0), stayed.mean(axis=0), stayed.std(axis=0))

    def clipped(self, values: Array) -> Array:
        """Clip each column of (n, k) to its range."""
        below = np.where(values < self.lowest, self.lowest, values)
        return np.where(below > self.highest, self.highest, below)

    def are_beyond(self, means: Array) -> Array:
        """Mark the columns whose mean among those who left is too far for any slope to tell.

        That is the mark of a covariate which is blank for just those who left, and so was
        recorded afterwards.
        """
        return np.asarray(np.abs(means - self.means) > _FARTHEST * self.spreads)

    def within(self, left: Array) -> Array:
        """Clip the columns of those who left, and give any that are beyond reach the mean."""
        clipped = self.clipped(left)
        return np.where(self.are_beyond(clipped.mean(axis=0)), self.means, clipped)
