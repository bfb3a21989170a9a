"""The frame that a model from ``analyze`` refers to, so that its questions need no data."""

import zlib
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_dataframe, is_polars_dataframe

from skcarra._compat import require
from skcarra._messages import listed
from skcarra._parallel import ROWS_FOR_THREADS, ThreadMap
from skcarra.exceptions import SkcarraError
from skcarra.inputs.selection import as_list, names_in


@dataclass(frozen=True)
class Source:
    """The user's own frame, an outcome's columns, and a checksum of each column that was fitted."""

    frame: Any
    outcome: Any
    checksums: dict[Any, Any]

    @classmethod
    def of(cls, frame: Any, shared: list[Any], outcomes: list[Any], n_jobs: int | None) -> "Source":
        """Refer to a frame, and note what the covariates, the design and the outcomes hold now."""
        names = [*shared, *outcomes]
        is_large = is_pandas_dataframe(frame) and len(frame) > ROWS_FOR_THREADS
        checksums = (ThreadMap(n_jobs) if is_large else map)(partial(_checksum, frame), names)
        return cls(frame, outcomes, dict(zip(names, checksums, strict=True)))

    def with_outcome(self, outcome: Any) -> "Source":
        """Keep one of the outcomes."""
        others = set(self.outcome).difference(as_list(outcome))
        own = {name: found for name, found in self.checksums.items() if name not in others}
        return Source(self.frame, outcome, own)


def source_of(model: Any) -> Source:
    """Give the source of a model, or raise if it has none, or if its columns have changed."""
    source: Source | None = getattr(model, "_source", None)
    if source is None:
        raise SkcarraError(
            "This model does not refer to any data, so pass the data too. Only a model from "
            "analyze does, until it is pickled, copied or fitted again."
        )
    frame = source.frame
    present = names_in(frame) or ()
    checksums = source.checksums.items()
    if changed := [
        n for n, old in checksums if n not in present or not _are_equal(_checksum(frame, n), old)
    ]:
        raise SkcarraError(
            f"The frame has changed since this model was fitted, in {listed(changed)}. Call "
            "analyze again, or pass the data that you mean."
        )
    return source


def _are_equal(new: Any, old: Any) -> bool:
    return bool(new == old if isinstance(new, int) else new.equals(old))


def _checksum(frame: Any, name: Any) -> Any:
    """Sum up a column. An Arrow table cannot change, and no question takes a Dask frame."""
    if is_polars_dataframe(frame):
        return frame[name]  # It shares the frame's memory until the frame is written to.
    if not is_pandas_dataframe(frame):
        return 0
    column = frame[name]
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"):
        hashed = partial(require("pandas", "pandas").util.hash_pandas_object, index=False)
        try:
            column = hashed(column)
        except TypeError:  # Lists have no hash, and nor have Stata's missing values.
            column = hashed(column.astype(str))
    return zlib.crc32(np.ascontiguousarray(column).data)
