"""Make the rows of Dask collections line up, and gather those that cannot stay where they lie.

Dask's optimiser runs a shared step once for each set of columns that is asked of it. If that
step merges, sorts or shuffles, each run gives the rows in another order, under the same index.
So the step is put behind a function that the optimiser cannot see through, and then runs once.

That can happen within one frame too, as when a column is computed from whole rows.

This reads Dask's expressions by the names of their classes, so a version of Dask that lacks one of
them is refused. A step that is not known here counts as one that reorders rows, and that matches
any two inputs by their index. That can cost time or a refusal, but never a wrong match.
"""

import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from graphlib import TopologicalSorter
from typing import Any

from narwhals.dependencies import is_dask_dataframe

from skcarra._compat import require
from skcarra._messages import listed, warn
from skcarra.exceptions import GatheredWarning, SkcarraError

NAME_Y = (
    "Keep everything in one Dask frame X, and name its columns instead, as in "
    "CARTreatmentEffect(treatment_column='arm').fit(data, 'outcome')."
)
BY_POSITION = (
    "Nothing shows that the inputs' rows are in the same order, and they are not if Dask has "
    f"merged, shuffled or sorted them. {NAME_Y}"
)
JOINED_WITHIN = (
    "The Dask frame takes columns from separate collections, and nothing shows that their rows are "
    "in the same order, since the index may only count the rows. Join them with merge, on a column "
    "that names the units. If you know that they are in one order, persist the frame first."
)
# Not every step within a partition is here: sample and map_partitions may reorder its rows.
_KEEP_ORDER = {
    *("Elemwise", "UFuncElemwise", "Filter", "Query", "DropnaFrame", "DropnaSeries"),
    *("Categorize", "CatBlockwise", "GetDummies", "Repartition", "CumulativeAggregations"),
}
_WITHIN_PARTITIONS = _KEEP_ORDER | {"Blockwise", "Partitions"}
_IN_MEMORY = {"FromPandas", "FromArray"}
_STORED = _IN_MEMORY | {"FromGraph", "ReadParquet"}  # Every reading has the same order.
_BY_KEY = {"Merge", "JoinRecursive", "Concat"}  # Their inputs' rows need not be in one order.
_LOOK_UP = {"Map", "MapAlign", "MapIndexAlign", "Isin"}  # A second input is a table, and no rows.
_ESSENTIAL = _IN_MEMORY | {"Elemwise", "Concat", "FromGraph", "MapPartitions", "Projection"}
IN_MEMORY = (
    "Bring the whole frame, or a sample of it, into memory with one call to compute(), and take "
    "every input from that. Separate calls can give the rows in different orders."
)
NOT_BY_PARTITION = (
    "Only fit, fit_outcomes and predict work on a Dask frame partition by partition, and a search "
    f"with no folds. {IN_MEMORY}"
)
_MARK = "gathered by skcarra"
_FROM_A_FRAME = "values-"  # In the name of the step that makes a Dask array of a frame.
_MOST_NAMES = 20


def lined_up(collections: Sequence[Any]) -> list[Any]:
    """Rewrite Dask frames and series so that each step gives one order to all that use it.

    Raise if their rows may still not correspond.
    """
    if not collections:
        return []
    base: Any = type(collections[0].expr).__mro__[-2]
    _refuse_unknown_version(base)
    expressions = _with_true_partitions([collection.expr for collection in collections])
    if not _are_in_one_order(expressions, _KEEP_ORDER):
        raise SkcarraError(BY_POSITION)
    if any(_is_a_doubtful_join(step) for step in _from_the_top(expressions)):
        raise SkcarraError(JOINED_WITHIN)

    for step in _steps_to_run_once(expressions):
        expressions = _run_once(step, expressions)
    return [type(c)(e) for c, e in zip(collections, expressions, strict=True)]


@cache
def _refuse_unknown_version(base: Any) -> None:
    kinds = [base]  # Of all steps.
    for kind in kinds:
        kinds += kind.__subclasses__()
    if lacking := _ESSENTIAL - {kind.__name__ for kind in kinds}:
        raise SkcarraError(
            f"This version of Dask has no step {listed(sorted(lacking))}, so skcarra cannot tell "
            f"whether rows keep their order. {IN_MEMORY}"
        )


def _is_a(step: Any, names: set[str]) -> bool:
    return any(kind.__name__ in names for kind in type(step).__mro__)


def _has_rows(step: Any) -> bool:
    return bool(getattr(step, "ndim", 0))


def _from_the_top(expressions: Sequence[Any]) -> list[Any]:
    steps = {step._name: step for expression in expressions for step in expression.walk()}
    uses = {name: [used._name for used in step.dependencies()] for name, step in steps.items()}
    return [steps[name] for name in reversed([*TopologicalSorter(uses).static_order()])]


def _with_true_partitions(expressions: list[Any]) -> list[Any]:
    """Mend a frame persisted from Parquet, which can claim partitions that Dask has joined."""
    for step in _from_the_top(expressions):
        if _is_a(step, {"FromGraph"}) and (count := len(step.operand("keys"))) != step.npartitions:
            mended = step.substitute_parameters({"divisions": (None,) * (count + 1)})
            expressions = [expression.substitute(step, mended) for expression in expressions]
    return expressions


def _inputs(step: Any) -> list[Any]:
    """List the steps whose rows a step sets side by side. A summary or a table is none."""
    with_rows = [used for used in step.dependencies() if _has_rows(used)]
    if _is_a(step, _LOOK_UP):
        return with_rows[:1]
    widest = max((used.ndim for used in with_rows), default=0)
    is_arithmetic = _is_a(step, {"Binop", "Fillna"})
    return [
        used
        for used in with_rows
        if not (is_arithmetic and used.npartitions == 1 and used.ndim < widest)
    ]


def _origins(expressions: Sequence[Any], through: set[str]) -> list[Any]:
    """Follow some expressions' rows back through some kinds of step, and list where that ends."""
    origins = {}
    seen = set()
    waiting = list(expressions)
    while waiting:
        step = waiting.pop()
        if step._name in seen:
            continue
        seen.add(step._name)
        if _is_a(step, through) and (inputs := _inputs(step)):
            waiting += inputs
        else:
            origins[step._name] = step
    return list(origins.values())


def _are_in_one_order(expressions: Sequence[Any], through: set[str]) -> bool:
    """Tell whether rows all come from one step, or from memory in the order that they had."""
    if len({frozenset(o._name for o in _origins([e], through)) for e in expressions}) == 1:
        return True
    return _are_as_in_memory(expressions)


def _are_as_in_memory(expressions: Sequence[Any], beside_arrays: bool = False) -> bool:
    sources = _origins(expressions, _KEEP_ORDER | {"Concat"})
    if not all(_is_a(source, _IN_MEMORY) for source in sources):
        return False

    # from_pandas sorts by the index, which does no harm only if all inputs have the same one.
    from_pandas = [source for source in sources if _is_a(source, {"FromPandas"})]
    indexes = [source.operand("frame")._data.index for source in from_pandas]
    sorts = [source.operand("sort") for source in from_pandas]
    if not any(s and not i.is_monotonic_increasing for s, i in zip(sorts, indexes, strict=True)):
        return True
    are_all_sorted = all(sorts) and len(indexes) == len(sources) and not beside_arrays
    return are_all_sorted and all(map(indexes[0].equals, indexes))


def _is_a_doubtful_join(step: Any) -> bool:
    """Tell whether a step matches separate collections' rows by an index that is no sorted key."""
    is_side_by_side = _is_a(step, {"Concat"}) and step.operand("axis") == 1
    if _is_a(step, _BY_KEY) and not is_side_by_side:
        return False
    inputs = _inputs(step)
    if len(inputs) < 2 or _are_in_one_order(inputs, _WITHIN_PARTITIONS):
        return False
    sources = _origins(inputs, _KEEP_ORDER)
    has_its_own_index = all(_is_a(source, {"FromPandas"}) for source in sources)
    return not (has_its_own_index or all(used.known_divisions for used in inputs))


def _steps_to_run_once(expressions: Sequence[Any]) -> list[Any]:
    """List, from the top, the steps that are used twice and whose order is not known to be fixed.

    The last step that several expressions share is one in any case. Dask would otherwise join a
    file's partitions in another way for each.
    """
    steps = _from_the_top(expressions)
    in_all = set.intersection(*({step._name for step in e.walk()} for e in expressions))
    shared = next((s._name for s in steps if s._name in in_all and _has_rows(s)), None)

    found = []
    uses = Counter(expression._name for expression in expressions)
    for step in steps:
        is_needed = not _is_a(step, _KEEP_ORDER | _STORED) or step._name == shared
        runs = uses[step._name] if _has_rows(step) else 1
        if runs > 1 and is_needed:
            found.append(step)
            runs = 1
        for used in step.dependencies():
            uses[used._name] += runs
    return found


def _run_once(step: Any, expressions: Sequence[Any]) -> list[Any]:
    if (columns := _columns_needed(step, expressions)) is not None:
        with suppress(KeyError, ValueError):  # A later step may name a column only to drop it.
            once = _behind_a_function(step, columns, _unchanged)
            narrowed = [expression.substitute(step, once) for expression in expressions]
            if all(a._meta.equals(b._meta) for a, b in zip(narrowed, expressions, strict=True)):
                return narrowed
    once = _behind_a_function(step, None, _unchanged)
    return [expression.substitute(step, once) for expression in expressions]


def _columns_needed(step: Any, expressions: Sequence[Any]) -> list[Any] | None:
    """Ask the optimiser which of a step's columns some expressions use; None if it may be all."""
    if step.ndim == 1:
        return None
    stand_in = _behind_a_function(step, None, _stand_in)
    simplified = [expression.substitute(step, stand_in).simplify() for expression in expressions]

    def is_the_stand_in(other: Any) -> bool:  # Simplifying what is before it changes its name.
        return _is_a(other, {"MapPartitions"}) and other.func is _stand_in

    users = [s for s in _from_the_top(simplified) if any(map(is_the_stand_in, s.dependencies()))]
    if any(map(is_the_stand_in, simplified)) or not all(_is_a(s, {"Projection"}) for s in users):
        return None
    needed = {column for user in users for column in user.columns}
    return [column for column in step.columns if column in needed]


def _behind_a_function(step: Any, columns: list[Any] | None, function: Callable[[Any], Any]) -> Any:
    frames = require("dask.dataframe", "dask")
    collection = frames.Series(step) if step.ndim == 1 else frames.DataFrame(step)
    if columns is not None:
        collection = collection[columns]
    return collection.map_partitions(function, meta=collection._meta, enforce_metadata=False).expr


def _stand_in(partition: Any) -> Any:
    return partition


def _unchanged(partition: Any) -> Any:
    return partition


def is_partitioned(X: Any, named: Mapping[str, Any]) -> bool:
    return any(names is not None for names in named.values()) and is_dask_dataframe(X)


def gathered(inputs: list[Any], named: Mapping[str, Any] | None = None) -> list[Any]:
    """Compute any Dask collections among the inputs, X first, with one warning.

    An input may also be a list of them, as several columns of y or of the strata are.
    """
    dask = sys.modules.get("dask")
    if dask is None:
        return inputs
    is_list = [
        isinstance(value, list | tuple) and bool(value) and dask.is_dask_collection(value[0])
        for value in inputs
    ]
    groups = [list(v) if several else [v] for v, several in zip(inputs, is_list, strict=True)]
    values = [value for group in groups for value in group]
    if not any(map(dask.is_dask_collection, values)):
        return inputs
    if is_partitioned(inputs[0], named or {}):
        raise SkcarraError(NOT_BY_PARTITION)
    computed = iter(_computed(dask, values))
    groups = [[next(computed) for _ in group] for group in groups]
    return [group if several else group[0] for group, several in zip(groups, is_list, strict=True)]


def _computed(dask: Any, values: list[Any]) -> list[Any]:
    lazy = [position for position, value in enumerate(values) if dask.is_dask_collection(value)]
    frames = [position for position in lazy if hasattr(values[position], "divisions")]
    arrays = [position for position in lazy if position not in frames]
    if sum(map(_holds_values, values)) > max(len(frames), 1) and (
        not _are_as_in_memory([values[position].expr for position in frames], beside_arrays=True)
        or any(_FROM_A_FRAME in name for i in arrays for name in values[i].dask.layers)
    ):
        raise SkcarraError(BY_POSITION)
    collections = lined_up([values[position] for position in frames])
    message = (
        "Dask input was gathered into memory. To analyse it partition by partition, keep the "
        "design and the outcome in the Dask frame X, and name their columns with "
        "treatment_column, strata_column and y."
    )
    warn(GatheredWarning(message), stacklevel=6)

    found = list(values)
    for position, frame in zip(frames, dask.compute(*collections), strict=True):
        found[position] = frame.copy(deep=False)
        found[position].attrs = {_MARK: True}
    for position, array in zip(arrays, dask.compute(*(values[i] for i in arrays)), strict=True):
        found[position] = array
    return found


def go_by_position(first: Any, second: Any) -> bool:
    """Tell whether two pandas objects' indexes differ only since Dask numbers rows its own way.

    The same labels in another order are no such case: Dask sorts a frame by its index.
    """
    if _MARK not in first.attrs and _MARK not in second.attrs:
        return False
    return not (first.index.is_unique and first.index.isin(second.index).all())


def _holds_values(value: Any) -> bool:
    """Tell values from None, and from names of columns."""
    if isinstance(value, list | tuple) and len(value) <= _MOST_NAMES:
        return any(map(_holds_values, value))
    return value is not None and not isinstance(value, str | int)
