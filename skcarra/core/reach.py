"""Keep a model of those who stayed from extrapolating to those who left."""

from dataclasses import dataclass

import numpy as np

from skcarra._compat import Array

_FARTHEST = 3  # In standard deviations of those who stayed,
_FARTHEST_FOR_FEW = 0.5  # or if a column's variation among them lies in so few rows:
_FEW_ROWS = 3


@dataclass(frozen=True)
class Reach:
    """Each of k columns among those who stayed: its range, and how far its mean may move."""

    lowest: Array
    highest: Array
    means: Array
    farthest: Array

    @classmethod
    def of(cls, stayed: Array) -> "Reach":
        """Describe (n, k). A column with a missing value has no limits."""
        lowest, highest, means = stayed.min(axis=0), stayed.max(axis=0), stayed.mean(axis=0)
        spans = np.where(highest > lowest, highest - lowest, 1)
        squares = ((stayed - means) / spans) ** 2
        totals = squares.sum(axis=0)
        is_of_few = totals**2 < _FEW_ROWS * np.einsum("ik,ik->k", squares, squares)
        spreads = spans * np.sqrt(totals / len(stayed))
        return cls(
            lowest, highest, means, np.where(is_of_few, _FARTHEST_FOR_FEW, _FARTHEST) * spreads
        )

    def clipped(self, values: Array) -> Array:
        """Clip each column of (n, k) to its range."""
        below = np.where(values < self.lowest, self.lowest, values)
        return np.where(below > self.highest, self.highest, below)

    def are_beyond(self, means: Array) -> Array:
        """Mark the columns whose mean among those who left is too far for any slope to tell.

        That is the mark of a covariate which is blank for just those who left, and so was
        recorded afterwards.
        """
        return np.asarray(np.abs(means - self.means) > self.farthest)

    def within(self, left: Array) -> tuple[Array, Array]:
        """Clip the columns of those who left. Mark any beyond reach, and give those the mean."""
        clipped = self.clipped(left)
        is_beyond = self.are_beyond(clipped.mean(axis=0))
        return np.where(is_beyond, self.means, clipped), is_beyond
