"""Keep a model of those who stayed from extrapolating to those who left."""

from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.least_squares import column_squares
from skcarra.core.units import ColumnMatrix, Matrix

# How far a mean may move, in standard deviations of those who stayed. It grows with the effective
# number of rows that hold the column's variation.
_FARTHEST_PER_ROW = 0.25
_FARTHEST = 0.5, 3


@dataclass(frozen=True)
class Reach:
    """Each of k columns among those who stayed: its range, and how far its mean may move."""

    lowest: Array
    highest: Array
    means: Array
    farthest: Array

    @classmethod
    def of(cls, stayed: Matrix) -> "Reach":
        """Describe (n, k). A column with a missing value has no limits."""
        by_column = stayed.columns if isinstance(stayed, ColumnMatrix) else stayed.T
        columns = np.array(by_column, dtype=np.float64, order="C")  # Quick to reduce.
        lowest, highest, means = columns.min(axis=1), columns.max(axis=1), columns.mean(axis=1)
        spans = np.where(highest > lowest, highest - lowest, 1)
        columns -= means[:, None]
        columns /= spans[:, None]
        squares = np.square(columns, out=columns)
        totals, fourths = squares.sum(axis=1), column_squares(squares.T)
        supports = totals**2 / np.maximum(fourths, np.finfo(float).tiny)
        spreads = spans * np.sqrt(totals / stayed.shape[0])
        farthest = np.clip(_FARTHEST_PER_ROW * supports, *_FARTHEST) * spreads
        return cls(lowest, highest, means, farthest)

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

    def are_unlike(self, left: Array, n_stayed: int) -> Array:
        """Mark the rows that lie outside a column's range, where far more do than 2 in n + 1."""
        outside = (left < self.lowest) | (left > self.highest)
        by_chance = 2 * len(left) / (n_stayed + 1)
        return np.asarray(outside[:, outside.sum(axis=0) > 5 * (by_chance + 1)].any(axis=1))

    def within(self, left: Array) -> tuple[Array, Array]:
        """Clip the columns of those who left. Mark any beyond reach, and give those the mean."""
        clipped = self.clipped(left)
        is_beyond = self.are_beyond(clipped.mean(axis=0))
        return np.where(is_beyond, self.means, clipped), is_beyond
