"""The cross-fit covariance of a list of fits: "A contrast" in docs/method.md.

The sums over units are taken once, per arm, so that a contrast later costs nothing that
grows with the sample. The first axis is the fit, and the last the arm.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.batching.passes import Totals
from skcarra.core.inference.base import Estimates, Inference, Influence
from skcarra.core.inference.checks import Checks, CheckSums
from skcarra.core.regression.clusters import effective_share
from skcarra.core.regression.roots import times
from skcarra.core.regression.solve import against_first_arm
from skcarra.core.units import Specification

FLOOR = 0.8
_FLOORED_VARIANCES = "crossfit", "cjn"


@dataclass(frozen=True)
class UnitErrors:
    """What influence values are made of, which is kept only on request."""

    arms: Array
    errors: Array  # ℓ e / √(1 − h): (fits, units)
    deviations: Array  # p_s (α_as − μ_a): (fits, arms, strata)


@dataclass(frozen=True)
class CrossFit(Inference):
    """Inference from the variances of units within their cells."""

    means: Array  # μ_a
    noise: Array  # Σ ℓ^d ℓ^e σ²: (d, e, arms), of which d ≤ e is used.
    hc2_noise: Array | None  # The same with HC2 variances, where the floor applies.
    spread: Array  # H before its correction, in the terms of against_first_arm.
    spread_noise: Array  # The correction, Σ B σ² / (n − 1).
    gaps: Array  # Σ_blocks G Gᵀ
    welch_sum: Array  # Σ v_r
    welch_squares: Array  # Σ v_r² / ν_r
    residual_df: Array  # Σ ν_r
    n: int
    check_sums: CheckSums | None
    cluster_sums: Array | None = None  # Σ u, Σ u², Σ w and Σ w², for each fit and arm.
    unit_errors: UnitErrors | None = None

    def estimates(self, contrast: Array) -> Estimates:
        """Estimate a contrast by every fit."""
        squared = contrast**2
        noise = self.noise @ squared
        if self.hc2_noise is not None:
            hc2 = self.hc2_noise @ squared
            for e, (own, robust) in enumerate(zip(noise.diagonal(), hc2.diagonal(), strict=True)):
                if own < FLOOR * robust and robust > 0:
                    noise[:, e] += (FLOOR * robust - own) / (robust - own) * (hc2 - noise)[:, e]
        relative = np.concatenate([[contrast.sum()], contrast[1:]])
        heterogeneity = self.spread @ relative @ relative - self.spread_noise @ squared
        upper = noise + np.maximum(heterogeneity, 0) / self.n + self.gaps @ contrast @ contrast
        fit = np.arange(len(upper))
        covariance = np.where(fit[:, None] <= fit, upper, upper.T)
        return Estimates(self.means, covariance, self._df(squared / squared.max()))

    def checks(self, contrast: Array, weights: Array) -> Checks | None:
        """Check a contrast for bias and skew, under the default variance."""
        return None if self.check_sums is None else self.check_sums.of(contrast)

    def influence(self, contrast: Array, weights: Array) -> Influence:
        """Split the error of a combined estimate among the units, and among the strata."""
        kept = self.unit_errors
        assert kept is not None
        return Influence(
            contrast[kept.arms] * (weights @ kept.errors), weights @ (contrast @ kept.deviations)
        )

    def _df(self, squared: Array) -> Array:
        """Compute the Welch-Satterthwaite degrees of freedom."""
        denominator = self.welch_squares @ squared**2
        without_residuals = self.residual_df @ (squared > 0)  # Nothing to weight ν by.
        numerator = (self.welch_sum @ squared) ** 2
        df: Array = np.divide(numerator, denominator, out=without_residuals, where=denominator > 0)
        if self.cluster_sums is None:
            return df
        powers = np.array([squared, squared**2] * 2)
        return np.maximum(df * effective_share(*times(self.cluster_sums, powers)), 1)


@dataclass(frozen=True)
class RegressionErrors:
    """Each regression's ν and mse, repeated for each of its cells: (fits, arms, strata)."""

    pooled: list[int]  # The fits in which an arm is one regression.
    df: Array
    mse: Array

    @classmethod
    def of(cls, totals: Totals, fits: Sequence[Specification]) -> "RegressionErrors":
        """Find each regression's mean square, or its whole arm's where ν = 0."""
        pooled, squares = [d for d, f in enumerate(fits) if f.pooled], totals.sums.residual_squares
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


def crossfit_inference(totals: Totals, fits: Sequence[Specification], variance: str) -> CrossFit:
    """Reduce the sums of the cells to those of the arms."""
    errors = RegressionErrors.of(totals, fits)
    sums, stratum_sizes, mse = totals.sums, totals.cells.stratum_sizes, errors.mse
    n = int(stratum_sizes.sum())
    intercepts = np.stack([fit.intercepts for fit in totals.fits], axis=1)
    means = intercepts @ (stratum_sizes / n)
    between = against_first_arm(intercepts - means[..., None]).swapaxes(0, 1)
    within = np.array([fit.signal.sum(axis=1) for fit in totals.fits])
    hc2_noise = (sums.hc2_noise + sums.hc2_noise_per_mse * mse).sum(axis=-1)
    welch, df = mse * _by_regression(sums.weight_squares, errors.pooled), np.maximum(errors.df, 1)
    return CrossFit(
        means=means.T,
        noise=(sums.noise + sums.noise_per_mse * mse).sum(axis=-1),
        hc2_noise=hc2_noise if variance in _FLOORED_VARIANCES else None,
        spread=((between * stratum_sizes) @ between.swapaxes(1, 2) + within) / (n - 1),
        spread_noise=(sums.fitted_noise + sums.fitted_noise_per_mse * mse).sum(axis=-1) / (n - 1),
        gaps=np.array([fit.gaps @ fit.gaps.T for fit in totals.fits]),
        welch_sum=errors.over_regressions(welch),
        welch_squares=errors.over_regressions(welch**2 / df),
        residual_df=errors.over_regressions(df),
        n=n,
        check_sums=_check_sums(totals, errors) if variance == "crossfit" else None,
    )


def _check_sums(totals: Totals, errors: RegressionErrors) -> CheckSums:
    """Use t = d − 1 in place of d, since residuals are orthogonal to a cell's constant."""
    sums, sizes, stratum_sizes = totals.sums, totals.cells.sizes, totals.cells.stratum_sizes
    c = (stratum_sizes / sizes - 1) / stratum_sizes.sum()
    about_means = _by_regression(c**2 * (sums.tilt_squares - sums.tilt**2 / sizes), errors.pooled)
    explained = (_by_regression(c * sums.tilt_coordinates, errors.pooled) ** 2).sum(axis=1)
    powers = sums.residual_squares, sums.residual_cubes, sums.weight_squares, sums.weight_cubes
    bias, *by_arm = np.array([-c * sums.tilt_residuals, *powers]).sum(axis=-1)
    variance = errors.over_regressions(errors.mse * np.maximum(about_means - explained, 0))
    return CheckSums(bias, variance, sizes.sum(axis=1), *by_arm)


def _by_regression(values: Array, pooled: list[int]) -> Array:
    """Give each cell of a pooled fit the total of its arm's cells."""
    values = values.copy() if pooled else values
    for d in pooled:
        values[d] = values[d].sum(axis=-1, keepdims=True)
    return values
