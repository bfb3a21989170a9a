"""Look for the outcome among the covariates, and for codes and outliers in it."""

from typing import Any

import numpy as np

from skcarra._messages import listed
from skcarra._typing import Array
from skcarra.diagnostics.findings import Findings, Fit
from skcarra.diagnostics.leaks import SCREENING_ROWS
from skcarra.estimands.rows import Rows, count_higher
from skcarra.exceptions import OutlierWarning, SkcarraError
from skcarra.inputs.containers import column_of, dense
from skcarra.inputs.notation import MISSING_CODES, usual_codes
from skcarra.inputs.trial import Trial

_ROWS_TO_TRY_FIRST = 4096
_FEWEST_DF = 8  # With fewer, a correlation near one can be chance.
_SUSPECT_R2 = 0.98  # In the few rows that find suspects.
_OUTCOME_CORRELATION = 0.9999
_FEWEST_EVENTS = 3
_FEWEST_ROWS_FOR_A_SHARE = 500
_FEWEST_ROWS_TO_MOVE_A_RANK = 3


def extreme_outcomes(fit: Fit) -> Findings:
    """Warn of values that would decide the estimate, and refuse features that are the outcome."""
    outcome, examples = fit.outcome, fit.sample.examples
    features, names = fit.sample.features, fit.sample.feature_map.names
    y = examples.variables[outcome.role]
    is_averaged = outcome.estimand.averages_y
    for position, (values, name) in enumerate(zip(y.columns, y.names, strict=True)):
        known = slice(None) if y.needs == "all" else np.flatnonzero(~np.isnan(values))
        extremes = outcome.rows.extremes(position)
        found = []
        if not y.levels:
            rows = examples.rows[known]
            found = list(codes_for_missing(values[known], extremes, rows, name, is_averaged))
        if outcome.estimand.averages_z and not found:
            z = outcome.z
            found = list(codes_for_missing(z, (z.min(), z.max()), examples.rows, "y"))
        yield from found
        if is_averaged:
            yield from _one_row_dominates(outcome.rows, position, values, examples.rows, name)
        is_a_leak = len(outcome.rows.labels) > 1  # A mere regression may well be exact.
        if is_a_leak and (copies := _copies(values, known, examples, features)):
            raise SkcarraError(
                f"{listed(names[c] for c in copies)} appears to be the outcome itself, rescaled or "
                f"rounded: within cells their correlation is above {_OUTCOME_CORRELATION}. If so, "
                "take it out of the covariates. If it was measured before assignment, analyse the "
                "change from it as the outcome."
            )


def codes_for_missing(
    values: Array,
    extremes: tuple[float, float],
    input_rows: Array,
    name: str,
    is_averaged: bool = True,
) -> Findings:
    if len(values) < 10:
        return
    if not MISSING_CODES.isdisjoint(extremes) and (codes := usual_codes(values)):
        rows = np.flatnonzero(np.isin(values, codes))
        if not is_averaged and len(rows) < _FEWEST_ROWS_TO_MOVE_A_RANK:
            return
    elif not (is_averaged and len(rows := _far_rows(values, extremes))):
        return
    rest = np.delete(values, rows)
    yield OutlierWarning(
        f"{name} is {listed(np.unique(values[rows]).tolist())} in "
        f"{'row' if len(rows) == 1 else 'rows'} {listed(input_rows[rows].tolist())} (counting "
        f"from 0), while all the rest lie from {rest.min():.4g} to {rest.max():.4g}. That "
        "can decide the estimate. If it is a code for missing, make it NaN, and if it is a row of "
        "totals, remove it."
    )


def _far_rows(values: Array, extremes: tuple[float, float]) -> Array:
    """Find a few values that lie far beyond the tail of the others, or that are their totals."""
    none = np.arange(0)
    lowest, highest = extremes
    middle, first = lowest / 2 + highest / 2, np.sort(values[: 4 * _ROWS_TO_TRY_FIRST])
    sides = np.split(first, [first.searchsorted(middle, "right")])
    is_wide = [len(some) and some[-1] - some[0] > highest / 3 - lowest / 3 for some in sides]
    if all(is_wide):
        return none
    apart = values > middle
    if most_are_high := 2 * np.count_nonzero(apart) > len(values):
        apart = ~apart
    if is_wide[int(most_are_high)] or not 0 < np.count_nonzero(apart) <= len(values) / 10:
        return none  # The rest are too wide already, as with any ordinary skew.
    rest = values[~apart]
    rows = np.flatnonzero(apart)
    width = np.ptp(rest)
    if not width:
        return none
    gap = np.abs(values[rows] - rest[0]).min()
    tail = width / np.abs(rest - rest.mean()).mean()  # About 7 for normal data, and more if heavy.
    is_skewed = abs(rest.mean() - (rest.min() / 2 + rest.max() / 2)) > width / 5
    are_totals = np.isclose(values[rows].sum(), [rest.sum(), 2 * rest.sum()], rtol=1e-6).any()
    return rows if are_totals or gap > (15 if is_skewed else 1.5) * tail * width else none


def _one_row_dominates(
    rows: Rows, column: int, values: Array, input_rows: Array, name: str
) -> Findings:
    """Warn of a row whose (y − ȳ)² is over half of Σ (y − ȳ)². The ``values`` have the extremes."""
    moments = rows.moments(column)
    if moments.counts.sum() < _FEWEST_ROWS_FOR_A_SHARE or not moments.counts.all():
        return
    whole = moments.merged(1)
    (n,), (mean,), (spread,) = whole.counts, whole.means, whole.spreads
    if not spread:
        return
    extreme = max(rows.extremes(column), key=lambda value: abs(value - mean))
    share = ((extreme - mean) / spread) ** 2 / n
    if share > 0.5 and count_higher(rows, column) is None:
        row = input_rows[(values == extreme).argmax()]
        yield OutlierWarning(
            f"Row {row} (counting from 0), where {name} is {extreme:.6g}, holds {share:.0%} of its "
            "sum of squares, so the estimate and its standard error rest on that row. Check it. "
            "If it is right, consider clipping that column. For a plain mean in memory, "
            "estimand=WinsorizedMean() does that, and randomization_test needs no clipping."
        )


def _copies(values: Array, known: Array | slice, trial: Trial, features: Any) -> list[int]:
    """Find the features that track an outcome within cells, among the rows that have it."""
    outcome = values[known]
    if not (features.shape[1] and len(outcome)):
        return []
    arms = trial.group("treatment").codes[known]
    strata = trial.group("strata").codes[known]

    first = outcome[:_ROWS_TO_TRY_FIRST]
    top = int((first if np.ptp(first / 2) else outcome).argmax())  # So that a rare event varies.
    few = _rows_like(top, arms, strata)
    if len(few) <= _FEWEST_DF:
        few = _rows_like(top, arms)
    few = np.append(few, top)
    of_few = dense(features[few if isinstance(known, slice) else known[few]])
    both = _centred(np.column_stack([of_few, outcome[few]]))
    squares = np.einsum("ik,ik->k", both, both)
    products = both[:, -1] @ both[:, :-1]
    suspects = np.flatnonzero(products**2 > _SUSPECT_R2 * squares[:-1] * squares[-1]).tolist()
    return [c for c in suspects if _tracks(column_of(features, c)[known], outcome, arms, strata)]


def _rows_like(row: int, *codes: Array) -> Array:
    for stop in (_ROWS_TO_TRY_FIRST, len(codes[0])):
        alike = np.logical_and.reduce([column[:stop] == column[row] for column in codes])
        found = np.flatnonzero(alike)
        if len(found) >= SCREENING_ROWS:
            break
    return found[:SCREENING_ROWS]


def _centred(columns: Array) -> Array:
    """Centre columns, on a scale where their squares cannot overflow."""
    shifted = np.subtract(columns, columns[0], dtype=np.float64)
    largest = np.abs(shifted).max(axis=0)
    shifted /= np.where(largest > 0, largest, 1)
    return np.asarray(shifted - shifted.sum(axis=0) / len(shifted))


def _tracks(feature: Array, outcome: Array, arms: Array, strata: Array) -> bool:
    """Tell whether a feature's correlation with the outcome, within cells, is all but perfect."""
    if np.count_nonzero(outcome != np.median(outcome)) < _FEWEST_EVENTS:
        return False  # So few may coincide with a rare category.
    n_arms = arms.max() + 1
    groups = strata * n_arms + arms
    if len(groups) < n_arms * (strata.max() + 1) + _FEWEST_DF:
        groups = arms  # Cells of one unit have no variation within them.
    counts = np.bincount(groups)
    if len(groups) - np.count_nonzero(counts) < _FEWEST_DF:
        return False
    x, y = (
        column - np.bincount(groups, column)[groups] / counts[groups]
        for column in _centred(np.column_stack([feature, outcome])).T
    )
    return bool(abs(x @ y) > _OUTCOME_CORRELATION * np.sqrt((x @ x) * (y @ y)))
