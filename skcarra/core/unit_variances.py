"""Estimates of each unit's error variance, σ²_j."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from skcarra._typing import Array
from skcarra.core.cells import Cells
from skcarra.core.regression import Fit
from skcarra.exceptions import SkcarraError

_NEGLIGIBLE_DIRECTION = 1e-10
_LARGEST_DENSE_SYSTEM = 400


@dataclass(frozen=True)
class UnitVariances:
    """Every kind of unit variance for one fit, in sorted order."""

    fit: Fit
    cells: Cells
    centred_outcome: Array

    @cached_property
    def mse(self) -> Array:
        """Each regression's mean square, or its whole arm's where ν = 0."""
        squares, df = self.fit.runs.sum(self.fit.residuals**2), self.fit.residual_df
        whole_arm = squares.sum(axis=1) / np.maximum(df.sum(axis=1), 1)
        return np.where(df > 0, squares / np.maximum(df, 1), whole_arm[:, None])

    @cached_property
    def _loo_residuals(self) -> Array:
        return self.fit.loo_residuals

    def _mse_at_leverage_one(self, variances: Array) -> Array:
        interpolated = np.isnan(self._loo_residuals)
        if interpolated.any():
            variances[interpolated] = self.homoskedastic()[interpolated]
        return variances

    def crossfit(self) -> Array:
        """Multiply the leave-one-out residual by the partner z."""
        runs, outcome = self.fit.runs, self.centred_outcome
        direction = self.fit.other_arms_fit
        length = runs.sum(direction**2)
        usable = length > _NEGLIGIBLE_DIRECTION**2 * runs.sum(outcome**2)
        along = usable * runs.sum(direction * outcome) / np.where(usable, length, 1)
        partner = outcome - runs.repeat(along) * direction
        return self._mse_at_leverage_one(partner * self._loo_residuals)

    def hc2(self) -> Array:
        """Multiply the residual by its leave-one-out version."""
        return self._mse_at_leverage_one(self.fit.residuals * self._loo_residuals)

    def hc3(self) -> Array:
        """Square the leave-one-out residual."""
        return self._mse_at_leverage_one(self._loo_residuals**2)

    def homoskedastic(self) -> Array:
        """Give every unit its regression's mean square."""
        return self.fit.runs.repeat(self.mse)

    def cjn(self) -> Array:
        """Solve (M ∘ M) σ² = e², regression by regression."""
        fit = self.fit
        assert fit.orthonormal is not None
        variances = fit.residuals**2
        cell_sizes = self.cells.sizes.reshape(fit.rank.size, -1)
        for start, sizes in zip(fit.runs.starts.flat, cell_sizes, strict=True):
            units = slice(start, start + sizes.sum())
            variances[units] = _solve_cjn(
                fit.orthonormal[units], sizes, fit.leverage[units], variances[units]
            )
        return self._mse_at_leverage_one(variances)


def _solve_cjn(basis: Array, sizes: Array, leverage: Array, squares: Array) -> Array:
    """Take the shortest solution; the hat matrix is 1{same cell} / n_c + U Uᵀ."""
    n, cell = len(squares), np.arange(len(sizes)).repeat(sizes)
    share = 1 / sizes[cell]
    if n <= _LARGEST_DENSE_SYSTEM:
        maker = np.eye(n) - (cell[:, None] == cell) * share - basis @ basis.T
        return np.linalg.lstsq(maker**2, squares, rcond=1e-10)[0]

    starts = sizes.cumsum() - sizes

    def multiply(values: Array) -> Array:
        weighted = basis * values[:, None]
        cross = 2 * share[:, None] * np.add.reduceat(weighted, starts)[cell]
        quadratic = np.einsum("ik,ik->i", basis @ (basis.T @ weighted) + cross, basis)
        same_cell = share**2 * np.add.reduceat(values, starts)[cell]
        return (1 - 2 * leverage) * values + same_cell + quadratic

    operator = LinearOperator((n, n), matvec=multiply, dtype=np.float64)
    solution, failed = cg(operator, squares, rtol=1e-12, maxiter=2000)
    if failed:
        raise SkcarraError(
            'The equations of variance="cjn" did not converge: leverage reaches '
            f"{leverage.max():.2f}, and they need it under 1/2. Use the default "
            "variance, or fewer features."
        )
    return np.asarray(solution)
