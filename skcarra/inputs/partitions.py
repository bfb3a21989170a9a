"""A trial in a Dask frame, and the two ways to run a function over its partitions."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sklearn import config_context, get_config

from skcarra._compat import require
from skcarra._messages import gathering
from skcarra._parallel import ONE_BLAS_THREAD
from skcarra._typing import Array
from skcarra.exceptions import SkcarraError
from skcarra.inputs.alignment import IN_MEMORY, NAME_Y, lined_up
from skcarra.inputs.containers import as_table
from skcarra.inputs.trial import WEIGHT, Header, names_for
from skcarra.inputs.variables import Outcomes, named_in, split_off

T = TypeVar("T")

CHANGED = (
    "The Dask frame gave different rows from one pass to the next. Seed anything random in it, "
    "and keep its files as they are during the fit, or persist it first."
)
_BRANCHES = 8


@dataclass(frozen=True)
class Partitions:
    """One Dask frame with the covariates, the design and the outcomes."""

    frame: Any
    named: dict[str, Any]
    outcomes: Outcomes  # Each is given as a list of the frame's columns.
    header: Header
    title: str = ""  # What to call y where it has missing values.

    @classmethod
    def of(
        cls, X: Any, outcomes: Outcomes, given: Mapping[str, Any], named: Mapping[str, Any]
    ) -> "Partitions":
        """Check all that can be checked without computing, and put the outcomes beside X."""
        for role, values in given.items():
            if values is not None and role == WEIGHT:
                raise SkcarraError(f"Sampling weights cannot go with a Dask frame. {IN_MEMORY}")
            if values is not None:
                raise SkcarraError(
                    f"With a Dask frame, make {role} a column of X and name it with {role}_column."
                )
        table = as_table(X._meta)
        for role, names in named.items():
            if names is not None:
                named_in(table, names_for(role, names, f"{role}_column"), f"{role}_column")
        by_name = {}
        beside: dict[str, Any] = {}
        covariates, _, of_y = split_off(table, outcomes)
        for role, outcome in outcomes.items():
            if names := outcome.names_in(table):
                keys = names
            else:
                series = _as_series(outcome.given)
                names = [f"\0{role} {position}" for position in range(len(series))]  # No user's.
                beside |= zip(names, series, strict=True)
                keys = [y.name or position for position, y in enumerate(series)]
            by_name[role] = replace(outcome, given=names, keys=keys)
        X, *series = lined_up([X, *beside.values()])
        if beside:
            X = _joined(X, dict(zip(beside, series, strict=True)))
        return cls(
            X, dict(named), by_name, Header(covariates, of_y, named["treatment"] is not None)
        )

    def only(self, roles: Mapping[str, str]) -> "Partitions":
        """Keep some of the outcomes, each under a new role. The others leave the frame."""
        outcomes = {new: self.outcomes[old] for old, new in roles.items()}
        others = {name for y in self.outcomes.values() for name in y.given}
        others -= {name for y in outcomes.values() for name in y.given}
        kept = [column for column in self.frame.columns if column not in others]
        return replace(self, frame=self.frame[kept] if others else self.frame, outcomes=outcomes)

    def reduce(self, work: Callable[[Any, int], T], merge: Callable[[list[T]], T]) -> T:
        """Make one pass: work on each partition and its number, and merge in a tree, in order."""
        return reduce_partitions(self.frame, work, merge)


def reduce_partitions(frame: Any, work: Callable[[Any, int], T], merge: Callable[..., T]) -> T:
    """Run a pass on the active scheduler. Only the last merge's result reaches the caller."""
    delayed = require("dask", "dask").delayed
    shared = delayed(_Task(work), traverse=False)  # Sent to each worker once.
    parts = [delayed(_call)(shared, part, i) for i, part in enumerate(frame.to_delayed())]
    while len(parts) > 1:
        groups = (parts[first : first + _BRANCHES] for first in range(0, len(parts), _BRANCHES))
        parts = [delayed(_call)(_Task(merge), group) for group in groups]
    found: T = parts[0].compute()
    return found


def by_row(work: Callable[[Any], Array], frame: Any, names: Sequence[str]) -> Any:
    meta = frame._meta.index.to_frame().iloc[:, :0].assign(**dict.fromkeys(names, np.empty(0)))
    return _map_partitions(_Task(partial(_as_frame, work, names)), [frame], meta)


def _as_frame(work: Callable[[Any], Array], names: Sequence[str], part: Any) -> Any:
    values = work(part) if len(part) else np.empty((len(names), 0))
    return type(part)(dict(zip(names, np.atleast_2d(values), strict=True)), index=part.index)


def reduce_columns(
    columns: Sequence[Any], work: Callable[[Array], T], merge: Callable[..., T]
) -> T:
    """Work on some arrays or some aligned Dask series, as (columns, rows), a piece at a time."""
    if isinstance(columns[0], np.ndarray):
        return work(np.array(columns))
    named = {str(position): column for position, column in enumerate(columns)}
    frame = _joined(columns[0].to_frame("first"), named)
    return reduce_partitions(frame, lambda part, _: work(part[list(named)].to_numpy().T), merge)


def stacked(frames: Sequence[Any]) -> Any:
    """Concatenate pandas frames, keeping categorical columns whose categories differ."""
    concat = require("dask.dataframe.dispatch", "dask").concat
    return concat([frame.reset_index(drop=True) for frame in frames]).reset_index(drop=True)


@dataclass(frozen=True)
class _Task:
    """A function that runs on one core and in silence, since Dask runs many at once."""

    work: Callable[..., Any]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    config: dict[str, Any] = field(default_factory=get_config)  # scikit-learn's is per thread.

    def __call__(self, *arguments: Any) -> Any:
        with ONE_BLAS_THREAD, gathering(), config_context(**self.config):
            return self.work(*arguments)

    def __dask_tokenize__(self) -> str:
        return self.token


def _call(task: _Task, *arguments: Any) -> Any:
    return task(*arguments)


def _map_partitions(work: Callable[..., Any], frames: Sequence[Any], meta: Any) -> Any:
    options = {"align_dataframes": False, "enforce_metadata": False}
    return require("dask.dataframe", "dask").map_partitions(work, *frames, meta=meta, **options)


def _as_series(y: Any) -> list[Any]:
    """Split an outcome that comes beside a Dask frame into its Dask series."""
    frames = require("dask.dataframe", "dask")
    if isinstance(y, frames.DataFrame):
        return [y[column] for column in y.columns]
    several = list(y) if isinstance(y, list | tuple) and y else [y]
    if not all(isinstance(series, frames.Series) for series in several):
        raise SkcarraError(
            "With a Dask frame, y must be the name of one of its columns, or a Dask series; got a "
            f"{type(y).__name__}."
        )
    return several


def _joined(X: Any, beside: Mapping[str, Any]) -> Any:
    inputs = [X, *(_partitioned_as(X, y) for y in beside.values())]
    join = partial(_join_partition, list(beside))
    return _map_partitions(join, inputs, join(*(frame._meta for frame in inputs)))


def _partitioned_as(X: Any, y: Any) -> Any:
    if X.known_divisions and y.known_divisions and X.divisions != y.divisions:
        if y.divisions[0] < X.divisions[0] or y.divisions[-1] > X.divisions[-1]:
            raise SkcarraError(
                f"The index of X runs from {X.divisions[0]} to {X.divisions[-1]}, and that of y "
                f"from {y.divisions[0]} to {y.divisions[-1]}, so their rows differ. {NAME_Y}"
            )
        y = y.repartition(divisions=X.divisions, force=True)
    if X.npartitions != y.npartitions:
        raise SkcarraError(
            f"X has {X.npartitions:,} partitions and y has {y.npartitions:,}. {NAME_Y}"
        )
    return y


def _join_partition(names: Sequence[str], X: Any, *series: Any) -> Any:
    joined = X.copy(deep=False)
    for name, y in zip(names, series, strict=True):
        if not X.index.equals(y.index):
            raise SkcarraError(
                "The partitions of X and y have different indexes, so their rows may not be the "
                f"same units. {NAME_Y}"
            )
        joined[name] = y.array
    return joined
