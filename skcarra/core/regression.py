"""One fit: a regression for every arm in every block of strata."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from skcarra._typing import Array, Mapper
from skcarra.core.batches import Batch, Chunk, make_batches
from skcarra.core.cells import Runs
from skcarra.core.factorisation import (
    Factorisation,
    Pieces,
    by_cholesky,
    by_qr,
    times,
    transposed,
)
from skcarra.core.features import Features

FEWEST_RESIDUAL_DF = 3
LEVERAGE_ONE_TOLERANCE = 1e-8
_MOST_KEPT_CHUNKS = 4


@dataclass(frozen=True)
class Regressions:
    """What every least-squares fit gives. Values per unit are in sorted order."""

    runs: Runs  # One per regression: (arms, blocks).
    rank: Array  # (arms, blocks)
    intercepts: Array  # α: (arms, strata)
    slopes: Array  # β: (arms, blocks, k)
    residuals: Array  # e_j
    leverage: Array  # h_j

    @property
    def residual_df(self) -> Array:
        """Residual degrees of freedom of each regression, ν."""
        cells_each = self.intercepts.size // self.rank.size
        return self.runs.sizes - cells_each - self.rank

    @property
    def loo_residuals(self) -> Array:
        """Leave-one-out residuals, NaN at leverage one."""
        room = 1 - self.leverage
        room[room < LEVERAGE_ONE_TOLERANCE] = np.nan
        return np.divide(self.residuals, room, out=room)


@dataclass(frozen=True)
class Fit(Regressions):
    """The regressions, with what the cross-fit covariance needs from them."""

    unit_weights: Array  # ℓ_j
    other_arms_fit: Array  # o_j
    fitted_noise: Array  # B_j + n ℓ_j²
    gaps: Array  # G: (arms, blocks)
    signal: Array  # Σ βᵀ Γ β, with β from against_first_arm: (blocks, arms, arms)
    unadjusted: Array  # Blocks with too few units for their features.
    orthonormal: Array | None  # The rows of U, where they were asked for.


def against_first_arm(values: Array) -> Array:
    """Keep the first arm's values, and take the other arms' as differences from them.

    Products formed this way lose no digits to a signal that all arms share.
    """
    return np.concatenate([values[:1], values[1:] - values[0]])


def regress(
    features: Features,
    cell_means: Array,
    centred_outcome: Array,
    *,
    pooled: bool,
    keep_orthonormal: bool = False,
    mapper: Mapper = map,
) -> Fit:
    """Regress the outcome on the features, with an intercept for every cell."""
    cells, k = features.cells, features.count
    runs = cells.arms if pooled else cells
    n, (n_arms, n_blocks) = len(centred_outcome), runs.sizes.shape
    # This is the fit without features. Each batch then adds what its slopes change.
    fit = Fit(
        runs=runs,
        rank=np.zeros_like(runs.sizes),
        intercepts=cell_means.copy(),
        slopes=np.zeros((n_arms, n_blocks, k)),
        residuals=centred_outcome.copy(),
        leverage=cells.repeat(1 / cells.sizes),
        unit_weights=cells.repeat(cells.shares / cells.sizes),
        other_arms_fit=np.zeros(n),
        fitted_noise=cells.repeat(cells.stratum_sizes / cells.sizes**2),
        gaps=np.zeros((n_arms, n_blocks)),
        signal=np.zeros((n_blocks, n_arms, n_arms)),
        unadjusted=np.zeros(n_blocks, dtype=bool),
        orthonormal=np.zeros((n, k)) if keep_orthonormal else None,
    )
    if k:
        norms = np.sqrt(features.stratum_squares.reshape(n_blocks, -1, k).sum(axis=1))
        scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        add_slopes = partial(_add_slopes, fit, features, centred_outcome, scale)
        list(mapper(add_slopes, make_batches(runs, k)))
    return fit


@dataclass(frozen=True)
class _Rows:
    """A batch's centred features, kept between passes if they are few."""

    features: Features
    batch: Batch
    kept: list[tuple[Chunk, Array]]

    def __iter__(self) -> Iterator[tuple[Chunk, Array]]:
        chunks = self.batch.chunks()
        if self.batch.n_chunks > _MOST_KEPT_CHUNKS:
            return ((chunk, self.features.centred(chunk)) for chunk in chunks)
        if not self.kept:
            self.kept.extend((c, self.features.centred(c, slot)) for slot, c in enumerate(chunks))
        return iter(self.kept)

    def with_outcome(self, outcome: Array) -> Pieces:
        return ((c.arms, rows, c.zero_padding(outcome[c.positions])) for c, rows in self)


def _factorise(rows: _Rows, outcome: Array, strata: Array, scale: Array) -> Factorisation:
    features, sizes = rows.features, rows.batch.sizes
    between = np.sqrt(features.cells.sizes[:, strata, None]) * features.imbalance[:, strata]
    if sizes.min() - strata.shape[1] >= features.count:
        fast = by_cholesky(rows.with_outcome(outcome), between, scale)
        if fast is not None:
            return fast
    return by_qr(rows.with_outcome(outcome), between, scale, sizes.max())


def _add_slopes(fit: Fit, features: Features, outcome: Array, scale: Array, batch: Batch) -> None:
    """Fit one batch's slopes, and write their consequences into its part of fit."""
    cells = features.cells
    blocks, (n_arms, n_blocks) = batch.blocks, fit.rank.shape
    strata = np.arange(len(cells.shares)).reshape(n_blocks, -1)[blocks]
    rows = _Rows(features, batch, [])
    factors = _factorise(rows, outcome, strata, scale[blocks])

    residual_df = batch.sizes - strata.shape[1] - factors.rank
    too_few = (residual_df < FEWEST_RESIDUAL_DF).any(axis=0) & (n_arms > 1)
    fit.unadjusted[blocks] = too_few & scale[blocks].any(axis=1)
    fit.rank[:, blocks] = factors.rank * ~too_few
    basis = factors.basis
    basis[:, too_few] = 0

    slopes = times(basis, factors.coordinates)
    others = (1 - np.eye(n_arms)) / max(n_arms - 1, 1)
    other_slopes = np.einsum("ac,cbr->abr", others, slopes)
    imbalance = factors.to_working(features.imbalance[:, strata])
    block_imbalance = times(transposed(imbalance), cells.shares[strata])
    fit.slopes[:, blocks] = factors.to_features(slopes)
    fit.intercepts[:, strata] -= times(imbalance, slopes)
    fit.gaps[:, blocks] = (factors.lacking(block_imbalance) * other_slopes).sum(axis=-1)
    by_block = against_first_arm(slopes).swapaxes(0, 1)
    fit.signal[blocks] = by_block @ factors.scatter @ transposed(by_block)

    # From here vectors are in the coordinates of U, where x̄_sᵀ W_j = shifts_s · U_j.
    shifts = imbalance @ basis
    stratum_sizes = cells.stratum_sizes[strata, None]
    spread = transposed(basis) @ factors.scatter @ basis
    spread += transposed(shifts) @ (stratum_sizes * shifts)
    own_shifts = 2 * stratum_sizes / cells.sizes[:, strata, None] * shifts
    weight_shift = times(transposed(basis), block_imbalance)

    for chunk, centred in rows:
        arms, units, real = chunk.arms, chunk.units, chunk.unpadded
        working = factors.to_working(centred)
        orthonormal = features.scratch.product("orthonormal", working, basis[arms])
        fit.leverage[units] += real(_row_dot(orthonormal, orthonormal))
        fit.residuals[units] -= real(times(orthonormal, factors.coordinates[arms]))
        fit.unit_weights[units] -= real(times(orthonormal, weight_shift[arms]))
        fit.other_arms_fit[units] = real(times(working, other_slopes[arms]))
        noise = features.scratch.product("noise", orthonormal, spread[arms])
        noise -= features.lookup(own_shifts, chunk) if n_blocks == 1 else own_shifts[arms]
        fit.fitted_noise[units] += real(_row_dot(noise, orthonormal))
        if fit.orthonormal is not None:
            fit.orthonormal[units, : orthonormal.shape[-1]] = real(orthonormal)


def _row_dot(left: Array, right: Array) -> Array:
    return np.einsum("...k,...k->...", left, right)
