"""Find the rows that an adjustment cannot use because covariates are missing.

Only trying tells which columns an adjustment imputes or ignores, and rows must not be lost
to those. So it is fitted once with the holes filled, then shown one hole at a time.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skcarra._notices import gathering
from skcarra._typing import Array
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.exceptions import SkcarraError
from skcarra.inputs.columns import covariate_names, missing_by_column
from skcarra.inputs.containers import with_cells_from
from skcarra.inputs.trial import Trial

_IMPUTE = (
    "To keep them, impute with indicators, as in "
    "adjustment=make_pipeline(RawFeatures(), SimpleImputer(add_indicator=True)). "
)
_ROWS_TO_CONFIRM = 500

Holes = Mapping[int, Array]  # By the position of a column, a mask of its missing rows.


def without_unusable_rows(
    trial: Trial, fit: Callable[[Trial], FeatureMap], error: ValueError, policy: str
) -> Trial:
    """Refuse or drop the rows whose missing covariates caused ``error``; else raise it."""
    holes = holes_behind(error, trial, fit)
    return without_holes(trial, holes, covariate_names(trial.covariates), policy)


def without_holes(trial: Trial, holes: Holes, names: list[str], policy: str) -> Trial:
    """Refuse or drop the rows with holes in some columns."""
    try:
        return trial.without_missing({repr(names[c]): v for c, v in holes.items()}, policy, _IMPUTE)
    except SkcarraError as refusal:
        raise refusal from None


def holes_behind(error: ValueError, trial: Trial, fit: Callable[[Trial], FeatureMap]) -> Holes:
    """Find the missing covariates that caused ``error``; if none did, raise it.

    ``fit`` makes the feature map for some rows, or returns one that is already made.
    """
    holes = {} if trial.covariates is None else missing_by_column(trial.covariates)
    if not holes:
        raise error
    with gathering():
        try:
            feature_map = fit(filled := _filled(trial, holes))
            feature_map.transform(filled.take(np.arange(1)))
        except ValueError as other:
            if not (blocking := [column for column, rows in holes.items() if rows.all()]):
                raise (error if str(other) == str(error) else other) from other.__cause__
            if not _names_nan(other):
                raise other from other.__cause__
        else:
            blocking = _blocking(trial, holes, list(holes), feature_map, fit)
    if not blocking:
        raise error
    return {column: holes[column] for column in blocking}


def _filled(trial: Trial, holes: Holes) -> Trial:
    """Give every hole its column's first value."""
    everywhere = np.arange(len(trial.rows))
    sources = {c: np.where(rows, rows.argmin(), everywhere) for c, rows in holes.items()}
    return replace(trial, covariates=with_cells_from(trial.covariates, everywhere, sources))


def _with_holes_in(trial: Trial, holes: Holes, columns: list[int], rows: Array) -> Trial:
    """Take some rows, filled, but give the first a hole in each of the ``columns``."""
    sources = {c: np.where(mask[rows], mask.argmin(), rows) for c, mask in holes.items()}
    for column in columns:
        sources[column][0] = holes[column].argmax()
    return replace(trial.take(rows), covariates=with_cells_from(trial.covariates, rows, sources))


def _blocking(
    trial: Trial,
    holes: Holes,
    suspects: list[int],
    feature_map: FeatureMap,
    fit: Callable[[Trial], Any],
) -> list[int]:
    """Find which suspects a fitted map cannot take a hole in, halving them while any fails."""
    if (known := feature_map.columns_that_must_be_complete(suspects)) is not None:
        return known
    try:
        feature_map.transform(_with_holes_in(trial, holes, suspects, np.arange(1)))
        return []
    except ValueError as error:
        if len(suspects) > 1:
            halves = suspects[: len(suspects) // 2], suspects[len(suspects) // 2 :]
            return [c for half in halves for c in _blocking(trial, holes, half, feature_map, fit)]
        if _names_nan(error):
            return suspects
    # An encoder refuses a hole as an unseen category, though it could have learned it.
    some = _with_holes_in(trial, holes, suspects, np.arange(min(len(trial.rows), _ROWS_TO_CONFIRM)))
    try:
        fit(some).transform(some)
    except ValueError:
        return suspects
    return []


def _names_nan(error: ValueError) -> bool:
    return "NaN" in str(error)
