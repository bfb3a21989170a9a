"""Put into words what a fit met that the user should know."""

from collections.abc import Iterator

import numpy as np

from skcarra._fitted import ESTIMATORS, Fitted
from skcarra._typing import Array
from skcarra.exceptions import (
    CategoryAsNumberWarning,
    HighLeverageWarning,
    RankDeficiencyWarning,
    SingleUnitCellWarning,
    SkcarraError,
    SkcarraWarning,
    TooFewUnitsWarning,
    TreatmentLeakWarning,
)
from skcarra.inputs.options import counted, listed


def diagnose(fitted: Fitted) -> Iterator[SkcarraWarning]:
    """List a fit's warnings, at most one of each class."""
    cells = fitted.analysis.diagnostics
    if fitted.variance == "published":
        yield from _published(fitted)
    elif (single := cells.sizes == 1).any():
        yield SingleUnitCellWarning(
            f"There is only one {fitted.unit} in {_name_cells(fitted, single)}. The variance "
            "there is borrowed from the rest of the arm."
        )
    yield from _too_few_units(fitted)
    if fitted.variance == "cjn" and (high := cells.largest_leverage > 0.5 + 1e-8).any():
        yield HighLeverageWarning(
            f'variance="cjn" needs leverage under 1/2, but it reaches '
            f"{cells.largest_leverage.max():.2f}, and passes 1/2 in {_name_cells(fitted, high)}. "
            "Tests may reject too often. Use the default variance, or fewer features."
        )
    if codes := fitted.feature_map.categories_as_numbers:
        yield CategoryAsNumberWarning(
            f"The adjustment turned the categories of {listed(codes)} into one number each. For "
            "dummies, send those columns through RawFeatures(); for a number, drop their "
            "categorical type."
        )
    if len(cells.suspect_features):
        names = [fitted.column_names[position] for position in cells.suspect_features]
        yield TreatmentLeakWarning(
            f"The arms differ far more than chance allows in {counted(len(names), 'feature')}: "
            f"{listed(names)}. A feature computed from the treatment, or measured after it, "
            "makes the estimate and its standard error wrong. Keep only baseline covariates in X, "
            "and keep the treatment column away from earlier pipeline steps."
        )


def _too_few_units(fitted: Fitted) -> Iterator[SkcarraWarning]:
    sentences = []
    for fit, marked in fitted.analysis.unadjusted_strata.items():
        if marked.any():
            strata = [fitted.strata[s] for s in np.flatnonzero(marked)]
            where = f"{len(strata):,} of {len(marked):,} strata ({listed(strata)})"
            lost = "ignores cluster size" if fit == "unadjusted" else "uses no features"
            sentences.append(
                f"The {fit} fit {lost} in {where if len(marked) > 1 else 'the sample'}."
            )
    if sentences:
        can_pool = "pooled" not in fitted.fits and len(fitted.strata) > 1
        yield TooFewUnitsWarning(
            f"Too few {fitted.unit}s: an arm would be left with under 3 residual degrees of "
            f"freedom. {' '.join(sentences)} Use fewer features"
            + (
                ', or share slopes across strata with slopes="pooled" or "both".'
                if can_pool
                else "."
            )
        )


def _published(fitted: Fitted) -> Iterator[SkcarraWarning]:
    cells = fitted.analysis.diagnostics
    if (exhausted := cells.residual_df < 1).any():
        raise SkcarraError(
            'variance="published" needs a residual degree of freedom in every cell, and there is '
            f"none in {_name_cells(fitted, exhausted)}. Use fewer features, or the default "
            "variance."
        )
    if (deficient := cells.rank < len(fitted.column_names)).any():
        yield RankDeficiencyWarning(
            f"The features are rank deficient in {_name_cells(fitted, deficient)}. With "
            'variance="published", the estimate then depends on the units and coding of the '
            "data. With the default variance it does not."
        )
    caveats = [c for name in ESTIMATORS for c in fitted.caveats(1, 0, "difference", name)]
    if caveats:
        yield type(caveats[0])(" ".join(map(str, caveats)))


def _name_cells(fitted: Fitted, marked: Array) -> str:
    cells = [(fitted.strata[s], fitted.arms[a]) for s, a in np.argwhere(marked.T)]
    return f"{counted(len(cells), 'cell')} (stratum, arm): {listed(cells)}"
