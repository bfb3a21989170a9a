"""Arrow's and polars's ways of storing a column, reduced to those that every step can read."""

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_pandas_dataframe, is_polars_series

from skcarra._typing import Array


def is_arrow(value: Any, *kinds: str) -> bool:
    """Tell whether a value is of one of pyarrow's classes, without importing it."""
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(value, tuple(getattr(arrow, kind) for kind in kinds))


def arrow_behind(column: Any) -> Any:
    """Give the chunked array of a pandas column with an Arrow type; any other column as it is."""
    if hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        return getattr(column, "array", column).__arrow_array__()
    return column


def decoded_frame(frame: Any) -> Any:
    """Decode each column of a frame. The user's frame is left as it is."""
    if is_arrow(frame, "Table"):
        for position, field in enumerate(frame.schema):
            if _is_encoded(field.type):
                frame = frame.set_column(position, field.name, _decoded(frame.column(position)))
    elif is_pandas_dataframe(frame):
        for position, dtype in enumerate(frame.dtypes):
            if hasattr(dtype, "pyarrow_dtype") and _is_encoded(dtype.pyarrow_dtype):
                frame = frame.copy(deep=False)
                frame.isetitem(position, decoded_column(frame.iloc[:, position]).array)
    return frame


def decoded_column(series: Any) -> Any:
    """Decode views, runs and byte-sized booleans, from which Arrow cannot take rows or numbers."""
    chunked = arrow_behind(series)
    if not (is_arrow(chunked, "ChunkedArray") and _is_encoded(chunked.type)):
        return series
    if chunked is series:
        return _decoded(chunked)
    values = type(series.array)(_decoded(chunked))
    return type(series)(values, index=series.index, name=series.name)


def _is_encoded(kind: Any) -> bool:
    types = sys.modules["pyarrow"].types
    if types.is_dictionary(kind):
        return _is_encoded(kind.value_type)
    is_view = types.is_string_view(kind) or types.is_binary_view(kind)
    return bool(is_view or types.is_run_end_encoded(kind) or _is_bool8(kind))


def _is_bool8(kind: Any) -> bool:
    return getattr(kind, "extension_name", None) == "arrow.bool8"


def _decoded(chunked: Any) -> Any:
    arrow = sys.modules["pyarrow"]
    chunks = chunked.chunks or [arrow.nulls(0, chunked.type)]
    return arrow.chunked_array([_decoded_chunk(chunk) for chunk in chunks])


def _decoded_chunk(chunk: Any) -> Any:
    arrow = sys.modules["pyarrow"]
    kind = chunk.type
    if not _is_encoded(kind):
        return chunk
    if arrow.types.is_dictionary(kind):
        levels = _decoded_chunk(chunk.dictionary)
        return arrow.DictionaryArray.from_arrays(chunk.indices, levels, ordered=kind.ordered)
    if arrow.types.is_run_end_encoded(kind):
        rows = chunk.offset + np.arange(len(chunk))
        runs = np.searchsorted(chunk.run_ends.to_numpy(), rows, side="right")
        return _decoded_chunk(chunk.values).take(runs)
    if _is_bool8(kind):
        return chunk.storage.cast(arrow.bool_())
    plain = arrow.large_string() if arrow.types.is_string_view(kind) else arrow.large_binary()
    try:
        return chunk.cast(plain)
    except NotImplementedError:  # Older versions of Arrow cannot cast views.
        return arrow.array(chunk.to_pylist(), plain)


def counts_nanoseconds(series: Any) -> bool:
    """Tell whether an Arrow or polars column holds times that are finer than Python's."""
    if is_polars_series(series):
        is_time_of_day = series.dtype == sys.modules["polars"].Time
        return is_time_of_day or getattr(series.dtype, "time_unit", None) == "ns"
    return is_arrow(series, "ChunkedArray") and getattr(series.type, "unit", None) == "ns"


def factorise_nanoseconds(column: Any) -> tuple[Array, list[Any]]:
    """Give codes, -1 for a null, and the distinct times.

    A time is Python's where that holds it exactly, and NumPy's otherwise.
    """
    series = nw.from_native(column, series_only=True)
    present = np.flatnonzero(~series.is_null().to_numpy())
    series = series[present]
    ticks, first, inverse = np.unique(
        series.cast(nw.Int64).to_numpy(), return_index=True, return_inverse=True
    )
    values = list(ticks.astype("M8[ns]" if series.dtype == nw.Datetime else "m8[ns]"))
    whole = np.flatnonzero(ticks % 1000 == 0)
    for position, value in zip(whole, series[first[whole]].to_list(), strict=True):
        values[position] = value
    codes = np.full(len(column), -1)
    codes[present] = inverse
    return codes, values
