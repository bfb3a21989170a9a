"""Make the rows of several Dask collections line up, or tell that nothing can.

Dask's optimiser runs a shared step once for each set of columns that is asked of it. If that
step merges, sorts or shuffles, each run gives the rows in another order, under the same index.
So the step is put behind a function that the optimiser cannot see through, and then runs once.

This reads Dask's expressions by the names of their classes. A class that is not known here
counts as one that reorders rows, which can cost a warning but never a wrong match.
"""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any

from skcarra._optional import require

NAME_Y = (
    "Keep everything in one Dask frame X, and name its columns instead, as in "
    "CARTreatmentEffect(treatment_column='arm').fit(data, 'outcome')."
)
BY_POSITION = (
    "Nothing shows that the inputs' rows are in the same order, so they were matched by position. "
    f"That is wrong if Dask has merged, shuffled or sorted them. {NAME_Y}"
)
_HAVE_ONE_SOURCE = {"Blockwise", "Repartition", "CumulativeAggregations", "Partitions"}
# Not every step within a partition is here: sample and map_partitions may reorder its rows.
_KEEP_ORDER = {
    *("Elemwise", "UFuncElemwise", "Filter", "Query", "DropnaFrame", "DropnaSeries"),
    *("Categorize", "CatBlockwise", "GetDummies", "Repartition", "CumulativeAggregations"),
}
_IN_THE_USERS_ORDER = {"FromPandas", "FromArray"}


def lined_up(collections: Sequence[Any]) -> tuple[list[Any], bool]:
    """Rewrite Dask frames and series to share their rows, and tell whether they surely do."""
    if len(collections) < 2:
        return list(collections), True
    expressions = [collection.expr for collection in collections]
    lineages = [_lineage(expression) for expression in expressions]
    common = set.intersection(*(set(lineage) for lineage in lineages))
    shared = next((step for name, step in lineages[0].items() if name in common), None)
    if shared is None:
        return list(collections), all(map(_has_a_fixed_order, expressions))
    once = _run_once(shared, _columns_needed(shared, expressions))
    are_in_order = all(_keeps_order(lineage, shared) for lineage in lineages)
    return [type(c)(c.expr.substitute(shared, once)) for c in collections], are_in_order


def _is_a(expression: Any, names: set[str]) -> bool:
    return any(kind.__name__ in names for kind in type(expression).__mro__)


def _lineage(expression: Any) -> dict[str, Any]:
    """List, by name, an expression and the steps before it from which it has its rows."""
    lineage = {expression._name: expression}
    while _is_a(expression, _HAVE_ONE_SOURCE):
        with_rows = [step for step in expression.dependencies() if step.ndim]
        if not with_rows:
            break
        expression = max(with_rows, key=lambda step: step.npartitions)  # Not a broadcast one.
        lineage[expression._name] = expression
    return lineage


def _keeps_order(lineage: dict[str, Any], since: Any) -> bool:
    """Tell whether no step of a lineage can have reordered the rows, since one of them."""
    later = takewhile(lambda step: step._name != since._name, lineage.values())
    return all(_is_a(step, _KEEP_ORDER) for step in later)


def _has_a_fixed_order(expression: Any) -> bool:
    """Tell whether the rows come from memory, in the order and with the index that they had."""
    lineage = _lineage(expression)
    *_, source = lineage.values()
    if not _keeps_order(lineage, source):
        return False
    if _is_a(source, {"Concat"}):
        return all(map(_has_a_fixed_order, source.dependencies()))
    return _is_a(source, _IN_THE_USERS_ORDER)


def _columns_needed(shared: Any, expressions: Sequence[Any]) -> list[Any] | None:
    """List the columns that some expressions take from a step; None if they may take any."""
    if shared.ndim == 1 or any(expression._name == shared._name for expression in expressions):
        return None
    needed = set()
    for expression in expressions:
        for step in expression.walk():
            if any(earlier._name == shared._name for earlier in step.dependencies()):
                if not _is_a(step, {"Projection"}):
                    return None
                needed.update(step.columns)
    return [column for column in shared.columns if column in needed]


def _run_once(step: Any, columns: list[Any] | None) -> Any:
    frames = require("dask.dataframe", "dask")
    collection = frames.Series(step) if step.ndim == 1 else frames.DataFrame(step)
    if columns is not None:
        collection = collection[columns]
    opaque = collection.map_partitions(_unchanged, meta=collection._meta, enforce_metadata=False)
    return opaque.expr


def _unchanged(partition: Any) -> Any:
    return partition
