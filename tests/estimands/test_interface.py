"""Estimands behave as scikit-learn's parameters do, and read every form of y."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skcarra import CARTreatmentEffect, estimands
from skcarra.estimands import (
    HazardRatio,
    Quantile,
    RatioOfMeans,
    RestrictedMean,
    SummaryIndex,
    SurvivalProbability,
    WinProbability,
    WinsorizedMean,
)
from tests.estimands.cases import data, each, trial_for
from tests.trials import as_frame, assert_same, changed, fit

GRADES = ["poor", "fair", "good", "very good", "excellent", "perfect"]  # Not alphabetical.


@each()
def test_clone_pickle_and_repr(estimand):
    trial = trial_for(estimand)
    before = dict(vars(estimand))
    model = fit(trial, estimand=estimand)
    assert vars(estimand) == before
    assert pickle.loads(pickle.dumps(model)).effect() == model.effect()
    copy = clone(model)
    assert copy.estimand is not estimand
    assert copy.fit(*data(trial)).effect() == model.effect()
    assert eval(repr(estimand), vars(estimands)).get_params() == estimand.get_params()


def test_a_nested_parameter_changes_the_next_fit_and_not_the_last():
    trial = trial_for(RestrictedMean(5))
    model = fit(trial, estimand=RestrictedMean(5))
    model.set_params(estimand__horizon=8)
    assert model.effect().name == "difference in restricted mean survival to 5"
    assert_same(model.fit(*data(trial)), fit(trial, estimand=RestrictedMean(8)))


@pytest.mark.parametrize(
    ("estimand", "name", "null"),
    [
        (RatioOfMeans(), "difference in ratio of means", 0),
        (Quantile(), "difference in median", 0),
        (Quantile(0.25), "difference in 0.25 quantile", 0),
        (WinsorizedMean(), "difference in mean winsorized at 0 and 0.99", 0),
        (SummaryIndex(), "difference in summary index", 0),
        (SurvivalProbability(5), "difference in survival probability at 5", 0),
        (WinProbability(), "win probability", 0.5),
        (HazardRatio(), "hazard ratio", 1),
        (HazardRatio(stratified=True), "stratified hazard ratio", 1),
    ],
)
def test_an_effect_has_its_own_name_and_null(estimand, name, null):
    effect = fit(trial_for(estimand), estimand=estimand).effect()
    assert effect.name == name
    assert effect.pvalue == effect.test(null).pvalue


TWO_COLUMNS = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "columns": lambda y: tuple(y.values()),
    "rows": lambda y: list(zip(*y.values(), strict=True)),
    "structured": lambda y: np.rec.fromarrays(list(y.values()), names=list(y)),
}


@each([HazardRatio(), RatioOfMeans(), SummaryIndex()])
def test_forms_of_two_columns(estimand):
    trial = trial_for(estimand)
    expected = fit(trial, estimand=estimand)
    y = {"z": trial.y[:, 0], "a": trial.y[:, 1]}
    for make in TWO_COLUMNS.values():
        assert_same(fit(changed(trial, y=make(y)), estimand=estimand), expected)
    frame = as_frame(trial).assign(a=y["a"], z=y["z"])  # The list's order counts, not X's.
    model = CARTreatmentEffect(
        estimand=estimand, treatment_column="treatment", strata_column="strata"
    )
    for X in (frame, pl.from_pandas(frame), pa.table(frame)):
        assert_same(model.fit(X, ["z", "a"]), expected)


def test_scikit_survivals_array_has_the_event_first():
    trial = trial_for(HazardRatio())
    y = np.empty(len(trial.y), dtype=[("event", bool), ("time", float)])
    y["time"], y["event"] = trial.y.T
    assert_same(*(fit(t, estimand=HazardRatio()) for t in (trial, changed(trial, y=y))))


def test_ordered_categories_count_in_their_declared_order():
    trial = trial_for(WinProbability())
    words = pd.Categorical.from_codes(trial.y.astype(int), GRADES, ordered=True)
    expected = fit(trial, estimand=WinProbability())
    for y in (
        words,
        pd.Series(words),
        pa.array(words),
        pl.Series(list(words), dtype=pl.Enum(GRADES)),
    ):
        assert_same(fit(changed(trial, y=y), estimand=WinProbability()), expected)
    backwards = changed(trial, y=words.reorder_categories(GRADES[::-1]))
    assert_allclose(fit(backwards, estimand=WinProbability()).ate_, 1 - expected.ate_)


def test_a_missing_category_is_no_rank():
    trial = trial_for(WinProbability())
    trial.y[:5] = np.nan
    words = pd.Categorical.from_codes(np.nan_to_num(trial.y, nan=-1).astype(int), GRADES, True)
    options = {"estimand": WinProbability(), "missing": "drop"}
    assert_same(fit(changed(trial, y=words), **options), fit(trial, **options))


@pytest.mark.parametrize("negate", ["pain", ["pain"], [1], [-1]])
def test_an_index_negates_by_name_or_position(negate):
    trial = trial_for(SummaryIndex())
    named = changed(trial, y=pd.DataFrame(trial.y, columns=["sleep", "pain"]))
    flipped = changed(trial, y=trial.y * [1, -1])
    assert_same(fit(named, estimand=SummaryIndex(negate)), fit(flipped, estimand=SummaryIndex()))
