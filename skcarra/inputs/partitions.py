"""A trial in a Dask frame, and the two ways to run a function over its partitions."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from skcarra._notices import gathering
from skcarra._optional import require
from skcarra._parallel import one_blas_thread
from skcarra._typing import Array
from skcarra.exceptions import SkcarraError
from skcarra.inputs.containers import as_table
from skcarra.inputs.trial import ROLES, check_names

T = TypeVar("T")

OUTCOME = "\0y"  # The outcome's column, by a name that no user has.
CHANGED = (
    "The Dask frame gave different rows from one pass to the next. Seed anything random in it, "
    "and keep its files as they are during the fit, or persist it first."
)
_BRANCHES = 8


@dataclass(frozen=True)
class Partitions:
    """X with y as a last column, and the columns that hold the design."""

    frame: Any
    named: dict[str, Any]

    @classmethod
    def of(cls, X: Any, y: Any, design: Sequence[Any], named: Mapping[str, Any]) -> "Partitions":
        """Check all that can be checked without computing."""
        frames = require("dask.dataframe", "dask")
        refuse_design_arguments(design)
        if not isinstance(y, frames.Series):
            raise SkcarraError(
                f"With a Dask frame, y must be a Dask series, such as data['outcome']; got a "
                f"{type(y).__name__}."
            )
        for role, names in named.items():
            if names is not None:
                check_names(as_table(X._meta), role, names, f"{role}_column")
        if X.known_divisions and y.known_divisions and X.divisions != y.divisions:
            y = y.repartition(divisions=X.divisions, force=True)
        if X.npartitions != y.npartitions:
            raise SkcarraError(
                f"X has {X.npartitions:,} partitions and y has {y.npartitions:,}. Take both from "
                "one Dask frame."
            )
        return cls(_map_partitions(_joined, [X, y], _joined(X._meta, y._meta)), dict(named))

    def reduce(self, work: Callable[[Any, int], T], merge: Callable[[list[T]], T]) -> T:
        """Make one pass: work on each partition and its number, and merge in a tree, in order."""
        return reduce_partitions(self.frame, work, merge)


def refuse_design_arguments(design: Sequence[Any]) -> None:
    """Raise if a design that should be in a Dask frame's columns is passed beside it."""
    for role, values in zip(ROLES, design, strict=True):
        if values is not None:
            raise SkcarraError(
                f"With a Dask frame, make {role} a column of X and name it with {role}_column."
            )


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


def by_row(work: Callable[..., Array], frames: Sequence[Any], names: Sequence[str]) -> Any:
    """Make a lazy frame beside some aligned ones, from an array with a row for each name."""
    empty = frames[0]._meta.index.to_frame().iloc[:, :0]
    meta = empty.assign(**dict.fromkeys(names, np.empty(0)))
    return _map_partitions(_Task(_AsFrame(work, names)), frames, meta)


def stacked(frames: Sequence[Any]) -> Any:
    """Concatenate pandas frames, keeping categorical columns whose categories differ."""
    concat = require("dask.dataframe.dispatch", "dask").concat
    return concat([frame.reset_index(drop=True) for frame in frames]).reset_index(drop=True)


@dataclass(frozen=True)
class _Task:
    """A function that runs on one core and in silence, since Dask runs many at once."""

    work: Callable[..., Any]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, *arguments: Any) -> Any:
        with one_blas_thread(), gathering():
            return self.work(*arguments)

    def __dask_tokenize__(self) -> str:
        return self.token


@dataclass(frozen=True)
class _AsFrame:
    work: Callable[..., Array]
    names: Sequence[str]

    def __call__(self, *parts: Any) -> Any:
        values = dict(zip(self.names, self.work(*parts), strict=True))
        return type(parts[0].index.to_frame())(values, index=parts[0].index)


def _call(task: _Task, *arguments: Any) -> Any:
    return task(*arguments)


def _map_partitions(work: Callable[..., Any], frames: Sequence[Any], meta: Any) -> Any:
    options = {"align_dataframes": False, "enforce_metadata": False}
    return require("dask.dataframe", "dask").map_partitions(work, *frames, meta=meta, **options)


def _joined(X: Any, y: Any) -> Any:
    if not X.index.equals(y.index):
        raise SkcarraError(
            "The partitions of X and y have different indexes, so their rows may not be the same "
            "units. Take both from one Dask frame."
        )
    joined = X.copy(deep=False)
    joined[OUTCOME] = y.array
    return joined
