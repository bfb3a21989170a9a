"""Find the rows that an adjustment cannot use because covariates are missing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skcarra._typing import Array
from skcarra.exceptions import SkcarraError
from skcarra.inputs.columns import missing_by_column
from skcarra.inputs.trial import Trial

_IMPUTE = (
    "To keep them, impute with indicators, as in "
    "adjustment=make_pipeline(RawFeatures(), SimpleImputer(add_indicator=True)). "
)


def without_unusable_rows(
    trial: Trial, attempt: Callable[[Trial], Any], error: ValueError, policy: str
) -> Trial:
    """Refuse or drop the rows whose missing covariates made ``attempt`` raise ``error``.

    Only trying tells which columns an adjustment imputes or ignores, and rows must
    not be lost to those.
    """
    blocking = {} if trial.covariates is None else missing_by_column(trial.covariates)

    def failure(missing: dict[str, Array]) -> ValueError | None:
        complete = np.flatnonzero(~np.any(list(missing.values()), axis=0))
        if not missing or not len(complete):
            return error
        try:
            attempt(trial.take(complete))
        except ValueError as found:
            return found
        return None

    for name in sorted(blocking, key=lambda name: -blocking[name].sum()):
        others = {other: rows for other, rows in blocking.items() if other != name}
        if failure(others) is None:
            blocking = others
    if not blocking:
        raise error
    if not np.any(list(blocking.values()), axis=0).all() and (other := failure(blocking)):
        raise other from None
    try:
        return trial.without_missing({repr(n): r for n, r in blocking.items()}, policy, _IMPUTE)
    except SkcarraError as refusal:
        raise refusal from None
