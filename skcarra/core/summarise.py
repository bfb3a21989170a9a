"""Step one: reduce a piece of the rows to moments, which merge with those of other pieces.

A row is [x, y]: k features, then m outcomes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcarra._typing import Array
from skcarra.core.least_squares import (
    Root,
    Visit,
    column_squares,
    in_blocks,
    product,
    times,
    transposed,
)
from skcarra.core.pieces import Chunk, Piece
from skcarra.core.units import Absent

ROUNDING = 4e-16  # Of a value, relative to its size.


@dataclass(frozen=True)
class CellMoments:
    """Sizes, and moments of the columns [x, y] with the shape (arms, strata, k + m).

    A mean is held as ``anchors + offsets``: a value that the cell has, and the mean
    distance from it. A large common level then costs no precision, and a column that is
    constant in a cell is centred to exactly zero.
    """

    sizes: Array  # n_c: (arms, strata)
    anchors: Array
    offsets: Array
    squares: Array  # Sum of squares about the cell mean.
    n_features: int
    absent: Absent | None = None

    @cached_property
    def stratum_sizes(self) -> Array:
        return self.sizes.sum(axis=0)

    @cached_property
    def means(self) -> Array:
        return self.anchors + self.offsets

    @property
    def feature_squares(self) -> Array:
        """Each feature's sum of squares about its cell mean: (arms, strata, k)."""
        return self.squares[..., : self.n_features]

    @cached_property
    def remainders(self) -> Array | None:
        """What rounding took from ``means``; None unless it matters beside the spread."""
        lost = self.anchors - self.means + self.offsets
        matters = self.sizes[..., None] * lost**2 > 1e-26 * self.squares
        return lost if matters.any() else None

    @cached_property
    def imbalance(self) -> Array:
        """Each feature's cell mean less its stratum mean, x̄_s: (arms, strata, k)."""
        from_first_anchor = self.anchors - self.anchors[0] + self.offsets
        cell_means = from_first_anchor[..., : self.n_features]
        stratum_totals = (self.sizes[..., None] * cell_means).sum(axis=0)
        return cell_means - stratum_totals / self.stratum_sizes[:, None]

    @cached_property
    def stratum_means(self) -> Array:
        """Mean of each feature in each stratum: (strata, k)."""
        k = self.n_features
        return self.anchors[0, :, :k] + (self.offsets[0, :, :k] - self.imbalance[0])

    @cached_property
    def stratum_squares(self) -> Array:
        """Σ x̆² = Σ_a (squares + n_c x̄_s²), or zero for rounding noise: (strata, k)."""
        between = self.sizes[..., None] * self.imbalance**2
        squares = (self.feature_squares + between).sum(axis=0)
        rounding = ROUNDING * self.anchors[0, :, : self.n_features]
        return np.where(squares > self.stratum_sizes[:, None] * rounding**2, squares, 0.0)

    @cached_property
    def population_sizes(self) -> Array:
        return self.stratum_sizes + (0 if self.absent is None else self.absent.counts)

    @property
    def shifts(self) -> Array:
        """How far those units move the strata's means of the features: (strata, k)."""
        if self.absent is None:
            return np.zeros((self.sizes.shape[1], self.n_features))
        return self.absent.shifts

    def of_strata(self, strata: slice | Array) -> "CellMoments":
        """Keep, or reorder, some strata."""
        kept = {name: getattr(self, name)[:, strata] for name in _BY_CELL}
        return replace(self, **kept, absent=self.absent and self.absent.of_strata(strata))


_BY_CELL = "sizes", "anchors", "offsets", "squares"


@dataclass(frozen=True)
class Moments:
    """All that solving needs: the cells, and the root of each regression's centred rows."""

    cells: CellMoments
    root: Root

    def standardised_to(self, absent: Absent | None) -> "Moments":
        """Let the fits be for a population that has some further units."""
        return self if absent is None else replace(self, cells=replace(self.cells, absent=absent))


class RunningSums:
    """Sums of the rows' distances [x, y] from their cells' anchors, as a piece's chunks come in.

    They give a root for each cell or, if ``pooled``, for each arm.
    """

    def __init__(self, piece: Piece, pooled: bool) -> None:
        n_arms, n_strata = piece.shape
        k = piece.layout.units.features.shape[1]
        m = piece.layout.units.n_outcomes
        self.pooled = pooled
        self.n_features = k
        self.n_blocks = 1 if pooled else n_strata
        regressions = n_arms, self.n_blocks

        self.sizes = np.zeros(piece.shape, dtype=np.intp)
        self.anchors = np.zeros((*piece.shape, k + m))
        self.sums = np.zeros((*piece.shape, k + m))
        self.squares = np.zeros((*piece.shape, k + m))

        # Regressions with fewer rows than columns would have a Gram matrix larger than they are.
        self.tall = len(piece.rows) >= n_arms * self.n_blocks * k
        self.gram = np.zeros((*regressions, k, k) if self.tall else 0)  # Σ x xᵀ
        self.cross = np.zeros((*regressions, k, m) if self.tall else 0)  # Σ x yᵀ
        self.heights = np.zeros(regressions, dtype=np.intp)  # Rows that a root by QR may fill.

    def add(self, chunk: Chunk) -> None:
        cells = chunk.cut.cells
        k = self.n_features
        is_new = self.sizes[cells] == 0
        if is_new.any():
            np.copyto(self.anchors[cells], chunk.typical(), where=is_new[..., None])
        chunk.subtract(self.anchors[cells])
        features = chunk.features
        outcomes = chunk.outcomes

        ones = np.ones(features.shape[:3])
        self.sizes[cells] += chunk.cut.sizes
        self.sums[cells][..., :k] += times(transposed(features), ones)
        self.sums[cells][..., k:] += times(transposed(outcomes), ones)
        self.squares[cells][..., k:] += column_squares(outcomes)

        regressions, block_features = self._by_regression(cells, features)
        if self.tall:
            _, block_outcomes = self._by_regression(cells, outcomes)
            gram = product(transposed(block_features), block_features)
            self.gram[regressions] += gram
            self.cross[regressions] += product(transposed(block_features), block_outcomes)
        else:  # QR may put a rank-deficient block's content in any of the rows that it is given.
            seen_before = self.heights[regressions] > 0
            self.heights[regressions] = np.where(seen_before, k, block_features.shape[2])
        if self.tall and not self.pooled:
            self.squares[cells][..., :k] += gram.diagonal(0, 2, 3)
        else:
            self.squares[cells][..., :k] += column_squares(features)

    def cell_moments(self) -> CellMoments:
        """Move from anchors to means: offset = Σ d / n_c, and squares = Σ d² − offset Σ d."""
        offsets = self.sums / np.maximum(self.sizes, 1)[..., None]
        squares = np.maximum(self.squares - self.sums * offsets, 0)
        return CellMoments(self.sizes, self.anchors, offsets, squares, self.n_features)

    def centred_rows(self, chunk: Chunk, cells: CellMoments) -> Visit:
        """Read a chunk's rows [X_c, Y_c], by regression."""
        where = chunk.cut.cells
        chunk.subtract(cells.anchors[where])
        chunk.subtract(cells.offsets[where])
        return self._by_regression(where, np.concatenate([chunk.features, chunk.outcomes], axis=-1))

    def root(self, cells: CellMoments, visits: Iterable[Visit]) -> Root:
        """Factor X_cᵀ [X_c, Y_c] = Σ x [x, y]ᵀ − Σ_cells (Σ x) offsetᵀ.

        Where that is not accurate, it needs the centred rows again, which ``visits`` gives.
        """
        k = self.n_features
        if not self.tall:
            height = max(min(self.heights.max(), k), 1)
            empty = np.zeros((*self.heights.shape, height, cells.anchors.shape[-1]))
            return Root.by_qr(empty, k, visits)

        feature_sums = transposed(in_blocks(self.sums, self.n_blocks)[..., :k])
        offsets = in_blocks(cells.offsets, self.n_blocks)
        self.gram -= feature_sums @ offsets[..., :k]
        self.cross -= feature_sums @ offsets[..., k:]
        varies = cells.squares > cells.sizes[..., None] * (ROUNDING * cells.anchors) ** 2
        usable = np.asarray(in_blocks(varies, self.n_blocks)[..., :k].any(axis=2))
        return Root.from_gram(
            self.gram, self.cross, usable, visits, self.sizes.sum() / self.heights.size
        )

    def _by_regression(self, cells: tuple[slice, slice], rows: Array) -> Visit:
        """Regroup some cells' rows as (arms, blocks, rows, columns), and say which blocks."""
        if not self.pooled:
            return cells, rows
        arms, _ = cells
        return (arms, slice(None)), in_blocks(rows, 1)


def merge(parts: Sequence[Moments]) -> Moments:
    """Give the moments of all the rows, from those of several pieces of the same strata.

    Piece p has n_p rows in a cell, with the mean v_p. The cell's mean is v = Σ n_p v_p / Σ n_p,
    and its scatter is the pieces' own, plus that of one row √n_p (v_p − v) for each piece.
    """
    if len(parts) == 1:
        return parts[0]
    counts = np.stack([part.cells.sizes for part in parts])[..., None]
    anchors = np.stack([part.cells.anchors for part in parts])
    offsets = np.stack([part.cells.offsets for part in parts])
    squares = np.stack([part.cells.squares for part in parts])
    k = parts[0].cells.n_features
    n_blocks = parts[0].root.rows.shape[1]

    sizes = counts.sum(axis=0)
    fullest_piece = counts.argmax(axis=0)
    anchor = np.take_along_axis(anchors, fullest_piece[None], axis=0)[0]
    distances = np.where(counts > 0, anchors - anchor + offsets, 0)
    offset = (counts * distances).sum(axis=0) / np.maximum(sizes, 1)
    between = np.sqrt(counts) * (distances - offset)
    cells = CellMoments(sizes[..., 0], anchor, offset, (squares + between**2).sum(axis=0), k)

    rows = [part.root.rows for part in parts]
    rows += [in_blocks(of_piece, n_blocks) for of_piece in between]
    return Moments(cells, Root.of(np.concatenate(rows, axis=2), k))


def join_cells(parts: Sequence[CellMoments]) -> CellMoments:
    """Set the cells of different strata side by side."""
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts], axis=1) for name in _BY_CELL
    }
    if absent := [part.absent for part in parts if part.absent is not None]:
        joined["absent"] = Absent(*map(np.concatenate, zip(*absent, strict=True)))
    return replace(parts[0], **joined)


def join_pooled(parts: Sequence[Moments]) -> Moments:
    cells = join_cells([part.cells for part in parts])
    rows = np.concatenate([part.root.rows for part in parts], axis=2)
    return Moments(cells, Root.of(rows, cells.n_features))
