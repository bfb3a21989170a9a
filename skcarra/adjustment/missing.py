"""Find the rows that an adjustment cannot use because covariates are missing.

Rows must not be lost to a column that the adjustment imputes or ignores. scikit-learn's tags cannot
tell which those are, since a pipeline's and a ColumnTransformer's always say that they refuse NaN.
So the adjustment is fitted with the missing values filled in, and shown them a column at a time.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skcarra._messages import counted, gathering
from skcarra._typing import Array
from skcarra.adjustment.expansion import TIDY
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError, SkcarraWarning
from skcarra.inputs.columns import MissingValuesError, covariate_names, missing_by_column
from skcarra.inputs.containers import with_cells_from
from skcarra.inputs.trial import NothingLeftError, Trial

_KEEP = f"To keep them, impute with indicators: use {TIDY}."
_MOST_ROWS_LOST = 0.02

MissingByColumn = Mapping[int, Array]  # By the position of a column, a mask of its missing rows.


def without_unusable_rows(
    trial: Trial, fit: Callable[[Trial], FeatureMap], error: ValueError, policy: str
) -> Trial:
    """Refuse or drop the rows whose missing covariates caused ``error``; else raise it."""
    missing_rows = missing_behind(error, trial, fit)
    return without_missing_covariates(
        trial, missing_rows, covariate_names(trial.covariates), policy
    )


def without_missing_covariates(
    trial: Trial, missing_rows: MissingByColumn, names: list[str], policy: str
) -> Trial:
    try:
        return trial.without_missing(
            {repr(names[c]): v for c, v in missing_rows.items()}, policy, f"{_KEEP} "
        )
    except SkcarraError as refusal:
        raise refusal from None


def on_rows_lost(with_them: Trial, without: Trial) -> tuple[list[str], list[SkcarraWarning]]:
    """Give a note on rows that were dropped for their covariates, or for many a warning."""
    n_lost = with_them.count() - without.count()
    if not n_lost:
        return [], []
    share = n_lost / with_them.count()
    message = f"Missing covariates cost {counted(n_lost, 'row')}, or {share:.1%}. {_KEEP}"
    return ([], [LikelyMistakeWarning(message)]) if share > _MOST_ROWS_LOST else ([message], [])


def missing_behind(
    error: ValueError, trial: Trial, fit: Callable[[Trial], FeatureMap]
) -> MissingByColumn:
    """Find the missing covariates that caused ``error``; if none did, raise it.

    ``fit`` makes the feature map for some rows, or returns one that is already made.
    """
    missing_rows = {} if trial.covariates is None else missing_by_column(trial.covariates)
    if not missing_rows:
        raise error
    everyone = np.arange(len(trial.rows))

    def filled(rows: Array, but_for: int | None = None) -> Trial:
        """Give each missing value its column's first. But row 0 may lack one column."""
        sources = {c: np.where(lack[rows], lack.argmin(), rows) for c, lack in missing_rows.items()}
        if but_for is not None:
            sources[but_for][0] = missing_rows[but_for].argmax()
        return replace(
            trial.take(rows), covariates=with_cells_from(trial.covariates, rows, sources)
        )

    def blocks(column: int) -> bool:
        try:
            feature_map.transform(filled(everyone[:1], column))
        except MissingValuesError:
            return True
        except ValueError:  # An encoder refuses NaN as a new category, though it could learn it.
            try:
                fit(some := filled(everyone, column)).transform(some)
            except ValueError:
                return True
        return False

    with gathering():
        try:
            feature_map = fit(filled(everyone))
            feature_map.transform(filled(everyone[:1]))
        except ValueError as other:  # A column with no value at all has none to be filled with.
            if not (blocking := [column for column, rows in missing_rows.items() if rows.all()]):
                if isinstance(error, MissingValuesError) and type(other) is SkcarraError:
                    other.args = (f"{other} X also has missing values (NaN).",)
                raise (error if other.args == error.args else other) from other.__cause__
        else:
            known = feature_map.columns_that_must_be_complete(list(missing_rows))
            blocking = list(filter(blocks, missing_rows)) if known is None else known
    if not blocking:
        raise error
    return {column: missing_rows[column] for column in blocking}


def with_features(trial: Trial, feature_map: FeatureMap, policy: str) -> tuple[Trial, Any] | None:
    """Make the features of those new rows whose covariates the adjustment can use, if any."""
    try:
        return trial, feature_map.transform(trial)
    except ValueError as error:
        try:
            trial = without_unusable_rows(trial, lambda _: feature_map, error, policy)
        except NothingLeftError:
            return None
        return trial, feature_map.transform(trial)
