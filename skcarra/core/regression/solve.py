"""Step two: solve a fit from the moments, with no rows in sight.

The symbols are those of "One fit" in docs/method.md. Arrays have the axes (arms, blocks).
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from skcarra._typing import Array
from skcarra.core.regression.bases import decompose
from skcarra.core.regression.roots import Root, in_blocks, times, transposed
from skcarra.core.regression.summarise import CellMoments, Moments
from skcarra.core.units import Specification

FEWEST_RESIDUAL_DF = 3
_NEGLIGIBLE_DIRECTION = 1e-10
_ROWS_TO_ROTATE = 30  # Per column of a regression. With fewer, rotating costs more than it saves.


@dataclass(frozen=True)
class Regressions:
    """What is kept of a fit. The second axis is the block, or for intercepts the stratum."""

    intercepts: Array  # α
    slopes: Array  # β: (arms, blocks, k), zero for features that the fit lacks.
    rank: Array
    gaps: Array  # G
    signal: Array  # β_aᵀ Γ β_b, with β from against_first_arm: (arms, blocks, arms)
    fell_back: Array  # Blocks with too few units for their features: (1, blocks)

    @classmethod
    def join(cls, parts: Sequence["Regressions"], order: Array) -> "Regressions":
        """Set the fits of different strata side by side, then put the strata in order."""
        joined = (np.concatenate([getattr(p, f.name) for p in parts], axis=1) for f in fields(cls))
        return cls(*(values[:, order] for values in joined))


@dataclass(frozen=True)
class Projection:
    """What turns a unit's centred row [x, y] into its part in a fit. U_j is xᵀ T."""

    columns: slice | list[int]  # The fit's features.
    basis: Array  # T
    residual: Array  # A row times this is e_j,
    partner: Array  # and times this, z_j.
    shifts: Array  # x̄_sᵀ W_j = shifts_s · U_j, for each cell.
    mean_shift: Array  # Σ_s p_s shifts_s
    # U_j spread U_jᵀ = W_jᵀ Γ W_j + n Σ_s p_s (x̄_sᵀ W_j)². A vector stands for a diagonal.
    spread: Array


@dataclass(frozen=True)
class Solution:
    """A solved fit. Without features it needs no projection."""

    regressions: Regressions
    projection: Projection | None

    def of_strata(self, strata: slice) -> "Solution":
        """Prepare a pooled fit to measure the rows of some strata."""
        if self.projection is None:
            return self
        shifts = self.projection.shifts[:, strata]
        return replace(self, projection=replace(self.projection, shifts=shifts))


def against_first_arm(values: Array) -> Array:
    """Keep the first arm's values, and take the other arms' as differences from them.

    Products formed this way lose no digits to a signal that all arms share.
    """
    return np.concatenate([values[:1], values[1:] - values[0]])


def solve(moments: Moments, fit: Specification, n: int) -> Solution:
    """Solve one fit for the strata in ``moments``, which are part of a trial of n units."""
    cells = moments.cells
    (n_arms, n_strata), k = cells.sizes.shape, cells.anchors.shape[-1] - 1
    n_blocks = 1 if fit.pooled else n_strata
    if fit.columns == () or not k:
        return _cell_means(cells, n_blocks, k)
    columns = slice(0, k) if fit.columns is None else list(fit.columns)
    root = moments.root.pooled() if fit.pooled else moments.root
    if fit.columns is not None:
        root = Root.of(root.rows[..., [*fit.columns, k]])

    sizes = cells.sizes.reshape(n_arms, n_blocks, -1)
    stratum_sizes = cells.stratum_sizes.reshape(n_blocks, -1)
    imbalance = in_blocks(cells.imbalance[..., columns], n_blocks)
    norms = np.sqrt(in_blocks(cells.stratum_squares[None, :, columns], n_blocks)[0].sum(axis=1))
    bases = decompose(root, np.sqrt(sizes)[..., None] * imbalance, norms)
    imbalance = bases.to_working(imbalance)

    residual_df = (sizes - 1).sum(axis=-1) - bases.rank
    too_few = (residual_df < FEWEST_RESIDUAL_DF).any(axis=0) & (n_arms > 1)
    basis = bases.basis * ~too_few[:, None, None] if too_few.any() else bases.basis
    slopes = times(basis, bases.coordinates)
    other_slopes = np.einsum("ac,cbr->abr", (1 - np.eye(n_arms)) / max(n_arms - 1, 1), slopes)
    mean_imbalance = times(transposed(imbalance), stratum_sizes / n)
    relative = against_first_arm(slopes).swapaxes(0, 1)

    own, others = (bases.to_features(v[..., None])[..., 0] for v in (slopes, other_slopes))
    all_slopes = np.zeros((n_arms, n_blocks, k))
    all_slopes[..., columns] = own
    regressions = Regressions(
        intercepts=cells.means[..., -1] - times(imbalance, slopes).reshape(n_arms, n_strata),
        slopes=all_slopes,
        rank=bases.rank * ~too_few,
        gaps=(bases.lacking(mean_imbalance) * other_slopes).sum(axis=-1),
        signal=(relative @ bases.scatter @ transposed(relative)).swapaxes(0, 1),
        fell_back=(too_few & norms.any(axis=1))[None],
    )

    residual, partner = np.zeros((2, n_arms, n_blocks, k + 1))
    residual[..., -1] = partner[..., -1] = 1
    residual[..., columns] = -own
    outcome_squares = cells.squares[..., -1].reshape(sizes.shape).sum(axis=-1)
    partner[..., columns] = -others * _slope_along(others, root, outcome_squares)[..., None]
    shifts = imbalance @ basis
    spread = transposed(basis) @ bases.scatter @ basis
    spread += transposed(shifts) @ (stratum_sizes[..., None] * shifts)
    if sizes.sum() > _ROWS_TO_ROTATE * residual.size:
        # Any rotation of U serves, and in this one a unit's spread needs no matrix product.
        spread, rotation = np.linalg.eigh(spread)
        basis, shifts = basis @ rotation, shifts @ rotation
    projection = Projection(
        columns=columns,
        basis=bases.to_features(basis),
        residual=residual,
        partner=partner,
        shifts=shifts.reshape(n_arms, n_strata, -1),
        mean_shift=times(transposed(basis), mean_imbalance),
        spread=spread,
    )
    return Solution(regressions, projection)


def _slope_along(other_slopes: Array, root: Root, outcome_squares: Array) -> Array:
    """Regress the centred outcome on the one direction o = X_c β̃, unless it is negligible."""
    direction = times(root.rows[..., :-1], other_slopes)
    length = (direction**2).sum(axis=-1)
    usable = length > _NEGLIGIBLE_DIRECTION**2 * outcome_squares
    return usable * (direction * root.rows[..., -1]).sum(axis=-1) / np.where(usable, length, 1)


def _cell_means(cells: CellMoments, n_blocks: int, k: int) -> Solution:
    shape = len(cells.sizes), n_blocks
    regressions = Regressions(
        intercepts=cells.means[..., -1],
        slopes=np.zeros((*shape, k)),
        rank=np.zeros(shape, dtype=np.intp),
        gaps=np.zeros(shape),
        signal=np.zeros((*shape, shape[0])),
        fell_back=np.zeros((1, n_blocks), dtype=bool),
    )
    return Solution(regressions, None)
