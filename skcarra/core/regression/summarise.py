"""Step one: reduce a piece of the rows to moments, which merge with those of other pieces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from skcarra._cached import cached_property
from skcarra._typing import Array
from skcarra.core.batching.pieces import Piece
from skcarra.core.regression.roots import Root, Visit, in_blocks, transposed

_ROUNDING = 4e-16


@dataclass(frozen=True)
class CellMoments:
    """Sizes, and moments of the columns [x, y] with the shape (arms, strata, k + 1).

    A mean is held as ``anchors + offsets``: a value that the cell has, and the mean
    distance from it. A large common level then costs no precision, and a column that is
    constant in a cell is centred to exactly zero.
    """

    sizes: Array
    anchors: Array
    offsets: Array
    squares: Array  # Sum of squares about the cell mean.

    @cached_property
    def stratum_sizes(self) -> Array:
        """Units in each stratum, n_s."""
        return self.sizes.sum(axis=0)

    @cached_property
    def means(self) -> Array:
        """Mean of each column in each cell."""
        return self.anchors + self.offsets

    @cached_property
    def remainders(self) -> Array | None:
        """What rounding took from ``means``; None unless it matters beside the spread."""
        lost = self.anchors - self.means + self.offsets
        return lost if (self.sizes[..., None] * lost**2 > 1e-26 * self.squares).any() else None

    @cached_property
    def imbalance(self) -> Array:
        """Each feature's cell mean less its stratum mean, x̄_s."""
        means = (self.anchors - self.anchors[0] + self.offsets)[..., :-1]
        return means - (self.sizes[..., None] * means).sum(axis=0) / self.stratum_sizes[:, None]

    @property
    def stratum_means(self) -> Array:
        """Mean of each feature in each stratum."""
        return self.anchors[0, :, :-1] + (self.offsets[0, :, :-1] - self.imbalance[0])

    @cached_property
    def stratum_squares(self) -> Array:
        """Each feature's sum of squares about each stratum's mean; zero for rounding noise."""
        squares = (self.squares[..., :-1] + self.sizes[..., None] * self.imbalance**2).sum(axis=0)
        rounding = self.stratum_sizes[:, None] * (_ROUNDING * self.anchors[0, :, :-1]) ** 2
        return np.where(squares > rounding, squares, 0.0)

    def of_strata(self, strata: slice | Array) -> "CellMoments":
        """Keep, or reorder, some strata."""
        return CellMoments(*(getattr(self, f.name)[:, strata] for f in fields(self)))


@dataclass(frozen=True)
class Moments:
    """All that solving needs: the cells, and the root of each regression's centred rows."""

    cells: CellMoments
    root: Root


def summarise(piece: Piece, pooled: bool = False) -> Moments:
    """Take a piece's moments, with a root for each cell or, if ``pooled``, for each arm."""
    (n_arms, n_strata), width = piece.shape, piece.layout.units.features.shape[1] + 1
    n_blocks = 1 if pooled else n_strata
    sizes = np.zeros(piece.shape, dtype=np.intp)
    anchors, sums, squares = np.zeros((3, n_arms, n_strata, width))
    # Regressions with fewer rows than columns would have a Gram matrix larger than they are.
    tall = len(piece.rows) >= n_arms * n_blocks * (width - 1)
    gram = np.zeros((n_arms, n_blocks, width, width) if tall else 0)
    heights = np.zeros((n_arms, n_blocks), dtype=np.intp)
    redundancy = piece.layout.redundancy if tall else None
    levels, departures = np.zeros((2, *piece.shape, len(redundancy.columns) if redundancy else 0))

    def by_regression(cells: tuple[slice, slice], rows: Array) -> Visit:
        return ((cells[0], slice(None)), in_blocks(rows, 1)) if pooled else (cells, rows)

    for chunk in piece:
        if (new := sizes[chunk.cells] == 0).any():
            np.copyto(anchors[chunk.cells], chunk.typical(), where=new[..., None])
        rows = chunk.less(anchors[chunk.cells])
        sizes[chunk.cells] += chunk.sizes
        sums[chunk.cells] += np.ones(rows.shape[2]) @ rows
        if redundancy:
            related = rows @ redundancy.relations
            np.copyto(levels[chunk.cells], related[:, :, 0], where=new[..., None])
            related -= levels[chunk.cells][:, :, None]
            if chunk.real is not None:
                related *= chunk.real[..., None]
            departures[chunk.cells] += np.einsum("asik,asik->ask", related, related)
        if pooled or not tall:
            squares[chunk.cells] += np.einsum("asik,asik->ask", rows, rows)
        where, rows = by_regression(chunk.cells, rows)
        if tall:
            gram[where] += transposed(rows) @ rows
        else:  # QR may put a rank-deficient block's content in any of the rows that it is given.
            heights[where] = np.where(heights[where], width, rows.shape[2])

    offsets = sums / np.maximum(sizes, 1)[..., None]
    squares = gram.diagonal(0, 2, 3) if tall and not pooled else squares
    cells = CellMoments(sizes, anchors, offsets, np.maximum(squares - sums * offsets, 0))

    def revisit() -> Iterator[Visit]:
        for chunk in piece:
            yield by_regression(chunk.cells, chunk.less(anchors[chunk.cells], offsets[chunk.cells]))

    if not tall:
        empty = np.zeros((n_arms, n_blocks, max(min(heights.max(), width - 1), 1), width))
        return Moments(cells, Root.by_qr(empty, np.ones((n_arms, n_blocks), bool), revisit()))
    gram -= transposed(in_blocks(sums, n_blocks)) @ in_blocks(offsets, n_blocks)
    varies = cells.squares > sizes[..., None] * (_ROUNDING * anchors) ** 2
    usable = in_blocks(varies, n_blocks)[..., :-1].max(axis=2)
    if not (redundancy and redundancy.holds(departures, cells.squares)):
        return Moments(cells, Root.from_gram(gram, usable, revisit))
    usable[..., redundancy.columns] = False
    return Moments(cells, redundancy.restored(Root.from_gram(gram, usable, revisit)))


def merge(parts: Sequence[Moments]) -> Moments:
    """Give the moments of all the rows, from those of several pieces of the same strata."""
    if len(parts) == 1:
        return parts[0]
    counts, anchors, offsets, squares = (
        np.stack([getattr(part.cells, f.name) for part in parts]) for f in fields(CellMoments)
    )
    sizes, weights = counts.sum(axis=0), counts[..., None]
    anchor = np.take_along_axis(anchors, weights.argmax(axis=0)[None], axis=0)[0]
    distances = np.where(weights > 0, anchors - anchor + offsets, 0)
    offset = (weights * distances).sum(axis=0) / np.maximum(sizes, 1)[..., None]
    # A piece's mean differs from the whole's, which adds one row to its cell's scatter.
    between = np.sqrt(weights) * (distances - offset)
    n_blocks = parts[0].root.rows.shape[1]
    rows = [*(part.root.rows for part in parts), *(in_blocks(b, n_blocks) for b in between)]
    cells = CellMoments(sizes, anchor, offset, (squares + between**2).sum(axis=0))
    return Moments(cells, Root.of(np.concatenate(rows, axis=2)))


def join_cells(parts: Sequence[CellMoments]) -> CellMoments:
    """Set the cells of different strata side by side."""
    names = (f.name for f in fields(CellMoments))
    return CellMoments(*(np.concatenate([getattr(p, n) for p in parts], axis=1) for n in names))


def join_pooled(parts: Sequence[Moments]) -> Moments:
    """Give the pooled moments of all the strata, from those of different strata."""
    rows = np.concatenate([part.root.rows for part in parts], axis=2)
    return Moments(join_cells([part.cells for part in parts]), Root.of(rows))
