"""The covariance of Jiang, Li, Miao and Zhang, as printed: two arms, no repairs."""

import math
from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.batches import Chunk
from skcarra.core.cells import Cells
from skcarra.core.combination import published_weights
from skcarra.core.contrasts import in_squared_units
from skcarra.core.factorisation import BLOCK_RANK_TOLERANCE, inverse_root
from skcarra.core.features import Features
from skcarra.core.regression import LEVERAGE_ONE_TOLERANCE, Regressions
from skcarra.core.results import Effect


@dataclass(frozen=True)
class PublishedContrast:
    """The unadjusted and adjusted effects of arm 1, for an outcome held as y / unit."""

    estimates: Array
    covariance: Array  # The paper's Σ, over n.
    unit: float
    ridge: float  # λ / n

    def difference(self, arm: int, versus: int, estimator: str) -> Effect:
        """Estimate the effect. A variance that is not positive gives a NaN error."""
        if estimator == "combined":
            weights = published_weights(self.covariance, self.ridge / self.unit / self.unit)
        else:
            weights = np.eye(2)[int(estimator == "adjusted")]
        variance = weights @ self.covariance @ weights
        return Effect(
            estimate=(arm - versus) * self.unit * float(weights @ self.estimates),
            std_error=self.unit * math.sqrt(variance) if variance > 1e-31 else math.nan,
            df=math.inf,
            weights=weights,
            covariance=in_squared_units(self.covariance, self.unit),
        )


@dataclass(frozen=True)
class CellDesign:
    """One cell's matrix [x̆, 1], whose pseudo-inverse is basis @ orthonormal.T."""

    arm: int
    stratum: int
    units: slice
    matrix: Array
    orthonormal: Array
    basis: Array
    projection: Array  # P_ii, the leverage without the intercept.


def cell_designs(features: Features) -> list[CellDesign]:
    """Factor every cell, which does not involve the outcome."""
    cells, designs = features.cells, []
    for (arm, stratum), size in np.ndenumerate(cells.sizes):
        start = cells.starts[arm, stratum]
        matrix = np.ones((size, features.count + 1))
        if features.count:
            chunk = Chunk(slice(arm, arm + 1), start + np.arange(size))
            matrix[:, :-1] = features.centred(chunk) + features.imbalance[arm, stratum]
        units = slice(start, start + size)
        designs.append(CellDesign(arm, stratum, units, matrix, *_decompose(matrix)))
    return designs


def fit_published(
    designs: list[CellDesign], cells: Cells, outcome: Array
) -> tuple[Regressions, Array, Array]:
    """Return the cells' regressions, the two estimates and their covariance."""
    n, sizes, shares = len(outcome), cells.sizes, cells.shares
    rank = np.zeros_like(sizes)
    coefficients = np.zeros((*sizes.shape, designs[0].matrix.shape[1]))
    weights, leverage, projection = np.empty((3, n))
    for cell in designs:
        units, orthonormal = cell.units, cell.orthonormal
        where = cell.arm, cell.stratum
        rank[where] = orthonormal.shape[1] - 1
        coefficients[where] = cell.basis @ (outcome[units] @ orthonormal)
        weights[units] = shares[cell.stratum] * (orthonormal @ cell.basis[-1])
        leverage[units] = np.einsum("ik,ik->i", orthonormal, orthonormal)
        projection[units] = cell.projection
    fitted = np.empty((2, n))  # x̆_iᵀ β_a, for every unit i and both arms a.
    for cell in designs:
        fitted[:, cell.units] = coefficients[:, cell.stratum, :-1] @ cell.matrix[:, :-1].T

    intercepts, slopes = coefficients[..., -1], coefficients[..., :-1]
    own_fit = np.where(np.arange(n) < cells.starts[1, 0], fitted[0], fitted[1])
    residuals = outcome - cells.repeat(intercepts) - own_fit
    room = 1 - projection  # M_ii, without the intercept.
    crossfit = outcome * residuals / np.where(room < LEVERAGE_ONE_TOLERANCE, np.inf, room)

    cell_means, deviations = cells.centre(outcome)
    by_stratum = np.array([cell_means[1] - cell_means[0], intercepts[1] - intercepts[0]])
    estimates = by_stratum @ shares
    between = (by_stratum - estimates[:, None]) ** 2 @ shares  # Σ_W
    plain_weights = cells.repeat(shares / sizes)
    quadratic = plain_weights @ (own_fit**2 - projection * crossfit)
    common = (quadratic - 2 * (fitted[0] @ fitted[1]) / n + between[1]) / n
    unadjusted = plain_weights**2 @ deviations**2 + between[0] / n
    cross = (plain_weights * weights) @ crossfit + common
    adjusted = weights**2 @ crossfit + common
    regressions = Regressions(cells, rank, intercepts, slopes, residuals, leverage)
    return regressions, estimates, np.array([[unadjusted, cross], [cross, adjusted]])


def _decompose(design: Array) -> tuple[Array, Array, Array]:
    """Return U and T with pinv([x̆, 1]) = T Uᵀ, and the diagonal of x̆'s projection."""
    norms = np.sqrt(np.einsum("ik,ik->k", design, design))
    basis = None
    if norms.all() and len(design) >= len(norms):
        basis = inverse_root(design.T @ design, 1 / norms)
    if basis is None:
        orthonormal, basis = _pseudo_inverse(design, norms)
        slopes_only = _pseudo_inverse(design[:, :-1], norms[:-1])[0]
    else:  # T is triangular, so U's leading columns span x̆.
        orthonormal = design @ basis
        slopes_only = orthonormal[:, :-1]
    return orthonormal, basis, np.einsum("ik,ik->i", slopes_only, slopes_only)


def _pseudo_inverse(design: Array, norms: Array) -> tuple[Array, Array]:
    """Decide the rank on unit-norm columns, but take the shortest raw coefficients."""
    scale = 1 / np.where(norms > 0, norms, 1)
    left, values, right = np.linalg.svd(design * scale, full_matrices=False)
    kept = values > BLOCK_RANK_TOLERANCE * values[0]
    left, values, right = left[:, kept], values[kept], right[kept]
    if len(values) == len(norms):
        return left, scale[:, None] * right.T / values
    return left, np.linalg.pinv(left.T @ design, rcond=0)
