"""The covariance of Jiang, Li, Miao and Zhang, as printed: two arms, no repairs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skcarra._typing import Array
from skcarra.core import balance
from skcarra.core.inference import (
    Analysis,
    Caveats,
    CellDiagnostics,
    Estimates,
    Inference,
    published_weights,
)
from skcarra.core.least_squares import BLOCK_RANK_TOLERANCE, cholesky
from skcarra.core.measure import LEVERAGE_ONE_TOLERANCE
from skcarra.core.solve import OutcomeModel
from skcarra.core.summarise import CellMoments
from skcarra.core.units import Units, WorkingScale, power_of_two
from skcarra.exceptions import SkcarraError

_ESTIMATORS = {"unadjusted": [0], "adjusted": [1], "combined": [0, 1]}


@dataclass(frozen=True)
class Published(Inference):
    """The unadjusted and adjusted means of two arms, and the covariance of their differences."""

    means: Array
    covariance: Array  # The paper's Σ, over n.

    def estimates(self, contrast: Array) -> Estimates:
        """Estimate the difference of the arms, with normal critical values."""
        return Estimates(self.means, self.covariance, np.full(2, np.inf))

    def require(self, question: str) -> None:
        raise SkcarraError(
            f'{question} is not available with variance="published", whose formulas cover '
            "only the difference of two arms. Use the default variance."
        )

    def combine(self, covariance: Array, used: Array, ridge: float) -> tuple[Array, float]:
        """Take the paper's weight. A variance that is not positive becomes NaN."""
        weights = published_weights(covariance, ridge) if len(used) > 1 else np.eye(2)[used[0]]
        variance = float(weights @ covariance @ weights)
        return weights, variance if variance > 1e-31 else math.nan


@dataclass(frozen=True)
class CellDesign:
    """One cell's matrix [x̆, 1], whose pseudo-inverse is basis @ orthonormal.T."""

    cell: tuple[int, int]
    rows: Array
    matrix: Array
    orthonormal: Array
    basis: Array
    projection: Array  # P_ii, the leverage without the intercept.


def infer(units: Units, scaling: WorkingScale, ridge: float) -> Analysis:
    """Analyse a two-arm trial. These formulas depend on the outcome's level, so it is put back."""
    outcome = scaling.level + scaling.divisor * units.one_outcome(0)
    scaling = WorkingScale(0.0, power_of_two(np.abs(outcome).max()), scaling.baseline)
    units = replace(units, outcome=outcome / scaling.divisor)
    cells, designs = cell_designs(units)
    inference, coefficients, residuals = fit_designs(designs, units)

    rank = np.zeros_like(cells.sizes)
    largest = np.zeros(units.shape)
    leverage = np.empty(len(units))
    for design in designs:
        found = np.minimum(np.einsum("ik,ik->i", design.orthonormal, design.orthonormal), 1)
        leverage[design.rows] = found
        largest[design.cell] = found[1 - found >= LEVERAGE_ONE_TOLERANCE].max(initial=0)
        rank[design.cell] = design.orthonormal.shape[1] - 1
    room = np.where(1 - leverage < LEVERAGE_ONE_TOLERANCE, np.nan, 1 - leverage)
    working_ridge = ridge / scaling.divisor / scaling.divisor
    no_variance = []
    for name, used in _ESTIMATORS.items():
        _, variance = inference.combine(inference.covariance, np.array(used), working_ridge)
        if math.isnan(variance):
            no_variance.append(name)
    differing = balance.count_differing(units, balance.lone_constants(cells))
    sums = balance.BalanceSums.of(cells)
    caveats = Caveats(
        rank_deficient=rank < units.features.shape[1],
        no_residual_df=cells.sizes - 1 - rank < 1,
        no_variance=tuple(no_variance),
        suspect_features=balance.treatment_dependent(cells, sums, differing),
    )
    intercepts = coefficients[..., -1]
    slopes = coefficients[..., :-1]
    return Analysis(
        inference=inference,
        scaling=scaling,
        model=OutcomeModel(intercepts, slopes, cells.stratum_means, scaling),
        cells=CellDiagnostics(
            sizes=cells.sizes,
            rank=rank,
            features_per_unit=rank / cells.sizes,
            largest_below_one=largest,
            interpolated=units.cell_sums(np.isnan(room)).astype(np.intp),
            small=np.zeros(units.shape[1], dtype=bool),
        ),
        balance=sums,
        caveats=caveats,
        leverage=leverage,
        loo_residuals=scaling.divisor * residuals / room,
    )


def cell_designs(units: Units) -> tuple[CellMoments, list[CellDesign]]:
    """Factor every cell, which does not involve the outcome."""
    shape = *units.shape, units.features.shape[1] + 1
    anchors, offsets, squares = np.zeros((3, *shape))
    members = dict(zip(np.ndindex(units.shape), units.cell_rows(), strict=True))
    matrices = {}
    for cell, rows in members.items():
        matrices[cell] = matrix = np.column_stack([units.features[rows], np.zeros(len(rows))])
        anchors[cell] = matrix[-1]
        matrix -= anchors[cell]
        offsets[cell] = matrix.mean(axis=0)
        matrix -= offsets[cell]
        squares[cell] = np.einsum("ik,ik->k", matrix, matrix)
    cells = CellMoments(units.sizes, anchors, offsets, squares, units.features.shape[1])
    for cell, matrix in matrices.items():
        matrix += np.append(cells.imbalance[cell], 1)
    return cells, [CellDesign(c, members[c], m, *_decompose(m)) for c, m in matrices.items()]


def fit_designs(designs: list[CellDesign], units: Units) -> tuple[Published, Array, Array]:
    """Return the inference, the coefficients on [x̆, 1] as (2, strata, k + 1), and the residuals.

    With σ² = y e / (1 − P_ii), the fit's unit weights ℓ, plain ones u = p_s / n_c, fitted values
    f_a = x̆ᵀ β_a, and W_d the variance of fit d's effects across the strata:

        C    = [Σ u (f² − P_ii σ²) − 2 Σ f_0 f_1 / n + W_1] / n,   f being the own arm's
        V_00 = Σ u² (y − ȳ_as)² + W_0 / n,    V_01 = Σ u ℓ σ² + C,    V_11 = Σ ℓ² σ² + C
    """
    n = len(units)
    outcome = units.one_outcome(0)
    sizes = units.sizes
    own = units.arms, units.strata
    shares = sizes.sum(axis=0) / n
    coefficients = np.zeros((*sizes.shape, designs[0].matrix.shape[1]))
    cell_means = np.zeros(units.shape)
    weights = np.empty(n)
    projection = np.empty(n)
    for design in designs:
        cell = design.cell
        rows = design.rows
        y = outcome[rows]
        cell_means[cell] = y[0] + (y - y[0]).mean()
        coefficients[cell] = design.basis @ (y @ design.orthonormal)
        weights[rows] = shares[cell[1]] * (design.orthonormal @ design.basis[-1])
        projection[rows] = design.projection
    fitted = np.empty((2, n))  # x̆_iᵀ β_a, for every unit i and both arms a.
    for design in designs:
        fitted[:, design.rows] = coefficients[:, design.cell[1], :-1] @ design.matrix[:, :-1].T

    intercepts = coefficients[..., -1]
    own_fit = np.where(units.arms, fitted[1], fitted[0])
    residuals = outcome - intercepts[own] - own_fit
    room = 1 - projection  # M_ii, without the intercept.
    crossfit = outcome * residuals / np.where(room < LEVERAGE_ONE_TOLERANCE, np.inf, room)

    by_cell = np.array([cell_means, intercepts])
    by_stratum = by_cell[:, 1] - by_cell[:, 0]
    between = (by_stratum - (by_stratum @ shares)[:, None]) ** 2 @ shares  # Σ_W
    plain_weights = (shares / sizes)[own]
    quadratic = plain_weights @ (own_fit**2 - projection * crossfit)
    common = (quadratic - 2 * (fitted[0] @ fitted[1]) / n + between[1]) / n
    unadjusted = plain_weights**2 @ (outcome - cell_means[own]) ** 2 + between[0] / n
    cross = (plain_weights * weights) @ crossfit + common
    adjusted = weights**2 @ crossfit + common
    covariance = np.array([[unadjusted, cross], [cross, adjusted]])
    return Published(by_cell @ shares, covariance), coefficients, residuals


def _decompose(design: Array) -> tuple[Array, Array, Array]:
    """Return U and T with pinv([x̆, 1]) = T Uᵀ, and the diagonal of x̆'s projection."""
    norms = np.sqrt(np.einsum("ik,ik->k", design, design))
    accurate = norms.all() and len(design) >= len(norms)
    if accurate:
        _, basis, accurate = cholesky(design.T @ design, norms)
    if not accurate:
        orthonormal, basis = _pseudo_inverse(design, norms)
        slopes_only, _ = _pseudo_inverse(design[:, :-1], norms[:-1])
    else:  # T is triangular, so U's leading columns span x̆.
        orthonormal = design @ basis
        slopes_only = orthonormal[:, :-1]
    return orthonormal, basis, np.einsum("ik,ik->i", slopes_only, slopes_only)


def _pseudo_inverse(design: Array, norms: Array) -> tuple[Array, Array]:
    """Decide the rank on unit-norm columns, but take the shortest raw coefficients."""
    scale = 1 / np.where(norms > 0, norms, 1)
    left, values, right = np.linalg.svd(design * scale, full_matrices=False)
    kept = values > BLOCK_RANK_TOLERANCE * values[0]
    left = left[:, kept]
    if kept.sum() == len(norms):
        return left, scale[:, None] * right.T / values
    return left, np.linalg.pinv(left.T @ design, rcond=0)
