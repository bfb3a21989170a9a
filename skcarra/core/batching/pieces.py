"""Cut the units into parts that fit in memory and in the cache. No statistics are here.

A *group* is a run of strata whose moments are held at once. A *piece* is some of a
group's rows, and is one thread's task. A piece is sorted into cells a *slab* of rows at
a time, and read as *chunks*: arrays of (arms, strata, rows, columns), in which small
cells are stacked and padded, and large ones sliced. X is never copied whole.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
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
_FEW_OUTCOMES = 32  # With more, slabs and chunks have fewer rows, and so take no more room.
_NARROWEST = 64  # A row needs room to work in, however few its features.
_TOO_FEW_TO_SORT = 2000  # Padded rows.


class Scratch(threading.local):
    """Arrays that each thread reuses, since fresh memory costs more than filling it."""

    def array(self, name: str, shape: tuple[int, ...]) -> Array:
        """Lend an array, which the next request by that name overwrites."""
        size = math.prod(shape)
        buffers = vars(self)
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
    # Columns that were sorted into cells with their slab: (columns, arms, strata, rows).
    sorted_features: Array | None
    sorted_outcomes: Array | None

    def typical(self) -> Array:
        """Give each cell the median of three of its rows [x, y], which one outlier cannot move."""
        three = slice(3) if self.sizes.min() > 2 else [0] * 3
        positions = self.positions[..., three]
        if self.sorted_features is None:
            features = self.units.features[positions]
        else:
            features = _columns_last(self.sorted_features[..., three])
        if self.sorted_outcomes is None:
            outcomes = self.units.outcome_columns[positions]
        else:
            outcomes = _columns_last(self.sorted_outcomes[..., three])
        first, second, third = np.concatenate([features, outcomes], axis=-1).transpose(2, 0, 1, 3)
        lower = np.minimum(first, second)
        upper = np.maximum(first, second)
        return np.asarray(np.maximum(lower, np.minimum(upper, third)))

    def less(self, origin: Array, remainder: Array | None = None) -> tuple[Array, Array]:
        """Read the features and the outcomes, less each cell's origin, with zeros as padding.

        ``origin`` and ``remainder`` are (arms, strata, k + m). The next call overwrites the result.
        """
        k = self.units.features.shape[1]
        features = self._features_less(origin[:, :, None, :k])
        outcomes = self._outcomes_less(origin[:, :, None, k:])
        if remainder is not None:
            features -= remainder[:, :, None, :k]
            outcomes -= remainder[:, :, None, k:]
        if self.real is not None:
            padding = np.unravel_index(np.flatnonzero(~self.real), self.real.shape)
            features[padding] = 0
            outcomes[padding] = 0
        return features, outcomes

    def _features_less(self, origin: Array) -> Array:
        if self.sorted_features is not None:  # BLAS takes either order, and transposing costs time.
            target = _columns_last(self.scratch.array("features", self.sorted_features.shape))
            return np.subtract(_columns_last(self.sorted_features), origin, out=target)
        matrix = np.asarray(self.units.features)
        target = self.scratch.array("features", (*self.positions.shape, matrix.shape[1]))
        if matrix.flags.c_contiguous and matrix.dtype == np.float64:
            rows = matrix.take(self.positions, axis=0, out=target, mode="clip")  # "raise" copies.
        else:
            rows = matrix[self.positions]
        return np.subtract(rows, origin, out=target)

    def _outcomes_less(self, origin: Array) -> Array:
        target = self.scratch.array("outcomes", (self.units.n_outcomes, *self.positions.shape))
        values = self.sorted_outcomes
        if values is None:
            values = self.units.outcome_columns.take_into(self.positions, target)
        return np.subtract(_columns_last(values), origin, out=_columns_last(target))

    def cluster_sizes(self) -> Array | None:
        """Read N, if the units are clusters: (arms, strata, rows)."""
        sizes = self.units.cluster_sizes
        return None if sizes is None else sizes[self.positions]

    def write(self, target: Array, values: Array) -> None:
        """Put a value, or a row, per unit at the units' places in the input."""
        target[self._real_positions] = values if self.real is None else values[self.real]

    @cached_property
    def _real_positions(self) -> Array:
        return self.positions if self.real is None else self.positions[self.real]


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
        """Give the chunks, planning them anew unless they are few and hold no values."""
        layout = self.layout
        n_slabs = math.ceil(len(self.rows) / layout.slab_rows)
        if n_slabs == 0:
            return iter(())
        if n_slabs == 1 and layout.sorted_features is None and layout.sorted_outcomes is None:
            return iter(self._planned)
        return (chunk for slab in _split(self.rows, n_slabs) for chunk in self._chunks(slab))

    @cached_property
    def _planned(self) -> list[Chunk]:
        return list(self._chunks(self.rows))

    def _chunks(self, rows: Array | range) -> Iterator[Chunk]:
        """Sort a slab's rows into cells, and cut them into chunks."""
        layout = self.layout
        n_arms, n_strata = self.shape
        rows = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows.astype(np.intp)
        codes = _narrow(layout.codes[rows] - self.strata.start * n_arms, n_arms * n_strata)
        slab = _Slab.of(layout, rows[codes.argsort(kind="stable")])
        counts = np.bincount(codes, minlength=n_arms * n_strata)
        sizes = counts.reshape(n_strata, n_arms).T
        starts = (counts.cumsum() - counts).reshape(n_strata, n_arms).T
        limit = layout.chunk_rows
        for strata in _pack(n_arms * sizes.max(axis=0), limit):
            here = sizes[:, strata]
            if 0 < here.size * here.max() <= limit:
                yield slab.padded((slice(None), strata), starts[:, strata], here)
                continue
            for arm in np.flatnonzero(here.any(axis=1)):  # These strata are one large one.
                cell = slice(arm, arm + 1), strata
                start = starts[arm, strata.start]
                size = here[arm, 0]
                for first, last in _cuts(size, math.ceil(size / limit)):
                    yield slab.sliced(cell, start + first, start + last)


@dataclass(frozen=True)
class _Slab:
    """Some rows in the order of their cells, with the columns that were sorted likewise."""

    layout: "Layout"
    positions: Array
    features: Array | None  # (k, rows)
    outcomes: Array | None  # (m, rows)

    @classmethod
    def of(cls, layout: "Layout", positions: Array) -> "_Slab":
        def take(name: str, matrix: ColumnMatrix | None) -> Array | None:
            if matrix is None:
                return None
            target = layout.scratch.array(name, (matrix.shape[1], len(positions)))
            return matrix.take_into(positions, target)

        features = take("slab of features", layout.sorted_features)
        outcomes = take("slab of outcomes", layout.sorted_outcomes)
        return cls(layout, positions, features, outcomes)

    def padded(self, cells: tuple[slice, slice], starts: Array, sizes: Array) -> Chunk:
        """Stack whole cells, each padded to the longest."""
        steps = np.arange(sizes.max())
        places = starts[..., None] + steps
        real = steps < sizes[..., None]
        return self._chunk(cells, sizes, real, lambda v: v.take(places, axis=-1, mode="clip"))

    def sliced(self, cell: tuple[slice, slice], start: int, stop: int) -> Chunk:
        """Take a run of one cell's rows."""
        sizes = np.array([[stop - start]])
        return self._chunk(cell, sizes, None, lambda v: v[..., None, None, start:stop])

    def _chunk(
        self,
        cells: tuple[slice, slice],
        sizes: Array,
        real: Array | None,
        pick: Callable[[Array], Array],
    ) -> Chunk:
        return Chunk(
            cells=cells,
            sizes=sizes,
            positions=pick(self.positions),
            real=real,
            units=self.layout.units,
            scratch=self.layout.scratch,
            sorted_features=None if self.features is None else pick(self.features),
            sorted_outcomes=None if self.outcomes is None else pick(self.outcomes),
        )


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
    def sorted_features(self) -> ColumnMatrix | None:
        """The features, if they lie in columns and so are best sorted a slab at a time."""
        features = self.units.features
        return features if isinstance(features, ColumnMatrix) else None

    @property
    def sorted_outcomes(self) -> ColumnMatrix | None:
        """The outcomes likewise, if there are several. A slab of one stays in the cache."""
        return self.units.outcome_columns if self.units.n_outcomes > 1 else None

    @property
    def slab_rows(self) -> int:
        """Rows to a slab."""
        return math.ceil(SLAB_ROWS / max(self.units.n_outcomes / _FEW_OUTCOMES, 1))

    @property
    def chunk_rows(self) -> int:
        """Rows to a chunk. With under three per column, wide products lose speed."""
        k = self.units.features.shape[1]
        width = max(k, _NARROWEST, _NARROWEST * self.units.n_outcomes // _FEW_OUTCOMES)
        return max(CHUNK_VALUES // width, 3 * k, 1)

    def piece(self, rows: Array | range) -> Piece:
        """Make a piece of any rows, in a group of all the strata."""
        return Piece(self, slice(0, len(self.place)), rows)

    def groups(self) -> list[list[Piece]]:
        """Cut the units up, in a way that does not depend on the number of threads."""
        units = self.units
        everything = range(len(units))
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


def _columns_last(values: Array) -> Array:
    """View (columns, arms, strata, rows) as (arms, strata, rows, columns)."""
    return values.transpose(1, 2, 3, 0)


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
        padded = ahead * np.arange(1, len(ahead) + 1)
        count = max(int(np.count_nonzero(padded <= limit)), 1)
        yield slice(first, first + count)
        first += count
