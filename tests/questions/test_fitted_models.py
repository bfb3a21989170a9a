"""A fitted model that goes on to a question. The expected answer is that of its own fit."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import cross_validate

import skcarra
from skcarra import CARTreatmentEffect, CellKFold, analyze, results_table
from skcarra.estimands import Proportion, SummaryIndex
from skcarra.exceptions import SkcarraError

ROWS = np.arange(400)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"arm": ROWS % 2, "x": rng.normal(size=400), "sex": ROWS // 2 % 2})
    frame["early"] = 0.3 * frame["arm"] + rng.normal(size=400)
    frame["late"] = frame["early"] + rng.normal(0, 0.3, 400)
    return frame


def test_a_familys_other_outcomes_do_not_become_covariates(data):
    estimator = CARTreatmentEffect(treatment_column="arm")
    model = skcarra.fit_outcomes(estimator, data, ["early", "late"])["late"]
    assert_allclose(
        skcarra.subgroup_effects(model, data, "late", by="sex").overall.estimate, model.ate_
    )
    test = skcarra.randomization_test(model, data, "late", n_draws=1)
    assert_allclose(test.statistic, model.effect().statistic)


def test_an_earlier_outcome_may_still_be_a_covariate_of_another(data):
    placebo_test = CARTreatmentEffect(treatment_column="arm").fit(data[["arm", "x"]], "x")
    frame = data[["arm", "x", "late"]]
    test = skcarra.randomization_test(placebo_test, frame, "late", n_draws=1)
    assert_allclose(test.statistic, clone(placebo_test).fit(frame, "late").effect().statistic)


@pytest.mark.parametrize(
    "design", [{"cluster": ROWS % 80}, {"strata": ROWS // 100}, {"sampling_weight": 1 + ROWS % 3}]
)
@pytest.mark.parametrize(
    "question",
    [
        partial(skcarra.subgroup_effects, by=ROWS // 2 % 2),
        partial(skcarra.randomization_test, n_draws=1),
        partial(skcarra.complier_effect, received=ROWS % 2),
        skcarra.attrition_bounds,
        skcarra.visit_effects,
        skcarra.logrank_test,
    ],
)
def test_a_design_that_is_not_passed_again_is_refused(data, design, question):
    model = CARTreatmentEffect().fit(None, data["late"], data["arm"], **design)
    y = data["late"]
    if question is skcarra.logrank_test:
        y = np.column_stack([np.exp(y), ROWS % 7 > 0])
    with pytest.raises(SkcarraError, match=f"fitted with {next(iter(design))}"):
        question(model, None, y, data["arm"])
    question(model, None, y, data["arm"], **design)
    question(clone(model), None, y, data["arm"])


def test_a_paper_is_told_which_value_is_the_event_and_what_was_negated(data):
    data["died"] = (data["late"] > 0).astype(int)
    model = analyze(data, "died", "arm", covariates=["x"], estimand=Proportion(event=0))
    by_sex = skcarra.subgroup_effects(model, data, "died", by="sex")
    for text in model.summary().methods, results_table({"died": model}), by_sex:
        assert "The event is the value 0." in str(text)
    index = SummaryIndex(negate=["late"])
    model = analyze(data, ["early", "late"], "arm", covariates=[], estimand=index)
    assert "negated" in model.summary().methods


def test_folds_take_an_outcome_in_words(data):
    happened = data["late"] > 0
    scores = [
        cross_validate(
            CARTreatmentEffect(treatment_column="arm", estimand=Proportion(event)),
            data[["arm", "x"]],
            y,
            cv=CellKFold(3, treatment_column="arm"),
            error_score="raise",
        )["test_score"]
        for event, y in [(None, happened), ("yes", happened.map({True: "yes", False: "no"}))]
    ]
    assert_allclose(*scores)


@pytest.mark.parametrize("option", [{"estimand__event": 0}, {"learner__alpha": 2}])
def test_an_option_of_nothing_is_refused(data, option):
    with pytest.raises(SkcarraError, match="to apply to"):
        analyze(data, {"Late": "late"}, "arm", covariates=["x"], **option)
