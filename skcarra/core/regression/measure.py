"""Step three: measure rows against all the solved fits at once, into sums that add.

The symbols are those of "One fit" in docs/method.md. Arrays have the axes (fits, arms,
strata), then one for the units of a cell. A unit of padding has a row of zeros.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcarra._typing import Array
from skcarra.core.regression.roots import in_blocks, times
from skcarra.core.regression.solve import Projection

LEVERAGE_ONE_TOLERANCE = 1e-8
_LARGEST_CHECKED_LEVERAGE = 0.8


@dataclass(frozen=True)
class UnitValues:
    """Each unit's part in each fit."""

    unit_weights: Array  # ℓ_j
    leverage: Array  # h_j
    residuals: Array  # e_j
    partners: Array  # z_j
    fitted_noise: Array  # B_j
    loo_residuals: Array  # e_j / (1 − h_j), and NaN at leverage one.
    orthonormal: Sequence[Array | None]  # U_j, for the fits that have features.


# Estimates of σ²_j. NaN stands for the regression's mse, which is known only afterwards.
UNIT_VARIANCES: dict[str, Callable[[UnitValues], Array]] = {
    "crossfit": lambda unit: unit.partners * unit.loo_residuals,
    "hc2": lambda unit: unit.residuals * unit.loo_residuals,
    "hc3": lambda unit: unit.loo_residuals**2,
    "homoskedastic": lambda unit: np.full_like(unit.residuals, np.nan),
}


class UnitSums(NamedTuple):
    """Sums over each cell's units. A ``*_per_mse`` is to be multiplied by the mse, and added."""

    noise: Array  # Σ ℓ^d ℓ^e σ², with σ² from fit e: (d, e, arms, strata)
    noise_per_mse: Array
    hc2_noise: Array  # The same with HC2 variances.
    hc2_noise_per_mse: Array
    fitted_noise: Array  # Σ B σ², with cross-fit variances.
    fitted_noise_per_mse: Array
    residual_squares: Array  # Σ e²
    weight_squares: Array  # Σ ℓ²
    residual_cubes: Array
    weight_cubes: Array
    # With t = d − 1 from the bias check: Σ t e, Σ t, Σ t², and Uᵀ t as (fits, k, arms, strata).
    tilt_residuals: Array
    tilt: Array
    tilt_squares: Array
    tilt_coordinates: Array
    interpolated: Array  # Units of the largest fit at leverage one.
    largest_below_one: Array  # Of its other units' leverages. The one field that is not a sum.


# How two pieces' values of each field combine.
COMBINE = [np.maximum if name == "largest_below_one" else np.add for name in UnitSums._fields]


def measure(
    rows: Array,
    real: Array | None,
    cell_sizes: Array,
    stratum_sizes: Array,
    n: int,
    projections: Sequence[Projection | None],
    buffer: Callable[[str, tuple[int, ...]], Array],
) -> UnitValues:
    """Find the values of centred rows [x, y], in fits whose projections match their cells."""
    shape = len(projections), *rows.shape[:-1]
    weights, leverage, residuals, partners, noise, loo = buffer("values", (6, *shape))
    own_share = 1 / cell_sizes[..., None]
    stratum_weight = stratum_sizes[:, None] * own_share  # n_s / n_c

    # This is the fit without features. Each fit then adds what its slopes change.
    weights[:] = stratum_weight / n
    leverage[:] = own_share
    residuals[:] = partners[:] = rows[..., -1]
    noise[:] = stratum_weight * own_share
    bases: list[Array | None] = [None] * len(projections)
    for d, fit in enumerate(projections):
        if fit is None:
            continue
        block_rows = in_blocks(rows, fit.basis.shape[1])
        size = *block_rows.shape[:-1], fit.basis.shape[-1]
        U = np.matmul(block_rows[..., fit.columns], fit.basis, out=buffer(f"U{d}", size))
        residuals[d] = times(block_rows, fit.residual).reshape(shape[1:])
        partners[d] = times(block_rows, fit.partner).reshape(shape[1:])
        weights[d] -= times(U, fit.mean_shift).reshape(shape[1:])
        if fit.spread.ndim < fit.basis.ndim:
            squares = np.square(U, out=buffer("spread", size))
            lengths, spread = times(squares, np.ones(size[-1])), times(squares, fit.spread)
        else:
            lengths = _dot(U, U)
            spread = _dot(np.matmul(U, fit.spread, out=buffer("spread", size)), U)
        leverage[d] += lengths.reshape(shape[1:])
        noise[d] += spread.reshape(shape[1:])
        bases[d] = U = U.reshape(*shape[1:], -1)
        noise[d] -= 2 * stratum_weight * times(U, fit.shifts)
    if real is not None:
        weights *= real
        leverage *= real
    noise -= n * weights**2

    room = np.subtract(1, leverage, out=loo)
    room[room < LEVERAGE_ONE_TOLERANCE] = np.nan
    np.divide(residuals, room, out=loo)
    return UnitValues(weights, leverage, residuals, partners, noise, loo, bases)


def add_up(unit: UnitValues, variance: str, n_features: int) -> UnitSums:
    """Take the sums over units that the covariance and the checks need."""
    crossfit = UNIT_VARIANCES["crossfit"](unit)
    chosen = crossfit if variance == "crossfit" else UNIT_VARIANCES[variance](unit)
    weights, at_one = unit.unit_weights, np.isnan(unit.loo_residuals[-1])

    def between_fits(variances: Array) -> Array:
        return np.einsum("dasj,easj->deas", weights, weights * variances)

    return UnitSums(
        *_apart_from_mse(between_fits, chosen),
        *_apart_from_mse(between_fits, UNIT_VARIANCES["hc2"](unit)),
        *_apart_from_mse(lambda variances: _dot(unit.fitted_noise, variances), crossfit),
        residual_squares=_dot(unit.residuals, unit.residuals),
        weight_squares=_dot(weights, weights),
        interpolated=at_one.sum(axis=-1),
        largest_below_one=np.where(at_one, 0, unit.leverage[-1]).max(axis=-1),
        **_for_the_checks(unit, n_features),
    )


def _for_the_checks(unit: UnitValues, n_features: int) -> dict[str, Array]:
    """Take the sums that only the checks for bias and skew need."""
    tilt = np.minimum(unit.leverage, _LARGEST_CHECKED_LEVERAGE)
    tilt /= 1 - tilt
    coordinates = np.zeros((len(tilt), n_features, *tilt.shape[1:3]))
    for target, U, values in zip(coordinates, unit.orthonormal, tilt, strict=True):
        if U is not None:
            target[: U.shape[-1]] = (values[:, :, None] @ U)[:, :, 0].transpose(2, 0, 1)
    return {
        "residual_cubes": _cubes(unit.residuals),
        "weight_cubes": _cubes(unit.unit_weights),
        "tilt_residuals": _dot(tilt, unit.residuals),
        "tilt": tilt.sum(axis=-1),
        "tilt_squares": _dot(tilt, tilt),
        "tilt_coordinates": coordinates,
    }


def _apart_from_mse(total: Callable[[Array], Array], variances: Array) -> tuple[Array, Array]:
    """Take a sum that is linear in σ² over the known variances, and over the others as 1."""
    known = total(variances)
    if not np.isnan(known).any():
        return known, np.zeros_like(known)
    unknown = np.isnan(variances)
    return total(np.where(unknown, 0, variances)), total(unknown)


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("...j,...j->...", left, right)


def _cubes(values: Array) -> Array:
    return np.einsum("...j,...j,...j->...", values, values, values)
