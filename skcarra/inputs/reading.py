"""Read the arguments of fit, predict and the questions into a trial."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skcarra.exceptions import SkcarraError
from skcarra.inputs import containers
from skcarra.inputs.labels import MISSING, Labels, crossed, read_labels
from skcarra.inputs.lazy import gathered
from skcarra.inputs.trial import ROLES, WEIGHT, Trial
from skcarra.inputs.variables import (
    Outcomes,
    RawColumns,
    Reader,
    named_in,
    read_received,
    read_weights,
    split_off,
)

# The roles that hold numbers. All others hold labels.
_READERS: dict[str, Reader] = {"received": read_received, WEIGHT: read_weights}


def named_columns(owner: Any) -> dict[str, Any]:
    """Collect the ``*_column`` parameters of an estimator or a splitter."""
    return {role: getattr(owner, f"{role}_column", None) for role in (*ROLES, WEIGHT)}


def by_role(treatment: Any, strata: Any, cluster: Any, weight: Any = None) -> dict[str, Any]:
    """Collect the arguments that every way of passing data has after X and y."""
    return {"treatment": treatment, "strata": strata, "cluster": cluster, WEIGHT: weight}


def read_trial(
    X: Any, outcomes: Outcomes | None, given: Mapping[str, Any], named: Mapping[str, Any]
) -> Trial:
    """Read the inputs, with each role either ``given`` or ``named`` as columns of X.

    An outcome, and ``received`` or ``by`` among those given, may itself be the name of a column.
    """
    X, outcomes, given = in_memory(X, outcomes or {}, given, named)
    table = None if X is None else containers.as_table(X)
    n_rows = None if table is None else table.shape[0]
    table, outcomes, _ = split_off(table, outcomes)
    inputs = [] if table is None else [("X", table)]
    of_outcomes = {role: outcome.columns(role, n_rows) for role, outcome in outcomes.items()}
    inputs += _each_column(of_outcomes)
    n_rows = containers.check_aligned(inputs) if inputs else None

    columns, taken = _columns_by_role(table, given, named, n_rows)
    inputs += _each_column(columns)
    n_rows = containers.check_aligned(inputs) if inputs else 0
    if not n_rows:
        raise SkcarraError("The input has no rows.")

    labels = {}
    holed_columns = {}
    for role, found in columns.items():
        if role not in _READERS:
            labels[role], holed_columns[role] = _read_factors(role, found)
    variables = {role: outcomes[role].read(found) for role, found in of_outcomes.items()}
    for role, reader in _READERS.items():
        if role in columns:
            variables[role] = reader(RawColumns(columns[role], argument=role))
    if taken:
        table = containers.drop_columns(table, taken)
    return Trial(
        covariates=table if table is not None and table.shape[1] else None,
        variables=variables,
        labels=labels,
        rows=np.arange(n_rows, dtype=np.int32 if n_rows < 2**31 else np.int64),
        n_input_rows=n_rows,
        holed_columns=holed_columns,
    )


def in_memory(
    X: Any, outcomes: Outcomes, given: Mapping[str, Any], named: Mapping[str, Any]
) -> tuple[Any, Outcomes, Mapping[str, Any]]:
    """Compute any Dask collections among the inputs, all together."""
    X, *found = gathered([X, *(y.given for y in outcomes.values()), *given.values()], named)
    values = iter(found)
    outcomes = {role: replace(y, given=next(values)) for role, y in outcomes.items()}
    return X, outcomes, dict(zip(given, values, strict=True))


def names_for(role: str, names: Any, argument: str) -> list[Any]:
    """List the columns that an argument names. Only the strata may have several."""
    listed = list(names) if np.ndim(names) else [names]
    if not listed or (len(listed) > 1 and role != "strata"):
        raise SkcarraError(f"{argument} must name one column; got {listed!r}.")
    return listed


def _columns_by_role(
    table: Any, given: Mapping[str, Any], named: Mapping[str, Any], n_rows: int | None
) -> tuple[dict[str, list[Any]], list[Any]]:
    """Find each role's columns, and the names of those that are then no covariates."""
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
        elif values is not None and role == "strata":
            columns[role] = containers.as_columns(values, role, n_rows)
        elif values is not None:
            columns[role] = [containers.as_column(values, role)]
    return columns, taken


def _each_column(columns: Mapping[str, Sequence[Any]]) -> list[tuple[str, Any]]:
    return [(role, column) for role, found in columns.items() for column in found]


def _read_factors(role: str, columns: Sequence[Any]) -> tuple[Labels, str]:
    """Label the rows by their combinations of some columns, and name those that have holes."""
    if len(columns) == 1:
        return read_labels(columns[0], role), ""
    factors = []
    holed = []
    for position, column in enumerate(columns):
        title = f"{role} column {getattr(column, 'name', None) or position!r}"
        factors.append(read_labels(column, title))
        if (factors[-1].codes == MISSING).any():
            holed.append(title)
    return crossed(factors), " or ".join(holed)
