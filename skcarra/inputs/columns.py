"""Columns of outcomes and covariates: numbers, or categories."""

import datetime
import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from skcarra._typing import Array
from skcarra.exceptions import SkcarraError
from skcarra.inputs.containers import (
    column_names,
    columns_of,
    is_categorical,
    is_frame,
    plain_numbers,
)
from skcarra.inputs.labels import MISSING, Labels, distinct_values, read_labels
from skcarra.inputs.options import counted, listed

# Digits as people and spreadsheets write them: "1,5", "12 ", "$1,200", "(3.5)", "45%".
_NUMBER_AS_TEXT = re.compile(
    r"[\s'(]*[-+\u2212]?\s*[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*"
    r"([eE][-+]?\d+)?[\s%$€£¥)]*-?"
)
_DATE_AS_TEXT = re.compile(r"\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}([T\s]\d.*|\s*)")
_TIMES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
)


def read_covariate(column: Any, name: str) -> Array | Labels:
    """Read numbers, with NaN where missing, or else categories."""
    if is_categorical(column):
        return read_labels(column, name)
    numbers = plain_numbers(column)
    if numbers is not None:
        return numbers
    labels = distinct_values(column, name)
    values = labels.values
    if all(map(_is_number, values)):
        return np.array([*values, np.nan], dtype=np.float64)[labels.codes]
    if any(isinstance(value, complex) for value in values):
        raise SkcarraError(f"Complex data not supported: {name} holds complex numbers.")
    if any(isinstance(v, _TIMES) or _DATE_AS_TEXT.fullmatch(str(v)) for v in values):
        raise SkcarraError(
            f"{name} holds dates or times, such as {listed(values, 2)}. Convert them to "
            "numbers, such as days since the trial began, or give them a categorical type."
        )
    numeric = np.array([_is_number(v) or bool(_NUMBER_AS_TEXT.fullmatch(str(v))) for v in values])
    if numeric.mean() > 0.5 or numeric[labels.codes[labels.codes != MISSING]].mean() > 0.5:
        # Other text, such as "n/a", is the likeliest reason why the column is text.
        text = [values[i] for i in np.argsort(numeric, kind="stable") if not _is_number(values[i])]
        raise SkcarraError(
            f"{name} holds numbers stored as text, with values such as {listed(text, 3)}. "
            "Convert it to numbers or, if these are categories, to a categorical type."
        )
    return read_labels(column, name)


def read_outcome(column: Any, name: str = "y") -> Array:
    """Read an outcome as float64, with NaN where missing."""
    values = read_covariate(column, name)
    if isinstance(values, Labels):
        if not all(map(_is_number, values.values)):
            raise SkcarraError(
                f"{name} must be numeric, but holds {listed(values.values, 3)}. Code it as "
                "numbers, such as 0 and 1."
            )
        values = np.array([*values.values, np.nan], dtype=np.float64)[values.codes]
    refuse_infinity(values, name)
    return np.asarray(values, dtype=np.float64)


def refuse_infinity(values: Array, name: str) -> None:
    """Raise if a column of numbers has an infinite value."""
    if count := np.count_nonzero(np.isinf(values)):
        raise SkcarraError(
            f"{name} contains infinity in {counted(count, 'row')}. Correct those values, "
            "or mark them as missing."
        )


def covariate_names(table: Any) -> list[str]:
    """Name the columns of a frame, or of a matrix as scikit-learn does."""
    if is_frame(table):
        return [str(name) for name in column_names(table)]
    return [f"x{position}" for position in range(table.shape[1])]


def is_numeric_matrix(table: Any) -> bool:
    """Tell whether a table is a dense or sparse matrix of real numbers."""
    return (isinstance(table, np.ndarray) or sparse.issparse(table)) and table.dtype.kind in "biuf"


def missing_by_column(table: Any) -> dict[str, Array]:
    """Mark the missing rows of each column that has any."""
    found = {}
    for name, column in zip(covariate_names(table), columns_of(table), strict=True):
        numbers = plain_numbers(column)
        if numbers is None:
            found[name] = distinct_values(column, name).codes == MISSING
        else:
            found[name] = np.isnan(numbers)
    return {name: rows for name, rows in found.items() if rows.any()}


def numbered_categories(table: Any) -> list[str]:
    """Name the categorical columns whose three or more categories could pass for numbers."""
    if not is_frame(table):
        return []
    columns = zip(covariate_names(table), columns_of(table), strict=True)
    levels = {name: distinct_values(c, name).values for name, c in columns if is_categorical(c)}
    return [name for name, v in levels.items() if len(v) > 2 and all(map(_is_number, v))]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, np.timedelta64)
