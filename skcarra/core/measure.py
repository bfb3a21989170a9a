"""Step three: measure rows against the solved fits, into sums that add.

The symbols are those of "One fit" in docs/method.md. Arrays have the axes (arms, strata, units),
after one for the m outcomes if they depend on those. Where a cell's units share a value, as in a
fit without features, the last axis has length one. A unit of padding has a row of zeros.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skcarra._typing import Array
from skcarra.core.least_squares import column_squares, in_blocks, product, times, transposed
from skcarra.core.pieces import Chunk, Scratch
from skcarra.core.solve import Projection
from skcarra.core.units import Request

LEVERAGE_ONE_TOLERANCE = 1e-8
_LARGEST_TILTING_LEVERAGE = 0.8


@dataclass(frozen=True)
class UnitValues:
    """Each unit's part in one fit."""

    unit_weights: Array  # ℓ_j
    leverage: Array  # h_j
    loo_factor: Array  # 1 / (1 − h_j), and zero at leverage one.
    fitted_noise: Array  # B_j
    residuals: Array  # e_j
    partners: Array | None  # q_j, unless it is e_j. ``add_up`` overwrites them.
    orthonormal: Array | None  # U_j, on a further axis, if the fit has features.

    def loo_residuals(self) -> Array:
        """Compute e_j / (1 − h_j), which is NaN at leverage one."""
        return np.asarray(self.residuals * np.where(self.loo_factor, self.loo_factor, np.nan))

    def errors(self, out: Array | None = None) -> Array:
        """Compute ℓ_j e_j / √(1 − h_j), which is zero at leverage one."""
        factors = self.unit_weights * np.sqrt(self.loo_factor)
        return np.asarray(np.multiply(self.residuals, factors, out=out))


class UnitSums(NamedTuple):
    """Sums over each cell's units. A ``*_per_mse`` is to be multiplied by the mse, and added.

    The bias's t_j is d_j − 1.
    """

    # By outcome: (m, fits, arms, strata), or for two fits d ≤ e (m, d, e, arms, strata).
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
    tilt_coordinates: Array  # Uᵀ t: (k, fits, arms, strata)
    unequal_sums: Array | None  # Σ u, Σ u², Σ w and Σ w²: (4, fits, arms, strata)
    interpolated: Array  # Units at leverage one.
    largest_below_one: Array  # Of the other units' leverages. The one field that is not a sum.


# How two pieces' values of each field combine.
COMBINE = [np.maximum if name == "largest_below_one" else np.add for name in UnitSums._fields]


def measure(
    chunk: Chunk,
    cell_sizes: Array,
    stratum_sizes: Array,
    n: int,
    fit: Projection | None,
    scratch: Scratch,
    name: str,
) -> UnitValues:
    """Find the values of a chunk's units in one fit, on scratch arrays of some ``name``.

    The chunk's rows are less their cell means, and the sizes and the projection are its cells'.
    A fit's basis T makes the columns of U = X T orthonormal in each regression. With U_j for unit
    j's row of U:

        ℓ_j = p_s / n_c − U_j · mean_shift
        h_j = 1 / n_c + U_j · U_j
        B_j = n_s / n_c² − 2 (n_s / n_c) U_j · shifts_s + U_j noise_form U_jᵀ − n ℓ_j²

    These are the method's formulas, with λ_sj expanded and W_j = T U_jᵀ.
    """
    leverage = 1 / cell_sizes[..., None]
    stratum_weight = stratum_sizes[:, None] * leverage  # n_s / n_c
    unit_weights, noise = stratum_weight / n, stratum_weight * leverage
    residuals = y = chunk.outcomes.transpose(3, 0, 1, 2)
    partners = by_cell = None
    if fit is not None:  # Add what the slopes change.
        shape = chunk.positions.shape
        n_arms, n_blocks, width, _ = fit.maps.shape
        rows = transposed(in_blocks(chunk.features, n_blocks)[..., fit.columns])
        room = scratch.array(name, (n_arms, n_blocks, width, rows.shape[-1]))
        U, shifted, fitted = np.split(
            product(fit.maps, rows, room), [-2 * len(y) - 1, -2 * len(y)], axis=2
        )
        lengths, from_slopes = _quadratic_forms(U, fit.noise_form, scratch.array("spare", U.shape))
        by_cell = transposed(U).reshape(*shape, -1)
        unit_weights = unit_weights - shifted.reshape(shape)
        leverage = leverage + lengths.reshape(shape)
        noise = noise + from_slopes.reshape(shape) - times(by_cell, 2 * stratum_weight * fit.shifts)
        both = fitted.transpose(2, 0, 1, 3).reshape(2, *y.shape)
        residuals, partners = np.subtract(y, both, out=both)
        if padding := chunk.cut.padding:
            unit_weights[padding] = leverage[padding] = 0
    noise -= n * unit_weights**2

    rest = 1 - leverage
    if rest.min() < LEVERAGE_ONE_TOLERANCE:
        rest[rest < LEVERAGE_ONE_TOLERANCE] = np.inf
    return UnitValues(unit_weights, leverage, 1 / rest, noise, residuals, partners, by_cell)


def _quadratic_forms(U: Array, noise_form: Array, scratch: Array) -> tuple[Array, Array]:
    """Compute U_j · U_j and U_j noise_form U_jᵀ, for U of (arms, blocks, u, units)."""
    if noise_form.ndim < U.ndim:  # It is diagonal.
        squares = transposed(np.square(U, out=scratch))
        return times(squares, np.ones(U.shape[-2])), times(squares, noise_form)
    return column_squares(U), np.einsum("...ij,...ij->...j", product(noise_form, U, scratch), U)


def add_up(
    fits: Sequence[UnitValues],
    e: int,
    chunk: Chunk,
    request: Request,
    variance_ratios: Array | None,
    inflations: Array | None,
    scratch: Scratch,
) -> UnitSums:
    """Take the sums that the covariance, the bias and the skewness need, for fit e alone.

    σ²_j is q e / (1 − h) by cross-fitting, e² / (1 − h) by HC2, and e² / (1 − h)² by HC3. At
    leverage one, or if errors are taken as homoskedastic, it is the regression's mse. All outcomes
    share the factors of q e and of e², so the sums are products of matrices.
    """
    unit = fits[e]
    counts = chunk.cut.sizes

    def total(values: Array) -> Array:
        return np.asarray(values.sum(axis=-1) if values.shape[-1] > 1 else values[..., 0] * counts)

    def by_first_fit(sums: Array) -> Array:
        """Fill (..., d ≤ e, arms, strata) with zeros for the fits after e."""
        filled = np.zeros((*sums.shape[:-3], len(fits), *counts.shape))
        filled[..., : e + 1, :, :] = sums
        return filled

    inflated = unit.unit_weights if inflations is None else unit.unit_weights * inflations
    pairs = [fit.unit_weights * inflated for fit in fits[: e + 1]]  # ℓ^d ℓ^e
    has_hc3 = request.variance == "hc3" or request.hc3_share > 0
    # 1, then B / (1 − h), then ℓ^d ℓ^e / (1 − h) for each d, and then any for HC3.
    shape = max(pair.shape for pair in pairs)
    factors = scratch.array("factors", (2 + len(pairs) * (1 + has_hc3), *shape))
    of_hc2, of_hc3 = slice(2, e + 3), slice(e + 3, None)
    factors[0] = 1
    for row, values in enumerate([unit.fitted_noise, *pairs], start=1):
        np.multiply(values, unit.loo_factor, out=factors[row])
    if has_hc3:
        np.multiply(factors[of_hc2], unit.loo_factor, out=factors[of_hc3])

    residuals, partners = unit.residuals, unit.partners
    squares = np.square(residuals, out=scratch.array("spare", residuals.shape))
    of_products = of_squares = _sums(squares, factors)
    if partners is not None:
        of_products = _sums(np.multiply(partners, residuals, out=partners), factors)
    hc2, hc3 = of_squares[:, of_hc2], of_squares[:, of_hc3]
    by_variance = {"crossfit": of_products[:, of_hc2], "hc2": hc2, "hc3": hc3}

    at_one = unit.loo_factor == 0
    per_mse = np.zeros((1 + len(pairs), *counts.shape))  # Of B, and then of each ℓ^d ℓ^e.
    if at_one.any():
        per_mse[:] = [total(values * at_one) for values in (unit.fitted_noise, *pairs)]
    noise_per_mse = per_mse[1:] if request.variance in by_variance else list(map(total, pairs))
    tilt = np.minimum(unit.leverage, _LARGEST_TILTING_LEVERAGE)  # t = h / (1 − h)
    tilt /= 1 - tilt
    coordinates = np.zeros((chunk.features.shape[-1], *counts.shape))
    if (U := unit.orthonormal) is not None:
        coordinates[: U.shape[-1]] = times(transposed(U), tilt).transpose(2, 0, 1)
    u = unit.unit_weights**2
    unequal = None
    if variance_ratios is not None:
        unequal = np.array([total(v**power) for v in (u, u * variance_ratios) for power in (1, 2)])
    return UnitSums(
        noise=by_first_fit(by_variance.get(request.variance, np.zeros_like(hc2))),
        noise_per_mse=by_first_fit(np.asarray(noise_per_mse)),
        hc2_noise=by_first_fit(hc2),
        hc2_noise_per_mse=by_first_fit(per_mse[1:]),
        hc3_noise=by_first_fit(hc3) if request.hc3_share else None,
        fitted_noise=of_products[:, 1],
        fitted_noise_per_mse=per_mse[0],
        residual_squares=of_squares[:, 0],
        residual_cubes=_dot(squares, residuals),
        tilt_residuals=_sums(residuals, tilt[None])[:, 0],
        weight_squares=total(u),
        weight_cubes=total(u * unit.unit_weights),
        tilt=total(tilt),
        tilt_squares=total(tilt**2),
        tilt_coordinates=coordinates,
        unequal_sums=unequal,
        interpolated=total(at_one),
        largest_below_one=unit.leverage.max(axis=-1, where=~at_one, initial=0),
    )


def _sums(values: Array, factors: Array) -> Array:
    """Sum (m, arms, strata, units) times each of w such ``factors``: (m, w, arms, strata)."""
    if factors.shape[-1] == 1:
        return np.asarray(values.sum(axis=-1)[:, None] * factors[..., 0])
    if len(values) == 1:  # One outcome makes no matrix.
        return _dot(values[:, None], factors)
    found = product(values.transpose(1, 2, 0, 3), factors.transpose(1, 2, 3, 0))
    return found.transpose(2, 3, 0, 1)


def _dot(left: Array, right: Array) -> Array:
    """Sum the products along the last axis. Unlike matmul, einsum lets other threads run."""
    return np.einsum("...j,...j->...", left, right)
