"""Find what a model's predictions should be scored against."""

from dataclasses import replace

import numpy as np

from skcarra._messages import gathering
from skcarra._typing import Array
from skcarra.core.groups import less_means
from skcarra.estimands.base import Mean
from skcarra.estimands.dropout import MeanAtAVisit
from skcarra.fitting.prediction import predict, with_assigned_units
from skcarra.fitting.result import Result
from skcarra.inputs.trial import Trial, at_input_rows
from skcarra.sources.memory import InMemory


def rows_to_score(result: Result, trial: Trial) -> tuple[Array, Array, Array]:
    """Mark the rows that have an outcome, and give their outcomes and their predictions.

    Each matched set is moved to the level that all sets share, since no fit predicts its own.
    """
    predicted = predict(result, trial)
    if result.options.missing == "raise":
        trial.complete("raise")
    observed = _outcome_to_predict(result, trial)
    kept = ~np.isnan(observed)
    both = np.column_stack([observed, predicted])[kept]
    small = result.analysis.cells.small
    if small.any() and "strata" in trial.labels:
        strata = trial.labels["strata"]
        in_sets = np.append(small, [True, False])[strata.codes_among(result.strata)[kept]]
        if in_sets.any():
            sets = np.unique(strata.codes[kept][in_sets], return_inverse=True)[1]
            both[in_sets] = less_means(both[in_sets], sets) + both[in_sets].mean(axis=0)
    return kept, both[:, 0], both[:, 1]


def _outcome_to_predict(result: Result, trial: Trial) -> Array:
    """Give y, or with an estimand the z of these rows alone. It is NaN where a row is dropped."""
    if isinstance(result.options.estimand, Mean | MeanAtAVisit):
        return trial.variables["y"].values
    # A fold's strata are small, and may lack an arm.
    options = replace(result.options, learner=None, prior=None, incomplete_strata="pool")
    trial = replace(with_assigned_units(result, trial), covariates=None)
    with gathering():
        sample = InMemory(trial).sample(options)
        return at_input_rows(sample.derive().z, sample.trial.rows, trial.n_input_rows)
