"""A matrix that stays in columns, as a data frame holds it, so that it is never copied whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcarra._typing import Array


@dataclass(frozen=True)
class ColumnMatrix:
    """Columns of any numeric types. Taking rows gives a float64 array, as indexing one would."""

    columns: Sequence[Array]

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return len(self.columns[0]), len(self.columns)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return np.stack([column[key] for column in self.columns], axis=-1, dtype=np.float64)
        rows, chosen = key
        if not isinstance(chosen, list):
            return self.columns[chosen][rows].astype(np.float64, copy=False)
        if not chosen:
            return np.empty((self.shape[0], 0))[rows]
        return ColumnMatrix([self.columns[position][rows] for position in chosen])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def fill(self, rows: Array, transposed: Array) -> Array:
        """Fill a buffer that has a row for each column."""
        for column, target in zip(self.columns, transposed, strict=True):
            take_into(column, rows, target)
        return transposed


@dataclass(frozen=True)
class ScaledColumns(ColumnMatrix):
    """Columns that are read as (column − level) / divisor, so that no scaled copy is held."""

    levels: Sequence[float]
    divisors: Sequence[float]

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return (super().__getitem__(key) - self.levels) / self.divisors
        rows, chosen = key
        if isinstance(chosen, list):
            return self[rows][..., chosen]
        return (super().__getitem__(key) - self.levels[chosen]) / self.divisors[chosen]

    def fill(self, rows: Array, transposed: Array) -> Array:
        """Fill a buffer that has a row for each column."""
        scales = zip(self.columns, self.levels, self.divisors, transposed, strict=True)
        for column, level, divisor, target in scales:
            take_into(column, rows, target)
            target -= level
            target /= divisor
        return transposed


def take_into(values: Array, rows: Array, target: Array) -> Array:
    """Copy some rows of any numeric array into a float64 buffer."""
    if values.dtype == np.float64 and values.flags.c_contiguous:
        return values.take(rows, axis=0, out=target, mode="clip")  # "raise" copies twice.
    target[:] = values[rows]
    return target


Matrix = Array | ColumnMatrix
