"""The default method: fit the regressions, and take each unit's variance within its cell.

See "A contrast" in docs/method.md. The sums over units are taken once, per arm, so that a contrast
later costs nothing that grows with the sample. Arrays are (fits, arms), unless they say otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from skcarra._typing import Array
from skcarra.core import balance
from skcarra.core.clusters import effective_share, less_baseline
from skcarra.core.describe import ArmMoments
from skcarra.core.effects import welch
from skcarra.core.inference import (
    Analysis,
    Caveats,
    CellDiagnostics,
    ErrorProducts,
    Estimates,
    Inference,
    Influence,
    Skew,
    few_units_factor,
)
from skcarra.core.least_squares import times, transposed
from skcarra.core.measure import LEVERAGE_ONE_TOLERANCE
from skcarra.core.passes import Totals, UnitRecord, run_passes
from skcarra.core.pieces import runs_of
from skcarra.core.solve import OutcomeModel, against_first_arm
from skcarra.core.summarise import CellMoments
from skcarra.core.units import Request, Specification, Units, WorkingScale
from skcarra.exceptions import SkcarraError

FLOOR = 0.8
_FLOORED_VARIANCES = "crossfit", "cjn"
_LARGEST_DENSE_SYSTEM = 400
_CLEAR_BIAS = 2  # In its own standard deviations.
_HARMLESS_BIAS = 0.1  # In the fit's standard errors.


def infer(units: Units, scalings: Sequence[WorkingScale], request: Request) -> list[Analysis]:
    """Analyse each outcome, on its working scale, doing the work on the features once."""
    if units.has_baselines:  # The baselines use each cluster's ℓ in the fit on size alone.
        sizes_only = replace(units, features=units.features[:, :1], outcome=units.one_outcome(0))
        record = UnitRecord(units, unit_weights=1)
        run_passes(sizes_only, Request(request.fits[:1], "crossfit", request.mapper), record)
        units, scalings = less_baseline(units, scalings, record.values["unit_weights"][0])

    # Keep only those values per unit that the request needs, each for so many of the last fits.
    every_fit = len(request.fits)
    wanted = {"leverage": 1, "loo_residuals": 1} if request.keep_residuals else {}
    is_by_unit = request.keep_errors == "by unit"
    if is_by_unit:
        wanted["errors"] = every_fit
    if request.keep_errors == "products":
        wanted["products"] = every_fit
    if request.variance == "cjn":
        wanted |= dict.fromkeys(["leverage", "unit_weights", "residuals", "orthonormal"], every_fit)
    record = UnitRecord(units, **wanted)
    kept = record.values

    if request.variance == "cjn":  # It needs whole regressions, so it replaces HC2 afterwards.
        totals = run_passes(units, replace(request, variance="hc2"), record)
        sums = totals.sums._replace(noise=_cjn_noise(units, request.fits, kept))
        totals = replace(totals, sums=sums)
    else:
        totals = run_passes(units, request, record)

    leverage, loo_residuals = None, [None] * len(scalings)
    if request.keep_residuals:
        kept["loo_residuals"] *= [[scaling.divisor * scaling.mean_size] for scaling in scalings]
        leverage, loo_residuals = kept["leverage"][-1], list(kept["loo_residuals"][-1])
    differing = balance.count_differing(units, balance.lone_constants(totals.cells))
    analyses = analyses_from_totals(
        totals, scalings, request, differing, leverage, loo_residuals, kept.get("products")
    )
    if not is_by_unit:
        return analyses
    return [
        _with_influence(analysis, units, kept["errors"][:, outcome], totals)
        for outcome, analysis in enumerate(analyses)
    ]


def _cjn_noise(units: Units, fits: Sequence[Specification], kept: dict[str, Array]) -> Array:
    """Compute Σ ℓ^d ℓ^e σ² as (m, d, e, arms, strata), with σ² from whole regressions."""
    weights = kept["unit_weights"]
    noise = np.zeros((units.n_outcomes, len(fits), len(fits), *units.shape))
    for e, fit in enumerate(fits):
        leverage = kept["leverage"][e]
        at_one = 1 - leverage < LEVERAGE_ONE_TOLERANCE
        for outcome, residuals in enumerate(kept["residuals"][e]):
            variances = cjn_variances(
                units, fit.pooled, kept["orthonormal"][e], leverage, residuals
            )
            variances[at_one] = 0  # The mse stands in, as for HC2.
            for d in range(len(fits)):
                noise[outcome, d, e] = units.cell_sums(weights[d] * weights[e] * variances)
    return noise


def _with_influence(analysis: Analysis, units: Units, errors: Array, totals: Totals) -> Analysis:
    """Keep the units' ``errors``, and what their fitted values add to their influence."""
    inference = analysis.inference
    assert isinstance(inference, CrossFit)
    intercepts = np.array([fit.intercepts[..., analysis.position] for fit in totals.fits])
    about_means = intercepts - inference.means[..., None]
    fitted = about_means[..., units.strata]
    if units.relative_weights is not None:  # A unit bears on its stratum's share by these.
        fitted *= units.relative_weights
    for of_fit, fit in zip(fitted, totals.fits, strict=True):  # Add x̆ᵀ β_a, in every arm.
        slopes = fit.slopes[..., analysis.position]
        for rows in runs_of(units.features.shape) if slopes.any() else ():
            strata = units.strata[rows]
            centred = units.features[rows] - totals.cells.stratum_means[strata]
            for values, of_arm in zip(of_fit, slopes, strict=True):  # A pooled fit has one block.
                values[rows] += np.einsum("ik,ik->i", centred, of_arm.take(strata, 0, mode="clip"))
    fitted /= len(units)
    shares = totals.cells.stratum_sizes / len(units)
    kept = UnitErrors(units.arms, errors, shares * about_means, fitted)
    return replace(analysis, inference=replace(inference, unit_errors=kept))


def analyses_from_totals(
    totals: Totals,
    scalings: Sequence[WorkingScale],
    request: Request,
    differing: Array,
    leverage: Any,
    loo_residuals: Sequence[Any],
    residual_products: Array | None = None,
) -> list[Analysis]:
    """Turn what the passes found, wherever they ran, into an analysis of each outcome.

    The analyses share the objects that no outcome affects, such as ``leverage``.
    """
    cells = totals.cells
    largest = totals.fits[-1]
    diagnostics = _describe_cells(totals, request.fits[-1].pooled)
    balance_sums = balance.BalanceSums.of(cells)
    caveats = Caveats(
        single_unit=cells.sizes == 1,
        high_leverage=(diagnostics.largest_leverage > 0.5 + 1e-8) & (request.variance == "cjn"),
        fell_back={
            fit.name: np.full(len(cells.stratum_sizes), regressions.fell_back[0])
            for fit, regressions in zip(request.fits, totals.fits, strict=True)
        },
        suspect_features=balance.treatment_dependent(cells, balance_sums, differing),
    )
    stratum_means = cells.stratum_means + cells.shifts
    error_products = None
    if residual_products is not None:
        error_products = ErrorProducts(residual_products, *_fitted_products(totals))
    return [
        Analysis(
            inference=crossfit_inference(totals, request, outcome),
            scaling=scaling,
            model=OutcomeModel(
                intercepts=largest.intercepts[..., outcome],
                slopes=largest.slopes[..., outcome],
                stratum_means=stratum_means,
                scaling=scaling,
            ),
            cells=diagnostics,
            balance=balance_sums,
            caveats=caveats,
            leverage=leverage,
            loo_residuals=loo_residuals[outcome],
            error_products=error_products,
            position=outcome,
            is_standardised=cells.absent is not None,
            by_cell=_by_cell(cells, cells.n_features + outcome, scaling),
        )
        for outcome, scaling in enumerate(scalings)
    ]


def _by_cell(cells: CellMoments, column: int, scaling: WorkingScale) -> ArmMoments:
    """Describe an outcome in each cell, in its own units."""
    means = scaling.arm_levels[:, None] + scaling.divisor * cells.means[..., column]
    spreads = scaling.divisor * np.sqrt(cells.squares[..., column] / cells.sizes)
    return ArmMoments(cells.sizes.ravel(), means.ravel(), spreads.ravel())


def _fitted_products(totals: Totals) -> tuple[Array, Array]:
    """Give H / n for every two outcomes, between the strata and within them: (m, arms, m, arms)."""
    fit = totals.fits[-1]
    sizes = totals.cells.population_sizes
    n = int(sizes.sum())
    means = np.einsum("asm,s->am", fit.intercepts, sizes / n)
    deviations = against_first_arm(fit.intercepts - means[:, None])
    between = np.tensordot(deviations * sizes[:, None], deviations, (1, 1))
    within = np.tensordot(against_first_arm(fit.slopes), fit.scattered, ((1, 2), (1, 2)))
    return between.transpose(1, 0, 3, 2) / n / n, within.transpose(1, 0, 3, 2) / n / n


def _describe_cells(totals: Totals, pooled: bool) -> CellDiagnostics:
    sizes = totals.cells.sizes
    rank = totals.fits[-1].rank + np.zeros_like(sizes)
    regression_sizes = sizes.sum(axis=1, keepdims=True) if pooled else sizes
    return CellDiagnostics(
        sizes=sizes,
        rank=rank,
        features_per_unit=rank / regression_sizes,
        largest_below_one=totals.sums.largest_below_one[-1],
        interpolated=totals.sums.interpolated[-1],
        small=np.zeros(sizes.shape[1], dtype=bool),
    )


@dataclass(frozen=True)
class UnitErrors:
    """What influence values are made of, which is kept only on request."""

    arms: Array
    errors: Array  # ℓ e / √(1 − h): (fits, units)
    deviations: Array  # p_s (α_as − μ_a): (fits, arms, strata)
    fitted: Array  # (m_a(i) − μ_a) / n: (fits, arms, units)


@dataclass(frozen=True)
class CrossFit(Inference):
    """Inference from the variances of units within their cells.

    V has three terms. ``noise`` gives the first. The second is from H, which is
    ``raw_heterogeneity`` less ``heterogeneity_noise`` on its diagonal. ``gaps`` gives the third.
    """

    means: Array  # μ_a
    noise: Array  # Σ ℓ^d ℓ^e σ²: (d, e, arms), of which d ≤ e is used.
    hc2_noise: Array | None  # The same with HC2 variances, where the floor applies.
    raw_heterogeneity: Array  # H uncorrected, from against_first_arm: (fits, arms, arms)
    heterogeneity_noise: Array  # The correction, Σ B σ² / (n − 1).
    gaps: Array  # Σ_blocks G Gᵀ: (fits, arms, arms)
    welch_sum: Array  # Σ v_r
    welch_squares: Array  # Σ v_r² / ν_r
    residual_df: Array  # Σ ν_r
    n: int
    bias: Array  # b
    bias_variance: Array
    skew_sums: Skew
    unequal_sums: Array | None  # Σ u, Σ u², Σ w and Σ w²: (4, fits, arms)
    hc3_noise: Array | None  # ``noise`` with HC3 variances, if they have a share.
    hc3_share: float  # f
    unit_errors: UnitErrors | None = None

    def estimates(self, contrast: Array) -> Estimates:
        """Estimate a contrast g of shape (arms,) by every fit.

        For fits d ≤ e, V_de = Σ g² ℓ^d ℓ^e σ² + max(gᵀ H g, 0) / n + Σ_blocks (gᵀ G)².
        Only the first term depends on σ², so mixing it gives (1 − f) V + f V_hc3. A fit whose
        bias is clear, and matters, has it taken off, and its variance added.
        """
        squared = contrast**2
        # H is kept against the first arm, and Σ g_a m_a = (Σ g) m_0 + Σ_{a>0} g_a (m_a − m_0).
        relative = np.concatenate([[contrast.sum()], contrast[1:]])
        heterogeneity = (
            self.raw_heterogeneity @ relative @ relative - self.heterogeneity_noise @ squared
        )
        gaps = self.gaps @ contrast @ contrast
        noise = self._floored_noise(squared)
        if self.hc3_noise is not None:
            noise = (1 - self.hc3_share) * noise + self.hc3_share * (self.hc3_noise @ squared)
        # H and G are the larger fit's, so they run along e.
        upper = noise + np.maximum(heterogeneity, 0) / self.n + gaps
        fit = np.arange(len(upper))
        covariance = np.where(fit[:, None] <= fit, upper, upper.T)

        means = self.means
        bias_variance = self.bias_variance @ squared
        least = np.maximum(_CLEAR_BIAS**2 * bias_variance, _HARMLESS_BIAS**2 * upper.diagonal())
        if (is_biased := (self.bias @ contrast) ** 2 > least).any():
            means = means - is_biased[:, None] * self.bias
            covariance += np.diag(is_biased * bias_variance)
        return Estimates(means, covariance, self._df(squared / squared.max()))

    def _floored_noise(self, squared: Array) -> Array:
        """Compute Σ g² ℓ^d ℓ^e σ² as (d, e), with fit e's σ² moved towards HC2 up to the floor."""
        noise: Array = self.noise @ squared
        if self.hc2_noise is None:
            return noise
        hc2 = self.hc2_noise @ squared
        for e in range(len(noise)):
            own = noise[e, e]
            robust = hc2[e, e]
            if own < FLOOR * robust and robust > 0:
                fraction = (FLOOR * robust - own) / (robust - own)
                noise[:, e] += fraction * (hc2[:, e] - noise[:, e])
        return noise

    @property
    def skew(self) -> Skew:
        return self.skew_sums

    def inflation(self, weights: Array, df: Array) -> float:
        sums = self.unequal_sums
        is_even = sums is None or effective_share(*sums[:, 0].sum(axis=-1)) > 1 - 1e-9
        return 1.0 if is_even else few_units_factor(weights, df)

    def joint_df(self, weights: Array, n_arms: int) -> tuple[float, float]:
        variances = weights @ self.welch_sum
        if n_arms == 2 or not variances.any():
            return super().joint_df(weights, n_arms)
        return welch(variances, np.array([weights @ self._df(arm) for arm in np.eye(n_arms)]))

    def influence(self, contrast: Array, weights: Array) -> Influence:
        """Split the error of a combined estimate among the units, and among the strata.

        ψ_i = g_a ℓ_i e_i / √(1 − h_i) + (gᵀ m(i) − τ) / n.
        """
        kept = self.unit_errors
        assert kept is not None
        of_units = contrast[kept.arms] * (weights @ kept.errors)
        of_units += weights @ (contrast @ kept.fitted)
        of_strata = weights @ (contrast @ kept.deviations)
        return Influence(of_units, of_strata)

    def without_errors(self) -> "CrossFit":
        return replace(self, unit_errors=None)

    def _df(self, squared: Array) -> Array:
        """Compute each fit's (Σ v_r)² / Σ (v_r² / ν_r), from g² of shape (arms,)."""
        numerator = (self.welch_sum @ squared) ** 2
        denominator = self.welch_squares @ squared**2
        without_residuals = self.residual_df[:, squared > 0].sum(axis=1)  # Nothing to weight ν by.
        df: Array = np.divide(numerator, denominator, out=without_residuals, where=denominator > 0)
        if self.unequal_sums is None:
            return df
        powers = np.array([squared, squared**2, squared, squared**2])
        return np.maximum(df * effective_share(*times(self.unequal_sums, powers)), 1)


@dataclass(frozen=True)
class RegressionErrors:
    """Each regression's ν and mse, repeated for each of its cells: (fits, arms, strata)."""

    pooled: list[int]  # The fits in which an arm is one regression.
    df: Array
    mse: Array

    @classmethod
    def of(cls, totals: Totals, fits: Sequence[Specification], outcome: int) -> "RegressionErrors":
        """Find ν = units − cells − rank and mse = Σ e² / ν, or the whole arm's mse where ν = 0."""
        pooled = [d for d, fit in enumerate(fits) if fit.pooled]
        squares = totals.sums.residual_squares[outcome]
        df = _by_regression(np.zeros(squares.shape) + (totals.cells.sizes - 1), pooled)
        for fit_df, fit in zip(df, totals.fits, strict=True):
            fit_df -= fit.rank
        mse = _by_regression(squares, pooled) / np.maximum(df, 1)
        if df.min() <= 0:
            whole_arm = squares.sum(axis=-1) / np.maximum(df.sum(axis=-1), 1)
            mse = np.where(df > 0, mse, whole_arm[..., None])
        return cls(pooled, df, mse)

    def over_regressions(self, values: Array) -> Array:
        """Add up a value per regression within each arm, counting a pooled one once."""
        totals: Array = values.sum(axis=-1)
        for d in self.pooled:
            totals[d] = values[d, :, 0]
        return totals


def crossfit_inference(totals: Totals, request: Request, outcome: int) -> CrossFit:
    """Reduce one outcome's sums over the cells to those over the arms.

    μ_a = Σ_s p_s α_as, and v_r = mse_r Σ_{j in r} ℓ_j². Before its correction,
    (n − 1) H_ab = Σ_s n_s (α_as − μ_a)(α_bs − μ_b) + Σ_blocks β_aᵀ Γ β_b.
    Sampling weights add their ``share_noise`` to that n_s.
    """
    sums = totals.sums
    stratum_sizes = totals.cells.population_sizes
    n = int(stratum_sizes.sum())
    errors = RegressionErrors.of(totals, request.fits, outcome)

    def total_by_arm(known: Array, per_mse: Array) -> Array:
        """Give Σ_s (known + per_mse × mse), as (…, arms)."""
        return np.asarray((known[outcome] + per_mse * errors.mse).sum(axis=-1))

    intercepts = np.stack([fit.intercepts[..., outcome] for fit in totals.fits], axis=1)
    means = intercepts @ (stratum_sizes / n)  # (arms, fits)
    deviations = against_first_arm(intercepts - means[..., None]).swapaxes(0, 1)
    counts = stratum_sizes if request.share_noise is None else stratum_sizes + request.share_noise
    between_strata = (deviations * counts) @ transposed(deviations)
    within_strata = np.array([fit.signal[..., outcome].sum(axis=1) for fit in totals.fits])
    gaps = [fit.gaps[..., outcome] for fit in totals.fits]

    hc2_noise = None
    if request.variance in _FLOORED_VARIANCES:
        hc2_noise = total_by_arm(sums.hc2_noise, sums.hc2_noise_per_mse)
    hc3_noise = None
    if request.hc3_share:
        assert sums.hc3_noise is not None  # The rows were measured for the same request.
        hc3_noise = total_by_arm(sums.hc3_noise, sums.hc2_noise_per_mse)
    bias, bias_variance = _bias(totals, errors, outcome)
    v = errors.mse * _by_regression(sums.weight_squares, errors.pooled)
    df = np.maximum(errors.df, 1)
    return CrossFit(
        means=means.T,
        noise=total_by_arm(sums.noise, sums.noise_per_mse),
        hc2_noise=hc2_noise,
        raw_heterogeneity=(between_strata + within_strata) / (n - 1),
        heterogeneity_noise=total_by_arm(sums.fitted_noise, sums.fitted_noise_per_mse) / (n - 1),
        gaps=np.array([gap @ gap.T for gap in gaps]),
        welch_sum=errors.over_regressions(v),
        welch_squares=errors.over_regressions(v**2 / df),
        residual_df=errors.over_regressions(df),
        n=n,
        bias=bias,
        bias_variance=bias_variance,
        skew_sums=Skew(
            residual_squares=sums.residual_squares[outcome].sum(axis=-1),
            residual_cubes=sums.residual_cubes[outcome].sum(axis=-1),
            weight_squares=sums.weight_squares.sum(axis=-1),
            weight_cubes=sums.weight_cubes.sum(axis=-1),
        ),
        unequal_sums=None if sums.unequal_sums is None else sums.unequal_sums.sum(axis=-1),
        hc3_noise=hc3_noise,
        hc3_share=request.hc3_share,
    )


def _bias(totals: Totals, errors: RegressionErrors, outcome: int) -> tuple[Array, Array]:
    """Compute b = −Σ c d e and its variance Σ_r mse_r ‖M_r (c d)‖², for each fit and arm.

    Here c = p_s / n_c − 1 / n. Residuals are orthogonal to a cell's constant, so t = d − 1 serves
    for d. ‖M (c t)‖² is the squares of c t about its cell means, less ‖Uᵀ (c t)‖².
    """
    sums = totals.sums
    sizes = totals.cells.sizes
    stratum_sizes = totals.cells.population_sizes
    c = (stratum_sizes / sizes - 1) / stratum_sizes.sum()
    about_means = _by_regression(c**2 * (sums.tilt_squares - sums.tilt**2 / sizes), errors.pooled)
    coordinates = c * sums.tilt_coordinates.swapaxes(0, 1)
    explained = (_by_regression(coordinates, errors.pooled) ** 2).sum(axis=1)
    bias = -(c * sums.tilt_residuals[outcome]).sum(axis=-1)
    return bias, errors.over_regressions(errors.mse * np.maximum(about_means - explained, 0))


def _by_regression(values: Array, pooled: list[int]) -> Array:
    """Give each cell of a pooled fit the total of its arm's cells."""
    values = values.copy() if pooled else values
    for d in pooled:
        values[d] = values[d].sum(axis=-1, keepdims=True)
    return values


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
