"""The one place that tells arrays, lists, sparse matrices, frames and their encodings apart."""

import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import count, pairwise
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import (
    is_into_dataframe,
    is_into_series,
    is_pandas_dataframe,
    is_pandas_index,
    is_pandas_series,
    is_polars_series,
)
from scipy import sparse
from sklearn.utils.validation import check_array, validate_data

from skcarra._memory import require_memory
from skcarra._messages import listed
from skcarra._typing import Array
from skcarra.exceptions import SkcarraError
from skcarra.inputs.alignment import gathered, go_by_position

# How pandas, Stata's and R's readers, masked arrays and Arrow name their missing values.
_MISSING_TYPES = re.compile(r"MissingValue$|^NA([A-Z]\w+)?Type$|^MaskedConstant$|^NullScalar$")
_SAS_ZERO = 16.0**-65  # What pandas makes of a zero in a transport file.
_ROWS_TO_SCREEN = 10_000


def is_frame(X: Any) -> bool:
    return not isinstance(X, np.ndarray) and is_into_dataframe(X)


def as_table(X: Any) -> Any:
    """Return a frame as a frame, and anything else as a 2D array or CSR matrix."""
    if type(X) is not np.ndarray:
        X = as_frame_if_columnar(gathered([X])[0])
    if is_frame(X):
        names = column_names(X)
        if len(set(names)) < len(names):
            repeated = dict.fromkeys(name for name in names if names.count(name) > 1)
            raise SkcarraError(f"X has several columns named {listed(repeated)}. Rename them.")
        if len({isinstance(name, str) for name in names}) > 1:
            odd = (name for name in names if not isinstance(name, str))
            raise SkcarraError(
                f"X mixes text column names with others, such as {listed(odd, 3)}. Make them all "
                "text, with X.rename(columns=str)."
            )
        return decoded_frame(X)
    X = _unmasked(X)
    if type(X) in (np.ndarray, np.memmap) and X.ndim == 2 and len(X) and X.dtype.kind in "biuf":
        return X
    if type(X) is dict or hasattr(X, "collect"):
        remedy = "pandas.DataFrame(X)" if type(X) is dict else "X.collect()"
        raise SkcarraError(
            f"X must be an array or an eager data frame; got a {type(X).__name__}. Pass {remedy}."
        )
    try:
        if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
            X = np.array(X, dtype=object)  # NumPy would turn the numbers into text.
        return check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False)
    except ValueError as error:
        raise SkcarraError(f"X must be a table of rows and columns. {error}") from error


def as_frame_if_columnar(X: Any) -> Any:
    X = nw.to_native(X, pass_through=True)
    if is_pandas_series(X):
        return X.to_frame()
    if is_into_series(X):
        series = nw.from_native(X, series_only=True)
        return series.alias(series.name or "x0").to_frame().to_native()
    if is_arrow(X, "RecordBatch", "RecordBatchReader"):
        return sys.modules["pyarrow"].table(X)
    return X


def dense(matrix: Any) -> Array:
    """Make an array of features that may be sparse, or in columns."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix)
    n, k = matrix.shape
    remedy = "Use fewer features, or a learner that takes sparse input."
    require_memory(n * k, f"A dense matrix of {n:,} rows by {k:,} features", remedy)
    return np.asarray(matrix.toarray())


def column_of(features: Any, position: int) -> Array:
    return dense(features[:, [position]])[:, 0]


def refuse_no_columns(table: Any) -> None:
    """Raise for an array without columns, in the words that scikit-learn expects."""
    if not table.shape[1]:
        raise SkcarraError(
            f"X has 0 feature(s) (shape={table.shape}) while a minimum of 1 is required."
        )


def match_columns(estimator: Any, table: Any, reset: bool) -> None:
    """Record a table's width and names on an estimator, or check them against it."""
    is_bare = isinstance(table, np.ndarray) and not hasattr(estimator, "feature_names_in_")
    if is_bare and (reset or table.shape[1] == estimator.n_features_in_):
        estimator.n_features_in_ = table.shape[1]  # Asking for names is slow.
    else:
        validate_data(estimator, table, reset=reset, skip_check_array=True)


def column_names(frame: Any) -> list[Any]:
    return list(frame.column_names if is_arrow(frame, "Table") else frame.columns)


def columns_of(table: Any) -> list[Any]:
    if is_pandas_dataframe(table := nw.to_native(table, pass_through=True)):
        return [column for _, column in table.items()]
    if is_frame(table):
        return table.columns if is_arrow(table, "Table") else [table[n] for n in table.columns]
    return list(dense(table).T)


def check_has_columns(table: Any, names: Sequence[Any], argument: str) -> None:
    if table is None or not is_frame(table):
        raise SkcarraError(
            f"{argument} needs X to be a data frame, to name a column. In a pipeline, make "
            'earlier steps return frames with set_output(transform="pandas") or "polars", or '
            "move them into the adjustment."
        )
    available = column_names(table)
    if absent := [name for name in names if name not in available]:
        raise SkcarraError(
            f"{argument} names {listed(absent)}, but X has the columns "
            f"{listed(available, 12)}. A ColumnTransformer keeps a column and its name with "
            'remainder="passthrough" and verbose_feature_names_out=False.'
        )


def select_columns(frame: Any, names: Sequence[Any]) -> Any:
    if is_pandas_dataframe(frame):
        if len(frame) > _ROWS_TO_SCREEN and frame.columns.is_unique and len(names):
            return type(frame)({name: frame[name] for name in names}, copy=False)
        return frame[list(names)]
    wanted = {name: position for position, name in enumerate(names)}
    positions = sorted((wanted[n], at) for at, n in enumerate(column_names(frame)) if n in wanted)
    by_position = [at for _, at in positions]  # polars takes some names for patterns.
    return frame.select(by_position) if is_arrow(frame, "Table") else frame[:, by_position]


def without_any_of(table: Any, names: Sequence[Any]) -> Any:
    """Leave out those of some columns that a table has; None if none remain."""
    has_any = names and is_frame(table) and not set(names).isdisjoint(column_names(table))
    return drop_columns(table, names) if has_any else table


def drop_columns(frame: Any, names: Sequence[Any]) -> Any:
    """Leave columns out of a frame; None if none remain."""
    unwanted = set(names)
    kept = [name for name in column_names(frame) if name not in unwanted]
    return select_columns(frame, kept) if kept else None


def take_rows(table: Any, rows: Array) -> Any:
    """Take rows, by position, of a frame, a series, a matrix or None."""
    is_pandas = is_pandas_series(table) or is_pandas_dataframe(table)
    if is_pandas or is_arrow(table, "Table", "ChunkedArray"):
        return table.take(rows)
    return None if table is None else table[rows]


def with_cells_from(table: Any, rows: Array, sources: Mapping[int, Array]) -> Any:
    """Take some rows, but for the columns at some positions take other rows' values."""
    if is_frame(table):
        frame = nw.from_native(table)
        taken = nw.maybe_reset_index(frame[rows])
        others = (nw.maybe_reset_index(frame[:, c][at]) for c, at in sources.items())
        return taken.with_columns(*others).to_native()
    if not sparse.issparse(table):
        taken = table[rows]
        for column, at in sources.items():
            taken[:, column] = table[at, column]
        return taken
    by_column = table.tocsc()
    kept = np.setdiff1d(np.arange(table.shape[1]), list(sources))
    parts = [table[rows][:, kept], *(by_column[:, [c]].tocsr()[at] for c, at in sources.items())]
    return sparse.hstack(parts, "csr")[:, np.append(kept, list(sources)).argsort()]


def as_column(values: Any, name: str) -> Any:
    if type(values) is np.ndarray and values.ndim == 1:
        return values
    if is_arrow(values, "Array"):
        values = sys.modules["pyarrow"].chunked_array([values])
    if _is_bare_categorical(values):
        return getattr(values, "array", values)
    if is_arrow(values, "RecordBatch"):
        values = as_frame_if_columnar(values)
    if is_frame(values) or sparse.issparse(values):
        if values.shape[1:] != (1,):
            raise SkcarraError(f"{name} must be one column; got shape {values.shape}.")
        return decoded_column(columns_of(values)[0])
    if not isinstance(values, np.ndarray) and is_into_series(values):
        return decoded_column(values)
    if arrow_behind(values) is not values:  # A pandas index or array.
        return decoded_column(arrow_behind(values))
    if isinstance(values, list | tuple | range):
        if values and isinstance(values[0], list | np.ndarray):
            values = np.array(values, dtype=object)
        else:  # As objects, 1 stays a number beside "a", and tuples stay whole.
            values = np.fromiter(values, dtype=object, count=len(values))
    elif is_pandas_index(values) or hasattr(values, "factorize"):
        values = np.asarray(values, dtype=object)
    array = np.asarray(_unmasked(values))
    if array.ndim == 0:
        message = f"{name} must hold one value per row; got {values!r:.60}."
        if isinstance(values, str):
            message += f" To name a column of X, set the estimator's {name}_column."
        raise SkcarraError(message)
    if array.shape[1:] not in ((), (1,)):
        raise SkcarraError(f"{name} must be one column; got shape {array.shape}.")
    return array.reshape(-1)


def as_columns(values: Any, name: str, n_rows: int | None = None) -> list[Any]:
    """Read one column, or several: a frame, a matrix, or a list of columns or rows."""
    if isinstance(values, list | tuple) and values and np.ndim(values[0]) == 1:
        if _is_by_column(values, name, n_rows):
            return [as_column(column, name) for column in values]
        if not isinstance(values[0], tuple):
            values = np.array(values, dtype=object)
    if is_arrow(values, "RecordBatch"):
        values = as_frame_if_columnar(values)
    if is_frame(values) or getattr(values, "ndim", 1) == 2:
        return [as_column(column, name) for column in columns_of(values)]
    return [as_column(values, name)]


def _is_by_column(values: Sequence[Any], name: str, n_rows: int | None) -> bool:
    first = values[0]
    if is_into_series(first):
        return True
    if n_rows is not None:
        return len(first) == n_rows != len(values)
    looks_like_rows = isinstance(first, list | tuple)
    if not isinstance(first, tuple) and looks_like_rows == (len(first) > len(values)):
        raise SkcarraError(
            f"{name} could be {len(values):,} rows or {len(values):,} columns. Pass a data frame, "
            "or a 2D array with one row per unit."
        )
    return not looks_like_rows


def check_aligned(inputs: Sequence[tuple[str, Any]]) -> int:
    lengths = [(name, v.shape[0] if hasattr(v, "shape") else len(v)) for name, v in inputs]
    if len({length for _, length in lengths}) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in dict.fromkeys(lengths))
        raise SkcarraError(f"The inputs have inconsistent numbers of rows: {found}.")
    labelled = [(n, v) for n, v in inputs if not isinstance(v, np.ndarray)]
    indexed = [(n, v) for n, v in labelled if is_pandas_series(v) or is_pandas_dataframe(v)]
    for name, other in indexed[1:]:
        if not (other.index.equals(indexed[0][1].index) or go_by_position(indexed[0][1], other)):
            raise SkcarraError(
                f"The pandas indexes of {indexed[0][0]} and {name} differ, so their rows may "
                "not correspond. Align them, or use .to_numpy() to match by position."
            )
    return int(lengths[0][1])


def plain_numbers(column: Any) -> Array | None:
    """Return a column of a numeric or boolean type, NaN where missing; else None."""
    if isinstance(column, np.ndarray):
        return column if column.dtype.kind in "biuf" else None
    if _is_bare_categorical(column):
        return None
    if is_pandas_series(column):
        if isinstance(column.dtype, np.dtype):
            values = column.to_numpy()
            if column.dtype == float and (values[:_ROWS_TO_SCREEN] == _SAS_ZERO).any():
                return np.where(values == _SAS_ZERO, 0, values)
            return plain_numbers(values)
        if column.dtype.kind in "biuf":
            return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))
        return None
    series = nw.from_native(column, series_only=True)
    if not ((dtype := series.dtype).is_numeric() or dtype == nw.Boolean):
        return None
    if not series.null_count() and not isinstance(dtype, nw.Decimal | nw.Int128 | nw.UInt128):
        return np.asarray(series.to_numpy())
    if is_arrow(column, "ChunkedArray"):  # Its safe cast refuses integers past 2⁵³.
        return np.asarray(column.cast("float64", safe=False).to_numpy())
    return np.asarray(series.cast(nw.Float64).to_numpy())


def plain_days(column: Any) -> Array | None:
    """Return a column of a type of dates or durations as days, NaN where missing; else None."""
    if isinstance(getattr(column, "dtype", None), np.dtype):
        column = np.asarray(column)
    elif not _is_bare_categorical(column):
        series = nw.from_native(column, series_only=True)
        if series.dtype not in (nw.Date, nw.Datetime, nw.Duration):
            return None
        is_pandas_time = is_pandas_series(column) and column.dtype.kind == "M"
        column = column.to_numpy("M8[us]") if is_pandas_time else series.to_numpy()
    if column.dtype.kind not in "Mm":
        return None
    durations = column - np.datetime64(0, "D") if column.dtype.kind == "M" else column
    return np.asarray(durations / np.timedelta64(1, "D"))


def is_categorical(column: Any) -> bool:
    if isinstance(column, np.ndarray):
        return False
    if is_pandas_series(column) or _is_bare_categorical(column):
        return bool(column.dtype.name.startswith(("category", "dictionary")))
    return nw.from_native(column, series_only=True).dtype in (nw.Categorical, nw.Enum)


def is_boolean(column: Any) -> bool:
    """Tell whether a column holds True and False, with or without missing values."""
    if isinstance(column, np.ndarray) or is_pandas_series(column):
        if column.dtype.kind == "O":  # pandas reads booleans with missing values this way.
            return any(isinstance(value, bool) for value in factorise(column)[1])
        return bool(column.dtype.kind == "b")
    return bool(nw.from_native(column, series_only=True).dtype == nw.Boolean)


def declared_order(column: Any) -> list[Any] | None:
    if not is_categorical(column):
        return None
    column = arrow_behind(column)
    if hasattr(getattr(column, "dtype", None), "ordered"):
        return list(column.dtype.categories) if column.dtype.ordered else None
    if is_arrow(column, "ChunkedArray"):
        dictionaries = [chunk.dictionary.to_pylist() for chunk in column.chunks]
        return _common_order(dictionaries) if column.type.ordered else None
    series = nw.from_native(column, series_only=True)
    return list(series.dtype.categories) if isinstance(series.dtype, nw.Enum) else None


def _common_order(orders: Sequence[list[Any]]) -> list[Any] | None:
    """Find the one order that agrees with each of several; None if there is none, or many."""
    sorter: TopologicalSorter[Any] = TopologicalSorter()
    for order in orders:
        for position, value in enumerate(order):
            sorter.add(value, *order[max(position - 1, 0) : position])
    try:
        merged = list(sorter.static_order())
    except CycleError:
        return None
    neighbours = {pair for order in orders for pair in pairwise(order)}
    return merged if neighbours.issuperset(pairwise(merged)) else None


def _is_bare_categorical(values: Any) -> bool:
    return hasattr(type(values), "categories") and hasattr(type(values), "codes")


def factorise(column: Any) -> tuple[Array, list[Any]]:
    """Give codes and the distinct values they point to; some missing values get -1."""
    stored = arrow_behind(column)
    if is_arrow(stored, "ChunkedArray") and is_categorical(stored):
        try:
            return factorise(stored.cast(stored.type.value_type))  # Its labels need not be text.
        except NotImplementedError:  # Arrow cannot decode nested labels, such as intervals.
            return factorise(as_texts(stored))
    if counts_nanoseconds(stored):
        return factorise_nanoseconds(stored)
    try:
        codes, values = _factorise(column)
    except NotImplementedError:  # pandas asks Arrow, which cannot code every one of its types.
        codes, values = _factorise(stored)
    scalars = np.number | np.bool_ | np.str_ | np.bytes_
    return codes, [value.item() if isinstance(value, scalars) else value for value in values]


def as_texts(column: Any) -> Array:
    """Write each of a column's values as text, and leave None as it is."""
    if isinstance(column, np.ndarray) or is_pandas_series(column):
        items = column.tolist()
    else:
        items = nw.from_native(column, series_only=True).to_list()
    return np.array([None if item is None else str(item) for item in items], dtype=object)


def _factorise(column: Any) -> tuple[Array, Iterable[Any]]:
    if is_pandas_series(column) or _is_bare_categorical(column):
        if column.dtype != object:
            codes, values = column.factorize()
            return codes, values
        items = column.tolist()
    elif not isinstance(column, np.ndarray):
        series = nw.from_native(column, series_only=True)
        if series.dtype in (nw.String, nw.Categorical, nw.Enum):
            series = series.cast(nw.String).fill_null("")
            values = series.unique().to_list()
            coded = series.replace_strict(values, range(len(values)), return_dtype=nw.Int64)
            return coded.to_numpy().astype(np.intp, copy=False), values
        items = series.to_list()
    elif column.dtype.kind in "biufMm":
        values, codes = np.unique(column, return_inverse=True)
        return codes, values
    else:
        items = column.tolist()
    index: dict[Any, int] = defaultdict(count().__next__)
    try:
        codes = np.fromiter(map(index.__getitem__, items), np.intp, len(items))
    except TypeError:  # Some kinds of missing value have no hash.
        codes = np.array([index[item] for item in _without_odd_blanks(items)])
    return codes, _without_odd_blanks(list(index))


def _without_odd_blanks(items: list[Any]) -> list[Any]:
    odd = {kind for kind in set(map(type, items)) if _MISSING_TYPES.search(kind.__name__)}
    return [None if type(item) in odd else item for item in items] if odd else items


def _unmasked(values: Any) -> Any:
    if not isinstance(values, np.ma.MaskedArray):
        return values
    if values.dtype.kind in "mM":  # As objects, their nanoseconds would pass for numbers.
        return values.filled(values.dtype.type("NaT"))
    plain = values.data.astype(object)
    plain[np.ma.getmaskarray(values)] = None
    return plain


def is_arrow(value: Any, *kinds: str) -> bool:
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
    return chunk.cast(plain)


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
