"""Columns that others make redundant, such as the last of a full set of dummies.

They would send every regression down the slow QR route. A sample suggests them, and all
the rows must confirm it, so a wrong guess costs only time.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skcarra._typing import Array
from skcarra.core.matrices import Matrix
from skcarra.core.regression.roots import Root, cholesky, column_squares

_SAMPLE_STEP = 61
_EXACT = 1e-11  # Of a column's norm: a hundredth of what the rule on rank ignores.


@dataclass(frozen=True)
class Redundancy:
    """A guess that the features times ``relations`` are constant."""

    columns: Array
    relations: Array  # (k, columns), with an identity in the rows of ``columns``.

    @classmethod
    def guess(cls, features: Matrix) -> "Redundancy | None":
        """Look at a sample, if the rows are so many that it can pay."""
        n, k = features.shape
        if k < 2 or n < _SAMPLE_STEP * max(4 * k, 500):
            return None
        sample = np.array(features[::_SAMPLE_STEP], dtype=np.float64)
        sample -= sample[0]
        sample -= sample.mean(axis=0)
        gram = sample.T @ sample
        norms = np.sqrt(gram.diagonal())
        _, _, well_conditioned = cholesky(gram, norms)
        if well_conditioned:
            return None

        # Pivoted Cholesky splits the columns. Each redundant one is regressed on those kept.
        varying = np.flatnonzero(norms)
        scaled = (gram[varying] / norms[varying, None])[:, varying] / norms[varying]
        _, pivots, rank, _ = lapack.dpstrf(scaled, tol=1e-12)
        kept, redundant = np.split(pivots - 1, [rank])
        if not len(redundant):
            return None
        slopes = np.linalg.solve(scaled[np.ix_(kept, kept)], scaled[np.ix_(kept, redundant)])
        slopes[np.abs(slopes) <= 1e-13] = 0
        kept = varying[kept]
        redundant = varying[redundant]
        relations = np.zeros((k, len(redundant)))
        relations[redundant] = np.eye(len(redundant))
        relations[kept] = -slopes * norms[redundant] / norms[kept, None]
        return cls(redundant, relations)

    def restored(self, root: Root) -> Root:
        """Put the columns back in a root that was found without them."""
        rows = root.rows.copy()
        rows[..., self.columns] -= root.features @ self.relations
        return Root(rows, root.n_features)


@dataclass(frozen=True)
class Departures:
    """How far each cell's rows are from keeping a guess: (arms, strata, redundant columns)."""

    redundancy: Redundancy
    levels: Array  # The relations' values in the cell's first row.
    squares: Array  # Σ (xᵀ relations − level)²

    @classmethod
    def empty(cls, redundancy: Redundancy, shape: tuple[int, int]) -> "Departures":
        """Start with no rows."""
        size = *shape, len(redundancy.columns)
        return cls(redundancy, np.zeros(size), np.zeros(size))

    def add(
        self, cells: tuple[slice, slice], features: Array, is_new: Array, padding: tuple[Array, ...]
    ) -> None:
        """Add the rows of some cells, of which those marked new had none before."""
        related = features @ self.redundancy.relations
        np.copyto(self.levels[cells], related[:, :, 0], where=is_new[..., None])
        related -= self.levels[cells][:, :, None]
        if padding:
            related[padding] = 0
        self.squares[cells] += column_squares(related)

    def negligible(self, cell_squares: Array) -> bool:
        """Judge the departures beside the redundant columns' own sums of squares."""
        return bool((self.squares <= _EXACT**2 * cell_squares[..., self.redundancy.columns]).all())
