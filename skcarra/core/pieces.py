"""Cut the units into parts that fit in memory and in the cache. No statistics are here.

A *group* is a run of strata whose moments are held at once. A *piece* is some of a
group's rows, and is one thread's task. A piece is sorted into cells a *slab* of rows at
a time, and read as *chunks*: arrays of (arms, strata, rows, columns), in which small
cells are stacked and padded, and large ones sliced. X is never copied whole.
"""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from skcarra._typing import Array
from skcarra.core.units import ColumnMatrix, Matrix, Units, totals_by_code

CHUNK_VALUES = 2**19
SLAB_ROWS = 2**17
_MOST_PIECES = 64
_SLAB_COLUMNS = 32  # With more, a slab has fewer rows, and so takes no more room.
_BESIDE_FEATURES = 12  # A row needs room to work in,
_NARROWEST = 16  # however few its columns.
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


class _Cut(NamedTuple):
    """Where a chunk's rows lie in their sorted slab."""

    cells: tuple[slice, slice]  # Picks them from an (arms, strata) array of the group.
    sizes: Array
    places: Array | slice  # Whole cells as (arms, strata, rows), or a run of one cell's rows.
    real: Array | None = None  # False for padding; None where there is none.
    padding: tuple[Array, ...] = ()  # The same, as an index.

    @classmethod
    def padded(cls, cells: tuple[slice, slice], starts: Array, sizes: Array) -> "_Cut":
        steps = np.arange(sizes.max())
        real = steps < sizes[..., None]
        padding = np.unravel_index(np.flatnonzero(~real), real.shape)
        return cls(cells, sizes, starts[..., None] + steps, real, padding)

    def of(self, order: Array) -> Array:
        """Turn a value for each row of the slab into (arms, strata, rows)."""
        if isinstance(self.places, slice):
            return order[None, None, self.places]
        return order.take(self.places, mode="clip")


@dataclass(frozen=True)
class Chunk:
    """A copy of some cells' rows, which lasts until the next chunk is read."""

    cut: _Cut
    positions: Array  # In the input: (arms, strata, rows).
    features: Array  # (arms, strata, rows, k)
    outcomes: Array  # (arms, strata, rows, m)

    def typical(self) -> Array:
        """Give each cell the median of three of its rows [x, y], which one outlier cannot move."""
        three = slice(3) if self.cut.sizes.min() > 2 else [0] * 3
        rows = np.concatenate([self.features[:, :, three], self.outcomes[:, :, three]], axis=-1)
        first, second, third = rows.transpose(2, 0, 1, 3)
        lower = np.minimum(first, second)
        upper = np.maximum(first, second)
        return np.asarray(np.maximum(lower, np.minimum(upper, third)))

    def subtract(self, origin: Array) -> None:
        """Take each cell's origin, (arms, strata, k + m), from its rows. Padding becomes zero."""
        k = self.features.shape[-1]
        for rows, level in (self.features, origin[..., :k]), (self.outcomes, origin[..., k:]):
            rows -= level[:, :, None]
            if self.cut.padding:
                rows[self.cut.padding] = 0

    def read(self, values: Array | None) -> Array | None:
        """Take any value per unit from its place in the input. Padding gets zero."""
        if values is None:
            return None
        found: Array = values[self.positions]
        return found if self.cut.real is None else found * self.cut.real

    def write(self, target: Array, values: Array) -> None:
        """Put a value, or a row, per unit at the units' places in the input."""
        real = self.cut.real
        flat = values.reshape(-1, *values.shape[3:]) if real is None else values[real]
        target[self._real_positions] = flat

    @cached_property
    def _real_positions(self) -> Array:
        return self.positions.ravel() if self.cut.real is None else self.positions[self.cut.real]


@dataclass(frozen=True)
class Piece:
    """Some rows of a group. Iterating reads each of them once."""

    layout: "Layout"
    strata: slice
    rows: Array | range
    _plans: list[tuple[Array, list[_Cut]]] = field(default_factory=list, init=False)

    @classmethod
    def of_all(cls, units: Units) -> "Piece":
        return Layout(units, np.arange(units.shape[1])).piece(range(len(units)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.units.shape[0], self.strata.stop - self.strata.start

    def __iter__(self) -> Iterator[Chunk]:
        """Read the chunks, planning them anew unless there is just one slab."""
        if not len(self.rows):
            return
        units = self.layout.units
        n_slabs = math.ceil(len(self.rows) / self.layout.slab_rows)
        if n_slabs == 1 and not self._plans:
            self._plans.append(self._plan(self.rows))
        plans = self._plans or map(self._plan, _split(self.rows, n_slabs))
        for order, cuts in plans:
            features = _reader(units.features, order, self.layout.scratch, "features")
            outcomes = _reader(units.outcome_columns, order, self.layout.scratch, "outcomes")
            for cut in cuts:
                positions = cut.of(order)
                yield Chunk(cut, positions, features(cut, positions), outcomes(cut, positions))

    def _plan(self, rows: Array | range) -> tuple[Array, list[_Cut]]:
        n_arms, n_strata = self.shape
        picked = slice(rows.start, rows.stop) if isinstance(rows, range) else rows.astype(np.intp)
        codes = _narrow(self.layout.codes[picked] - self.strata.start * n_arms, n_arms * n_strata)
        counts = totals_by_code(codes, None, n_arms * n_strata)
        sizes = counts.reshape(n_strata, n_arms).T
        starts = (counts.cumsum() - counts).reshape(n_strata, n_arms).T
        limit = self.layout.chunk_rows
        cuts = []
        for strata in _pack(n_arms * sizes.max(axis=0), limit):
            here = sizes[:, strata]
            if 0 < here.size * here.max() <= limit:
                cuts.append(_Cut.padded((slice(None), strata), starts[:, strata], here))
                continue
            for arm in np.flatnonzero(here.any(axis=1)):  # These strata are one large one.
                cell = slice(arm, arm + 1), strata
                start = starts[arm, strata.start]
                whole = range(start, start + here[arm, 0])
                for run in _split(whole, math.ceil(len(whole) / limit)):
                    cuts.append(_Cut(cell, np.array([[len(run)]]), slice(run.start, run.stop)))
        order = codes.argsort(kind="stable")
        return order + picked.start if isinstance(picked, slice) else picked[order], cuts


def _reader(matrix: Matrix, order: Array, scratch: Scratch, name: str) -> Callable[..., Array]:
    """Prepare to copy each chunk of a slab, from its cut and positions, in ``Chunk``'s shapes."""
    if isinstance(matrix, ColumnMatrix):
        # Columns stay columns: BLAS takes either order, and transposing costs time.
        slab = scratch.array(f"slab of {name}", (matrix.shape[1], len(order)))
        for column, target in zip(matrix.columns, slab, strict=True):
            _take_into(column, order, target)

        def read(cut: _Cut, positions: Array) -> Array:
            n_arms, *others = positions.shape  # BLAS is quickest if each arm's matrix is one block.
            stored = room = scratch.array(name, (n_arms, len(slab), *others))
            if isinstance(cut.places, slice):
                stored = slab[None, :, None, cut.places]
            else:
                for places, target in zip(cut.places, room, strict=True):
                    slab.take(places, axis=1, out=target, mode="clip")
            return matrix.as_read(stored.transpose(0, 2, 3, 1), room.transpose(0, 2, 3, 1))

        return read

    def gather(_: _Cut, positions: Array) -> Array:
        rows = scratch.array(name, (*positions.shape, matrix.shape[1]))
        return _take_into(np.asarray(matrix), positions, rows)

    return gather


def _take_into(values: Array, rows: Array, target: Array) -> Array:
    if values.dtype == np.float64 and values.flags.c_contiguous:
        return values.take(rows, axis=0, out=target, mode="clip")  # "raise" copies twice.
    target[:] = values[rows]
    return target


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

    @property
    def slab_rows(self) -> int:
        features = self.units.features  # Those that are stored by row need no slab.
        width = self.units.n_outcomes + features.shape[1] * isinstance(features, ColumnMatrix)
        return math.ceil(SLAB_ROWS / max(width / _SLAB_COLUMNS, 1))

    @property
    def chunk_rows(self) -> int:
        return rows_per_chunk(self.units.features.shape[1], self.units.n_outcomes)

    def piece(self, rows: Array | range) -> Piece:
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
        return int(self.units.shape[0] * n_strata * (self.units.features.shape[1] + 1))

    def _pieces(self, strata: slice, rows: Array | range) -> list[Piece]:
        fewest = max(48 * self._moment_rows(strata.stop - strata.start), SLAB_ROWS // 4)
        count = 2 ** int(math.log2(min(max(len(rows) / fewest, 1), _MOST_PIECES)))
        return [Piece(self, strata, part) for part in _split(rows, count)]


def rows_per_chunk(k: int, m: int) -> int:
    """Size a chunk of k features and m outcomes. Under three rows per column, products are slow."""
    width = max(k + _BESIDE_FEATURES, m, _NARROWEST)
    return max(CHUNK_VALUES // width, 3 * k, 1)


def _narrow(codes: Array, count: int) -> Array:
    """Use few bits, since NumPy sorts narrow integers by radix, in linear time."""
    return codes.astype(np.min_scalar_type(count), copy=False)


def _split(rows: Array | range, count: int) -> list[Any]:
    ends = (len(rows) * i // count for i in range(count + 1))
    return [rows[first:last] for first, last in pairwise(ends)]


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


def runs_of(shape: tuple[int, ...], chunks: float = 1, fewest: int = 1) -> list[slice]:
    """Cut a matrix's rows into runs, each as large as some chunks."""
    n_rows, n_columns = shape
    step = max(int(chunks * CHUNK_VALUES) // max(n_columns, 1), fewest)
    return [slice(first, min(first + step, n_rows)) for first in range(0, n_rows, step)]
