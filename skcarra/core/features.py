"""The feature matrix with its cell moments, read a chunk of rows at a time."""

from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array, Mapper
from skcarra.core.batches import Batch, Chunk, Scratch, make_batches
from skcarra.core.cells import Cells


@dataclass(frozen=True)
class Features:
    """Features in the input's row order, and moments of shape (arms, strata, k).

    A cell's mean is held as ``anchors + offsets``: one of the cell's own rows, and
    the mean distance from it. A large common level then costs no precision, and a
    column that is constant in a cell is centred to exactly zero.
    """

    matrix: Array
    cells: Cells
    anchors: Array
    offsets: Array
    squares: Array  # Sum of squares about the cell mean.
    imbalance: Array  # Cell mean less stratum mean, x̄_s.
    scratch: Scratch

    @classmethod
    def measure(cls, matrix: Array, cells: Cells, mapper: Mapper = map) -> "Features":
        """Take the cell moments in one pass over the rows."""
        anchors, scratch = matrix[cells.order[cells.lasts]].astype(np.float64), Scratch()
        sums, squares = np.zeros_like(anchors), np.zeros_like(anchors)

        def accumulate(batch: Batch) -> None:
            for chunk in batch.chunks():
                where = chunk.arms, batch.blocks
                rows = _gather(matrix, cells.order[chunk.positions], scratch, "rows 0")
                rows -= anchors[where][:, :, None]  # This zeroes the padding too.
                sums[where] += np.ones(rows.shape[2]) @ rows
                squares[where] += np.einsum("abik,abik->abk", rows, rows)

        if matrix.shape[1]:
            list(mapper(accumulate, make_batches(cells, matrix.shape[1])))
        sizes = cells.sizes[..., None]
        offsets = sums / sizes
        means = anchors - anchors[0] + offsets
        imbalance = means - (sizes * means).sum(axis=0) / sizes.sum(axis=0)
        squares = np.maximum(squares - sums * offsets, 0)
        return cls(matrix, cells, anchors, offsets, squares, imbalance, scratch)

    @property
    def count(self) -> int:
        """Number of features, k."""
        return int(self.matrix.shape[1])

    @property
    def stratum_means(self) -> Array:
        """Mean of each feature in each stratum."""
        return self.anchors[0] + (self.offsets[0] - self.imbalance[0])

    @property
    def stratum_squares(self) -> Array:
        """Sum of squares about each stratum's mean; zero for rounding noise."""
        between = self.cells.sizes[..., None] * self.imbalance**2
        squares = (self.squares + between).sum(axis=0)
        rounding = self.cells.stratum_sizes[:, None] * (4e-16 * self.anchors[0]) ** 2
        return np.where(squares > rounding, squares, 0.0)

    def select(self, columns: tuple[int, ...] | None) -> "Features":
        """Keep the given columns; None keeps all."""
        if columns is None:
            return self
        moments = self.anchors, self.offsets, self.squares, self.imbalance
        matrix = np.ascontiguousarray(self.matrix[:, list(columns)])
        anchors, offsets, squares, imbalance = (m[..., list(columns)] for m in moments)
        return Features(matrix, self.cells, anchors, offsets, squares, imbalance, self.scratch)

    def lookup(self, per_cell: Array, chunk: Chunk) -> Array:
        """Give a chunk's units their cells' vectors, ready to broadcast."""
        ends = self.cells.index[chunk.positions[..., [0, -1]]]
        one_cell_each = (ends[..., 0] == ends[..., 1]).all()
        index = ends[..., :1] if one_cell_each else self.cells.index[chunk.positions]
        return per_cell.reshape(-1, per_cell.shape[-1]).take(index, axis=0)

    def centred(self, chunk: Chunk, slot: int = 0) -> Array:
        """Read a chunk's X_c, with zeros as padding, over whatever the slot last held."""
        rows = _gather(self.matrix, self.cells.order[chunk.positions], self.scratch, f"rows {slot}")
        rows -= self.lookup(self.anchors, chunk)
        rows -= self.lookup(self.offsets, chunk)
        return chunk.zero_padding(rows)


def _gather(matrix: Array, rows: Array, scratch: Scratch, name: str) -> Array:
    out = scratch.array(name, (*rows.shape, matrix.shape[1]))
    if matrix.flags.c_contiguous and matrix.dtype == np.float64:
        matrix.take(rows, axis=0, out=out, mode="clip")  # "raise" would go through a copy.
    else:
        out[...] = matrix[rows]
    return out
