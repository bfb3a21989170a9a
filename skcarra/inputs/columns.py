"""Columns of outcomes and covariates: numbers, or categories."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_series
from scipy import sparse

from skcarra._messages import counted, listed
from skcarra._typing import Array
from skcarra.exceptions import SkcarraError
from skcarra.inputs.containers import column_names, columns_of, is_frame
from skcarra.inputs.labels import MISSING, InputColumn, Labels
from skcarra.inputs.notation import (
    Notation,
    as_float,
    as_text,
    is_number,
    looks_numeric,
    normalised,
    stands_for_missing,
)

_MOST_LABELS_SHOWN = 12
Remedy = Callable[[list[Any]], str]
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_DATE = re.compile(r"\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}([T\s]\d.*|\s*)")
_OF_DOUBLES = 1.5e-8  # Relative, as in R's survival.
_OF_SINGLES = 4 * float(np.finfo(np.float32).eps)
_OF_THE_RANGE = 1e-13
_LAST_BITS = 2**20 - 1


class MissingValuesError(SkcarraError):
    """A refusal of missing values in covariates or features, which dropping their rows may end."""


@dataclass(frozen=True, eq=False)
class InputTable:
    """A frame or a matrix, whose columns the adjustment, the checks and the questions share."""

    raw: Any

    @property
    def shape(self) -> tuple[int, int]:
        return tuple(self.raw.shape)

    @cached_property
    def names(self) -> list[str]:
        return covariate_names(self.raw)

    @cached_property
    def columns(self) -> list[InputColumn]:
        titles = (f"Column {name!r} of X" for name in self.names)
        return list(map(InputColumn, columns_of(self.raw), titles))


def read_covariate(column: InputColumn, remedy: Remedy | None = None) -> Array | Labels:
    """Read numbers, with NaN where missing, or else categories."""
    if column.numbers is not None:
        return column.numbers
    if column.is_categorical:
        return column.labels()
    labels, name = column.distinct, column.title
    values = labels.values
    if all(map(is_number, values)):
        return np.array([*values, np.nan], dtype=np.float64)[labels.codes]
    if any(isinstance(value, complex) for value in values):
        raise SkcarraError(f"Complex data not supported: {name} holds complex numbers.")
    if dates := [v for v in values if isinstance(v, _TIMES) or _DATE.fullmatch(str(v))]:
        or_categories = ", or give them a categorical type" if remedy is None else ""
        raise SkcarraError(
            f"{name} holds dates or times, such as {listed(dates, 2)}. Convert them to "
            f"numbers, such as days since the trial began{or_categories}."
        )
    numeric = np.array([looks_numeric(value) and not isinstance(value, bytes) for value in values])
    if numeric.mean() > 0.5 or numeric[labels.codes[labels.codes != MISSING]].mean() > 0.5:
        # What is least like a number, such as "n/a", is the likeliest reason why this is text.
        text = [value for value in values if not is_number(value)]
        text.sort(key=lambda value: (as_float(value) is not None, looks_numeric(value)))
        advice = "Convert it to numbers or, if these are categories, to a categorical type."
        if remedy is not None:
            advice = remedy(values)
        raise SkcarraError(
            f"{name} holds numbers stored as text, with values such as {listed(text, 3)}. {advice}"
        )
    return column.labels()


def read_outcome(column: Any, name: str = "y") -> Array:
    # Python takes NumPy's nanoseconds, months and years for integers.
    cells = column.to_numpy() if is_pandas_series(column) and column.dtype == object else column
    kinds = {cells.dtype.type} if isinstance(cells, np.ndarray) else set()
    if {np.datetime64, np.timedelta64} & (set(map(type, cells)) if np.object_ in kinds else kinds):
        raise SkcarraError(
            f"{name} holds dates or times. Convert them to numbers, such as days since the trial "
            "began."
        )
    values = read_covariate(InputColumn(column, name), partial(_conversion, name))
    if isinstance(values, Labels):
        words = [normalised(value) for value in values.values]
        if {"true", "false"}.issuperset(words):  # Some readers leave booleans with blanks as text.
            values = replace(values, values=[word == "true" for word in words])
        if text := [value for value in values.values if not is_number(value)]:
            raise SkcarraError(
                f"{name} must be numeric, but holds {listed(text, 3)}. "
                f"{_conversion(name, values.order or values.values)}"
            )
        values = np.array([*values.values, np.nan], dtype=np.float64)[values.codes]
    return np.asarray(values, dtype=np.float64)


def _conversion(name: str, values: list[Any]) -> str:
    numeric = [as_text(value) for value in values if looks_numeric(as_text(value))]
    each = f"for v in numpy.asarray({name if name.isidentifier() else 'that_column'}, object)"
    if 2 * len(numeric) <= len(values):
        # Only the user knows what the words mean. A guess could flip the effect's sign.
        question = "Which label is 1, and which is 0?"
        if len(values) > 2:
            question = "What is the order of the labels, and what number does each stand for?"
        if len(values) <= 2 and name == "y":
            choices = " or ".join(f"Proportion(event={value!r})" for value in values)
            question = f"Name the event, with estimand={choices}. Or code it yourself. {question}"
        return (
            f"{question} Write that as a dict, codes, with an entry for each of "
            f"{listed(values, _MOST_LABELS_SHOWN)}. Then pass [codes.get(v) {each}]"
        )
    if words := [v for v in values if not (looks_numeric(v) or stands_for_missing(v))]:
        return (
            f"Give {listed(words, 3)} a number each, such as the limit or the point on the scale "
            "that it stands for. Do not make them missing, which would bias the estimate."
        )
    text = "str(v)"
    if all(isinstance(value, bytes) for value in values):
        text = "(v.decode() if isinstance(v, bytes) else '')"
    for mark, replacement in Notation.of(numeric).replacements(numeric).items():
        text += f".replace({mark!r}, {replacement!r})"
    return (
        "Check what its marks mean. Then this makes numbers, and the rest missing: "
        f"pandas.to_numeric([{text} {each}], errors='coerce')"
    )


def refuse_infinity(values: Array, name: str) -> None:
    if count := np.count_nonzero(np.isinf(values)):
        raise SkcarraError(
            f"{name} contains infinity in {counted(count, 'row')}. Correct those values, "
            "or mark them as missing."
        )


def refuse_rows(marked: Array, values: Array, fault: str, remedy: str) -> None:
    if len(rows := np.flatnonzero(marked)):
        raise SkcarraError(
            f"{fault} in {counted(len(rows), 'row')}: {listed(values[rows].tolist(), 3)}, at "
            f"{listed(rows.tolist(), 3)} (counting from 0). {remedy}"
        )


def covariate_names(table: Any) -> list[str]:
    """Name the columns of a frame, or of a matrix as scikit-learn does."""
    if is_frame(table):
        return [str(name) for name in column_names(table)]
    return [f"x{position}" for position in range(table.shape[1])]


def is_numeric_matrix(table: Any) -> bool:
    return (isinstance(table, np.ndarray) or sparse.issparse(table)) and table.dtype.kind in "biuf"


def missing_by_column(table: Any) -> dict[int, Array]:
    if sparse.issparse(table):
        cells = table.tocoo()
        rows, columns = (axis[np.isnan(cells.data)] for axis in (cells.row, cells.col))
        return {
            c: np.bincount(rows[columns == c], minlength=table.shape[0]) > 0
            for c in np.unique(columns).tolist()
        }
    columns = InputTable(table).columns
    found = (c.codes == MISSING if c.numbers is None else np.isnan(c.numbers) for c in columns)
    return {position: rows for position, rows in enumerate(found) if rows.any()}


def tied_times(times: Array, horizon: float | None = None) -> Array:
    """Make times equal where they are within rounding of each other, or of a horizon."""
    with np.errstate(over="ignore"):  # Fractions may once have been stored in single precision.
        fit_a_single = np.array_equal(times.astype(np.float32), times, equal_nan=True)
    tolerance = _OF_SINGLES if fit_a_single and (times % 1 > 0).any() else _OF_DOUBLES
    times = _merged(times, tolerance, np.inf)
    if horizon is None:
        return times
    if isinstance(horizon, np.float32):
        tolerance = _OF_SINGLES
    horizon = float(horizon)
    return np.where(np.abs(times - horizon) <= tolerance * horizon, horizon, times)


def tied_outcomes(values: Array) -> Array:
    """Make outcomes equal where arithmetic alone has parted them, as with 5.3 − 5.1 and 0.2.

    The gap must be tiny beside their range as well, or a large offset would tie them all.
    """
    half_range = np.fmax.reduce(values) / 2 - np.fmin.reduce(values) / 2
    return _merged(values, _OF_DOUBLES, 2 * _OF_THE_RANGE * half_range)


def _merged(values: Array, relative: float, absolute: float) -> Array:
    """Give each run of values, whose gaps are within both tolerances, its least value."""
    distinct = np.unique(values[~np.isnan(values)])
    with np.errstate(over="ignore"):
        gaps = np.diff(distinct, prepend=-np.inf)
    joins = gaps <= np.minimum(relative * np.abs(distinct), absolute)
    if not joins.any():
        return values
    run_starts = np.maximum.accumulate(np.where(joins, 0, np.arange(len(distinct))))
    old = distinct[joins]
    new = distinct[run_starts[joins]]

    # Few values move, and a table of their last bits finds them far faster than a search does.
    might_move = np.zeros(_LAST_BITS + 1, dtype=bool)
    might_move[old.view(np.int64) & _LAST_BITS] = True
    merged = values.copy()
    rows = np.flatnonzero(might_move[merged.view(np.int64) & _LAST_BITS])
    nearest = np.searchsorted(old, merged[rows]).clip(max=len(old) - 1)
    merged[rows] = np.where(old[nearest] == merged[rows], new[nearest], merged[rows])
    return merged
