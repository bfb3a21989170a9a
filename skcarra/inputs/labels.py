"""Columns of labels: arms, strata, clusters and categories."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcarra._typing import Array
from skcarra.core.units import totals_by_code
from skcarra.exceptions import SkcarraError
from skcarra.inputs import notation
from skcarra.inputs.containers import (
    declared_order,
    factorise,
    is_categorical,
    plain_days,
    plain_numbers,
)

MISSING = -1
UNSEEN = -2
BLANK = "(blank)"  # The stratum, or the subgroup, of the rows that have none.


class UnreadableValueError(SkcarraError, TypeError):
    """A value of a type that is neither a number nor a label."""


class Pooled(str):
    """The label of several strata that count as one."""

    members: tuple[Any, ...]

    @classmethod
    def of(cls, labels: Sequence[Any]) -> "Pooled":
        inner = [m for label in labels if isinstance(label, Pooled) for m in label.members]
        members = (*labels, *inner)
        names = [str(member) for member in members if not isinstance(member, Pooled)]
        more = f" and {len(names) - 2:,} more" if len(names) > 2 else ""
        pooled = cls(f"pooled: {', '.join(names[:2])}{more}")
        pooled.members = members
        return pooled


@dataclass(frozen=True)
class Labels:
    """Distinct observed values, and each row's position among them or MISSING."""

    codes: Array
    values: list[Any]
    order: list[Any] | None = None  # The categories, if the column had an ordered type.

    @classmethod
    def single(cls, n_rows: int) -> "Labels":
        return cls(np.zeros(n_rows, dtype=np.intp), [None])

    def take(self, rows: Array) -> "Labels":
        codes = self.codes[rows]
        counts = totals_by_code(codes, None, len(self.values))
        return replace(self, codes=codes).reordered(np.flatnonzero(counts))

    def reordered(self, order: Sequence[int] | Array) -> "Labels":
        """List the values in a new order. Rows with a value left out go missing."""
        recode = np.full(len(self.values) + 1, MISSING)
        recode[np.asarray(order, dtype=np.intp)] = np.arange(len(order))
        return replace(self, codes=recode[self.codes], values=[self.values[i] for i in order])

    def codes_among(self, known: Sequence[Any]) -> Array:
        position = {value: code for code, value in enumerate(known)}
        for pooled in [value for value in position if type(value) is Pooled]:
            position |= dict.fromkeys(pooled.members, position[pooled])
        return np.array([*(position.get(v, UNSEEN) for v in self.values), MISSING])[self.codes]

    def with_blank_as(self, label: str) -> "Labels":
        if not (is_blank := self.codes == MISSING).any():
            return self
        values = list(dict.fromkeys([*self.values, label]))
        return replace(
            self, codes=np.where(is_blank, values.index(label), self.codes), values=values
        )

    def shown_order(self) -> list[int]:
        place = {value: position for position, value in enumerate(self.order or ())}
        return sorted(range(len(self.values)), key=lambda i: place.get(self.values[i], len(place)))

    def counts(self, repeats: Array | None = None) -> dict[Any, int]:
        found = totals_by_code(self.codes, repeats, len(self.values)).astype(int)
        return dict(zip(self.values, found.tolist(), strict=True))


def label_array(values: Sequence[Any]) -> Array:
    """Hold labels in a NumPy array without changing any of them."""
    kinds = set(map(type, values))
    if kinds in ({int}, {bool}, {float}):
        array = np.array(values)
        if kinds != {int} or array.dtype.kind != "f":  # Huge integers would be rounded.
            return array
    return np.fromiter(values, dtype=object, count=len(values))


@dataclass(frozen=True, eq=False)
class InputColumn:
    """One of the user's columns. Coding text is slow, so each form of it is made only once."""

    raw: Any
    title: str = "X"  # What errors call it.

    @cached_property
    def numbers(self) -> Array | None:
        return plain_numbers(self.raw)

    @cached_property
    def is_plain(self) -> bool:
        """Whether it holds finite numbers alone, and no extreme one is a code for missing."""
        if self.numbers is None or not len(self.numbers):
            return False
        ends = [float(self.numbers.min()), float(self.numbers.max())]
        return all(map(math.isfinite, ends)) and notation.MISSING_CODES.isdisjoint(ends)

    @cached_property
    def missing_codes(self) -> list[float]:
        return [] if self.numbers is None or self.is_plain else notation.usual_codes(self.numbers)

    @cached_property
    def days(self) -> Array | None:
        return plain_days(self.raw)

    @cached_property
    def is_categorical(self) -> bool:
        return is_categorical(self.raw)

    @cached_property
    def _narrow(self) -> Labels:
        found = distinct_values(self.raw, self.title)
        return replace(found, codes=found.codes.astype(np.min_scalar_type(-1 - len(found.values))))

    @property
    def distinct(self) -> Labels:
        """Its values, in no special order. Their codes wait in few bits, as columns may be many."""
        return replace(self._narrow, codes=self._narrow.codes.astype(np.intp))

    @property
    def codes(self) -> Array:
        try:
            return self.distinct.codes
        except TypeError:  # Values such as lists are for the user's own transformer to read.
            return np.arange(len(self.raw))

    def labels(self, is_covariate: bool = True) -> Labels:
        """Code it by its sorted values. Look-alikes are refused, unless it is categorical."""
        numbers = self.numbers
        if numbers is not None and numbers.dtype.kind in "biu" and len(numbers):
            return _integer_labels(numbers)
        is_float = str(getattr(self.raw, "dtype", "")) in ("float64", "Float64")
        labels = distinct_values(numbers, self.title) if is_float else self.distinct
        values = labels.values
        if any(isinstance(value, float) and math.isinf(value) for value in values):
            raise SkcarraError(f"{self.title} contains infinity, which is not a label.")
        if is_float and max(map(abs, values), default=0) > 2**53:
            raise SkcarraError(
                f"{self.title} holds floats with too many digits to be exact, so different labels "
                "may have been rounded to one. A blank turns long IDs into floats: read the column "
                "as text."
            )
        if numbers is None and not self.is_categorical:
            _refuse_twins(values, self.title, is_covariate)
        try:
            order = sorted(range(len(values)), key=values.__getitem__)
        except TypeError:
            order = sorted(range(len(values)), key=lambda i: repr(values[i]))
        return replace(labels.reordered(order), order=declared_order(self.raw))


def read_labels(column: Any, name: str) -> Labels:
    """Code a column of the design, or an outcome, in which any look-alikes would matter."""
    return InputColumn(column, name).labels(is_covariate=False)


def _refuse_twins(values: list[Any], name: str, is_covariate: bool) -> None:
    """Raise if two labels look like spellings of one."""
    if is_covariate:
        # Its rarer look-alikes cost only a dummy, so they get a warning instead.
        twins = notation.twins(values, notation.loosely)
    else:
        twins = notation.twins(values, notation.in_any_form) or notation.number_and_its_text(values)
    if twins:
        quote = repr if len(set(map(notation.loosely, twins))) == 1 else ascii
        raise SkcarraError(
            f"{name} has labels that differ only in case, spaces or type: "
            f"{', '.join(map(quote, twins))}. Make them the same or, if they do differ, give "
            "the column a categorical type."
        )


def distinct_values(column: Any, name: str) -> Labels:
    """Code a column, in no special order, with blanks and nulls as MISSING."""
    try:
        codes, values = factorise(column)
    except TypeError as error:
        raise UnreadableValueError(
            f"{name} holds an {error}. Each value of that argument must be a string, a number or "
            "another hashable label."
        ) from error
    present = [i for i, value in enumerate(values) if not _is_missing(value)]
    labels = Labels(codes, values)
    return labels if len(present) == len(values) else labels.reordered(present)


def crossed(factors: Sequence[Labels]) -> Labels:
    if len(factors) == 1:
        return factors[0]
    complete = np.all([factor.codes != MISSING for factor in factors], axis=0)
    joint, first = combinations_of([factor.codes[complete] for factor in factors])
    codes = np.full(len(complete), MISSING)
    codes[complete] = joint
    examples = np.flatnonzero(complete)[first]
    return Labels(codes, [tuple(f.values[f.codes[row]] for f in factors) for row in examples])


def combinations_of(codes: Sequence[Array]) -> tuple[Array, Array]:
    """Code the rows' combinations of some codes in sorted order, and find each one's first row."""
    joint = np.zeros(len(codes[0]), dtype=np.intp)
    for column in codes:
        joint = _integer_labels(joint * (column.max(initial=0) + 2) + column + 1).codes
    first = np.full(joint.max(initial=-1) + 1, len(joint))
    np.minimum.at(first, joint, np.arange(len(joint)))
    return joint, first


def _integer_labels(numbers: Array) -> Labels:
    if not len(numbers) or numbers.min() < 0 or (highest := int(numbers.max())) > 4 * len(numbers):
        values, codes = np.unique(numbers, return_inverse=True)
        return Labels(codes, values.tolist())
    positions = numbers.astype(np.intp, copy=False)  # Counting beats sorting.
    present = totals_by_code(positions, None, highest + 1) > 0
    values = np.flatnonzero(present).astype(numbers.dtype)
    return Labels(
        positions if present.all() else (present.cumsum() - 1)[positions], values.tolist()
    )


def _is_missing(value: Any) -> bool:
    if isinstance(value, str | bytes):
        return not value.strip()
    if isinstance(value, tuple):
        return any(map(_is_missing, value))
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value.
        return True
