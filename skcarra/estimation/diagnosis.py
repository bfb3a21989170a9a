"""Put into words what a fit met that the user should know."""

from collections.abc import Iterator

import numpy as np

from skcarra._typing import Array
from skcarra.estimation.result import Result
from skcarra.exceptions import (
    BiasWarning,
    CategoryAsNumberWarning,
    HighLeverageWarning,
    NonPositiveVarianceWarning,
    RankDeficiencyWarning,
    SingleUnitCellWarning,
    SkcarraError,
    SkcarraWarning,
    TooFewUnitsWarning,
    TreatmentLeakWarning,
)
from skcarra.inputs.options import counted, listed

_LARGEST_BIAS = 0.3  # In standard errors.


def diagnose(result: Result) -> Iterator[SkcarraWarning]:
    """List a fit's warnings, at most one of each class."""
    caveats = result.analysis.caveats
    yield from _of_published_formulas(result)
    if (single := caveats.single_unit).any():
        yield SingleUnitCellWarning(
            f"There is only one {result.unit} in {_name_cells(result, single)}. The variance "
            "there is borrowed from the rest of the arm."
        )
    yield from _too_few_units(result)
    if (high := caveats.high_leverage).any():
        yield HighLeverageWarning(
            f'variance="cjn" needs leverage under 1/2, but it reaches '
            f"{result.analysis.cells.largest_leverage.max():.2f}, and passes 1/2 in "
            f"{_name_cells(result, high)}. "
            "Tests may reject too often. Use the default variance, or fewer features."
        )
    if codes := result.feature_map.categories_as_numbers:
        yield CategoryAsNumberWarning(
            f"The adjustment turned the categories of {listed(codes)} into one number each. For "
            "dummies, send those columns through RawFeatures(); for a number, drop their "
            "categorical type."
        )
    if caveats.suspect_features:
        names = [result.column_names[position] for position in caveats.suspect_features]
        yield TreatmentLeakWarning(
            f"The arms differ far more than chance allows in {counted(len(names), 'feature')}: "
            f"{listed(names)}. A feature computed from the treatment, or measured after it, "
            "makes the estimate and its standard error wrong. Keep only baseline covariates in X, "
            "and keep the treatment column away from earlier pipeline steps."
        )


def check_effects(result: Result) -> Iterator[SkcarraWarning]:
    """Check each arm's effect against the control. One without a standard error is an error."""
    biases = {}
    for arm, effect in enumerate(result.effects, start=1):
        contrast = result.contrasts.difference(arm, 0)
        if (found := result.analysis.inference.checks(contrast, effect.weights)) is None:
            continue
        bias = np.abs(found.bias) * effect.weights * result.analysis.scaling.unit / effect.std_error
        due = (np.abs(found.bias) > 2 * found.bias_sd) & (bias > _LARGEST_BIAS)
        # A learner's score is one feature, which is no cause of this bias.
        due[1 + ("prior" in result.fits) :] &= result.options.learner is None
        if due[1:].any():
            biases[result.arms[arm]] = bias[1:][due[1:]].max()
    if biases:
        yield BiasWarning(
            f"The effect of arm {listed(biases)} may be biased by about {max(biases.values()):.1f} "
            "standard errors: the residuals line up with leverage, as they do when features are "
            "many and the linear model is wrong. Use learner=RidgeCV(), or fewer features."
        )


def _too_few_units(result: Result) -> Iterator[SkcarraWarning]:
    sentences = []
    for fit, marked in result.analysis.caveats.fell_back.items():
        if marked.any():
            strata = [result.strata[s] for s in np.flatnonzero(marked)]
            where = f"{len(strata):,} of {len(marked):,} strata ({listed(strata)})"
            lost = "ignores cluster size" if fit == "unadjusted" else "uses no features"
            sentences.append(
                f"The {fit} fit {lost} in {where if len(marked) > 1 else 'the sample'}."
            )
    if sentences:
        small = result.analysis.cells.small
        in_large = any((m & ~small).any() for m in result.analysis.caveats.fell_back.values())
        can_pool = result.can_pool and in_large
        short = f"{result.unit}s: an arm" if in_large else "matched sets: their fit"
        yield TooFewUnitsWarning(
            f"Too few {short} would be left with under 3 residual degrees of "
            f"freedom. {' '.join(sentences)} Use fewer features"
            + (
                ', or share slopes across strata with slopes="pooled" or "both".'
                if can_pool
                else "."
            )
        )


def _of_published_formulas(result: Result) -> Iterator[SkcarraWarning]:
    caveats = result.analysis.caveats
    if (exhausted := caveats.no_residual_df).any():
        raise SkcarraError(
            'variance="published" needs a residual degree of freedom in every cell, and there is '
            f"none in {_name_cells(result, exhausted)}. Use fewer features, or the default "
            "variance."
        )
    if (deficient := caveats.rank_deficient).any():
        yield RankDeficiencyWarning(
            f"The features are rank deficient in {_name_cells(result, deficient)}. With "
            'variance="published", the estimate then depends on the units and coding of the '
            "data. With the default variance it does not."
        )
    if caveats.no_variance:
        yield NonPositiveVarianceWarning(
            " ".join(
                f"The published formula gives the {estimator} estimate a variance that is not "
                "positive, so its standard error is NaN."
                for estimator in caveats.no_variance
            )
            + " The default variance avoids this."
        )


def _name_cells(result: Result, marked: Array) -> str:
    cells = [(result.strata[s], result.arms[a]) for s, a in np.argwhere(marked.T)]
    return f"{counted(len(cells), 'cell')} (stratum, arm): {listed(cells)}"
