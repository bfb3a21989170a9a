"""Recognise Dask input, and gather what cannot be analysed where it lies."""

import sys
from collections.abc import Mapping
from typing import Any

from narwhals.dependencies import is_dask_dataframe

from skcarra._notices import warn
from skcarra.exceptions import GatheredWarning, SkcarraError

_MARK = "gathered by skcarra"


def is_partitioned(X: Any, named: Mapping[str, Any]) -> bool:
    """Tell whether X is a Dask frame that holds its own design."""
    return any(names is not None for names in named.values()) and is_dask_dataframe(X)


def gathered(inputs: list[Any], named: Mapping[str, Any] | None = None) -> list[Any]:
    """Compute any Dask collections among the inputs, X first, with one warning."""
    dask = sys.modules.get("dask")
    if dask is None or not any(map(dask.is_dask_collection, inputs)):
        return inputs
    if is_partitioned(inputs[0], named or {}):
        raise SkcarraError(
            "Only fit and predict work on a Dask frame partition by partition. For anything "
            "else, pass X.compute() and y.compute(), or a sample of their rows."
        )
    message = (
        "Dask input was gathered into memory. To analyse it partition by partition, keep the "
        "design in the Dask frame X, name it with treatment_column and strata_column, and pass "
        "y as a Dask series."
    )
    warn(GatheredWarning(message), stacklevel=4)
    found = [value.compute() if dask.is_dask_collection(value) else value for value in inputs]
    for position, value in enumerate(found):
        if value is not inputs[position] and hasattr(value, "attrs"):
            found[position] = value.copy(deep=False)
            found[position].attrs = {_MARK: True}
    return found


def go_by_position(first: Any, second: Any) -> bool:
    """Tell whether two pandas objects' indexes differ only since Dask numbers rows its own way.

    The same labels in another order are no such case: Dask sorts a frame by its index.
    """
    if _MARK not in first.attrs and _MARK not in second.attrs:
        return False
    return not (first.index.is_unique and first.index.isin(second.index).all())
