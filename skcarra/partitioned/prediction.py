"""Predict the rows of a Dask frame, lazily."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skcarra._typing import Array
from skcarra.estimation.prediction import predict
from skcarra.estimation.result import Result
from skcarra.exceptions import SkcarraError
from skcarra.inputs.partitions import by_row, refuse_design_arguments
from skcarra.inputs.trial import NothingLeftError, read_trial


def predict_lazily(result: Result, X: Any, design: Sequence[Any]) -> Any:
    """Make a Dask series of predictions."""
    refuse_design_arguments(design)
    if result.clusters is not None:
        raise SkcarraError(
            "A prediction needs all of a cluster's rows, which a Dask frame's partitions may "
            "split. Pass whole clusters, in memory."
        )
    nothing = np.empty(0)  # Values per row are of no use to a worker, and may be large.
    analysis = replace(result.analysis, leverage=nothing, loo_residuals=nothing)
    light = replace(result, analysis=analysis, rows=nothing)
    return by_row(partial(_predict, light), [X], ["prediction"])["prediction"]


def _predict(result: Result, part: Any) -> Array:
    if len(part):
        with suppress(NothingLeftError):
            return predict(result, read_trial(part, None, {}, result.options.named_columns))[None]
    return np.full((1, len(part)), np.nan)
