"""Predictions, scorers and pipelines. Expected numbers come from least squares and invariances."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import mean_absolute_error
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcarra
from skcarra import (
    CARTreatmentEffect,
    CARTreatmentEffectCV,
    CellKFold,
    DesignScorer,
    PolynomialSieve,
    SplineSieve,
)
from skcarra.estimands import Quantile
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError
from tests.designs import data, values
from tests.trials import assert_same, fit

GRID = {"adjustment__n_knots": [2, 12]}
DESIGNS = {
    "sites": {"treatment_column": "arm", "strata_column": "site"},
    "pairs": {"treatment_column": "arm", "strata_column": "pair"},
    "clusters": {"treatment_column": "arm", "cluster_column": "school"},
}


def wavy(design="sites"):
    """Draw an outcome that needs many knots, with a large level of its own for each pair."""
    rng, row = np.random.default_rng(0), np.arange(900)
    x = rng.uniform(-3, 3, 900)
    frame = pd.DataFrame({"x": x, "arm": row % 2, "site": row // 300, "pair": row // 2})
    frame["school"] = 2 * rng.integers(0, 100, 900) + frame.arm
    y = np.sin(3 * x) + frame.arm + rng.normal(0, 0.3, 900)
    if design == "pairs":
        y += rng.normal(0, 5, 450)[frame.pair]
    return frame[["x", *DESIGNS[design].values()]], y


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("learner", [None, "ridge"])
def test_a_prediction_depends_on_its_row_alone(design, learner):
    X, y = wavy(design)
    model = CARTreatmentEffect(SplineSieve(), learner=learner, **DESIGNS[design]).fit(X, y)
    alone = [model.predict(X.iloc[[row]])[0] for row in range(6)]
    assert_allclose(alone, model.predict(X)[:6])


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("scoring", [None, DesignScorer()])
def test_every_design_can_be_searched(design, scoring):
    X, y = wavy(design)
    model = CARTreatmentEffect(SplineSieve(), **DESIGNS[design])
    cv = CellKFold.from_estimator(model, 3)
    found = GridSearchCV(model, GRID, cv=cv, scoring=scoring, return_train_score=True).fit(X, y)
    assert found.best_params_ == {"adjustment__n_knots": 12}
    assert found.best_estimator_.score(X, y) > 0.8  # The noise is 0.09 of 0.84.


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("cv", [None, 5])
def test_a_searchs_best_score_is_on_the_scale_of_its_score(design, cv):
    X, y = wavy(design)
    model = CARTreatmentEffect(SplineSieve(), **DESIGNS[design])
    found = CARTreatmentEffectCV(model, GRID, cv=cv).fit(X, y)
    assert found.score(X, y) - 0.1 < found.best_score_ < found.score(X, y) + 0.1


def test_what_is_not_known_is_averaged_over(trial):
    model = fit(trial)
    rows = trial.X[:4]
    by_cell, sizes = np.zeros((2, 3, 4)), np.zeros((2, 3))
    for arm, stratum in np.ndindex(2, 3):
        cell = (trial.treatment == arm) & (trial.strata == stratum)
        by_cell[arm, stratum] = LinearRegression().fit(trial.X[cell], trial.y[cell]).predict(rows)
        sizes[arm, stratum] = cell.sum()
    assert_allclose(model.predict(rows, 1, 2), by_cell[1, 2])
    assert_allclose(model.predict(rows, strata=2), np.average(by_cell[:, 2], 0, sizes[:, 2]))
    with pytest.warns(LikelyMistakeWarning, match="mean over the strata"):
        assert_allclose(model.predict(rows, 1), np.average(by_cell[1], 0, sizes[1]))


def test_a_row_without_covariates_gets_its_cells_fitted_mean(trial):
    model = fit(trial, missing="drop")
    in_stratum = trial.X[trial.strata == 1]
    expected = model.predict(in_stratum, 0, 1).mean()
    assert_allclose(model.predict(np.nan * in_stratum[:2], 0, 1), expected)


@pytest.mark.filterwarnings("ignore:Missing covariates cost")
def test_dropped_rows_and_a_named_scorer():
    X, y = wavy()
    X = X.assign(x=X.x.where(X.index % 17 > 0))
    model = CARTreatmentEffect(SplineSieve(), slopes="pooled", missing="drop", **DESIGNS["sites"])
    options = {"cv": CellKFold.from_estimator(model), "error_score": "raise"}
    named = GridSearchCV(model, GRID, scoring="neg_mean_absolute_error", **options).fit(X, y)
    assert named.best_params_ == {"adjustment__n_knots": 12}
    own = GridSearchCV(model, GRID, scoring=DesignScorer(), **options)
    assert own.fit(X, y.where(X.index % 13 > 0)).best_params_ == named.best_params_


@pytest.mark.parametrize("estimand", [None, Quantile()])
def test_the_scorer_is_routed_the_design(estimand):
    X, y = wavy()
    model = make_pipeline(StandardScaler(), CARTreatmentEffect(SplineSieve(9), estimand=estimand))
    params = {"treatment": X.arm, "strata": X.site}
    scoring = {"own": DesignScorer("r2"), "error": DesignScorer("neg_mean_absolute_error")}
    with config_context(enable_metadata_routing=True):
        options = {"cv": CellKFold(3), "params": params, "error_score": "raise"}
        found = cross_validate(model, X[["x"]], y, scoring=scoring, **options)
        assert_allclose(
            found["test_own"], cross_validate(model, X[["x"]], y, **options)["test_score"]
        )
    if estimand is None:
        named = CARTreatmentEffect(SplineSieve(9), **DESIGNS["sites"])
        predicted = cross_val_predict(named, X, y, cv=CellKFold.from_estimator(named, 3))
        assert_allclose(-found["test_error"].mean(), mean_absolute_error(y, predicted))


def test_a_routed_search_with_a_named_scorer_makes_a_real_choice():
    X, y = wavy()
    search = GridSearchCV(
        CARTreatmentEffect(SplineSieve()), GRID, cv=CellKFold(), scoring="neg_mean_squared_error"
    )
    with config_context(enable_metadata_routing=True):
        search.fit(X[["x"]], y, treatment=X.arm)
    assert search.best_params_ == {"adjustment__n_knots": 12}


@pytest.mark.parametrize(
    "ask",
    [
        lambda *given: values(skcarra.subgroup_effects(*given, by=np.arange(126) % 2)[0]),
        lambda *given: skcarra.randomization_test(*given, n_draws=9).statistic,
        lambda *given: skcarra.complier_effect(*given, received=given[3]).estimate,
        lambda model, X, y, *rest: skcarra.fit_outcomes(model, X, {"a": y}, *rest)["a"].ate_,
    ],
)
@pytest.mark.parametrize("is_a_search", [False, True])
def test_a_pipeline_goes_where_its_estimator_does(trial, ask, is_a_search):
    def ending(adjustment):
        model = CARTreatmentEffect(adjustment, slopes="pooled")
        return CARTreatmentEffectCV(model, {"slopes": ["pooled"]}) if is_a_search else model

    outside = make_pipeline(PolynomialSieve(2), "passthrough", ending(None))
    assert_allclose(ask(outside, *data(trial)), ask(ending(PolynomialSieve(2)), *data(trial)))


def test_a_search_of_a_pipelines_steps(trial):
    outside = make_pipeline(PolynomialSieve(), CARTreatmentEffect())
    found = CARTreatmentEffectCV(outside, {"polynomialsieve__degree": [1, 2]}).fit(**trial)
    assert_same(found, fit(trial, PolynomialSieve(found.best_params_["polynomialsieve__degree"])))
    with pytest.raises(SkcarraError, match="cannot vary 'control'"):
        CARTreatmentEffectCV(outside, {"cartreatmenteffect__control": [0, 1]}).fit(**trial)


def test_a_pipelines_steps_never_see_the_outcome(trial):
    chooser = make_pipeline(SelectKBest(f_regression, k=1), CARTreatmentEffect())
    with pytest.raises(SkcarraError, match="without y"):
        skcarra.randomization_test(chooser, *data(trial))


def test_analyze_tidies_before_a_sieve_and_leaves_the_users_objects_alone():
    X, y = wavy()
    frame = X.assign(x=X.x.where(X.index % 5 > 0), y=y)
    parts = {"adjustment": SplineSieve(), "learner": Ridge(), "estimand": Quantile()}
    before = repr(parts)
    changes = {"adjustment__n_knots": 9, "learner__alpha": 2, "estimand__level": 0.4}
    model = skcarra.analyze(frame, "y", "arm", covariates=["x"], **parts, **changes)
    assert repr(parts) == before
    assert (model.adjustment[-1].n_knots, model.learner.alpha, model.estimand.level) == (9, 2, 0.4)
    assert model.summary().arms.to_frame()["rows"].sum() == 900


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("listed", [None, ["x"]])
def test_new_rows_need_no_column_for_their_arm(container, listed):
    X, y = wavy("clusters")
    X = X[["arm", "x", "school"]].assign(arm=X.arm.map({0: "old", 1: "new"}))
    options = {"control": "old", "covariate_columns": listed, **DESIGNS["clusters"]}
    model = CARTreatmentEffect(**options).fit(container(X), y)
    old, new = (model.predict(container(X.assign(arm=arm))) for arm in ("old", "new"))
    assert_allclose(model.predict(container(X[["x"]]), treatment="new"), new)
    assert_allclose(model.predict(container(X[["x"]])), (old + new) / 2, atol=0.02)
