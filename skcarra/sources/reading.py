"""The door: read what a user passed, and choose once where its rows lie."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import narwhals as nw
import numpy as np
from sklearn.exceptions import DataConversionWarning

from skcarra._messages import about
from skcarra.estimands.base import Estimand, Mean
from skcarra.exceptions import SkcarraError
from skcarra.inputs.alignment import is_partitioned
from skcarra.inputs.partitions import Partitions
from skcarra.inputs.trial import named_columns, read_trial, used_columns
from skcarra.inputs.variables import OutcomeArgument, Outcomes, RawColumns, Variable
from skcarra.sources.memory import InMemory
from skcarra.sources.partitioned import Partitioned
from skcarra.sources.row_source import RowSource


def read_rows(settings: Any, X: Any, outcomes: Outcomes, given: Mapping[str, Any]) -> RowSource:
    """Read the data as an estimator's ``settings`` say. A Dask frame with its design stays lazy."""
    X = nw.to_native(X, pass_through=True)
    named, covariates = named_columns(settings), settings.covariate_columns
    blank_strata = settings.missing != "raise" and settings.incomplete_strata == "pool"
    if is_partitioned(X, named):
        X = used_columns(X, outcomes, given, named, covariates)
        return Partitioned(Partitions.of(X, outcomes, given, named), blank_strata)
    trial = read_trial(X, outcomes, given, named, covariates, blank_strata)
    trial = trial.as_randomized(settings.randomized)
    if settings.missing == "keep" and ("cluster" in trial.labels or "received" in trial.variables):
        # Slopes between clusters say nothing of leaving within them, and a first stage needs what
        # the leavers received. So they stay among the rows, for the z of ``MeanWithDropout``.
        for role, outcome in outcomes.items():
            if outcome.is_a_mean and (y := trial.variables[role]).missing.any():
                trial = trial.with_variable(role, replace(y, needs="none"))
    return InMemory(trial)


def outcome_argument(estimand: Estimand, y: Any, title: str | None = None) -> OutcomeArgument:
    """Pair an outcome with the estimand that reads it. Any ``title`` names it in errors."""
    is_a_mean = isinstance(estimand, Mean)
    if y is None:  # These two messages are in the words that scikit-learn expects.
        raise SkcarraError("This estimator requires y to be passed, but the target y is None.")
    if is_a_mean and title is None:
        y = y if hasattr(y, "shape") or not hasattr(y, "__array__") else np.asarray(y)
        if getattr(y, "shape", ())[1:] == (1,):
            message = (
                "A column-vector y was passed when a 1d array was expected; it is used as one."
            )
            warnings.warn(DataConversionWarning(message), stacklevel=3)
    return OutcomeArgument(y, partial(_read, estimand, title), is_a_mean=is_a_mean)


def _read(estimand: Estimand, title: str | None, raw: RawColumns) -> Variable:
    with about(title):
        return estimand.read_outcome(raw)
