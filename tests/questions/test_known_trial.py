"""A model from analyze knows its frame. Expected results are those of passing the data."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot
from sklearn.base import clone

import skcarra
from skcarra import analyze, baseline_table, results_table, subgroup_effects, visit_effects
from skcarra.estimands import HazardRatio
from skcarra.exceptions import SkcarraError
from skcarra.plotting import plot_subgroups


@pytest.fixture
def data():
    rng, row = np.random.default_rng(0), np.arange(240)
    frame = pd.DataFrame(rng.normal(size=(240, 3)), columns=["age", "early", "late"])
    frame = frame.assign(arm=row % 2, sex=np.where(row % 4 < 2, "f", "m"), old=frame.age > 0)
    frame = frame.assign(took=frame.arm * (row % 5 > 0), time=np.exp(frame.early), died=row % 7 > 0)
    return frame.assign(late=frame.late.where(row % 11 > 0), note="a private remark")


def fitted(data, y="late", **options):
    return analyze(data, y, "arm", covariates=["age", "sex"], **options)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.table])
@pytest.mark.parametrize(
    ("question", "options"),
    [
        (subgroup_effects, {"by": "old"}),
        (skcarra.complier_effect, {"received": "took"}),
        (skcarra.randomization_test, {"n_draws": 9}),
        (skcarra.attrition_bounds, {}),
        (visit_effects, {}),
    ],
)
def test_the_model_is_all_that_a_question_needs(data, container, question, options):
    model = fitted(container(data))
    assert str(question(model, **options)) == str(question(model, data, "late", **options))


def test_each_of_several_outcomes_knows_its_own(data):
    outcomes = {"Score": "late", "Death": ["time", "died"]}
    models = fitted(data, outcomes, estimand={"Death": HazardRatio()})
    expected = skcarra.logrank_test(models["Death"], data, outcomes["Death"])
    assert skcarra.logrank_test(models["Death"]).pvalue == expected.pvalue
    assert subgroup_effects(models["Score"], by="old").overall == models["Score"].effect()


def test_several_factors(data):
    model = fitted(data)
    found = subgroup_effects(model, by=["sex", "old"])
    assert dict(found["old"]) == dict(subgroup_effects(model, by="old"))
    assert "sex: f" in str(results_table(found))
    assert "old" in [tick.get_text() for tick in plot_subgroups(found).get_yticklabels()]
    pyplot.close("all")


def test_the_baseline_table_of_a_model(data):
    expected = baseline_table(data[["age", "sex"]], data.arm, sampling_weight=data.time)
    assert str(baseline_table(fitted(data, sampling_weight="time"))) == str(expected)


def test_visits_have_their_own_methods(data):
    methods = visit_effects(fitted(data), y=["early", "late"]).methods
    assert "effect on early and late" in methods
    assert "240 units" in methods
    assert "left out" not in methods


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize(("column", "value"), [("late", 9.0), ("arm", 0), ("sex", "m")])
def test_a_change_to_a_fitted_column_is_refused(data, container, column, value):
    frame = container(data)
    model = fitted(frame)
    (frame.loc if container is pd.DataFrame else frame)[1, "note"] = "no part of the fit"
    subgroup_effects(model, by="old")
    (frame.loc if container is pd.DataFrame else frame)[1, column] = value
    with pytest.raises(SkcarraError, match=f"has changed .* '{column}'"):
        subgroup_effects(model, by="old")


def test_the_rows_do_not_travel_with_the_model(data):
    model = fitted(data)
    assert b"private remark" not in pickle.dumps(model)
    others = pickle.loads(pickle.dumps(model)), clone(model), fitted(data).fit(data[9:], "late")
    for other in others:
        with pytest.raises(SkcarraError, match="pass the data too"):
            subgroup_effects(other, by="old")
    assert len(subgroup_effects(model, by="old")) == 2
