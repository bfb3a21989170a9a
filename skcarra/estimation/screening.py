"""Look for the treatment or the outcome among the features, and for codes in the outcome.

A few rows find the suspects, and all the rows judge them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from skcarra._typing import Array
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.raw import RawFeatures
from skcarra.exceptions import (
    OutcomeLeakWarning,
    OutlierWarning,
    SkcarraWarning,
    TreatmentLeakWarning,
)
from skcarra.inputs.containers import columns_of, take_rows, with_cells_from
from skcarra.inputs.labels import distinct_values
from skcarra.inputs.options import counted, listed
from skcarra.inputs.trial import Trial

_SCREENING_ROWS = 48
_FEWEST_DF = 8  # With fewer, a correlation near one can be chance.
_OUTCOME_CORRELATION = 0.9999


def screen(
    trial: Trial, feature_map: FeatureMap, features: Any
) -> tuple[list[int], list[SkcarraWarning]]:
    """Return the features to leave out, and the warnings."""
    outcome, names = np.asarray(trial.outcome), feature_map.names
    found = [
        *_outliers(outcome, trial.rows, "y"),
        *_outliers(trial.received, trial.rows, "received"),
    ]
    if not names:
        return [], found
    arms, strata = trial.group("treatment"), trial.group("strata")
    top = outcome.argmax()
    together = arms.codes == arms.codes[top]
    if np.count_nonzero(in_cell := together & (strata.codes == strata.codes[top])) > _FEWEST_DF:
        together = in_cell
    rows = np.concatenate([together.nonzero()[0][:_SCREENING_ROWS], [top]])
    sample = _dense(features[rows]).astype(np.float64)
    sample -= sample[0]
    centred, average = outcome[rows] - outcome[top], np.full(len(rows), 1 / len(rows))
    centred /= centred.min() or 1
    sample -= average @ sample
    centred -= average @ centred
    lengths = np.einsum("ik,ik->k", sample, sample)

    left_out = _treatment_in_disguise(trial, feature_map, features, np.flatnonzero(lengths == 0))
    if left_out:
        found.append(
            TreatmentLeakWarning(
                f"Left out {counted(len(left_out), 'feature')}: "
                f"{listed(names[c] for c in left_out)}. "
                "A column that is constant within each arm is the treatment in disguise, and would "
                "make the standard error wrong. Keep only baseline covariates in X."
            )
        )
    suspects = np.flatnonzero((centred @ sample) ** 2 > 0.98 * lengths * (centred @ centred))
    copies = [names[c] for c in suspects.tolist() if _tracks(_column(features, c), trial)]
    if copies:
        found.append(
            OutcomeLeakWarning(
                f"{listed(copies)} appears to be the outcome itself, rescaled or rounded: within "
                f"cells their correlation is above {_OUTCOME_CORRELATION}. The estimate and its "
                "standard error then mean nothing. Keep only baseline covariates in X."
            )
        )
    return left_out, found


def _treatment_in_disguise(
    trial: Trial, feature_map: FeatureMap, features: Any, suspects: Array
) -> list[int]:
    """Find features that are the treatment, or are made from a covariate that is."""
    arms = trial.group("treatment")
    is_plain = type(feature_map.adjustment) is RawFeatures
    mixes_columns = not (is_plain or sparse.issparse(trial.covariates))
    if len(arms.values) == 1 or not (len(suspects) or mixes_columns):
        return []
    examples = np.array([(arms.codes == arm).argmax() for arm in range(len(arms.values))])

    def is_treatment(values: Array, codes: Array = arms.codes, own: Array = examples) -> bool:
        return bool((values == values[own][codes]).all() and (values[own] != values[own[0]]).any())

    differ = np.ptp(_dense(features[examples][:, suspects]).astype(np.float64), axis=0) > 0
    found = {c for c in suspects[differ].tolist() if is_treatment(_column(features, c))}
    rows = np.append(examples, np.arange(min(len(arms.codes), _SCREENING_ROWS)))
    few = columns_of(take_rows(trial.covariates, rows)) if mixes_columns else []
    for position, column in enumerate(few):
        suspect = is_treatment(_comparable(column), arms.codes[rows], np.arange(len(examples)))
        if suspect and is_treatment(_comparable(columns_of(trial.covariates)[position])):
            found.update(_made_from(trial, feature_map, _dense(features), position, examples))
    return sorted(found)


def _made_from(
    trial: Trial, feature_map: FeatureMap, features: Array, position: int, examples: Array
) -> Iterator[int]:
    """Find the features that change if every row gets an example's value of one covariate."""
    rows = np.arange(len(features))
    for example in examples:
        swapped = with_cells_from(trial.covariates, rows, {position: np.full(len(rows), example)})
        other = _dense(feature_map.transform(replace(trial, covariates=swapped)))
        same = np.isclose(other, features, rtol=1e-9, atol=0, equal_nan=True)
        yield from np.flatnonzero(~same.all(axis=0)).tolist()


def _tracks(values: Array, trial: Trial) -> bool:
    arms, strata, outcome = trial.group("treatment"), trial.group("strata"), trial.outcome
    groups = strata.codes * len(arms.values) + arms.codes
    if len(groups) < len(arms.values) * len(strata.values) + _FEWEST_DF:
        groups = arms.codes  # Cells of one unit have no variation within them.
    counts = np.bincount(groups)
    x, y = (v - v[0] for v in (values.astype(np.float64), np.asarray(outcome)))
    x, y = (v / (np.abs(v).max() or 1) for v in (x, y))
    x, y = (v - np.bincount(groups, v)[groups] / counts[groups] for v in (x, y))
    enough = len(y) - np.count_nonzero(counts) >= _FEWEST_DF
    return bool(enough and abs(x @ y) > _OUTCOME_CORRELATION * np.sqrt((x @ x) * (y @ y)))


def _outliers(values: Array | None, input_rows: Array, name: str) -> Iterator[SkcarraWarning]:
    """Warn of a few values that lie far beyond even a heavy tail of the others."""
    if values is None or len(values) < 10:
        return
    apart = values > values.min() / 2 + values.max() / 2
    apart = ~apart if 2 * np.count_nonzero(apart) > len(values) else apart
    if not 0 < np.count_nonzero(apart) <= len(values) / 10:
        return
    rest, rows = values[~apart], np.flatnonzero(apart)
    if not (width := np.ptp(rest)):
        return
    tail = width / np.abs(rest - rest.mean()).mean()  # About 7 for normal data, and more if heavy.
    if np.abs(values[rows] - rest[0]).min() > 15 * tail * width:
        yield OutlierWarning(
            f"{name} is {listed(np.unique(values[rows]).tolist())} in "
            f"{'row' if len(rows) == 1 else 'rows'} {listed(input_rows[rows].tolist())} (counting "
            f"from 0), while all the rest lie from {rest.min():.4g} to {rest.max():.4g}. That "
            "decides the estimate. Is it a code for missing? If so, make it NaN."
        )


def _comparable(column: Any) -> Array:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        return column
    try:
        return distinct_values(column, "X").codes
    except TypeError:  # Such values are for the user's own transformer to read.
        return np.arange(len(column))


def _dense(rows: Any) -> Array:
    return np.asarray(rows.toarray() if sparse.issparse(rows) else rows)


def _column(features: Any, position: int) -> Array:
    return _dense(features[:, [position]])[:, 0]
