"""Recognise Dask input, and gather what cannot be analysed where it lies."""

import sys
from collections.abc import Mapping
from typing import Any

from narwhals.dependencies import is_dask_dataframe

from skcarra._notices import warn
from skcarra.exceptions import GatheredWarning, SkcarraError

IN_MEMORY = (
    "Bring the whole frame, or a sample of it, into memory with one call to compute(), and take "
    "every input from that. Separate calls can give the rows in different orders."
)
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
            f"Only fit and predict work on a Dask frame partition by partition. {IN_MEMORY}"
        )
    lazy = [position for position, value in enumerate(inputs) if dask.is_dask_collection(value)]
    frames = [position for position in lazy if hasattr(inputs[position], "divisions")]
    message = (
        "Dask input was gathered into memory. To analyse it partition by partition, keep the "
        "design in the Dask frame X, name it with treatment_column and strata_column, and pass "
        "y as a Dask series."
    )
    if frames and any(_has_rows(v) for i, v in enumerate(inputs) if i not in frames):
        message += (
            " Its rows were matched with the other inputs' by position, which is wrong if Dask "
            "has merged, shuffled or sorted them. Take every input from the one frame."
        )
    warn(GatheredWarning(message), stacklevel=4)
    found = list(inputs)
    # Together, since a shuffle gives its rows in another order each time it is computed.
    for group in (frames, [position for position in lazy if position not in frames]):
        for position, value in zip(group, dask.compute(*(inputs[i] for i in group)), strict=True):
            if position in frames:
                value = value.copy(deep=False)
                value.attrs = {_MARK: True}
            found[position] = value
    return found


def go_by_position(first: Any, second: Any) -> bool:
    """Tell whether two pandas objects' indexes differ only since Dask numbers rows its own way.

    The same labels in another order are no such case: Dask sorts a frame by its index.
    """
    if _MARK not in first.attrs and _MARK not in second.attrs:
        return False
    return not (first.index.is_unique and first.index.isin(second.index).all())


def _has_rows(value: Any) -> bool:
    return value is not None and not isinstance(value, str | int)
