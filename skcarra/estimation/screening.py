"""Look for the treatment among the features. A few rows find suspects, and all rows judge them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from skcarra._typing import Array
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.raw import RawFeatures
from skcarra.exceptions import SkcarraWarning, TreatmentLeakWarning
from skcarra.inputs.containers import columns_of, take_rows, with_cells_from
from skcarra.inputs.labels import distinct_values
from skcarra.inputs.options import counted, listed
from skcarra.inputs.trial import Trial

SCREENING_ROWS = 48
_ROWS_TO_TRY_FIRST = 4096


def screen(
    trial: Trial, feature_map: FeatureMap, features: Any
) -> tuple[list[int], list[SkcarraWarning]]:
    """Return the features to leave out, and the warnings."""
    names = feature_map.names
    arms = trial.group("treatment")
    if not names or len(arms.values) == 1:
        return [], []
    left_out = _functions_of(arms.codes, len(arms.values), trial, feature_map, features)
    if not left_out:
        return [], []
    warning = TreatmentLeakWarning(
        f"Left out {counted(len(left_out), 'feature')}: {listed(names[c] for c in left_out)}. "
        "A column that is constant within each arm is the treatment in disguise, and would "
        "make the standard error wrong. Keep only baseline covariates in X."
    )
    return left_out, [warning]


def rows_like(row: int, *codes: Array) -> Array:
    """Find the first few rows that share some codes with one row."""
    for stop in (_ROWS_TO_TRY_FIRST, len(codes[0])):
        alike = np.logical_and.reduce([column[:stop] == column[row] for column in codes])
        found = np.flatnonzero(alike)
        if len(found) >= SCREENING_ROWS:
            break
    return found[:SCREENING_ROWS]


def _functions_of(
    groups: Array, n_groups: int, trial: Trial, feature_map: FeatureMap, features: Any
) -> list[int]:
    """Find features that tell only a row's group, or are made from a covariate that does."""
    # RawFeatures never mixes columns, so its output shows all that its input would.
    mixes_columns = not (
        type(feature_map.adjustment) is RawFeatures or sparse.issparse(trial.covariates)
    )
    in_one_group = dense(features[rows_like(0, groups)])
    suspects = np.flatnonzero((in_one_group == in_one_group[0]).all(axis=0))
    if not (len(suspects) or mixes_columns):
        return []

    examples = np.full(n_groups, len(groups))  # Each group's first row.
    np.minimum.at(examples, groups, np.arange(len(groups)))
    of_examples = dense(features[examples])[:, suspects]
    suspects = suspects[(of_examples != of_examples[0]).any(axis=0)]
    found = {c for c in suspects.tolist() if _follows(column_of(features, c), groups, examples)}
    if mixes_columns:
        for position in _covariates_that_follow(groups, examples, trial):
            found.update(_made_from(trial, feature_map, dense(features), position, examples))
    return sorted(found)


def _follows(values: Array, groups: Array, examples: Array) -> bool:
    """Tell whether a column is constant within the groups, and not across them."""
    by_group = values[examples]
    return bool((by_group != by_group[0]).any() and (values == by_group[groups]).all())


def _covariates_that_follow(groups: Array, examples: Array, trial: Trial) -> Iterator[int]:
    few = np.append(examples, np.arange(min(len(groups), SCREENING_ROWS)))
    for position, column in enumerate(columns_of(take_rows(trial.covariates, few))):
        if not _follows(_comparable(column), groups[few], np.arange(len(examples))):
            continue
        if _follows(_comparable(columns_of(trial.covariates)[position]), groups, examples):
            yield position


def _made_from(
    trial: Trial, feature_map: FeatureMap, features: Array, position: int, examples: Array
) -> Iterator[int]:
    """Find the features that change if every row gets an example's value of one covariate."""
    rows = np.arange(len(features))
    for example in examples:
        swapped = with_cells_from(trial.covariates, rows, {position: np.full(len(rows), example)})
        other = dense(feature_map.transform(replace(trial, covariates=swapped)))
        same = np.isclose(other, features, rtol=1e-9, atol=0, equal_nan=True)
        yield from np.flatnonzero(~same.all(axis=0)).tolist()


def _comparable(column: Any) -> Array:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        return column
    try:
        return distinct_values(column, "X").codes
    except TypeError:  # Such values are for the user's own transformer to read.
        return np.arange(len(column))


def dense(features: Any) -> Array:
    """Make an array of features that may be sparse, or in columns."""
    return np.asarray(features.toarray() if sparse.issparse(features) else features)


def column_of(features: Any, position: int) -> Array:
    """Take one feature's values."""
    return dense(features[:, [position]])[:, 0]
