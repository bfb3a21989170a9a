"""analyze and covariate_columns. Expected fits are the estimator's, with each option set."""

import pickle
import tracemalloc
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import skcarra
from skcarra import CARTreatmentEffect, CARTreatmentEffectCV, SplineSieve, TidyFeatures, analyze
from skcarra._messages import gathering
from skcarra.estimands import HazardRatio, Proportion, Quantile
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError, TreatmentLeakWarning
from tests.designs import values

COVARIATES = ["before", "weight", "sex"]
RECOMMENDED = {
    "slopes": "pooled",
    "adjust_for_size": False,
    "missing": "keep",
    "incomplete_strata": "pool",
}


def untidy(n=240, seed=0):
    rng = np.random.default_rng(seed)
    before = rng.normal(size=n)
    arm = np.arange(n) // 4 % 2
    frame = pd.DataFrame(
        {
            "arm": arm,
            "site": np.arange(n) // 8 % 3,
            "village": np.arange(n) // 4,
            "before": np.where(rng.random(n) < 0.2, np.nan, before),
            "weight": [f"{w:.1f}".replace(".", ",") for w in rng.normal(70, 9, n)],
            "sex": rng.choice(["m", "M ", "f", ""], n),
            "y": before + arm + rng.normal(size=n),
            "died": rng.integers(2, size=n),
            "time": rng.exponential(size=n),
            "w": rng.uniform(0.5, 2, n),
            "group": rng.integers(2, size=n),
            "took": arm * (rng.random(n) < 0.8),
        }
    )
    frame.loc[[3, 12], "y"] = np.nan
    return frame.assign(after=frame.y + 1)


def by_hand(frame, y="y", learner="ridge", adjustment=None, **options):
    adjustment = TidyFeatures() if adjustment is None else adjustment
    model = CARTreatmentEffect(adjustment, learner=learner, **RECOMMENDED | options)
    return model.fit(frame[COVARIATES], frame[y], frame.arm, frame.site)


def one_call(data, outcome="y", **arguments):
    return analyze(data, outcome, "arm", **{"covariates": COVARIATES, "strata": "site"} | arguments)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.table])
def test_it_is_the_estimator_with_the_recommended_options(container):
    frame = untidy()
    model = one_call(container(frame))
    assert type(model) is CARTreatmentEffect
    assert (RECOMMENDED | {"learner": "ridge"}).items() <= model.get_params().items()
    assert_allclose(values(model.effect()), values(by_hand(frame).effect()))
    assert np.isnan(model.leverage_).sum() == 2
    assert_allclose(clone(model).fit(frame, "y").ate_, model.ate_)


def test_a_dask_frame_gets_a_linear_fit():
    frame = untidy()
    model = one_call(dd.from_pandas(frame, 3))
    expected = by_hand(frame, learner=None)
    assert model.learner is None
    assert_allclose(values(model.effect()), values(expected.effect()))
    predicted = model.predict(dd.from_pandas(frame, 2)).compute()
    assert_allclose(predicted, expected.predict(frame[COVARIATES], frame.arm, frame.site))


@pytest.mark.parametrize(
    ("n", "cluster", "learner"),
    [(399, None, "ridge"), (400, None, None), (800, "village", "ridge")],
)
def test_the_learner_goes_at_200_units_for_each_feature(n, cluster, learner):
    assert one_call(untidy(n), covariates=["before"], cluster=cluster).learner == learner


def test_no_covariates_is_the_unadjusted_estimate():
    frame = untidy().dropna(subset="y")
    model = analyze(frame, "y", "arm", covariates=[])
    assert_allclose(model.ate_, frame.groupby("arm").y.mean().diff()[1])


def test_options_override_the_choices():
    frame = untidy()
    sieve = make_pipeline(TidyFeatures(), SplineSieve())
    model = one_call(frame, learner=None, adjustment=sieve)
    assert_allclose(model.ate_, by_hand(frame, learner=None, adjustment=sieve).ate_)
    assert "Text was read as numbers" in " ".join(model.summary().notes)


def test_clusters_and_weights_by_name():
    frame = untidy()
    model = one_call(frame, cluster="village", sampling_weight="w")
    expected = CARTreatmentEffect(TidyFeatures(), learner="ridge", **RECOMMENDED)
    expected.fit(frame[COVARIATES], frame.y, frame.arm, frame.site, frame.village, frame.w)
    assert_allclose(values(model.effect()), values(expected.effect()))


def test_several_columns_and_several_outcomes():
    frame = untidy()
    hazard = by_hand(frame, ["time", "died"], estimand=HazardRatio())
    assert_allclose(one_call(frame, ["time", "died"], estimand=HazardRatio()).ate_, hazard.ate_)
    outcomes = {"Score": "y", "Death": ["time", "died"]}
    models = one_call(frame, outcomes, estimand={"Death": HazardRatio()})
    assert_allclose([m.ate_ for m in models.values()], [by_hand(frame).ate_, hazard.ate_])
    medians = one_call(frame, {"Time": "time"}, estimand=Quantile())
    assert_allclose(medians["Time"].ate_, by_hand(frame, "time", estimand=Quantile()).ate_)


def test_no_other_column_is_read():
    frame = untidy()
    junk = pd.DataFrame({0: [[1]] * len(frame), "notes": object()})
    model = one_call(pd.concat([frame, junk, junk], axis=1))
    assert_allclose(model.ate_, by_hand(frame).ate_)
    assert_allclose(model.predict(frame[["site", "arm", *COVARIATES]]), model.predict(frame))


def test_the_model_and_the_frame_go_to_any_question():
    frame = untidy()
    model = one_call(frame)
    plain = CARTreatmentEffect(TidyFeatures(), learner="ridge", **RECOMMENDED)
    data = frame[COVARIATES], frame.y, frame.arm, frame.site

    def both(question, **by_name):
        arrays = {key: frame[name] for key, name in by_name.items()}
        return question(model, frame, "y", **by_name), question(plain, *data, **arrays)

    found, expected = both(skcarra.subgroup_effects, by="group")
    assert_allclose(found[1].estimate, expected[1].estimate)
    found, expected = both(skcarra.complier_effect, received="took")
    assert_allclose(found.estimate, expected.estimate)
    found, expected = both(skcarra.attrition_bounds)
    assert_allclose(found.lower.estimate, expected.lower.estimate)
    found, expected = both(lambda *a: skcarra.randomization_test(*a, n_draws=9))
    assert_allclose(found.statistic, expected.statistic)
    search = CARTreatmentEffectCV(model, {"slopes": ["pooled"]})
    assert_allclose(search.fit(frame, "y").ate_, model.ate_)


def test_the_summary_says_what_was_done():
    frame = untidy().assign(empty=np.nan, name=[f"P{i}" for i in range(240)])
    notes = one_call(frame, covariates=[*COVARIATES, "empty", "name"]).summary().notes
    used = frame.dropna(subset="y")
    for expected in (
        "Text was read as numbers in 'weight'.",
        "Labels that differ only in their spelling were joined in 'sex'.",
        f"given an indicator, in 'before' ({used.before.isna().sum()} rows).",
        f"Missing values are a category of their own in 'sex' ({(used.sex == '').sum()} rows).",
        "empty or constant, and were left out: 'empty'.",
        "identifiers or free text, and were left out: 'name'.",
    ):
        assert any(expected in note for note in notes), expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariates": ["Befor"]}, "covariates names 'Befor'.*Did you mean 'before'"),
        ({"strata": "zzz"}, "strata names 'zzz'.*Its columns are 'arm'"),
        ({"outcome": "Y"}, "outcome names 'Y'.*Did you mean 'y'"),
        ({"covariates": ["y"]}, "lists 'y', which is also the outcome"),
        ({"covariates": ["sex", "arm"]}, "lists 'arm', which is also the treatment"),
        ({"covariates": ["site"]}, "lists 'site', which is also the strata"),
        ({"outcome": {"A": "y", "B": "time"}, "covariates": ["time"]}, "also the outcome"),
        ({"outcome": "arm"}, "both the outcome and the treatment"),
        ({"outcome": ["time", "died"]}, "estimand=HazardRatio"),
        ({"covariates": None}, r"or pass \[\]"),
        ({"strata": np.zeros(240)}, "strata must name columns"),
        ({"slope": "both"}, "no option 'slope'.*'slopes'"),
        ({"data": "trial.csv"}, "got a str. Read the file first"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(SkcarraError, match=message):
        one_call(**{"data": untidy()} | arguments)


def test_covariate_columns_refuses_the_outcome_and_an_array():
    frame = untidy()
    model = CARTreatmentEffect(covariate_columns=["y"], treatment_column="arm")
    with pytest.raises(SkcarraError, match="covariate_columns lists 'y'"):
        model.fit(frame, "y")
    with pytest.raises(SkcarraError, match="needs X to be a data frame"):
        CARTreatmentEffect(covariate_columns=[0]).fit(np.ones((240, 2)), frame.w, frame.arm)


@pytest.mark.parametrize("container", [pd.DataFrame, lambda frame: dd.from_pandas(frame, 2)])
@pytest.mark.parametrize("blank", [None, "."])
def test_a_covariate_recorded_in_one_arm_is_left_out(container, blank):
    frame = untidy()
    is_lost = (frame.arm == 0) & (frame.group == 0)
    frame["late"] = frame.after.round(2).astype(str).where(~is_lost & frame.y.notna(), blank)
    with pytest.warns(TreatmentLeakWarning, match="'late' is missing for .*% of arm 0 and 0%"):
        model = one_call(container(frame), covariates=[*COVARIATES, "late"], learner=None)
    assert_allclose(values(model.effect()), values(by_hand(frame, learner=None).effect()))


@pytest.mark.parametrize("blank", [None, ".", "NA", "unknown"])
def test_a_category_that_only_one_arm_leaves_blank_is_left_out(blank):
    frame = untidy()
    frame["late"] = np.where(
        (frame.arm == 1) & (frame.y < 1), blank, frame.group.map({0: "u", 1: "v"})
    )
    with pytest.warns(TreatmentLeakWarning, match="'late' is missing for"):
        model = one_call(frame, covariates=[*COVARIATES, "late"])
    assert_allclose(values(model.effect()), values(by_hand(frame).effect()))


@pytest.mark.parametrize("container", [pd.DataFrame, lambda frame: dd.from_pandas(frame, 2)])
def test_an_outcome_of_0_and_1_is_a_proportion(container):
    frame = container(untidy().assign(dead=lambda frame: frame.died == 1))
    assert isinstance(one_call(frame, "died").estimand, Proportion)
    models = one_call(frame, {"Dead": "dead", "Time": "time"})
    assert [type(model.estimand) for model in models.values()] == [Proportion, type(None)]


def test_an_outcome_of_two_words_is_shown_how():
    frame = untidy().assign(state=lambda frame: frame.died.map({0: "alive", 1: "dead"}))
    with pytest.raises(SkcarraError, match=r"Proportion\(event='dead'\)"):
        one_call(frame, "state")
    found = one_call(frame, "state", estimand=Proportion(event="dead"))
    assert found.effect().conf_int() == one_call(frame, "died").effect().conf_int()


def test_covariates_missing_by_site_or_by_village_are_kept():
    """One site treats far more, and never recorded x. Nor did some villages record v."""
    rng = np.random.default_rng(0)
    village = np.arange(40).repeat(20)
    site = village // 20
    warned = 0
    for _ in range(100):
        arm = np.append(rng.permutation(20) < 4, rng.permutation(20) < 16)[village]
        x, v, y = rng.normal(size=(3, 800))
        X = np.column_stack(
            [np.where(site, np.nan, x), np.where((rng.random(40) < 0.3)[village], np.nan, v)]
        )
        with gathering() as met:
            CARTreatmentEffect(TidyFeatures(), slopes="pooled").fit(X, y, arm, site, village)
        warned += any("is missing for" in str(warning) for warning in met)
    assert warned <= 2


@pytest.mark.parametrize(
    "column",
    [["1,5", "2"], ["m", "M"], [1.0, np.nan], [1.0, np.inf], ["2020-01-01", "2020-01-02"]],
)
def test_the_plain_estimator_says_how_to_keep_a_covariate(column):
    frame = untidy()
    X = pd.DataFrame({"x": column * 120})
    with pytest.raises(SkcarraError, match=r"TidyFeatures\(\), or skcarra.analyze"):
        CARTreatmentEffect().fit(X, frame.w, frame.arm)


@pytest.mark.parametrize("container", [pd.DataFrame, lambda frame: dd.from_pandas(frame, 2)])
def test_dropping_over_2_percent_for_covariates_is_a_warning(container):
    frame = untidy(200)[["arm", "w", "time"]]
    model = CARTreatmentEffect(missing="drop", treatment_column="arm")
    frame.loc[:3, "time"] = np.nan
    assert "TidyFeatures" in " ".join(model.fit(container(frame), "w").summary().notes)
    frame.loc[4, "time"] = np.nan
    with pytest.warns(LikelyMistakeWarning, match=r"cost 5 rows, or 2.5%.*analyze"):
        model.fit(container(frame), "w")


def test_dummies_past_the_memory_are_refused_before_they_are_made(monkeypatch):
    monkeypatch.setattr("skcarra._memory.memory_limit", lambda: 2**29)
    rng, n = np.random.default_rng(0), 40_000
    X = pd.DataFrame(rng.integers(200, size=(n, 10))).add_prefix("x").astype("category")
    data = X.assign(y=rng.normal(size=n), arm=np.arange(n) % 2)
    tracemalloc.start()
    with pytest.raises(SkcarraError, match="GiB of memory"):
        analyze(data, "y", "arm", covariates=list(X))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6  # The dummies of a third of the rows would take 212 MB.


@pytest.mark.parametrize("options", [{}, {"sampling_weight": "w"}, {"strata": "pair"}])
def test_residuals_that_wait_are_those_of_a_single_fit(monkeypatch, options):
    monkeypatch.setattr("skcarra.questions.outcomes._MOST_RESIDUALS", 0)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.gamma(2, size=(200, 4)), columns=[*"xwab"])
    data = data.assign(arm=np.arange(200) % 2, pair=np.arange(200) // 2)
    fit = partial(analyze, data, treatment="arm", covariates=["x"], learner=None, **options)
    models, alone = fit({"a": "a", "b": "b"}), fit("b")
    assert (models["b"]._result.analysis.leverage is None) == ("strata" not in options)
    for model in pickle.loads(pickle.dumps(fit({"a": "a", "b": "b"})))["b"], models["b"]:
        model.set_params(slopes="stratum", covariate_columns=["w"])
        np.testing.assert_allclose(model.loo_residuals_, alone.loo_residuals_, atol=1e-12)
        np.testing.assert_allclose(model.leverage_, alone.leverage_)


def test_residuals_that_wait_refuse_a_frame_that_has_changed(monkeypatch):
    monkeypatch.setattr("skcarra.questions.outcomes._MOST_RESIDUALS", 0)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=[*"ab"])
    data["arm"] = np.arange(60) % 2
    models = analyze(data, {"a": "a", "b": "b"}, "arm", covariates=[])
    data.loc[3, "a"] = 0
    assert len(models["b"].loo_residuals_) == 60
    with pytest.raises(SkcarraError, match="changed since this model was fitted, in 'a'"):
        _ = models["a"].loo_residuals_
    assert pickle.loads(pickle.dumps(models["a"])).ate_ == models["a"].ate_


def test_residuals_do_not_wait_for_an_adjustment_that_may_not_repeat(monkeypatch):
    monkeypatch.setattr("skcarra.questions.outcomes._MOST_RESIDUALS", 0)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 3)), columns=[*"xab"])
    data["arm"] = np.arange(90) % 2
    options = {"covariates": ["x"], "adjustment": PolynomialFeatures(3), "learner": None}
    model = analyze(data, {"a": "a", "b": "b"}, "arm", **options)["a"]
    model.set_params(adjustment__degree=1)
    assert model.leverage_.sum() == pytest.approx(8)  # An intercept and three slopes in each arm.


def test_a_covariate_whose_values_have_no_hash():
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=60), "arm": np.arange(60) % 2})
    tags = pd.Series([["a"], ["b"], ["a", "b"]] * 20)
    fit = partial(analyze, outcome="y", treatment="arm", covariates=["tags"])
    assert fit(data.assign(tags=tags)).ate_ == fit(data.assign(tags=tags.map(str))).ate_
    with pytest.raises(SkcarraError, match="several columns named 'arm'"):
        fit(pd.concat([data.assign(tags=1), data[["arm"]]], axis=1))


def test_a_fit_holds_no_wide_codes_for_its_categories():
    n, k = 100_000, 40
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(2, size=(n, k))).add_prefix("x").astype("category")
    data = X.assign(y=rng.normal(size=n), arm=np.arange(n) % 2)
    tracemalloc.start()
    analyze(data, "y", "arm", covariates=list(X), n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * k * 1.5  # Codes of 8 bytes would take 8 n k beside the passes' buffers.
