"""Step three: measure rows against all the solved fits at once, into sums that add.

The symbols are those of "One fit" in docs/method.md. Arrays have the axes (fits, arms, strata),
then one for the units of a cell. Those that depend on the outcome have one more, for the m
outcomes. A unit of padding has a row of zeros.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcarra._typing import Array
from skcarra.core.least_squares import column_squares, in_blocks, product, times, transposed
from skcarra.core.solve import Projection
from skcarra.core.units import Request

LEVERAGE_ONE_TOLERANCE = 1e-8
_LARGEST_TILTING_LEVERAGE = 0.8
# Lends an array by name and shape, to be overwritten.
Buffer = Callable[[str, tuple[int, ...]], Array]


@dataclass(frozen=True)
class UnitValues:
    """Each unit's part in each fit."""

    unit_weights: Array  # ℓ_j
    leverage: Array  # h_j
    loo_factor: Array  # 1 / (1 − h_j), and zero at leverage one.
    fitted_noise: Array  # B_j
    orthonormal: Sequence[Array | None]  # U_j, for the fits that have features.
    residuals: Sequence[Array]  # e_j, for each fit: (m, arms, strata, units), as is the next.
    partners: Sequence[Array | None]  # q_j, unless it is e_j. ``add_up`` overwrites them.

    def loo_residuals(self, fit: int) -> Array:
        """Compute one fit's e_j / (1 − h_j), which is NaN at leverage one."""
        factors = self.loo_factor[fit]
        return np.asarray(self.residuals[fit] * np.where(factors, factors, np.nan))

    def errors(self, fit: int, out: Array | None = None) -> Array:
        """Compute one fit's ℓ_j e_j / √(1 − h_j), which is zero at leverage one."""
        factors = self.unit_weights[fit] * np.sqrt(self.loo_factor[fit])
        return np.asarray(np.multiply(self.residuals[fit], factors, out=out))


class UnitSums(NamedTuple):
    """Sums over each cell's units. A ``*_per_mse`` is to be multiplied by the mse, and added.

    The bias's t_j is d_j − 1.
    """

    # By outcome: (m, fits, arms, strata), or for two fits (m, d, e, arms, strata).
    noise: Array  # Σ ℓ^d ℓ^e σ², with σ² from fit e.
    hc2_noise: Array  # The same with HC2 variances,
    hc3_noise: Array | None  # and with HC3 variances, if they have a share.
    fitted_noise: Array  # Σ B σ², with cross-fit variances.
    residual_squares: Array  # Σ e²
    residual_cubes: Array  # Σ e³
    tilt_residuals: Array  # Σ t e
    # The same for all outcomes, and so without that axis.
    noise_per_mse: Array
    hc2_noise_per_mse: Array  # HC3 has the same.
    fitted_noise_per_mse: Array
    weight_squares: Array  # Σ ℓ²
    weight_cubes: Array  # Σ ℓ³
    tilt: Array  # Σ t
    tilt_squares: Array  # Σ t²
    tilt_coordinates: Array  # Uᵀ t: (fits, k, arms, strata)
    unequal_sums: Array | None  # Σ u, Σ u², Σ w and Σ w²: (4, fits, arms, strata)
    interpolated: Array  # Units of the largest fit at leverage one: (arms, strata)
    largest_below_one: Array  # Of its other units' leverages. The one field that is not a sum.


# How two pieces' values of each field combine.
COMBINE = [np.maximum if name == "largest_below_one" else np.add for name in UnitSums._fields]


def measure(
    features: Array,
    outcomes: Array,
    padding: tuple[Array, ...],
    cell_sizes: Array,
    stratum_sizes: Array,
    n: int,
    projections: Sequence[Projection | None],
    buffer: Buffer,
) -> UnitValues:
    """Find the values of some cells' units, in fits whose projections match those cells.

    ``features`` is (arms, strata, units, k) and ``outcomes`` (arms, strata, units, m), both less
    their cell means, and ``padding`` indexes the rows that are no units. A fit's basis T makes
    the columns of U = X T orthonormal in each regression. With U_j for unit j's row of U:

        ℓ_j = p_s / n_c − U_j · mean_shift
        h_j = 1 / n_c + U_j · U_j
        B_j = n_s / n_c² − 2 (n_s / n_c) U_j · shifts_s + U_j noise_form U_jᵀ − n ℓ_j²

    These are the method's formulas, with λ_sj expanded and W_j = T U_jᵀ.
    """
    shape = features.shape[:-1]
    unit_weights, leverage, loo_factor, noise = buffer("shared", (4, len(projections), *shape))
    own_share = 1 / cell_sizes[..., None]
    stratum_weight = stratum_sizes[:, None] * own_share  # n_s / n_c

    # This is the fit without features. Each fit then adds what its slopes change.
    unit_weights[:] = stratum_weight / n
    leverage[:] = own_share
    noise[:] = stratum_weight * own_share
    orthonormal: list[Array | None] = [None] * len(projections)
    partners = orthonormal.copy()
    residuals = [y := outcomes.transpose(3, 0, 1, 2)] * len(projections)
    for d, fit in enumerate(projections):
        if fit is None:
            continue
        n_arms, n_blocks, width, _ = fit.maps.shape
        rows = transposed(in_blocks(features, n_blocks)[..., fit.columns])
        mapped = product(fit.maps, rows, buffer(f"U{d}", (n_arms, n_blocks, width, rows.shape[-1])))
        U, shifted, fitted = np.split(mapped, [-2 * len(y) - 1, -2 * len(y)], axis=2)
        lengths, from_slopes = _quadratic_forms(U, fit.noise_form, buffer("noise_form", U.shape))
        unit_weights[d] -= shifted.reshape(shape)
        leverage[d] += lengths.reshape(shape)
        noise[d] += from_slopes.reshape(shape)
        orthonormal[d] = by_cell = transposed(U).reshape(*shape, -1)
        noise[d] -= times(by_cell, 2 * stratum_weight * fit.shifts)
        both = fitted.transpose(2, 0, 1, 3).reshape(2, *y.shape)
        residuals[d], partners[d] = np.subtract(y, both, out=both)
    if padding:
        unit_weights[:, *padding] = 0
        leverage[:, *padding] = 0
    noise -= n * unit_weights**2

    room = np.subtract(1, leverage, out=loo_factor)
    if room.min() < LEVERAGE_ONE_TOLERANCE:
        room[room < LEVERAGE_ONE_TOLERANCE] = np.inf
    np.divide(1, room, out=loo_factor)
    return UnitValues(unit_weights, leverage, loo_factor, noise, orthonormal, residuals, partners)


def _quadratic_forms(U: Array, noise_form: Array, scratch: Array) -> tuple[Array, Array]:
    """Compute U_j · U_j and U_j noise_form U_jᵀ, for U of (arms, blocks, u, units)."""
    if noise_form.ndim < U.ndim:  # It is diagonal.
        squares = transposed(np.square(U, out=scratch))
        return times(squares, np.ones(U.shape[-2])), times(squares, noise_form)
    return column_squares(U), np.einsum("...ij,...ij->...j", product(noise_form, U, scratch), U)


def add_up(
    unit: UnitValues,
    request: Request,
    n_features: int,
    variance_ratios: Array | None,
    inflations: Array | None,
    buffer: Buffer,
) -> UnitSums:
    """Take the sums over units that the covariance, the bias and the skewness need.

    σ²_j is q e / (1 − h) by cross-fitting, e² / (1 − h) by HC2, and e² / (1 − h)² by HC3. At
    leverage one, or if errors are taken as homoskedastic, it is the regression's mse. All outcomes
    share the factors of q e and of e², so the sums are products of matrices.
    """
    n_fits, *cells, _ = unit.leverage.shape
    weight_products = unit.unit_weights[:, None] * unit.unit_weights  # ℓ^d ℓ^e
    weight_squares = np.einsum("dd...j->d...", weight_products)
    if inflations is not None:
        weight_products *= inflations
    has_hc3 = request.variance == "hc3" or request.hc3_share > 0
    # For each fit e: B / (1 − h), then ℓ^d ℓ^e / (1 − h) for each d, then 1, and then any for HC3.
    factors = buffer("factors", (n_fits, 2 + n_fits * (1 + has_hc3), *unit.leverage.shape[1:]))
    of_hc2, of_hc3 = factors[:, 1 : 1 + n_fits], factors[:, 2 + n_fits :]
    np.multiply(unit.fitted_noise, unit.loo_factor, out=factors[:, 0])
    np.multiply(weight_products, unit.loo_factor[:, None], out=of_hc2)
    factors[:, 1 + n_fits] = 1
    if has_hc3:
        np.multiply(of_hc2, unit.loo_factor[:, None], out=of_hc3)
    tilt = np.minimum(unit.leverage, _LARGEST_TILTING_LEVERAGE)  # t = h / (1 − h)
    tilt /= 1 - tilt

    by_fit = []
    coordinates = np.zeros((n_fits, n_features, *cells))
    for d, (e, q, U) in enumerate(
        zip(unit.residuals, unit.partners, unit.orthonormal, strict=True)
    ):
        squares = np.square(e, out=buffer("squares", e.shape))
        sums = _sums(squares, factors[d])
        paired = sums if q is None else _sums(np.multiply(q, e, out=q), factors[d])
        by_fit.append((paired, sums, _dot(squares, e), _sums(e, tilt[d, None])[:, 0]))
        if U is not None:
            coordinates[d, : U.shape[-1]] = times(transposed(U), tilt[d]).transpose(2, 0, 1)
    of_products, of_squares, cubes, tilted = (np.stack(v, -3) for v in zip(*by_fit, strict=True))

    at_one = unit.loo_factor == 0
    per_mse, fitted_per_mse = np.zeros((n_fits, n_fits, *cells)), np.zeros((n_fits, *cells))
    if at_one.any():
        per_mse, fitted_per_mse = _dot(weight_products, at_one), _dot(unit.fitted_noise, at_one)
    hc2, hc3 = of_squares[:, 1 : 1 + n_fits], of_squares[:, 2 + n_fits :]
    noise = {"crossfit": of_products[:, 1 : 1 + n_fits], "hc2": hc2, "hc3": hc3}.get(
        request.variance
    )
    return UnitSums(
        noise=np.zeros_like(hc2) if noise is None else noise.copy(),
        noise_per_mse=weight_products.sum(axis=-1) if noise is None else per_mse.copy(),
        hc2_noise=hc2,
        hc2_noise_per_mse=per_mse,
        hc3_noise=hc3 if request.hc3_share else None,
        fitted_noise=of_products[:, 0],
        fitted_noise_per_mse=fitted_per_mse,
        residual_squares=of_squares[:, 1 + n_fits],
        residual_cubes=cubes,
        tilt_residuals=tilted,
        weight_squares=weight_squares,
        weight_cubes=_dot(unit.unit_weights**2, unit.unit_weights),
        tilt=tilt.sum(axis=-1),
        tilt_squares=_dot(tilt, tilt),
        tilt_coordinates=coordinates,
        unequal_sums=None if variance_ratios is None else _unequal_sums(unit, variance_ratios),
        interpolated=np.count_nonzero(at_one[-1], axis=-1),
        largest_below_one=unit.leverage[-1].max(axis=-1, where=~at_one[-1], initial=0),
    )


def _sums(values: Array, factors: Array) -> Array:
    """Sum (m, arms, strata, units) times each of w such ``factors``: (m, w, arms, strata)."""
    if len(values) == 1:  # One outcome makes no matrix.
        return _dot(values[:, None], factors)
    found = product(values.transpose(1, 2, 0, 3), factors.transpose(1, 2, 3, 0))
    return found.transpose(2, 3, 0, 1)


def _unequal_sums(unit: UnitValues, variance_ratios: Array) -> Array:
    """Compute Σ u, Σ u², Σ w and Σ w² as (4, fits, arms, strata): u = ℓ², and w = u × the ratio."""
    plain = unit.unit_weights**2
    sized = plain * variance_ratios
    return np.array([plain.sum(-1), _dot(plain, plain), sized.sum(-1), _dot(sized, sized)])


def _dot(left: Array, right: Array) -> Array:
    """Sum the products along the last axis. Unlike matmul, einsum lets other threads run."""
    return np.einsum("...j,...j->...", left, right)
