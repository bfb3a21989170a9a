"""The trial: what the user gave, read into aligned rows of codes and numbers, and checked."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from narwhals.dependencies import is_dask_dataframe

from skcarra._messages import counted, listed
from skcarra._typing import Array
from skcarra.exceptions import SkcarraError
from skcarra.inputs import containers
from skcarra.inputs.alignment import gathered
from skcarra.inputs.columns import InputTable
from skcarra.inputs.labels import BLANK, MISSING, InputColumn, Labels, crossed, read_labels
from skcarra.inputs.selection import as_list, narrowed
from skcarra.inputs.untidy import as_categories
from skcarra.inputs.variables import (
    Outcomes,
    RawColumns,
    Reader,
    Variable,
    named_in,
    read_received,
    read_weights,
    split_off,
)

ROLES = ("treatment", "strata", "cluster")
WEIGHT = "sampling_weight"
SAMPLED = "sampled cluster"  # The role of ``cluster`` where rows were assigned one by one.
_CROSSED = "treatment", "strata"
_MOST_COLUMNS_NAMED = 30
_IN_WORDS = {
    "y": "outcome",
    "treatment": "arm",
    "strata": "stratum",
    "cluster": "cluster",
    WEIGHT: "weight",
}
# The roles that hold numbers. All others hold labels.
_READERS: dict[str, Reader] = {"received": read_received, WEIGHT: read_weights}


class NothingLeftError(SkcarraError):
    """The policies drop every row, which is no fault in one partition of many."""


class IncompleteRowsError(SkcarraError):
    """Rows have missing values, and the policy is to refuse them."""


@dataclass(frozen=True)
class Loss:
    """The rows that were dropped for one reason."""

    reason: str  # It follows the word "rows".
    count: int
    by_arm: dict[Any, int]  # By label. A row with no arm is only in the count.
    missing: frozenset[str] = frozenset()  # What they lack, if that is the reason.

    @property
    def lacks_only_y(self) -> bool:
        """Whether these rows went only for want of an outcome."""
        return self.missing == {"y"}

    def __str__(self) -> str:
        if self.lacks_only_y:
            has, was = ("has", "was") if self.count == 1 else ("have", "were")
            return f"{counted(self.count, 'row')} {has} no outcome, and {was} left out."
        return f"Dropped {counted(self.count, 'row')} {self.reason}."


class Header(NamedTuple):
    """What was read, which a fitted model compares with what it saw."""

    table: Any = None  # X without its outcomes, and with no rows.
    outcome_columns: Sequence[Any] = ()
    has_treatment: bool = False

    def without(self, names: Sequence[Any]) -> "Header":
        return self._replace(table=containers.without_any_of(self.table, names))


@dataclass(frozen=True)
class Trial:
    """Rows of a trial, with their labels and their variables by role."""

    covariates: Any  # A frame, a matrix or None.
    variables: dict[str, Variable]  # Such as "y" and "received".
    labels: dict[str, Labels]  # Those of the ROLES that were given, and any "by".
    rows: Array  # Positions in the input.
    n_input_rows: int
    header: Header
    losses: tuple[Loss, ...] = ()
    missing_titles: dict[str, str] = field(default_factory=dict)  # To name, by role.
    repeats: Array | None = None  # Where each row stands for several that are alike.
    like_y: frozenset[str] = frozenset()  # Further outcomes, which are missing just where y is.
    # Where two arms are fitted alone, the other arms' rows, which count in the strata's shares.
    other_arms: "Trial | None" = None
    given_strata: Labels | None = None  # Where some have been pooled.

    @cached_property
    def table(self) -> InputTable | None:
        return None if self.covariates is None else InputTable(self.covariates)

    @property
    def weights(self) -> Array | None:
        return self.variables[WEIGHT].values if WEIGHT in self.variables else None

    def count(self, marked: Array | None = None) -> int:
        """Count the rows of the data, or those that a mask marks. Counts by row are added."""
        if marked is None:
            return len(self.rows) if self.repeats is None else int(self.repeats.sum())
        if self.repeats is None and marked.dtype == bool:
            return int(np.count_nonzero(marked))
        return int(self._counts(marked).sum())

    def _counts(self, marked: Array) -> Array:
        if self.repeats is None or marked.dtype != bool:
            return marked
        return np.where(marked, self.repeats, 0)

    def group(self, role: str) -> Labels:
        """Give the labels of a role, or one group if it was not given."""
        return self.labels.get(role) or self._one_group

    @cached_property
    def _one_group(self) -> Labels:
        return Labels.single(len(self.rows))

    def positions(self, input_rows: Array) -> Array:
        """Find those of some input rows that this trial has. Its own must be in order."""
        return np.searchsorted(self.rows, input_rows[np.isin(input_rows, self.rows)])

    def with_variable(self, role: str, variable: Variable) -> "Trial":
        """Add a variable, or replace one."""
        return replace(self, variables=self.variables | {role: variable})

    def as_randomized(self, randomized: str) -> "Trial":
        """Give the clusters their role. If "rows" were randomized, they were only sampled."""
        if randomized != "rows" or "cluster" not in self.labels:
            return self
        labels = {SAMPLED if role == "cluster" else role: own for role, own in self.labels.items()}
        titles = self.missing_titles | {SAMPLED: "cluster"}
        return replace(self, labels=labels, missing_titles=titles)

    def take(self, positions: Array) -> "Trial":
        return replace(
            self,
            covariates=containers.take_rows(self.covariates, positions),
            variables={role: found.take(positions) for role, found in self.variables.items()},
            labels={role: labels.take(positions) for role, labels in self.labels.items()},
            rows=self.rows[positions],
            repeats=None if self.repeats is None else self.repeats[positions],
            given_strata=self.given_strata and self.given_strata.take(positions),
        )

    def without(self, unwanted: Array, reason: str, missing: Iterable[str] = ()) -> "Trial":
        """Drop the marked rows, and record why."""
        if unwanted.all():
            raise NothingLeftError(f"No rows remain after dropping those {reason}.")
        by_arm = self.group("treatment").counts(self._counts(unwanted))
        loss = Loss(reason, self.count(unwanted), by_arm, frozenset(missing))
        return replace(self.take(np.flatnonzero(~unwanted)), losses=(*self.losses, loss))

    def without_missing(
        self, missing: Mapping[str, Array], policy: str, advice: str = ""
    ) -> "Trial":
        """Refuse, or drop, the rows that any of the named masks marks."""
        if not (missing := {name: rows for name, rows in missing.items() if rows.any()}):
            return self
        found = [f"{name} ({self.count(rows):,})" for name, rows in missing.items()]
        unwanted = np.any(list(missing.values()), axis=0)
        if policy != "raise":
            words = [f"no {_IN_WORDS.get(name, f'value of {name}')}" for name in missing]
            if len(words) > 1:
                words = [
                    f"{w} ({self.count(r):,})" for w, r in zip(words, missing.values(), strict=True)
                ]
            return self.without(
                unwanted, f"with {listed(words, _MOST_COLUMNS_NAMED, str)}", missing
            )
        where = listed(found, _MOST_COLUMNS_NAMED, str)
        raise IncompleteRowsError(
            f"Missing values (NaN, null or blank) in {counted(self.count(unwanted), 'row')} of "
            f'{self.count():,}: {where}. {advice}Pass missing="drop" to leave those rows out.'
        )

    def with_weight(self) -> "Trial":
        if self.weights is None or self.weights.all():
            return self
        return self.without(self.weights == 0, "with a sampling weight of zero")

    def complete(self, policy: str) -> "Trial":
        """Drop the rows of no weight. Refuse, or drop, those that lack a variable or a label."""
        trial = self.with_weight()
        return trial.without_missing(trial.missing(), policy)

    def missing(self) -> dict[str, Array]:
        missing = {
            self.missing_titles.get(role) or role: variable.missing
            for role, variable in self.variables.items()
            if role not in self.like_y
        }
        for role, labels in self.labels.items():
            missing[self.missing_titles.get(role) or role] = labels.codes == MISSING
        return missing


def at_input_rows(values: Array, rows: Array, n_input_rows: int) -> Array:
    if len(rows) == n_input_rows:
        return values
    placed = np.full(n_input_rows, np.nan)
    placed[rows] = values
    return placed


def named_columns(owner: Any) -> dict[str, Any]:
    """Collect the ``*_column`` parameters of an estimator or a splitter."""
    return {role: getattr(owner, f"{role}_column", None) for role in (*ROLES, WEIGHT)}


def by_role(treatment: Any, strata: Any, cluster: Any, weight: Any = None) -> dict[str, Any]:
    """Collect the arguments that every way of passing data has after X and y."""
    return {"treatment": treatment, "strata": strata, "cluster": cluster, WEIGHT: weight}


def read_trial(
    X: Any,
    outcomes: Outcomes | None,
    given: Mapping[str, Any],
    named: Mapping[str, Any],
    covariates: Any = None,
    blank_strata: bool = False,
) -> Trial:
    """Read the inputs, with each role either ``given`` or ``named`` as columns of X.

    An outcome, and ``received`` or ``by`` among those given, may itself be the name of a column.
    ``covariates`` names the only other columns to read, or is None for all of them. With
    ``blank_strata``, a blank stratum is a stratum.
    """
    outcomes = outcomes or {}
    X = used_columns(X, outcomes, given, named, covariates)
    X, *computed = gathered([X, *(y.given for y in outcomes.values()), *given.values()], named)
    outcomes = {role: replace(y, given=computed.pop(0)) for role, y in outcomes.items()}
    given = dict(zip(given, computed, strict=True))
    table = None if X is None else containers.as_table(X)
    if table is not None and given.get("treatment") is None:  # One leaves a question to ask.
        containers.refuse_no_columns(table)
    n_rows = None if table is None else table.shape[0]
    table, outcomes, of_y = split_off(table, outcomes)
    if isinstance(by := given.get("by"), str) and by in of_y:
        raise SkcarraError(f"by names the outcome, {by!r}. Subgroups must come before assignment.")
    inputs = [] if table is None else [("X", table)]
    of_outcomes = {role: outcome.columns(role, n_rows) for role, outcome in outcomes.items()}
    inputs += [(role, column) for role, found in of_outcomes.items() for column in found]
    n_rows = containers.check_aligned(inputs) if inputs else None

    columns, taken = _columns_by_role(table, given, named, n_rows)
    inputs += [(role, column) for role, found in columns.items() for column in found]
    n_rows = containers.check_aligned(inputs) if inputs else 0
    if not n_rows:
        raise SkcarraError("The input has no rows.")

    labels = {}
    missing_titles = {}
    for role, found in columns.items():
        if role == "by":
            labels[role] = as_categories(InputColumn(found[0], role)).with_blank_as(BLANK)
        elif role not in _READERS:
            keeps_blanks = blank_strata and role == "strata"
            labels[role], missing_titles[role] = _read_factors(role, found, keeps_blanks)
    variables = {role: outcomes[role].read(found) for role, found in of_outcomes.items()}
    for role, reader in _READERS.items():
        if role in columns:
            variables[role] = reader(RawColumns(columns[role], argument=role))
    header = Header(None if table is None else table[:0], of_y, "treatment" in labels)
    if covariates is not None and table is not None:
        taken = list(set(containers.column_names(table)).difference(as_list(covariates)))
    if taken:
        table = containers.drop_columns(table, taken)
    return Trial(
        covariates=table if table is not None and table.shape[1] else None,
        variables=variables,
        labels=labels,
        rows=np.arange(n_rows, dtype=np.int32 if n_rows < 2**31 else np.int64),
        n_input_rows=n_rows,
        header=header,
        missing_titles=missing_titles,
    )


def used_columns(
    X: Any, outcomes: Outcomes, given: Mapping[str, Any], named: Mapping[str, Any], covariates: Any
) -> Any:
    """Cut X down to the ``covariates``, if they are listed, and the columns with another role."""
    if covariates is None:
        return X
    X = containers.as_frame_if_columnar(X)
    table = X._meta if is_dask_dataframe(X) else X
    by_role = {role: as_list(names) for role, names in named.items()}
    by_role["outcome"] = [name for y in outcomes.values() for name in y.names_in(table)]
    by_name = {role: name for role, name in given.items() if isinstance(name, str | int)}
    by_role["treatment received"] = as_list(by_name.get("received"))
    return narrowed(X, covariates, by_role, as_list(by_name.get("by")))


def names_for(role: str, names: Any, argument: str) -> list[Any]:
    """List the columns that an argument names. Only arms and strata may have several."""
    listed = list(names) if np.ndim(names) else [names]
    if not listed or (len(listed) > 1 and role not in _CROSSED):
        raise SkcarraError(f"{argument} must name one column; got {listed!r}.")
    return listed


def _columns_by_role(
    table: Any, given: Mapping[str, Any], named: Mapping[str, Any], n_rows: int | None
) -> tuple[dict[str, list[Any]], list[Any]]:
    columns = {}
    taken = []
    for role in dict.fromkeys([*ROLES, *named, *given]):
        values = given.get(role)
        names = named.get(role)
        if names is not None and values is not None:
            raise SkcarraError(
                f"{role} is given both as an argument and as {role}_column={names!r}. Use one."
            )
        if names is not None:
            argument = f"{role}_column"
            names = names_for(role, names, argument)
            columns[role] = named_in(table, names, argument)
            taken += names
        elif role in ("received", "by") and isinstance(values, str | int):
            columns[role] = named_in(table, [values], role)
            if role == "received":  # It came after assignment.
                taken.append(values)
        elif values is not None and (
            role == "strata" or (role in _CROSSED and containers.is_frame(values))
        ):
            columns[role] = containers.as_columns(values, role, n_rows)
        elif values is not None:
            columns[role] = [containers.as_column(values, role)]
    return columns, taken


def _read_factors(role: str, columns: Sequence[Any], keeps_blanks: bool) -> tuple[Labels, str]:
    """Label the rows by their combinations of some columns, and name the incomplete ones."""
    factors = []
    incomplete = []
    for position, column in enumerate(columns):
        title = f"{role} column {getattr(column, 'name', None) or position!r}"
        factor = read_labels(column, title if len(columns) > 1 else role)
        factors.append(factor.with_blank_as(BLANK) if keeps_blanks else factor)
        if len(columns) > 1 and (factors[-1].codes == MISSING).any():
            incomplete.append(title)
    return crossed(factors), " or ".join(incomplete)
