"""Moderators and learned effects, against statsmodels and against effects that are known."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcarra import analyze, conditional_effects, moderator_effects, plotting, results_table
from skcarra.core.multiplicity import sign_test
from skcarra.estimands import Quantile
from skcarra.exceptions import SkcarraError
from skcarra.questions.conditional import _ridge_for


def draw(seed=0, n=600, slope=1.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["w", "x", "noise"])
    data["arm"], data["kind"] = np.arange(n) // 4 % 2, rng.choice(["a", "b", "c"], n)
    data["village"], data["weight"] = np.arange(n) // 4, rng.uniform(0.5, 2, n)
    return data.assign(y=2 * data.x + data.arm * (1 + slope * data.w) + data.noise)


def fit(data, covariates=("w", "x", "kind"), **more):
    return analyze(data, "y", "arm", covariates=list(covariates), **more)


@pytest.mark.parametrize("design", [{}, {"cluster": "village"}, {"sampling_weight": "weight"}])
def test_a_slope_is_that_of_least_squares(design):
    data = draw().assign(w=lambda d: d.w.mask(d.index % 7 == 0))
    found = moderator_effects(fit(data, [], **design), by=["w", "kind"])
    weights = data.weight if "sampling_weight" in design else np.ones(600)
    known = data.dropna()
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": known.village}}
    errors = errors if "cluster" in design else {"cov_type": "HC2"}
    expected = smf.wls("y ~ arm * w", known, weights=weights[known.index]).fit(**errors)
    assert_allclose(found["w"].estimate, expected.params["arm:w"])
    assert_allclose(found["w"].std_error, expected.bse["arm:w"], rtol=0.03)
    levels = smf.wls("y ~ arm * kind", data, weights=weights).fit().params
    assert_allclose(found["kind", "c"].estimate, levels["arm:kind[T.c]"])


def test_the_score_adds_precision_and_the_answer_comes_first():
    data = draw()
    found = moderator_effects(fit(data))
    plain = moderator_effects(fit(data, []), by="w")["w"]
    assert found["w"].std_error < 0.55 * plain.std_error  # It takes 4 from a variance of 5.
    assert str(found).startswith("The effect of 1 against 0 on 'y' varies")
    assert [key for key, p in found.adjusted_pvalues().items() if p < 0.05] == ["w"]
    assert found.to_dict()["heterogeneity_pvalue"][0] == found.heterogeneity.pvalue
    table = results_table({"Who": found}, layout="clinical").to_dict()
    assert table["pvalue"] == list(found.adjusted_pvalues().values())
    assert moderator_effects(fit(pl.from_pandas(data)))["w"] == found["w"]


def test_a_third_arm_and_pairs():
    data = draw()
    third = data.assign(arm=2, y=-5 * data.w + data.noise)[:200]
    found = moderator_effects(fit(pd.concat([data, third]), []), by="w", arm=1)["w"]
    assert_allclose(found.estimate, moderator_effects(fit(data, []), by="w")["w"].estimate)
    pair = data.index // 8 * 4 + data.index % 4
    data = data.assign(pair=pair, w=data.w.groupby(pair).transform("first"))
    data["y"] = 30 * data.x.groupby(pair).transform("first") + data.arm * data.w + data.noise
    found = moderator_effects(fit(data, [], strata="pair"), by="w")["w"]
    gaps = (data.y * (2 * data.arm - 1)).groupby(pair).sum()  # The pairs' own levels cancel.
    paired = smf.ols("y ~ w", {"y": gaps, "w": data.w.groupby(pair).first()}).fit(cov_type="HC2")
    assert_allclose([found.estimate, found.std_error], [paired.params.w, paired.bse.w], rtol=0.02)


def test_random_signs_give_the_normal_tails():
    parts = np.random.default_rng(0).normal(size=(2, 900)) / 30
    estimates = np.linalg.norm(parts, axis=1) * [2.2, 1.0]
    _, adjusted = sign_test(estimates, parts, np.random.default_rng(0))
    assert_allclose(adjusted, [1 - (1 - 0.0278) ** 2, 0.3173], atol=0.015)  # Šidák's step-down.


@pytest.mark.parametrize(
    ("by", "words"),
    [("y", "the outcome"), ("twice", "the outcome"), ("arm", "the arm"), ("one", "constant")],
)
def test_bad_moderators(by, words):
    data = draw().assign(one=1, twice=lambda d: 2 * d.y)
    with pytest.raises(SkcarraError, match=words):
        moderator_effects(fit(data), by=["w", by])


def test_other_refusals():
    with pytest.raises(SkcarraError, match="no average"):
        moderator_effects(fit(draw(), estimand=Quantile()))
    with pytest.raises(SkcarraError, match="too small for 10 folds"):
        conditional_effects(fit(draw(n=64), ["w"], cluster="village"))
    with pytest.raises(SkcarraError, match="regressor"):
        conditional_effects(fit(draw()), learner=LogisticRegression())


def test_learned_effects_find_a_real_moderator():
    data = draw(n=3000)
    found = conditional_effects(fit(data))
    # The quarters of a standard normal have the means ±1.27 and ±0.32.
    assert_allclose(
        [g.estimate for g in found.groups.values()], [-0.27, 0.68, 1.32, 2.27], atol=0.25
    )
    assert_allclose(found.predict(data), 1 + data.w, atol=0.4)
    assert found.calibration.pvalue == found.calibration.test(alternative="greater").pvalue < 1e-6
    assert_allclose(found.profile.to_frame().iloc[0, 1:].tolist(), [-1.27, 1.27], atol=0.15)
    (line, _) = plotting.plot_targeting(found).lines
    assert_allclose(line.get_ydata()[4], 0.8, atol=0.12)  # The mean of the upper half.
    assert len(found.to_dict()["estimate"]) == 5


def test_no_variation_is_said_and_shows_no_group():
    models = [fit(draw(seed, n=200, slope=0)) for seed in range(6)]
    assert sum(str(moderator_effects(model)).startswith("No variation") for model in models) >= 4
    nothing = [
        found for found in map(conditional_effects, models) if found.calibration.pvalue > 0.05
    ]
    assert len(nothing) >= 4
    for found in nothing:
        assert all(str(s).startswith("No variation") for s in (found, found.groups, found.profile))
        assert found.to_dict()["group"] == ["rise"]


def test_folds_come_in_sequence_and_keep_clusters_whole():
    trained, ranked = [], []

    class Spy(RegressorMixin, BaseEstimator):
        def fit(self, X, y):
            trained.append(set(X[:, 0] // 4))
            return self

        def predict(self, X):
            ranked.append(set(X[:, 0] // 4))
            return X[:, 0]

    data = draw().assign(row=np.arange(600) + 0.5 * (np.arange(600) % 2))
    conditional_effects(fit(data, ["row"], cluster="village"), learner=Spy())
    assert all(
        a | b == c and not a & b for a, b, c in zip(trained, ranked, trained[1:], strict=False)
    )
    assert [len(villages) for villages in trained] == list(range(15, 151, 15))


def test_the_plot_shows_a_curve_and_a_pickle_has_no_rows():
    data = draw(n=3000, slope=0).assign(y=lambda d: d.y + d.arm * d.w**2)
    found = moderator_effects(fit(data))
    bins, line, _ = plotting.plot_moderator(found, "w").lines
    assert_allclose(
        bins.get_ydata(), [3.18, 1.31, 1.02, 1.31, 3.18], atol=0.4
    )  # 1 + E w², by fifths.
    assert_allclose(np.polyfit(*line.get_data(), 1)[0], found["w"].estimate)
    assert len(plotting.plot_moderator(found, "kind").get_xticks()) == 3
    assert len(pickle.dumps(found)) < 8 * 3000


def test_a_small_arm_that_lacks_its_few_events_shows_no_variation():
    # The control has 18 events in 360 rows, and the arm has none in its 40 rows. The expected
    # statistic is the difference in least-squares slopes, over its error with the arms pooled.
    w = np.r_[np.linspace(-2, 2, 360), np.linspace(-2, 2, 40)]
    data = pd.DataFrame({"w": w, "v": -w, "arm": np.arange(400) >= 360, "y": 0.0})
    data.loc[19:359:20, "y"] = 1.0
    found = moderator_effects(analyze(data, "y", "arm", covariates=[]), by=["w", "v"])
    e = data.y - np.polyval(np.polyfit(w, data.y, 1), w)
    error = np.sqrt(np.mean((w * e) ** 2) * (1 / 360 + 1 / 40)) / w.var()
    expected = np.polyfit(w[:360], data.y[:360], 1)[0] / error
    assert_allclose(found.heterogeneity.statistic, expected, rtol=0.02)


@pytest.mark.parametrize("signal", [0.01, 0.03, 0.3])
def test_many_rows_get_the_penalty_that_leaving_each_out_would(signal):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50_000, 4)) * [1, 10, 100, 0]
    y = 5 + signal * X[:, 0] + rng.normal(size=len(X))
    exact = make_pipeline(StandardScaler(), RidgeCV(len(X) * np.logspace(-3, 2, 11))).fit(X, y)
    assert _ridge_for(X, y)[-1].alpha == exact[-1].alpha_
