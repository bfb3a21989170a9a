"""The numbers that a trial carries beside its labels: outcomes, weights, treatment received."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Literal

import numpy as np
from narwhals.dependencies import is_pandas_index

from skcarra._messages import listed
from skcarra._typing import Array
from skcarra.exceptions import SkcarraError
from skcarra.inputs import containers
from skcarra.inputs.columns import read_covariate, read_outcome, refuse_infinity, refuse_rows
from skcarra.inputs.labels import InputColumn, Labels


@dataclass(frozen=True)
class Variable:
    """One or more columns of float64, with NaN where a value is missing."""

    columns: tuple[Array, ...]
    names: tuple[str, ...]  # What messages call each column.
    keys: tuple[Any, ...] = ()  # What the user calls them: their names, or else their positions.
    needs: Literal["all", "any", "none"] = "all"  # The columns that a row must have to be used.
    levels: tuple[Any, ...] = ()  # The categories, where the column had a categorical type.

    @property
    def values(self) -> Array:
        (values,) = self.columns
        return values

    @property
    def titles(self) -> list[str]:
        """What a report calls each column: its name, or else its place in y."""
        if list(self.keys) != list(range(len(self.keys))):
            return [repr(key) for key in self.keys]
        return ["y"] if len(self.keys) == 1 else [f"column {key} of y" for key in self.keys]

    @cached_property
    def _bounds(self) -> Array:
        """Each column's least and greatest value, or NaN if any is missing: (columns, 2)."""
        return np.array([(c.min(initial=np.inf), c.max(initial=-np.inf)) for c in self.columns])

    @cached_property
    def extremes(self) -> list[tuple[float, float]]:
        """The same, among the values that are not missing."""
        return [
            (float(np.fmin.reduce(c)), float(np.fmax.reduce(c))) if math.isnan(low) else (low, high)
            for c, (low, high) in zip(self.columns, self._bounds.tolist(), strict=True)
        ]

    @cached_property
    def missing(self) -> Array:
        if self.needs == "none" or not np.isnan(self._bounds).any():
            return np.zeros(len(self.columns[0]), dtype=bool)
        join = np.logical_or if self.needs == "all" else np.logical_and
        return np.asarray(reduce(join, map(np.isnan, self.columns)))

    @property
    def missing_key(self) -> bytes:
        """A digest that two variables share if they are missing in the same rows."""
        has_any = np.isnan(self._bounds).any() and self.missing.any()
        marks = np.packbits(self.missing).tobytes() if has_any else b""
        return hashlib.blake2b(marks, digest_size=16).digest()

    def take(self, positions: Array) -> "Variable":
        return replace(self, columns=tuple(column[positions] for column in self.columns))

    def with_values(self, values: Array) -> "Variable":
        return replace(self, columns=(values,))


@dataclass(frozen=True)
class RawColumns:
    """A variable's columns as the user's own types."""

    columns: Sequence[Any]
    keys: Sequence[Any] = ()  # Their names, or else their positions.
    argument: str = "y"
    are_fields: bool = False  # Of a structured array.

    @property
    def names(self) -> tuple[str, ...]:
        if len(self.columns) == 1:
            return (self.argument,)
        return tuple(f"{self.argument} column {key!r}" for key in self.keys)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns[0]), len(self.columns)


Reader = Callable[[RawColumns], Variable]


def read_numbers(raw: RawColumns, count: int | None = None, what: str = "") -> Variable:
    """Read columns of numbers. If there must be some ``count``, ``what`` says so."""
    if count not in (None, len(raw.columns)):
        raise SkcarraError(f"{what} The shape of y is {raw.shape}.")
    columns = tuple(map(read_outcome, raw.columns, raw.names))
    y = Variable(columns, raw.names, tuple(raw.keys))
    for column, name, extremes in zip(columns, y.names, y.extremes, strict=True):
        if np.isinf(extremes).any():
            refuse_infinity(column, name)
    return y


def read_one_outcome(raw: RawColumns) -> Variable:
    what = (
        "y must be one column. For times and events, set estimand=HazardRatio() or "
        "RestrictedMean(horizon), and for a numerator and a denominator RatioOfMeans(), from "
        "skcarra.estimands. For several outcomes, give fit_outcomes a column for each."
    )
    return read_numbers(raw, 1, what)


def read_weights(raw: RawColumns) -> Variable:
    """Read sampling weights, which may be zero or missing but not negative."""
    weights = read_covariate(InputColumn(raw.columns[0], raw.argument))
    if isinstance(weights, Labels):
        raise SkcarraError(
            f"{raw.argument} holds the categories {listed(weights.values, 3)}. Pass numbers: "
            "how many of the population each row stands for."
        )
    weights = np.asarray(weights, dtype=np.float64)
    refuse_infinity(weights, raw.argument)
    remedy = "Give each row a positive weight, or 0 to leave it out."
    refuse_rows(weights < 0, weights, f"{raw.argument} is negative", remedy)
    return Variable((weights,), raw.names)


def read_received(raw: RawColumns) -> Variable:
    received = read_numbers(raw)
    if not containers.is_categorical(raw.columns[0]):
        return received
    return replace(received, levels=tuple(np.unique(received.values[~received.missing]).tolist()))


@dataclass(frozen=True)
class OutcomeArgument:
    """An outcome as the user passed it, which may be names of columns of X, and its reader."""

    given: Any
    reader: Reader = read_one_outcome
    keys: Sequence[Any] = ()  # The user's names for its columns, where they have been given others.
    is_a_mean: bool = False

    def names_in(self, table: Any) -> list[Any]:
        """List the columns of X that hold the outcome, which are none if it came by itself."""
        given = self.given
        if isinstance(given, str):
            return [given]
        if table is None or not containers.is_frame(table):
            return []
        if isinstance(given, int) and given in containers.column_names(table):
            return [given]
        given = as_names(given)
        if not (isinstance(given, list | tuple) and given and isinstance(given[0], str | int)):
            return []
        is_a_name = given[0] in containers.column_names(table)
        if isinstance(given[0], int) and (len(given) == table.shape[0] or not is_a_name):
            return []
        if len(given) == table.shape[0] and not is_a_name:
            return []  # A word for each row.
        return list(given)

    def columns(self, role: str, n_rows: int | None) -> list[Any]:
        """Split the outcome into its columns, still as the user's types."""
        given = self.given
        if fields := getattr(getattr(given, "dtype", None), "names", None):
            return [containers.as_column(given[field], role) for field in fields]
        if isinstance(given, list) and given and isinstance(given[0], tuple):
            given = np.array(given, dtype=object)  # Rows, as zip makes them.
        columns = containers.as_columns(given, role, n_rows)
        if not columns:
            raise SkcarraError(f"{role} has no columns.")
        return columns

    def read(self, columns: Sequence[Any]) -> Variable:
        """Read the ``columns``, each under the name that the user knows it by."""
        fields = getattr(getattr(self.given, "dtype", None), "names", None)
        if self.keys:
            keys = list(self.keys)
        elif fields:
            keys = list(fields)
        elif containers.is_frame(self.given):
            keys = containers.column_names(self.given)
        else:
            keys = [getattr(column, "name", None) or at for at, column in enumerate(columns)]
        return self.reader(RawColumns(columns, keys, are_fields=bool(fields)))


def as_names(given: Any) -> Any:
    """Make a list of an index or an array of text, such as a slice of a frame's columns."""
    is_flat = is_pandas_index(given) or (isinstance(given, np.ndarray) and given.ndim == 1)
    return given.tolist() if is_flat and len(given) and isinstance(given[0], str) else given


Outcomes = Mapping[str, OutcomeArgument]  # By role. A single outcome has the role "y".


def split_off(table: Any, outcomes: Outcomes) -> tuple[Any, Outcomes, list[Any]]:
    found = dict(outcomes)
    taken = []
    for role, outcome in outcomes.items():
        if names := outcome.names_in(table):
            containers.check_has_columns(table, names, role)
            if len(set(names)) < len(names):
                raise SkcarraError(f"{role} names a column twice: {names!r}.")
            found[role] = replace(outcome, given=containers.select_columns(table, names))
            taken += names
    return containers.drop_columns(table, taken) if taken else table, found, taken


def named_in(table: Any, names: Sequence[Any], argument: str) -> list[Any]:
    containers.check_has_columns(table, names, argument)
    return [table[name] for name in names]


def with_equal_keys(keys: Mapping[str, Any]) -> list[list[str]]:
    groups: dict[Any, list[str]] = {}
    for role, key in keys.items():
        groups.setdefault(key, []).append(role)
    return list(groups.values())
