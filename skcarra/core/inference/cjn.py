"""The unit variances of Cattaneo, Jansson and Newey (2018)."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from skcarra._typing import Array
from skcarra.core.units import Units
from skcarra.exceptions import SkcarraError

_LARGEST_DENSE_SYSTEM = 400


def cjn_variances(
    units: Units, pooled: bool, orthonormal: Array, leverage: Array, residuals: Array
) -> Array:
    """Solve (M ∘ M) σ² = e² in each regression. ``orthonormal`` is (n, k), and the rest (n,)."""
    cell_sizes = units.sizes if pooled else units.sizes.reshape(-1, 1)
    order = np.lexsort((units.strata, units.arms))
    variances = np.empty(len(units))
    regressions = np.split(order, cell_sizes.sum(axis=1).cumsum()[:-1])
    for rows, sizes in zip(regressions, cell_sizes, strict=True):
        variances[rows] = _solve(orthonormal[rows], sizes, leverage[rows], residuals[rows] ** 2)
    return variances


def _solve(basis: Array, sizes: Array, leverage: Array, squares: Array) -> Array:
    """Take the shortest solution; the hat matrix is 1{same cell} / n_c + U Uᵀ."""
    n = len(squares)
    cell = np.arange(len(sizes)).repeat(sizes)
    share = 1 / sizes[cell]
    if n <= _LARGEST_DENSE_SYSTEM:
        maker = np.eye(n) - np.where(cell[:, None] == cell, share, 0) - basis @ basis.T
        return np.linalg.lstsq(maker**2, squares, rcond=1e-10)[0]

    starts = sizes.cumsum() - sizes

    def multiply(values: Array) -> Array:
        """Compute (M ∘ M) v = (1 − 2 h) v + (hat ∘ hat) v, without an (n, n) matrix."""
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
