"""Columns that others make redundant, such as the last of a full set of dummies.

They would send every regression down the slow QR route. A sample suggests them, and all
the rows must confirm it, so a wrong guess costs only time.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from skcarra._typing import Array
from skcarra.core.matrices import Matrix
from skcarra.core.regression.roots import Root, cholesky

_SAMPLE_STEP = 61
_EXACT = 1e-11  # Of a column's norm: a hundredth of what the rule on rank ignores.


@dataclass(frozen=True)
class Redundancy:
    """A guess that rows [x, y] times ``relations`` are constant."""

    columns: Array
    relations: Array  # (k + 1, columns), with an identity in the rows of ``columns``.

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
        if cholesky(gram, norms)[2]:
            return None
        varying = np.flatnonzero(norms)
        scaled = (gram[varying] / norms[varying, None])[:, varying] / norms[varying]
        _, pivots, rank, _ = lapack.dpstrf(scaled, tol=1e-12)
        kept, columns = np.split(pivots - 1, [rank])
        weights = np.linalg.solve(scaled[np.ix_(kept, kept)], scaled[np.ix_(kept, columns)])
        kept, columns = varying[kept], varying[columns]
        relations = np.zeros((k + 1, len(columns)))
        relations[columns] = np.eye(len(columns))
        relations[kept] = -weights * (np.abs(weights) > 1e-13) * norms[columns] / norms[kept, None]
        return cls(columns, relations) if len(columns) else None

    def holds(self, departures: Array, squares: Array) -> bool:
        """Judge each cell's squared departures from the relations, beside its columns' own."""
        return bool((departures <= _EXACT**2 * squares[..., self.columns]).all())

    def restored(self, root: Root) -> Root:
        """Put the columns back in a root that was found without them."""
        rows = root.rows.copy()
        rows[..., self.columns] -= rows @ self.relations
        return Root(rows)
