"""The one rule for an untidy column: "Untidy covariates" in docs/inputs.md.

A value is a number, or a date, or else a category of its own. Only a blank is missing.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from skcarra._typing import Array
from skcarra.inputs.columns import InputTable
from skcarra.inputs.containers import as_texts, declared_order
from skcarra.inputs.labels import MISSING, InputColumn, Labels, distinct_values
from skcarra.inputs.notation import (
    Notation,
    as_float,
    as_text,
    in_any_form,
    is_number,
    stands_for_missing,
    words_of,
)

_MOST_CODES = 10  # More distinct numbers than this, among words, are measurements.
_MOST_DECLARED_CODES = 20
_VALUES_TO_TRY = 200
_FEWEST_IDENTIFIERS = 20


@dataclass(frozen=True)
class Reading:
    """How a column is read. It is settled once, so that a row reads the same in any company."""

    kind: Literal["numbers", "dates", "categories", "identifiers"]
    notation: Notation = field(default_factory=Notation)
    codes: tuple[float, ...] = ()  # Numbers that are no measurement, such as 999.
    joins_spellings: bool = True
    n_spellings: int = 0  # Of the categories, before any were joined.

    @classmethod
    def of(cls, column: InputColumn, name: str = "") -> "Reading":
        """Decide whether a column holds measurements, and how they are written."""
        if (numbers := column.numbers) is not None:
            if _are_serial_numbers(numbers, name):
                return cls("identifiers")
            return cls("numbers", codes=tuple(column.missing_codes))
        if column.days is not None:
            return cls("dates")
        labels = as_labels(column)
        is_declared = column.is_categorical
        counts = labels.counts()
        step = 1 if is_declared else 1 + len(counts) // _VALUES_TO_TRY
        tried = sorted(counts, key=as_text)[::step] + heapq.nlargest(
            _MOST_CODES, counts, key=lambda v: (counts[v], as_text(v))
        )
        some = {value: counts[value] for value in tried}
        notation = Notation.of(some)
        if _are_measurements(some, notation.number, is_declared):
            numbers, _ = cls("numbers", notation).read(column)
            return replace(cls.of(InputColumn(numbers), name), notation=notation)
        if not is_declared and _are_measurements(some, notation.days, is_declared):
            return cls("dates", notation)
        if is_identifier(labels):
            return cls("identifiers")
        # Labels that would all become one differ by their case alone, as genotypes do.
        joins = not is_declared and len(set(map(_one_spelling, some))) > 1
        return cls("categories", joins_spellings=joins, n_spellings=len(counts))

    def spelling(self, value: Any) -> Any:
        return _one_spelling(value) if self.joins_spellings else value

    def read(self, column: InputColumn) -> tuple[Array, Labels]:
        """Give each row's number or NaN, and its category or MISSING. A blank has neither."""
        if self.kind in ("categories", "identifiers"):
            return np.full(len(column.raw), np.nan), self._joined(as_labels(column))
        numbers = column.days if self.kind == "dates" else column.numbers
        if numbers is None:
            labels = as_labels(column)
            parse = self.notation.days if self.kind == "dates" else self.notation.number
            of_values = np.array([*map(parse, labels.values), np.nan])
            of_values[np.isin(of_values, self.codes)] = np.nan
            others = labels.reordered(np.flatnonzero(np.isnan(of_values[:-1])))
            return of_values[labels.codes], self._joined(others)
        numbers = np.ascontiguousarray(numbers, dtype=np.float64)  # A frame may be stored by row.
        is_plain = column.is_plain and not self.codes
        if is_plain or not (is_odd := np.isinf(numbers) | np.isin(numbers, self.codes)).any():
            return numbers, Labels(np.broadcast_to(MISSING, len(numbers)), [])
        odd = distinct_values(np.where(is_odd, numbers, np.nan), column.title)
        return np.where(is_odd, np.nan, numbers), odd

    def _joined(self, labels: Labels) -> Labels:
        """Join the forms of each category under the commonest, and sort the categories."""
        counts = labels.counts()
        keys = {value: self.spelling(value) for value in labels.values}
        forms = {keys[v]: v for v in sorted(counts, key=lambda v: (-counts[v], repr(v)))[::-1]}
        values = sorted(forms.values(), key=lambda v: (0, v) if is_number(v) else (1, as_text(v)))
        joined = Labels(labels.codes, [forms[keys[value]] for value in labels.values])
        return replace(labels, codes=joined.codes_among(values), values=values)


@dataclass(frozen=True)
class ReadColumn:
    """A covariate's numbers, and the categories of the rows that have a value and no number."""

    name: str
    kind: str
    numbers: Array
    labels: Labels

    @classmethod
    def of(cls, column: InputColumn, name: str) -> "ReadColumn":
        reading = Reading.of(column, name)
        return cls(name, reading.kind, *reading.read(column))

    @property
    def is_numeric(self) -> bool:
        return not (self.labels.values and np.isnan(self.numbers).all())

    @property
    def is_known(self) -> Array:
        """Mark the rows with a value. One category alone is a flag, whose blanks say no."""
        is_a_flag = len(self.labels.values) == 1 and not self.is_numeric
        return np.asarray((self.labels.codes != MISSING) | ~np.isnan(self.numbers) | is_a_flag)

    def terms(self) -> Iterator[tuple[Any, Array]]:
        """Give any numbers by name, and each indicator by (name, level), with NaN if not known."""
        if self.is_numeric:
            yield self.name, self.numbers
        for code in self.labels.shown_order():
            indicator = np.where(self.is_known, self.labels.codes == code, np.nan)
            yield (self.name, self.labels.values[code]), indicator


def read_columns(table: InputTable | None) -> list[ReadColumn]:
    return [] if table is None else list(map(ReadColumn.of, table.columns, table.names))


def as_categories(column: InputColumn) -> Labels:
    if column.numbers is not None:
        return column.labels()
    return replace(Reading.of(column), kind="categories").read(column)[1]


def _are_measurements(
    counts: dict[Any, int], parse: Callable[[Any], float], is_declared: bool
) -> bool:
    """Tell whether the values that parse make the column, and are more than a few codes."""
    read = {value: number for value in counts if not math.isnan(number := parse(value))}
    n_words = len(counts) - len(read)
    if is_declared:
        return len(read) > max(_MOST_DECLARED_CODES, n_words) and n_words > 0
    are_most = 2 * sum(counts[value] for value in read) > sum(counts.values())
    if len(read) > _MOST_CODES:
        return are_most or len(read) > n_words
    have_fractions = any(number % 1 for number in read.values())
    return are_most and (n_words <= 1 or have_fractions)


def _one_spelling(value: Any) -> str:
    number = as_float(value)
    return in_any_form(value if number is None else number)


def as_labels(column: InputColumn) -> Labels:
    """Code a column's values. Lists and the like are text."""
    try:
        return replace(column.distinct, order=declared_order(column.raw))
    except TypeError:
        return distinct_values(as_texts(column.raw), column.title)


def unrecorded(column: InputColumn) -> Array:
    """Mark the rows that have no value, a code such as 999, or a word such as "unknown"."""
    if column.is_plain:
        return np.zeros(len(column.raw), dtype=bool)
    if column.numbers is not None:
        return np.isnan(column.numbers) | np.isin(column.numbers, column.missing_codes)
    if column.days is not None:
        return unrecorded(InputColumn(column.days))
    labels = as_labels(column)
    are_words = (isinstance(v, str | bytes) and not v[-1:].isdigit() for v in labels.values)
    marks = [
        word and stands_for_missing(v) for word, v in zip(are_words, labels.values, strict=True)
    ]
    return np.array([*marks, True])[labels.codes]


def is_identifier(labels: Labels) -> bool:
    levels = len(labels.values)
    rows = int(np.count_nonzero(labels.codes != MISSING))
    return levels >= _FEWEST_IDENTIFIERS and levels > 0.9 * rows


def _are_serial_numbers(numbers: Array, name: str) -> bool:
    """Tell whether whole numbers count the rows, or all differ in a column named as an ID."""
    if len(numbers) < _FEWEST_IDENTIFIERS or not np.isfinite(numbers[0]):
        return False
    first = float(numbers[0])
    if numbers[1] == first + 1 and (numbers == first + np.arange(len(numbers))).all():
        return True
    if "id" not in words_of(name) or not np.isfinite(numbers).all():
        return False
    return bool((numbers == numbers.round()).all()) and len(np.unique(numbers)) == len(numbers)
