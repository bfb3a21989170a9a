"""Several outcomes at once: each is its own fit, and the family's p-values are the known ones."""

import pickle
import re
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.preprocessing import FunctionTransformer
from statsmodels.stats.multitest import multipletests

from skcarra import (
    CARTreatmentEffect,
    CARTreatmentEffectCV,
    SplineSieve,
    fit_outcomes,
    results_table,
)
from skcarra.estimands import (
    HazardRatio,
    MeanWithDropout,
    Proportion,
    Quantile,
    RatioOfMeans,
    RestrictedMean,
)
from skcarra.exceptions import (
    NotEstimableWarning,
    OutlierWarning,
    SkcarraError,
    SkcarraWarning,
    TreatmentLeakWarning,
)
from skcarra.plotting import plot_effects
from skcarra.questions import outcomes
from tests.dense import Dense
from tests.trials import MIXED, PAIRS, as_frame, changed, clustered_trial, make_trial, numbers

SIZES = (40, 45), (42, 38), (39, 44)
DESIGNS = {
    "strata": make_trial(0, SIZES, k=2),
    "clusters": clustered_trial(0, ((22, 24), (23, 21))),
    "pairs": make_trial(0, PAIRS, k=2),
    "mixed": make_trial(0, MIXED, k=2),
}
NAMED = {"treatment_column": "treatment", "strata_column": "strata"}


def outcomes_of(trial, holes=True):
    rng, n = np.random.default_rng(1), len(trial.y)
    found = {"a": trial.y, "b": 1e6 + 1e3 * (trial.y + 2 * rng.normal(size=n))}
    found["c"] = rng.normal(size=n) + 0.3 * trial.treatment
    if holes:
        found["b"][[3, 8]] = np.nan
    return found


def design_of(trial):
    return trial.treatment, trial.strata, trial.get("cluster")


def assert_same_model(found, alone):
    for arm in alone.arms_[1:]:
        assert_allclose(numbers(found, arm), numbers(alone, arm), rtol=1e-8)
    assert_allclose(np.asarray(found.loo_residuals_), alone.loo_residuals_, rtol=1e-7, atol=1e-9)
    assert str(found.summary()) == str(alone.summary())


@pytest.mark.filterwarnings("ignore::skcarra.exceptions.SkcarraWarning")
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "model",
    [
        CARTreatmentEffect(slopes="both"),
        CARTreatmentEffect(SplineSieve(2, 1), adjust_for_size=False),
        CARTreatmentEffect(learner=Ridge(), n_folds=3),
        CARTreatmentEffect(learner="ridge"),
    ],
    ids=["both", "sieve", "learner", "ridge"],
)
def test_each_model_is_the_one_fitted_alone(design, model):
    trial = DESIGNS[design]
    model = clone(model).set_params(missing="drop", incomplete_strata="drop")
    outcomes = outcomes_of(trial)
    weights = 1 + np.arange(len(trial.y)) % 3 if design == "strata" else None
    found = fit_outcomes(model, trial.X, outcomes, *design_of(trial), weights)
    assert list(found) == ["a", "b", "c"]
    for name, y in outcomes.items():
        assert_same_model(found[name], clone(model).fit(trial.X, y, *design_of(trial), weights))
    adjusted, holm = found.adjusted_pvalues(), found.adjusted_pvalues("holm")
    assert all(np.all(found[k].pvalue_ <= adjusted[k]) for k in found)
    assert all(np.all(adjusted[k] <= holm[k]) for k in found)


def test_other_estimands_and_a_search():
    trial = DESIGNS["strata"]
    rng, n = np.random.default_rng(0), len(trial.y)
    times = np.column_stack([rng.exponential(size=n), rng.random(n) < 0.7])
    left = np.where(rng.random(n) < 0.2, np.nan, trial.y)
    outcomes = {"mean": trial.y, "median": trial.y, "death": times, "left": left}
    estimands = {"median": Quantile(), "death": HazardRatio(), "left": MeanWithDropout()}
    model = CARTreatmentEffect(random_state=5)
    for estimator in (model, CARTreatmentEffectCV(model, {"slopes": ["stratum", "pooled"]})):
        found = fit_outcomes(estimator, trial.X, outcomes, *design_of(trial), estimands=estimands)
        for name, y in outcomes.items():
            alone = clone(estimator)
            getattr(alone, "estimator", alone).set_params(estimand=estimands.get(name))
            assert_same_model(found[name], alone.fit(trial.X, y, *design_of(trial)))
        assert pickle.loads(pickle.dumps(found)).adjusted_pvalues()["death"].shape == (2,)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_outcomes_by_name_are_no_covariates_and_features_are_made_once(container):
    trial, seen = DESIGNS["strata"], []
    spy = FunctionTransformer(lambda X: seen.append(len(X)) or X)
    data = container(as_frame(trial).assign(**outcomes_of(trial, holes=False)))
    found = fit_outcomes(CARTreatmentEffect(spy, **NAMED), data, ["c", "a"])
    assert [rows for rows in seen if rows > 60] == [len(trial.y)]
    assert found["a"].feature_names_in_.tolist() == ["x0", "x1", "treatment", "strata", "b"]
    assert len(found["a"].predict(data)) == len(trial.y)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("design", ["strata", "clusters"])
def test_on_a_dask_frame(design, holes):
    trial, reads = DESIGNS[design], []
    data = as_frame(trial).assign(**outcomes_of(trial, holes), d=2 + np.cos(trial.y))
    parts = np.array_split(np.arange(len(data)), 3)
    lazy = dd.from_map(lambda rows: reads.append(1) or data.iloc[rows], parts, meta=data.iloc[:0])
    clusters = "cluster" if design == "clusters" else None
    model = CARTreatmentEffect(missing="drop", cluster_column=clusters, **NAMED)
    y, estimands = {"b": "b", "a": "a", "rate": ["c", "d"]}, {"rate": RatioOfMeans()}
    with dask.config.set(scheduler="synchronous"):
        found = fit_outcomes(model, lazy, y, estimands=estimands)
        passes = 2 if clusters else 3
        assert len(reads) == 3 * (1 + 2 * passes if holes else passes)
        expected = fit_outcomes(model, data, y, estimands=estimands)
        for name in y:
            assert_same_model(found[name], expected[name])
    if clusters or not holes:
        assert_allclose(found._correlation, expected._correlation, atol=1e-9)
    with pytest.raises(SkcarraError, match=r"Outcome 'a': estimand=Quantile\(\) cannot go"):
        fit_outcomes(model, lazy, ["a"], estimands={"a": Quantile()})


@pytest.mark.parametrize("holes", [False, True])
def test_correlations_are_the_cosines_of_the_dense_influence_values(holes):
    trial = DESIGNS["strata"]
    outcomes = outcomes_of(trial, holes)
    found = fit_outcomes(CARTreatmentEffect(missing="drop"), trial.X, outcomes, *design_of(trial))
    vectors, by_unit = [], []
    for name, y in outcomes.items():
        kept = ~np.isnan(y)
        dense = Dense(changed(trial, **{key: v[kept] for key, v in (trial | {"y": y}).items()}))
        errors = [fit.weights * fit.residuals / np.sqrt(1 - fit.leverage) for fit in dense.fits]
        for arm in (1, 2):
            signs = 1.0 * (dense.arm == arm) - (dense.arm == 0)
            vector = np.zeros(len(y))
            vector[kept] = signs * (found[name].effect(arm).weights @ errors)
            effects = (dense.fits[-1].fitted[arm] - dense.fits[-1].fitted[0]) / kept.sum()
            own = [fit.fitted[arm] - fit.fitted[0] for fit in dense.fits]
            own = found[name].effect(arm).weights @ own
            by_unit.append(vector.copy())
            by_unit[-1][kept] += (own - own.mean()) / kept.sum()
            by_stratum = pd.Series(effects).groupby(trial.strata[kept]).transform("mean")
            between, within = np.zeros((2, len(y)))
            between[kept], within[kept] = by_stratum - effects.mean(), effects - by_stratum
            vectors.append((vector, between, within, found[name].effect(arm).weights[0]))
    residual, between, within, plain = map(np.array, zip(*vectors, strict=True))
    inner = residual @ residual.T + between @ between.T
    inner += (1 - np.outer(plain, plain)) * (within @ within.T)  # Plain residuals hold the rest.
    if holes:  # Outcomes with other rows are related unit by unit, with each fit's own effects.
        inner = np.array(by_unit) @ np.array(by_unit).T
    expected = inner / np.sqrt(np.outer(inner.diagonal(), inner.diagonal()))
    assert_allclose(found._correlation, expected, atol=1e-7)


@pytest.mark.parametrize(("method", "theirs"), [("holm", "holm"), ("fdr", "fdr_bh")])
def test_holm_and_fdr_against_statsmodels(method, theirs):
    trial = DESIGNS["strata"]
    found = fit_outcomes(CARTreatmentEffect(), trial.X, outcomes_of(trial, False), trial.treatment)
    expected = multipletests(np.ravel([m.pvalue_ for m in found.values()]), method=theirs)[1]
    assert_allclose(np.ravel(list(found.adjusted_pvalues(method).values())), expected)


def test_max_t_of_two_copies_and_of_many_arms():
    """The tolerances are three standard errors of 100,000 draws, and room for unequal variances."""
    rng, arm = np.random.default_rng(0), np.arange(4000) % 4
    y = rng.normal(size=4000) + 0.07 * (arm == 1)
    copies = fit_outcomes(CARTreatmentEffect(), None, {"y": y, "-y": -y}, arm == 1)
    own = copies["y"].pvalue_
    assert copies.adjusted_pvalues()["y"] == pytest.approx(own, abs=3 * np.sqrt(own / 1e5))

    found = fit_outcomes(CARTreatmentEffect(), None, {"y": y}, arm).adjusted_pvalues()["y"]
    dunnett = stats.dunnett(*(y[arm == a] for a in (1, 2, 3)), control=y[arm == 0], random_state=0)
    first = found.argmin()  # Dunnett's test has one step.
    assert found[first] == pytest.approx(dunnett.pvalue[first], rel=0.1)


def test_warnings_name_their_outcome_and_those_of_x_come_once():
    trial = DESIGNS["strata"]
    outcomes = outcomes_of(trial, holes=False)
    outcomes["c"][5] = 1e9
    X = np.column_stack([trial.X, trial.treatment])
    with warnings.catch_warnings(record=True, action="always", category=SkcarraWarning) as caught:
        fit_outcomes(CARTreatmentEffect(), X, outcomes, *design_of(trial))
    texts = {
        kind: [str(w.message) for w in caught if w.category is kind]
        for kind in (OutlierWarning, TreatmentLeakWarning)
    }
    assert [text[:20] for text in texts[OutlierWarning]] == ["Outcome 'c': y is 10"]
    assert [text[:18] for text in texts[TreatmentLeakWarning]] == ["Left out 1 feature"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"c": ["yes", "no"] * 124}, {}, "Outcome 'c': y must be numeric"),
        ({"c": np.append(np.nan, np.arange(247))}, {}, r"outcome 'c' \(1\)"),
        ({"c": np.ones(5)}, {}, "outcome 'c' has 5"),
        ({}, {"estimands": {"z": Quantile()}}, "estimands names 'z'"),
        ({}, {"estimands": {"a": "median"}}, "Outcome 'a': estimand must be"),
        ({}, {"estimands": Quantile()}, "estimands must map"),
    ],
)
def test_errors_name_their_outcome(change, options, message):
    trial = DESIGNS["strata"]
    outcomes = outcomes_of(trial, holes=False) | change
    with pytest.raises(SkcarraError, match=message):
        fit_outcomes(CARTreatmentEffect(), trial.X, outcomes, *design_of(trial), **options)


def test_progress(capsys):
    trial = DESIGNS["strata"]
    model = CARTreatmentEffect(missing="drop")
    fit_outcomes(model, trial.X, outcomes_of(trial), trial.treatment, progress=True)
    assert "3/3" in capsys.readouterr().err


ROW = np.arange(200)
EVENTS = pd.DataFrame({"arm": ROW % 2, "x": np.sin(ROW), "nausea": 1.0 * (ROW % 7 < 2)})
EVENTS = EVENTS.assign(rash=0.0, fever=1.0 * (ROW % 5 == 0), pain=np.where(ROW % 2, np.nan, ROW))
BY_NAME = CARTreatmentEffect(treatment_column="arm", missing="drop")


@pytest.mark.parametrize("container", [pd.DataFrame, lambda d: dd.from_pandas(d, npartitions=2)])
@pytest.mark.parametrize(
    "estimator",
    [BY_NAME, CARTreatmentEffectCV(BY_NAME, {"slopes": ["stratum"]})],
    ids=["plain", "search"],
)
def test_outcomes_that_are_not_estimable_leave_the_others_as_they_are(container, estimator):
    names = ["rash", "nausea", "pain", "fever"]
    with pytest.warns(NotEstimableWarning, match="Outcome '(rash|pain)' is not estimable"):
        found = fit_outcomes(estimator, container(EVENTS), names)
    others = container(EVENTS.drop(columns=["rash", "pain"]))
    expected = fit_outcomes(estimator, others, ["nausea", "fever"])
    assert found.adjusted_pvalues() == pytest.approx(expected.adjusted_pvalues())
    assert "zero variance" in found.not_estimable["rash"]
    assert "Every row of arm 1" in found.not_estimable["pain"]

    frame = results_table(found, layout="clinical", adjust="holm").to_frame()
    assert frame.outcome.tolist() == names
    assert frame.estimate.isna().tolist() == frame.adjusted_pvalue.isna().tolist() == [1, 0, 1, 0]
    assert frame.arm_rows.tolist() == [100, 100, 0, 100]


@pytest.mark.filterwarnings("ignore::skcarra.exceptions.SkcarraWarning")
@pytest.mark.parametrize("layout", ["estimators", "economics", "clinical", "lift"])
@pytest.mark.parametrize("options", [{}, {"learner": "ridge"}], ids=str)
def test_a_table_keeps_the_counts_of_what_is_not_estimable(layout, options):
    in_one_arm = 1.0 * (ROW % 50 == 1)
    y = {"nausea": EVENTS.nausea, "rash": EVENTS.rash, "itch": in_one_arm}
    y["death"] = np.column_stack([1 + ROW, in_one_arm])
    chosen = {"death": RestrictedMean(1) if layout == "lift" else HazardRatio()}
    model = CARTreatmentEffect(**options)
    models = fit_outcomes(model, EVENTS[["x"]], y, EVENTS.arm, estimands=chosen)
    table = results_table(models, layout=layout, scale="ratio", adjust="max-t", stars=True)
    assert str(table).count("not estimable") == table.to_latex().count("not estimable") == 2
    assert "nan" not in str(table)
    if layout == "clinical":
        assert re.search(
            r"rash +0/100 .* 0/100 .*\nitch +4/100 .*\ndeath +4/100 +0/100", str(table)
        )
    plot_effects(models, scale="ratio")
    pyplot.close("all")


def test_a_family_with_no_estimate_is_an_error():
    with pytest.raises(SkcarraError, match=r"^Outcome 'rash': .*zero variance"):
        fit_outcomes(BY_NAME, EVENTS[["arm", "rash"]], ["rash"])


def test_a_huge_family_has_every_adjustment_but_max_t(monkeypatch):
    monkeypatch.setattr(outcomes, "MOST_CORRELATED_EFFECTS", 5)
    y = np.random.default_rng(0).normal(size=(60, 3))
    models = fit_outcomes(CARTreatmentEffect(), None, y, np.arange(60) % 3)
    assert len(models.adjusted_pvalues("fdr")) == 3
    with pytest.raises(SkcarraError, match='6 effects, and the limit for "max-t" is 5'):
        models.adjusted_pvalues()


def test_a_dose_with_no_events_has_its_comparison():
    arm = ROW % 3
    y = {"nausea": EVENTS.nausea, "rash": (arm == 1) & (ROW < 60)}
    models = fit_outcomes(CARTreatmentEffect(), None, y, arm)
    for dose in (1, 2):
        own = np.isin(arm, (0, dose))
        alone = CARTreatmentEffect(estimand=Proportion()).fit(None, y["rash"][own], arm[own])
        assert_allclose(models["rash"].effect(dose).conf_int(), alone.effect().conf_int())
    assert models.adjusted_pvalues()["rash"][1] == 1
