"""Choose a frame's columns by name, so that no other column is ever read."""

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from narwhals.dependencies import is_dask_dataframe

from skcarra._messages import listed
from skcarra.exceptions import SkcarraError
from skcarra.inputs import containers

# What readers call a column whose heading is blank, or a number.
_NO_HEADING = re.compile(r"$|Unnamed: |_duplicated_|column_\d|f\d+$|-?[\d.]+(_dup.*)?$")


def as_list(names: Any) -> list[Any]:
    """List the columns that an argument names: none for None, one, or several."""
    if names is None:
        return []
    if isinstance(names, set | frozenset):
        return sorted(names, key=str)
    if isinstance(names, str) or not hasattr(names, "__iter__"):
        return [names]
    return [name.item() if isinstance(name, np.generic) else name for name in names]


def names_in(X: Any) -> list[Any] | None:
    """List the columns of a frame, which may be Dask's. Anything else has no names."""
    if is_dask_dataframe(X):
        return list(X.columns)
    return containers.column_names(X) if containers.is_frame(X) else None


def check_names(available: Sequence[Any], names: Any, argument: str) -> list[Any]:
    """List the columns that an argument names. For one that is absent, offer the nearest names."""
    listing = as_list(names)
    is_values = containers.is_frame(names) or len(listing) > len(available) + 10
    if is_values or not all(isinstance(name, str | int | tuple) for name in listing):
        raise SkcarraError(
            f"{argument} must name columns of the data, and not hold their values; got a "
            f"{type(names).__name__}."
        )
    present = set(available)
    for name in (name for name in listing if name not in present):
        by_spelling = {str(column).casefold(): column for column in available}
        nearest = difflib.get_close_matches(str(name).casefold(), by_spelling)
        help_ = f"Its columns are {listed(available, 12)}."
        headings = list(map(str, available))
        if any(str(name) in re.split(r"\W*[;,|\t]\W*", h.strip('"')) for h in headings):
            help_ += " The file seems to have been read with the wrong separator."
        elif 2 * sum(bool(_NO_HEADING.match(h)) for h in headings[1:]) >= len(headings) - 1:
            help_ += " The file seems to have been read with the wrong header row."
        elif nearest:
            help_ = f"Did you mean {' or '.join(repr(by_spelling[near]) for near in nearest)}?"
        raise SkcarraError(f"{argument} names {name!r}, which is not a column of the data. {help_}")
    return listing


def refuse_other_roles(
    covariates: Sequence[Any], by_role: Mapping[str, Sequence[Any]], argument: str
) -> None:
    for role, names in by_role.items():
        if both := [name for name in names if name in covariates]:
            raise SkcarraError(
                f"{argument} lists {listed(both)}, which is also the {role}. Take it out of "
                f"{argument}: the analysis uses it already, and covariates must be other columns "
                "that were known before assignment."
            )


def narrowed(
    X: Any, covariates: Any, by_role: Mapping[str, Sequence[Any]], also: Sequence[Any]
) -> Any:
    """Keep the ``covariates``, the columns with another role, and some that are ``also`` needed.

    The result is None if no column is left.
    """
    if (available := names_in(X)) is None:
        if not as_list(covariates):
            return None
        raise SkcarraError(
            "covariate_columns needs X to be a data frame, to name its columns. With an array, "
            "pass only the columns to use. In a pipeline, make earlier steps return frames with "
            'set_output(transform="pandas").'
        )
    covariates = check_names(available, covariates, "covariate_columns")
    refuse_other_roles(covariates, by_role, "covariate_columns")
    others = [
        name for role, names in by_role.items() for name in check_names(available, names, role)
    ]
    kept = list(dict.fromkeys([*covariates, *others, *check_names(available, also, "by")]))
    if not kept:
        return None
    return X[kept] if is_dask_dataframe(X) else containers.select_columns(X, kept)


def with_stand_ins(X: Any, named: Mapping[str, Any], fitted: list[Any]) -> tuple[Any, set[str]]:
    """Give new rows a constant for each ``named`` column that they lack, and list those roles."""
    present = None if is_dask_dataframe(X) else names_in(X)
    lacking = {n: r for r, ns in named.items() for n in as_list(ns) if present and n not in present}
    if not lacking:
        return X, set()
    frame = nw.from_native(X).with_columns(nw.lit(1).alias(name) for name in lacking)
    order = sorted(frame.columns, key=lambda name: fitted.index(name) if name in fitted else -1)
    return frame.select(order).to_native(), set(lacking.values())


def positions_among(names: Sequence[Any], keys: Any, argument: str, what: str) -> tuple[int, ...]:
    """Find some things, each of which is given by its name or else by its position."""
    positions: set[int] = set()
    for key in keys:
        is_integer = isinstance(key, int | np.integer) and not isinstance(key, bool)
        if (is_integer or isinstance(key, str)) and key in names:
            positions.update(at for at, name in enumerate(names) if name == key)
        elif is_integer and -len(names) <= key < len(names):
            positions.add(int(key) % len(names))
        else:
            raise SkcarraError(
                f"{argument} lists {key!r}, which is neither a name nor a position among the "
                f"{what}: {listed(names, 12) or 'none'}."
            )
    return tuple(sorted(positions))
