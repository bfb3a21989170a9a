"""The arguments of fit and predict, as aligned rows of codes and numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skcarra._typing import Array
from skcarra.exceptions import SkcarraError
from skcarra.inputs import containers
from skcarra.inputs.columns import read_outcome
from skcarra.inputs.labels import MISSING, Labels, crossed, read_labels
from skcarra.inputs.lazy import gathered
from skcarra.inputs.options import counted, listed

ROLES = ("treatment", "strata", "cluster")


class NothingLeftError(SkcarraError):
    """The policies drop every row, which is no fault in one partition of many."""


@dataclass(frozen=True)
class Trial:
    """Rows of a trial. ``labels`` has an entry for each of the ROLES that was given."""

    covariates: Any  # A frame, a matrix or None.
    outcome: Array | None
    labels: dict[str, Labels]
    rows: Array  # Positions in the input.
    n_input_rows: int
    dropped: tuple[str, ...] = ()  # A sentence for each reason that rows are gone.
    received: Array | None = None  # The treatment taken, for the effect among compliers.
    holed_columns: dict[str, str] = field(default_factory=dict)  # Of a role that has several.
    repeats: Array | None = None  # Where each row stands for several that are alike.

    def count(self, marked: Array | None = None) -> int:
        """Count the rows of the data, or those that a mask marks. Counts by row are added."""
        if marked is None:
            return len(self.rows) if self.repeats is None else int(self.repeats.sum())
        weighted = self.repeats is not None and marked.dtype == bool
        return int((self.repeats * marked if weighted else marked).sum())

    def group(self, role: str) -> Labels:
        """Give the labels of a role, or one group if it was not given."""
        return self.labels.get(role) or Labels.single(len(self.rows))

    def positions(self, input_rows: Array) -> Array:
        """Find those of some input rows that this trial has. Its own must be in order."""
        return np.searchsorted(self.rows, input_rows[np.isin(input_rows, self.rows)])

    def take(self, positions: Array) -> "Trial":
        """Keep the rows at some positions."""
        return replace(
            self,
            covariates=containers.take_rows(self.covariates, positions),
            outcome=None if self.outcome is None else self.outcome[positions],
            labels={role: labels.take(positions) for role, labels in self.labels.items()},
            rows=self.rows[positions],
            received=None if self.received is None else self.received[positions],
            repeats=None if self.repeats is None else self.repeats[positions],
        )

    def without(self, unwanted: Array, reason: str) -> "Trial":
        """Drop the marked rows, and record why."""
        if unwanted.all():
            raise NothingLeftError(f"No rows remain after dropping those {reason}.")
        note = f"Dropped {counted(self.count(unwanted), 'row')} {reason}."
        return replace(self.take(np.flatnonzero(~unwanted)), dropped=(*self.dropped, note))

    def without_missing(
        self, missing: Mapping[str, Array], policy: str, advice: str = ""
    ) -> "Trial":
        """Refuse, or drop, the rows that any of the named masks marks."""
        found = [f"{name} ({self.count(rows):,})" for name, rows in missing.items() if rows.any()]
        if not found:
            return self
        unwanted = np.any(list(missing.values()), axis=0)
        where = ", ".join(found[:30]) + f" and {len(found) - 30} more" * (len(found) > 30)
        if policy == "drop":
            return self.without(unwanted, f"with missing values in {where}")
        raise SkcarraError(
            f"Missing values (NaN, null or blank) in {counted(self.count(unwanted), 'row')} of "
            f'{self.count():,}: {where}. {advice}Pass missing="drop" to leave those rows out.'
        )

    def complete(self, policy: str) -> "Trial":
        """Refuse, or drop, the rows whose outcome or labels are missing."""
        return self.without_missing(self.missing(), policy)

    def missing(self) -> dict[str, Array]:
        """Mark the rows that lack the outcome, and those that lack each label."""
        missing = {
            self.holed_columns.get(role) or role: labels.codes == MISSING
            for role, labels in self.labels.items()
        }
        if self.outcome is not None:
            missing = {"y": np.isnan(self.outcome), **missing}
        if self.received is not None:
            missing["received"] = np.isnan(self.received)
        return missing


def at_input_rows(values: Array, rows: Array, n_input_rows: int) -> Array:
    """Place values at their rows' input positions, with NaN for rows that were dropped."""
    if len(rows) == n_input_rows:
        return values
    placed = np.full(n_input_rows, np.nan)
    placed[rows] = values
    return placed


def named_columns(owner: Any) -> dict[str, Any]:
    """Collect the ``*_column`` parameters of an estimator or a splitter."""
    return {role: getattr(owner, f"{role}_column") for role in ROLES}


def read_trial(
    X: Any,
    y: Any,
    given: Mapping[str, Any],
    named: Mapping[str, Any],
    extra: Mapping[str, Any] | None = None,
) -> Trial:
    """Read the inputs, with each role either ``given`` or ``named`` as columns of X.

    ``extra`` may hold ``received`` or ``by``, each as values or as the name of a column.
    """
    given = {**given, **(extra or {})}
    X, y, *in_memory = gathered([X, y, *given.values()], named)
    given = dict(zip(given, in_memory, strict=True))
    table = None if X is None else containers.as_table(X)
    inputs = [] if table is None else [("X", table)]
    if y is not None:
        y = containers.as_column(y, "y")
        inputs.append(("y", y))
    n_rows = containers.check_aligned(inputs) if inputs else None

    columns, design_names = {}, []
    for role in ROLES:
        values, names = given.get(role), named.get(role)
        if names is not None:
            if values is not None:
                raise SkcarraError(
                    f"{role} is given both as an argument and as {role}_column={names!r}. Use one."
                )
            names = check_names(table, role, names, f"{role}_column")
            columns[role] = [containers.get_column(table, name) for name in names]
            design_names += names
        elif values is not None and role == "strata":
            columns[role] = containers.as_columns(values, role, n_rows)
        elif values is not None:
            columns[role] = [containers.as_column(values, role)]
    for name in extra or {}:
        if (values := given[name]) is None:
            raise SkcarraError(f"{name} is missing: give one value per row, or name a column of X.")
        if isinstance(values, str | int):
            design_names += [values] * (name == "received")  # It came after assignment.
            values = containers.get_column(table, *check_names(table, name, values, name))
        columns[name] = [containers.as_column(values, name)]
    inputs += [(role, column) for role, found in columns.items() for column in found]
    n_rows = containers.check_aligned(inputs) if inputs else 0
    if not n_rows:
        raise SkcarraError("The input has no rows.")

    if design_names:
        table = containers.drop_columns(table, design_names)
    received, labels, sources = columns.pop("received", None), {}, {}
    for role, found in columns.items():
        titles = [role]
        if len(found) > 1:
            names = (getattr(c, "name", None) or position for position, c in enumerate(found))
            titles = [f"{role} column {name!r}" for name in names]
        factors = [read_labels(*pair) for pair in zip(found, titles, strict=True)]
        labels[role] = crossed(factors)
        if len(found) > 1:
            holed = (t for t, f in zip(titles, factors, strict=True) if (f.codes == MISSING).any())
            sources[role] = " or ".join(holed)
    return Trial(
        covariates=table if table is not None and table.shape[1] else None,
        outcome=None if y is None else read_outcome(y),
        labels=labels,
        rows=np.arange(n_rows, dtype=np.int32 if n_rows < 2**31 else np.int64),
        n_input_rows=n_rows,
        received=None if received is None else read_outcome(received[0], "received"),
        holed_columns=sources,
    )


def check_names(table: Any, role: str, names: Any, argument: str) -> list[Any]:
    """List the columns that an argument names, if the table has them."""
    names = list(names) if np.ndim(names) else [names]
    if not names or (len(names) > 1 and role != "strata"):
        raise SkcarraError(f"{argument} must name one column; got {names!r}.")
    if table is None or not containers.is_frame(table):
        raise SkcarraError(
            f"{argument} needs X to be a data frame. In a pipeline, make earlier steps "
            'return frames with set_output(transform="pandas") or "polars", or move them '
            "into the adjustment."
        )
    available = containers.column_names(table)
    if absent := [name for name in names if name not in available]:
        raise SkcarraError(
            f"{argument} names {listed(absent)}, but X has the columns "
            f"{listed(available, 12)}. A ColumnTransformer keeps a column and its name with "
            'remainder="passthrough" and verbose_feature_names_out=False.'
        )
    return names
