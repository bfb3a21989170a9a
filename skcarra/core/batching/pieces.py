"""Cut the units into parts that fit in memory and in the cache. No statistics are here.

A *group* is a run of strata whose moments are held at once. A *piece* is some of a
group's rows, and is one thread's task. A piece is sorted into cells a *slab* of rows at
a time, and read as *chunks*: arrays of (arms, strata, rows, columns), in which small
cells are stacked and padded, and large ones sliced. X is never copied whole.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from skcarra._cached import cached_property
from skcarra._typing import Array
from skcarra.core.matrices import ColumnMatrix
from skcarra.core.regression.redundancy import Redundancy
from skcarra.core.units import Units

CHUNK_VALUES = 2**19
SLAB_ROWS = 2**17
_MOST_PIECES = 64
_NARROWEST = 64  # ColumnMatrix. A row needs room to work in, however few its features.
_TOO_FEW_TO_SORT = 2000  # Padded rows.


class Scratch(threading.local):
    """Arrays that each thread reuses, since fresh memory costs more than filling it."""

    def array(self, name: str, shape: tuple[int, ...]) -> Array:
        """Lend an array, which the next request by that name overwrites."""
        size, buffers = math.prod(shape), vars(self)
        if name not in buffers or len(buffers[name]) < size:
            buffers[name] = np.empty(size)
        lent: Array = buffers[name][:size].reshape(shape)
        return lent


@dataclass(frozen=True)
class Chunk:
    """Units of some cells, which ``cells`` picks from an (arms, strata) array of the group."""

    cells: tuple[slice, slice]
    sizes: Array
    positions: Array  # In the input: (arms, strata, rows).
    real: Array | None  # False for padding; None where there is none.
    units: Units
    scratch: Scratch
    # Features held as ColumnMatrix, sorted into cells: (k, arms, strata, rows).
    sorted_features: Array | None

    def typical(self) -> Array:
        """Give each cell the median of three of its rows, which one outlier cannot move."""
        three = slice(3) if self.sizes.min() > 2 else [0] * 3
        positions = self.positions[..., three]
        if self.sorted_features is None:
            features = self.units.features[positions]
        else:
            features = np.moveaxis(self.sorted_features[..., three], 0, -1)
        rows = np.concatenate([features, self.units.outcome[positions][..., None]], axis=-1)
        a, b, c = rows[:, :, 0], rows[:, :, 1], rows[:, :, 2]
        return np.asarray(np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)))

    def less(self, origin: Array, remainder: Array | None = None) -> Array:
        """Read the rows [x, y] less each cell's origin, with zeros as padding."""
        features = self._features()
        *shape, k = features.shape
        if self.sorted_features is None or self.real is not None:
            rows = self.scratch.array("rows", (*shape, k + 1))
        else:  # BLAS takes either order, and transposing would cost time.
            rows = self.scratch.array("rows", (k + 1, *shape)).transpose(1, 2, 3, 0)
        np.subtract(features, origin[:, :, None, :-1], out=rows[..., :-1])
        np.subtract(self.units.outcome[self.positions], origin[..., -1:], out=rows[..., -1])
        if remainder is not None:
            rows -= remainder[:, :, None]
        if self.real is not None:
            rows[~self.real] = 0
        return rows

    def _features(self) -> Array:
        if self.sorted_features is not None:
            return self.sorted_features.transpose(1, 2, 3, 0)
        matrix = np.asarray(self.units.features)
        if not (matrix.flags.c_contiguous and matrix.dtype == np.float64):
            return matrix[self.positions]
        gathered = self.scratch.array("gathered", (*self.positions.shape, matrix.shape[1]))
        return matrix.take(self.positions, axis=0, out=gathered, mode="clip")  # "raise" copies.

    def write(self, target: Array, values: Array) -> None:
        """Put a value, or a row, per unit at the units' places in the input."""
        if self.real is None:
            target[self.positions] = values
        else:
            target[self.positions[self.real]] = values[self.real]


@dataclass(frozen=True)
class Piece:
    """Some rows of a group. Iterating visits each of them once."""

    layout: "Layout"
    strata: slice
    rows: Array | range

    @property
    def shape(self) -> tuple[int, int]:
        """The group's arms and strata."""
        return self.layout.units.shape[0], self.strata.stop - self.strata.start

    def __iter__(self) -> Iterator[Chunk]:
        """Give the chunks, planning them anew unless they are few."""
        if len(self.rows) <= SLAB_ROWS and not isinstance(self.layout.units.features, ColumnMatrix):
            return iter(self._planned)
        slabs = _split(self.rows, -(-len(self.rows) // SLAB_ROWS))
        return (chunk for slab in slabs for chunk in self._chunks(slab))

    @cached_property
    def _planned(self) -> list[Chunk]:
        return list(self._chunks(self.rows))

    def _chunks(self, rows: Array | range) -> Iterator[Chunk]:
        layout, (n_arms, n_strata) = self.layout, self.shape
        rows = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows.astype(np.intp)
        codes = _narrow(layout.codes[rows] - self.strata.start * n_arms, n_arms * n_strata)
        order = rows[codes.argsort(kind="stable")]
        counts = np.bincount(codes, minlength=n_arms * n_strata)
        sizes, starts = (v.reshape(n_strata, n_arms).T for v in (counts, counts.cumsum() - counts))
        units, limit, slab = layout.units, layout.chunk_rows, None
        if isinstance(units.features, ColumnMatrix):
            buffer = layout.scratch.array("slab", (units.features.shape[1], len(order)))
            slab = units.features.take_into(order, buffer)
        for strata in _pack(n_arms * sizes.max(axis=0), limit):
            here = sizes[:, strata]
            if 0 < here.size * (longest := here.max()) <= limit:
                steps = np.arange(longest)
                places, real = starts[:, strata, None] + steps, steps < here[..., None]
                positions = order.take(places, mode="clip")
                features = None if slab is None else slab.take(places, axis=1, mode="clip")
                cells = slice(None), strata
                yield Chunk(cells, here, positions, real, units, layout.scratch, features)
                continue
            for arm in np.flatnonzero(here.any(axis=1)):  # These strata are one large one.
                start, size = starts[arm, strata.start], here[arm, 0]
                for first, last in _cuts(size, -(-size // limit)):
                    run = np.s_[..., None, None, start + first : start + last]
                    cells, length = (slice(arm, arm + 1), strata), np.array([[last - first]])
                    features = None if slab is None else slab[run]
                    yield Chunk(cells, length, order[run], None, units, layout.scratch, features)


@dataclass(frozen=True)
class Layout:
    """The units, with each stratum at a ``place`` in the order that chunks follow."""

    units: Units
    place: Array
    scratch: Scratch = field(default_factory=Scratch)

    @classmethod
    def by_size(cls, units: Units) -> "Layout":
        """Put strata of similar size together, so that little padding is needed."""
        if units.sizes.size * units.sizes.max() <= _TOO_FEW_TO_SORT:
            return cls(units, np.arange(units.shape[1]))
        return cls(units, (-units.sizes.max(axis=0)).argsort(kind="stable").argsort())

    @cached_property
    def codes(self) -> Array:
        """Each unit's cell, counted through the arms of one stratum after another."""
        n_arms, n_strata = self.units.shape
        first = _narrow(self.place * n_arms, n_arms * n_strata)
        return first[self.units.strata] + self.units.arms.astype(first.dtype)

    @cached_property
    def redundancy(self) -> Redundancy | None:
        """The columns that seem to be redundant, if any do."""
        return Redundancy.guess(self.units.features)

    @property
    def chunk_rows(self) -> int:
        """Rows to a chunk. With under three per column, wide products lose speed."""
        width = self.units.features.shape[1]
        return max(CHUNK_VALUES // max(width, _NARROWEST), 3 * width)

    def piece(self, rows: Array | range) -> Piece:
        """Make a piece of any rows, in a group of all the strata."""
        return Piece(self, slice(0, len(self.place)), rows)

    def groups(self) -> list[list[Piece]]:
        """Cut the units up, in a way that does not depend on the number of threads."""
        units, everything = self.units, range(len(self.units))
        if len(units) > SLAB_ROWS and 16 * self._moment_rows(units.shape[1]) <= SLAB_ROWS:
            # With so few cells, rows are read in the input's order, which the cache likes.
            return [self._pieces(slice(0, units.shape[1]), everything)]
        sizes = units.sizes[:, self.place.argsort()]
        spans = list(_pack(len(sizes) * sizes.max(axis=0), 2 * self.chunk_rows))
        if len(spans) == 1:
            return [self._pieces(spans[0], everything)]
        order = _narrow(self.codes.argsort(kind="stable"), len(units))
        ends = np.append(0, sizes.sum(axis=0).cumsum())
        return [self._pieces(span, order[ends[span.start] : ends[span.stop]]) for span in spans]

    def _moment_rows(self, n_strata: int) -> int:
        """Count the rows of X that take as much room as some strata's moments."""
        return int(self.units.shape[0] * n_strata * (self.units.features.shape[1] + 1))

    def _pieces(self, strata: slice, rows: Array | range) -> list[Piece]:
        fewest = max(48 * self._moment_rows(strata.stop - strata.start), SLAB_ROWS // 4)
        count = 2 ** int(math.log2(min(max(len(rows) / fewest, 1), _MOST_PIECES)))
        return [Piece(self, strata, part) for part in _split(rows, count)]


def _narrow(codes: Array, count: int) -> Array:
    """Use few bits, since NumPy sorts narrow integers by radix, in linear time."""
    return codes.astype(np.min_scalar_type(count), copy=False)


def _split(rows: Array | range, count: int) -> Sequence[Array | range]:
    return [rows[first:last] for first, last in _cuts(len(rows), count)]


def _cuts(length: int, count: int) -> Iterator[tuple[int, int]]:
    return pairwise(length * i // count for i in range(count + 1))


def _pack(lengths: Array, limit: int) -> Iterator[slice]:
    """Take runs that stay within a limit when padded to their longest, or else single items."""
    if len(lengths) * lengths.max() <= limit:
        yield slice(0, len(lengths))
        return
    first = 0
    while first < len(lengths):
        ahead = np.maximum.accumulate(lengths[first : first + limit // max(lengths[first], 1)])
        count = max(int(np.count_nonzero(ahead * np.arange(1, len(ahead) + 1) <= limit)), 1)
        yield slice(first, first + count)
        first += count
