"""Step two: solve a fit from the moments, with no rows in sight.

The symbols are those of "One fit" in docs/method.md. Arrays begin with the axes (arms, blocks),
and those that depend on the outcome end with one for the m outcomes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from skcarra._typing import Array
from skcarra.core.least_squares import Root, column_squares, decompose, in_blocks, times, transposed
from skcarra.core.pieces import runs_of
from skcarra.core.summarise import CellMoments, Moments
from skcarra.core.units import Matrix, Specification, WorkingScale

FEWEST_RESIDUAL_DF = 3
_NEGLIGIBLE_DIRECTION = 1e-10
_ROWS_TO_ROTATE = 30  # Per column of a regression. With fewer, rotating costs more than it saves.


@dataclass(frozen=True)
class Coefficients:
    """What is kept of a fit."""

    intercepts: Array  # α: (arms, strata, m)
    slopes: Array  # β: (arms, blocks, k, m), zero for features that the fit lacks.
    rank: Array  # (arms, blocks)
    gaps: Array  # G: (arms, blocks, m)
    signal: Array  # β_aᵀ Γ β_b, with β from against_first_arm: (arms, blocks, arms, m)
    scattered: Array  # Γ β for those β, from which two outcomes' signal comes: as the slopes.
    fell_back: Array  # Blocks with too few units for their features: (1, blocks)

    @classmethod
    def join(cls, parts: Sequence["Coefficients"], order: Array) -> "Coefficients":
        """Set the fits of different strata side by side, then put the strata in order."""
        joined = (np.concatenate([getattr(p, f.name) for p in parts], axis=1) for f in fields(cls))
        return cls(*(values[:, order] for values in joined))


@dataclass(frozen=True)
class Projection:
    """What turns a unit's centred row [x, y] into its part in a fit.

    U_j is xᵀ T, where T makes the u columns of U orthonormal.
    """

    columns: slice | list[int]  # The fit's features, of which there are f.
    # It takes x to U_j, U_j · mean_shift, and what each e_j and then each partner q_j takes from y.
    maps: Array  # (arms, blocks, u + 1 + 2 m, f), where mean_shift is Σ_s p_s shifts_s.
    shifts: Array  # x̄_sᵀ W_j = shifts_s · U_j: (arms, strata, u)
    # U_j noise_form U_jᵀ = W_jᵀ Γ W_j + n Σ_s p_s (x̄_sᵀ W_j)². A vector stands for a diagonal.
    noise_form: Array

    def of_cells(self, cells: tuple[slice, slice]) -> "Projection":
        """Keep what the units of some (arms, strata) need."""
        own = cells[0] if self.maps.shape[1] == 1 else cells  # A pooled fit has one block.
        return Projection(self.columns, self.maps[own], self.shifts[cells], self.noise_form[own])


@dataclass(frozen=True)
class Solution:
    """A solved fit. Without features it needs no projection."""

    regressions: Coefficients
    projection: Projection | None

    def of_strata(self, strata: slice) -> "Solution":
        """Prepare a pooled fit to measure the rows of some strata."""
        if self.projection is None:
            return self
        return replace(self, projection=self.projection.of_cells((slice(None), strata)))


def against_first_arm(values: Array) -> Array:
    """Keep the first arm's values, and take the other arms' as differences from them.

    Products formed this way lose no digits to a signal that all arms share.
    """
    return np.concatenate([values[:1], values[1:] - values[0]])


def solve(moments: Moments, fit: Specification, n: int, n_trials: int = 1) -> Solution:
    """Solve one fit for the strata in ``moments``, which are part of a trial of n units.

    With W = T Uᵀ, the slopes are β = T Uᵀ y, the intercepts α_s = ȳ_s − x̄_sᵀ β, and the gap G
    is β̃ times the part of Σ_s p_s x̄_s that the arm lacks. ``Coefficients`` has the shapes.
    The strata may be those of several trials of one shape, which a pooled fit keeps apart.
    """
    cells = moments.cells
    n_arms, n_strata = cells.sizes.shape
    k = cells.n_features
    n_blocks = n_trials if fit.pooled else n_strata
    if fit.columns == () or not k:
        return _cell_means(cells, n_blocks)
    columns = slice(0, k) if fit.columns is None else list(fit.columns)
    root = moments.root.pooled(n_blocks) if fit.pooled else moments.root
    if fit.columns is not None:
        root = root.of_features(fit.columns)

    # The third axis is the stratum within its block.
    sizes = cells.sizes.reshape(n_arms, n_blocks, -1)
    stratum_sizes = cells.population_sizes.reshape(n_blocks, -1)
    imbalance = in_blocks(cells.imbalance[..., columns], n_blocks)
    block_squares = in_blocks(cells.stratum_squares[None, :, columns], n_blocks)[0].sum(axis=1)
    factors = decompose(root, np.sqrt(sizes)[..., None] * imbalance, np.sqrt(block_squares))
    if cells.absent is not None:  # The observed units' scatter stands for everyone's.
        imbalance = imbalance - in_blocks(cells.shifts[None, :, columns], n_blocks)
        growth = stratum_sizes.sum(axis=-1) / sizes.sum(axis=(0, -1))
        factors = replace(factors, scatter=factors.scatter * growth[:, None, None])
    imbalance = factors.to_working(imbalance)
    mean_imbalance = times(transposed(imbalance), stratum_sizes / n)

    residual_df = (sizes - 1).sum(axis=-1) - factors.rank
    too_few = (residual_df < FEWEST_RESIDUAL_DF).any(axis=0) & (n_arms > 1)
    basis = factors.basis
    if too_few.any():
        basis = np.where(too_few[:, None, None], 0, basis)

    slopes = basis @ factors.coordinates
    mean_of_others = (1 - np.eye(n_arms)) / max(n_arms - 1, 1)
    other_slopes = np.einsum("ac,cbrm->abrm", mean_of_others, slopes)  # β̃
    feature_slopes = factors.to_features(slopes)
    relative = against_first_arm(slopes)
    scattered = factors.scatter @ relative
    all_slopes, all_scattered = np.zeros((2, n_arms, n_blocks, k, slopes.shape[-1]))
    all_slopes[:, :, columns] = feature_slopes
    all_scattered[:, :, columns] = factors.from_working(scattered)
    regressions = Coefficients(
        intercepts=cells.means[..., k:] - (imbalance @ slopes).reshape(n_arms, n_strata, -1),
        slopes=all_slopes,
        rank=np.where(too_few, 0, factors.rank),
        gaps=np.einsum("abr,abrm->abm", factors.lacking(mean_imbalance), other_slopes),
        signal=np.einsum("abrm,cbrm->abcm", relative, scattered),
        scattered=all_scattered,
        fell_back=(too_few & block_squares.any(axis=1))[None],
    )

    outcome_squares = in_blocks(cells.squares[..., k:], n_blocks).sum(axis=2)
    partner_slopes = _partner_slopes(factors.to_features(other_slopes), root, outcome_squares)
    shifts = imbalance @ basis
    noise_form = transposed(basis) @ factors.scatter @ basis
    noise_form += transposed(shifts) @ (stratum_sizes[..., None] * shifts)
    if sizes.sum() > _ROWS_TO_ROTATE * n_arms * n_blocks * (k + 1):
        # Any rotation of U serves, and in this one a unit's B_j needs no matrix product.
        noise_form, rotation = np.linalg.eigh(noise_form)
        basis = basis @ rotation
        shifts = shifts @ rotation
    T = factors.to_features(basis)
    of_the_mean = T @ (transposed(basis) @ mean_imbalance[..., None])
    maps = transposed(np.concatenate([T, of_the_mean, feature_slopes, partner_slopes], axis=-1))
    projection = Projection(columns, maps, shifts.reshape(n_arms, n_strata, -1), noise_form)
    return Solution(regressions, projection)


def _partner_slopes(other_slopes: Array, root: Root, outcome_squares: Array) -> Array:
    """Regress the centred outcome on the one direction o = X_c β̃, unless it is negligible.

    The slopes on the features are β̃ (oᵀy / oᵀo): (arms, blocks, f, m).
    """
    direction = root.features @ other_slopes
    squares = column_squares(direction)
    products = (direction * root.outcomes).sum(axis=-2)
    usable = squares > _NEGLIGIBLE_DIRECTION**2 * outcome_squares
    along = np.divide(products, squares, out=np.zeros(squares.shape), where=usable)
    return other_slopes * along[:, :, None]


def _cell_means(cells: CellMoments, n_blocks: int) -> Solution:
    """Solve a fit without features, in which α_s = ȳ_s."""
    intercepts = cells.means[..., cells.n_features :]
    n_arms, _, m = intercepts.shape
    no_slopes = np.zeros((n_arms, n_blocks, cells.n_features, m))
    regressions = Coefficients(
        intercepts=intercepts,
        slopes=no_slopes,
        rank=np.zeros((n_arms, n_blocks), dtype=np.intp),
        gaps=np.zeros((n_arms, n_blocks, m)),
        signal=np.zeros((n_arms, n_blocks, n_arms, m)),
        scattered=no_slopes,
        fell_back=np.zeros((1, n_blocks), dtype=bool),
    )
    return Solution(regressions, None)


@dataclass(frozen=True)
class OutcomeModel:
    """Intercepts and slopes by cell, on the working scale."""

    intercepts: Array  # (arms, strata)
    slopes: Array  # (arms, blocks, k)
    stratum_means: Array  # (strata, k)
    scaling: WorkingScale

    def predict(self, features: Matrix, arms: Array, strata: Array) -> Array:
        """Predict α_as + x̆ᵀ β_a from (n, k) features, where the units are rows."""
        values = self.intercepts[arms, strata]
        blocks = strata if self.slopes.shape[1] > 1 else np.zeros_like(strata)
        for rows in runs_of(features.shape):
            centred = features[rows] - self.stratum_means[strata[rows]]
            values[rows] += np.einsum("ik,ik->i", centred, self.slopes[arms[rows], blocks[rows]])
        return self.scaling.arm_levels[arms] + self.scaling.divisor * values
