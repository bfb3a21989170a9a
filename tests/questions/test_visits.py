"""visit_effects, against complete data, sequential regressions, real refits and its definitions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge, RidgeCV

import skcarra
from skcarra import CARTreatmentEffect, CARTreatmentEffectCV, results_table, visit_effects
from skcarra.estimands import MeanWithDropout, Proportion, Quantile
from skcarra.estimands.working_models import ridge_left_out
from skcarra.exceptions import SkcarraError
from skcarra.plotting import plot_visits
from skcarra.questions.common import ask

WEEKS = ["week 2", "week 4", "week 12"]


def followed(n=240, leaving=0.12, n_arms=2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    arm = np.arange(n) % n_arms
    y = X[:, :1] + rng.normal(size=(n, 3)).cumsum(axis=1) + np.outer(arm, [0.2, 0.5, 0.9])
    y[np.logical_or.accumulate(rng.random((n, 3)) < [0, leaving, leaving], axis=1)] = np.nan
    return {"X": X, "y": pd.DataFrame(y, columns=WEEKS), "treatment": arm}


def test_with_complete_visits_the_covariance_is_that_of_the_arms_means():
    trial = followed(leaving=0) | {"X": None}
    found = visit_effects(CARTreatmentEffect(), **trial)
    arms = [trial["y"][trial["treatment"] == arm] for arm in (0, 1)]
    assert_allclose([e.estimate for e in found.values()], arms[1].mean() - arms[0].mean())
    assert_allclose(found.covariance, sum(arm.cov() / len(arm) for arm in arms))
    assert found.shifted(5, -5).estimate == found.jump_to_reference().estimate
    assert found.tipping_point() == np.inf


@pytest.mark.parametrize("design", ["strata", "pairs", "clusters", "sampled", "weights"])
def test_a_weighted_sum_is_the_fit_of_that_sum(design):
    trial = followed(leaving=0) | {"X": None}
    rows = np.arange(240)
    trial["y"] += (3 * trial["treatment"] * (rows // 80))[:, None]  # It varies between strata.
    trial |= {
        "strata": {"strata": rows // 80},
        "pairs": {"strata": rows // 2},
        "clusters": {"cluster": rows % 60},
        "sampled": {"cluster": rows // 12, "strata": rows // 80},
        "weights": {"sampling_weight": 1 + rows % 3, "strata": rows // 80},
    }[design]
    model = CARTreatmentEffect(randomized="rows" if design == "sampled" else "clusters")
    found = visit_effects(model, **trial)
    for weights, used in ([1, 1, 2], [0.25, 0.25, 0.5]), ({"week 2": -1, "week 12": 1}, [-1, 0, 1]):
        expected = model.fit(**trial | {"y": trial["y"] @ used})
        assert_allclose(found.average(weights).estimate, expected.ate_)
        assert_allclose(found.average(weights).std_error, expected.std_error_, rtol=0.005)


def test_with_no_features_each_visit_is_mean_with_dropout():
    trial = followed() | {"X": None}
    found = visit_effects(CARTreatmentEffect(), **trial)
    for count, visit in enumerate(WEEKS, start=1):
        model = CARTreatmentEffect(estimand=MeanWithDropout())
        model.fit(**trial | {"y": trial["y"][WEEKS[:count]]})
        assert_allclose(found[visit].conf_int(), model.effect().conf_int())


@pytest.mark.parametrize("size", [1, 3])
def test_the_scores_are_those_of_real_refits(size):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(45, 4))
    y = X[:, 0] + rng.normal(size=45)
    known = rng.random(45) < 0.7
    groups = np.arange(45) // size
    X -= X[known].mean(axis=0)
    y -= y[known].mean()
    penalty = RidgeCV(known.sum() * np.logspace(-4, 2, 13)).fit(X[known], y[known]).alpha_
    found = ridge_left_out(X, y, known, groups)
    for out in groups == np.unique(groups)[:, None]:
        slopes = Ridge(penalty).fit(X[known & ~out], y[known & ~out]).coef_
        assert_allclose(found[out], X[out] @ slopes)


def test_neither_the_seed_nor_the_order_of_the_rows_matters():
    trial = followed()
    trial["y"] += np.outer(trial["X"][:, 0], [0, 1, 2])  # Or the earlier visits would say it all.
    first = visit_effects(CARTreatmentEffect(learner="ridge"), **trial)
    reverse = {key: values[::-1] for key, values in trial.items()}
    second = visit_effects(CARTreatmentEffect(learner="ridge", random_state=5), **reverse)
    assert_allclose(first.covariance, second.covariance)
    assert_allclose(first.average().estimate, second.average().estimate)


@pytest.mark.filterwarnings("ignore:.*rows have no outcome")
def test_one_feature_does_not_leak_a_rows_own_outcome():
    # Two leave-one-out scores of one feature differ only by that, so no model may have both.
    for seed in range(8):
        trial = followed(seed=seed, leaving=0.25)
        x = trial["X"] = trial["X"][:, :1]
        trial["y"] += x * [0, 1, 2]
        trial["y"].loc[(x[:, 0] > 0) & (np.arange(240) % 3 == 0), "week 12"] = np.nan
        in_folds = [  # Their seed moves the error by a few percent, so take the mean of several.
            CARTreatmentEffect(estimand=MeanWithDropout(), random_state=folds).fit(**trial)
            for folds in range(5)
        ]
        found = visit_effects(CARTreatmentEffect(), **trial)["week 12"]
        assert_allclose(found.std_error, np.mean([m.std_error_ for m in in_folds]), rtol=0.04)


def test_the_sensitivity_analyses_are_their_definitions():
    trial = followed() | {"X": None}
    found = visit_effects(CARTreatmentEffect(), **trial)
    model = CARTreatmentEffect(estimand=MeanWithDropout())
    z = ask(model, None, trial["y"], {"treatment": trial["treatment"]}, None).sample.derive().z
    left = trial["y"]["week 12"].isna().to_numpy()
    treated = trial["treatment"] == 1

    def refit(values):
        effect = CARTreatmentEffect().fit(None, values, treated).effect()
        return effect.estimate, effect.std_error

    shifted = found.shifted(-2, control_delta=1)
    assert_allclose(
        (shifted.estimate, shifted.std_error), refit(z + left * np.where(treated, -2, 1))
    )
    theta = found["week 12"].estimate
    stayed = 1 - left[treated].mean()
    jump = found.jump_to_reference()
    assert_allclose(jump.estimate, theta * stayed)
    assert_allclose(jump.std_error, refit(stayed * z - theta * (left & treated))[1])
    for level in 0.95, 0.999999:
        delta = found.tipping_point(level)
        assert_allclose(found.shifted(delta).pvalue, 1 - level, rtol=1e-6)
        assert (delta < 0) == (found["week 12"].pvalue < 1 - level)


def test_tables_and_the_figure_count_those_seen():
    trial = followed(n=360, n_arms=3)
    trial["treatment"] = np.array(["placebo", "low", "$high$"])[trial["treatment"]]
    found = visit_effects(CARTreatmentEffect(control="placebo"), **trial, arm="$high$")
    seen = trial["y"].groupby(trial["treatment"]).count()
    frame = found.to_dict()
    assert frame["visit"] == [*WEEKS, "average"]
    assert frame["arm_seen"][:3] == list(seen.loc["$high$"])
    assert frame["control_seen"][:3] == list(seen.loc["placebo"])

    tipping = pickle.loads(pickle.dumps(found.tipping_point()))
    parts = {"main": found, "jump": found.jump_to_reference(), "tipping": tipping}
    for layout in "estimators", "economics", "clinical":
        table = results_table(parts, layout=layout)
        text = " ".join(str(table).split())
        assert "and lost all of it" in text
        assert f"had been {-tipping:.4g} lower" in text
    assert_allclose(table.to_dict()["pvalue"][-1], 0.05)

    means, effects = plot_visits(found, level=0.9).figure.axes
    means.figure.canvas.draw()
    assert len(means.lines) == 2
    drawn = [segment[:, 1] for segment in effects.collections[0].get_segments()]
    assert_allclose(drawn, [effect.conf_int(0.9) for effect in found.values()])


def test_the_model_of_analyze_a_learner_and_a_search_agree_with_the_plain_fit():
    trial = followed()
    data = trial["y"].assign(x=trial["X"][:, 0], arm=trial["treatment"])
    plain = visit_effects(CARTreatmentEffect(), data[["x"]], data[WEEKS], data["arm"]).average()
    model = skcarra.analyze(data, "week 12", "arm", covariates=["x"])
    search = CARTreatmentEffectCV(model, {"slopes": ["pooled", "stratum"]})
    for estimator in (
        model,
        search,
        skcarra.analyze(data, "week 12", "arm", covariates=["x"], learner=Ridge()),
    ):
        found = visit_effects(estimator, data, WEEKS).average()
        assert abs(found.estimate - plain.estimate) < 0.2 * plain.std_error
        assert_allclose(found.std_error, plain.std_error, rtol=0.03)


@pytest.mark.parametrize(("event", "other"), [(0, 1), (1, 2), ("yes", "no")])
def test_a_proportions_event_is_that_of_every_visit(event, other):
    trial = followed()
    happened = (trial["y"] > 0).astype(float).mask(trial["y"].isna())
    expected = visit_effects(CARTreatmentEffect(), **trial | {"y": happened})
    labels = happened.apply(lambda visit: visit.map({1: event, 0: other}))
    found = visit_effects(CARTreatmentEffect(estimand=Proportion(event)), **trial | {"y": labels})
    assert found.to_dict() == expected.to_dict()


def test_refusals():
    trial = followed()
    model = CARTreatmentEffect()
    with pytest.raises(SkcarraError, match="31 visits, and the limit is 30"):
        visit_effects(model, **trial | {"y": np.ones((240, 31))})
    with pytest.raises(SkcarraError, match="use fit_outcomes"):
        visit_effects(CARTreatmentEffect(estimand=Quantile()), **trial)
    with pytest.raises(SkcarraError, match=r"At visit 'week 2'.*zero variance"):
        visit_effects(model, **trial | {"y": trial["y"].assign(**{"week 2": 0})})
    with pytest.raises(SkcarraError, match="out of order"):
        visit_effects(model, **trial | {"y": trial["y"][sorted(WEEKS)]})
    found = visit_effects(model, **trial)
    for weights, message in (
        ([1, 2], "each of 3 visits"),
        ({"x": 1}, "names 'x'"),
        ([0] * 3, "zero"),
    ):
        with pytest.raises(SkcarraError, match=message):
            found.average(weights)
    with pytest.raises(SkcarraError, match="delta"):
        found.shifted(np.nan)
