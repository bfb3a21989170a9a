"""``MeanWithDropout``. Expected numbers come from scikit-learn, refits, and the lost outcomes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import Bunch

from skcarra import CARTreatmentEffect, attrition_bounds
from skcarra.estimands import MeanWithDropout, dropout, working_models
from skcarra.exceptions import AttritionWarning, SkcarraError, TreatmentLeakWarning
from tests.designs import cells, clusters, data, fit, losing, pairs, units, values
from tests.trials import changed, make_trial


def effect(trial, **options):
    return fit(trial, estimand=MeanWithDropout(), **options).effect()


def with_a_visit(trial):
    first = trial.y + np.random.default_rng(4).normal(size=len(trial.y))
    return changed(trial, y=np.column_stack([first, losing(trial, (0.15, 0.3)).y]))


def regression(k, n=30):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, k))
    known = np.arange(n) % 4 > 0
    return X, np.where(known, 3 + X[:, 0] + rng.normal(size=n), np.nan), known


def left_out_then_predicted(X, y, known):
    expected = LinearRegression().fit(X[known], y[known]).predict(X)
    expected[known] = cross_val_predict(LinearRegression(), X[known], y[known], cv=LeaveOneOut())
    return expected


def chances_by_sklearn(X, happened):
    return LogisticRegression(C=1, tol=1e-10).fit(X, happened).predict_proba(X)[:, 1]


def test_least_squares_against_refits():
    X, y, known = regression(2)
    found = working_models.least_squares(X[:, [0, 1, 0]], y, known)
    assert_allclose(found, left_out_then_predicted(X, y, known))


def test_logistic_against_sklearn():
    X, _, known = regression(2)
    for happened in (known, X[:, 0] > 0):  # The second is perfectly separated.
        expected = chances_by_sklearn(X, happened)
        assert_allclose(working_models.logistic(X, happened), expected, rtol=1e-5)


def test_three_visits_with_a_gap_against_the_recursion():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(30, 3)).cumsum(axis=1)
    y[:4, 1:] = y[4:9, 2] = y[9:14, 0] = np.nan
    z = y[:, 2].copy()
    place = np.arange(30)
    for visit, present, stays in ((2, place >= 4, place >= 9), (1, place >= 0, place >= 4)):
        earlier, stays = y[present, :visit], stays[present]
        gaps = np.isnan(earlier)
        history = np.column_stack([np.where(gaps, np.nanmean(earlier, 0), earlier), gaps[:, 0]])
        history = (history - history.mean(axis=0)) / history.std(axis=0)
        m = left_out_then_predicted(history, z[present], stays)
        m = m.clip(np.nanmin(y[:, 2]), np.nanmax(y[:, 2]))
        z[present] = m + np.where(stays, z[present] - m, 0) / chances_by_sklearn(history, stays)
    found = CARTreatmentEffect(estimand=MeanWithDropout()).fit(None, y).mean()
    assert_allclose([found.estimate, found.std_error], [z.mean(), z.std(ddof=1) / 30**0.5], 1e-5)


@pytest.mark.parametrize("learner", [None, LinearRegression()])
def test_it_recovers_the_lost_outcomes_where_each_model_has_its_own_features(learner):
    """Scores that are blind to the first visit miss here by about seven standard errors."""
    rng = np.random.default_rng(0)
    n = 20_000
    X, arms = rng.normal(size=(n, 3)), np.arange(n) % 2
    own = rng.normal(size=n)
    last = own + 1.5 * X[:, 1] + rng.normal(size=n)
    stays = rng.random(n) < expit(np.where(arms, 1 + own + X[:, 2], 2))
    y = np.column_stack([1.5 * X[:, 0] + own, np.where(stays, last, np.nan)])
    trial = Bunch(X=X, y=y, treatment=arms, strata=None)
    found = effect(trial, learner=learner, n_folds=2)
    assert abs(found.estimate - fit(changed(trial, y=last)).ate_) < 2 * found.std_error
    with pytest.warns((AttritionWarning, TreatmentLeakWarning)):  # Those left are unbalanced.
        assert fit(changed(trial, y=y[:, 1]), missing="drop").ate_ > 5 * found.std_error


@pytest.mark.parametrize("make", [units, clusters, pairs])
def test_without_drop_out_it_is_the_mean(make):
    trial = make()
    gappy = np.column_stack([losing(trial, (0.3, 0.3)).y, trial.y])
    found = effect(changed(trial, y=gappy), slopes="pooled")
    assert_allclose(values(found), values(fit(trial, slopes="pooled").effect()))


@pytest.mark.parametrize("make", [units, clusters, pairs])
@pytest.mark.filterwarnings("ignore:.*no row has the outcome")
def test_it_keeps_its_rows_whatever_missing_is(make):
    trial = with_a_visit(make())
    trial.y[:3] = np.nan
    model = fit(trial, estimand=MeanWithDropout(), missing="drop", slopes="pooled")
    assert model._result.observed.counts.sum() == len(trial.y)
    assert_allclose(values(model.effect()), values(effect(trial, slopes="pooled")))


@pytest.mark.parametrize("learner", [None, Ridge()])
def test_only_a_learners_folds_depend_on_the_seed(learner):
    trial = with_a_visit(units())
    first, again, other = (
        effect(trial, learner=learner, random_state=seed).estimate for seed in (5, 5, 6)
    )
    assert first == again
    assert (first == other) == (learner is None)


def test_scores_leave_out_whole_clusters(monkeypatch):
    trial = losing(clusters(), (0.2, 0.2))
    seen = []

    def spy(columns, target, known, groups):
        seen.append(groups)
        return working_models.ridge_left_out(columns, target, known, groups)

    monkeypatch.setattr(dropout, "ridge_left_out", spy)
    effect(trial, slopes="pooled")
    of_control = trial.cluster[trial.treatment == 0]
    assert len(set(zip(of_control, seen[0], strict=True))) == len(set(of_control))


def test_it_follows_the_outcome_s_scale_and_level():
    trial = with_a_visit(units())
    found = effect(changed(trial, y=1e6 - 100 * trial.y))
    assert_allclose(values(found), values(effect(trial)) * [-100, 100, 1], rtol=1e-7)


def test_a_learner_takes_sparse_features():
    trial = with_a_visit(units())
    options = {"learner": Ridge(solver="lsqr", tol=1e-12), "n_folds": 2}
    found = effect(changed(trial, X=sparse.csr_array(trial.X)), **options)
    assert_allclose(values(found), values(effect(trial, **options)), rtol=1e-6)


def test_a_learner_finds_a_rule_in_the_holes():
    """Rows with a hole have outcomes that are higher by 4, and most of the treated ones leave."""
    rng = np.random.default_rng(0)
    arms, holed = np.arange(1000) % 2, rng.random(1000) < 0.5
    X = np.where(holed, np.nan, rng.normal(size=1000))[:, None]
    y = 4 * holed + rng.normal(size=1000)
    y[rng.random(1000) < 0.1 + 0.5 * arms * holed] = np.nan
    trial = Bunch(X=X, y=y, treatment=arms, strata=None)
    found = effect(trial, learner=DecisionTreeRegressor(max_depth=1), n_folds=2)
    assert abs(found.estimate) < 3 * found.std_error < 0.4  # The complete cases are off by 0.77.


def test_a_classifier_is_refused():
    trial = units()
    trial = losing(changed(trial, y=trial.y > 1), (0.2, 0.2))
    with pytest.raises(SkcarraError, match="Use a regressor"):
        effect(trial, learner=LogisticRegression(), n_folds=2)
    effect(trial, learner=Ridge(), n_folds=2)


def test_rows_with_no_chance_of_staying():
    trial = make_trial(sizes=((150,), (150,)))
    trial.y[(trial.treatment == 1) & (trial.X[:, 0] > 0)] = np.nan
    with pytest.warns(AttritionWarning, match="In arm 1, .* under a 5% chance.*attrition_bounds"):
        effect(trial)
    attrition_bounds(CARTreatmentEffect(), *data(trial))
    trial.y[trial.treatment == 1] = np.nan
    with pytest.raises(SkcarraError, match="In arm 1: 0 rows of 150 have the outcome"):
        effect(trial)


def centres(n_centres, size):
    """Let the treated leave more in poor centres, and after a bad first visit. Nothing works."""
    rng = np.random.default_rng(0)
    strata = np.arange(n_centres).repeat(size)
    arms, centre = np.arange(len(strata)) % 2, rng.normal(size=n_centres)[strata]
    own, noise, change = rng.normal(0, 0.5, (3, len(strata)))
    y = np.column_stack([centre + own + noise, centre + own + change])
    chances = np.where(arms, expit(1.5 + 0.7 * centre + 1.5 * (own + noise)), 0.9)
    y[rng.random(len(y)) > chances, 1] = np.nan
    return Bunch(X=None, y=y, treatment=arms, strata=strata), centre + own + change


@pytest.mark.parametrize("learner", [None, Ridge()])
def test_leaving_that_depends_on_many_small_centres(learner):
    """The expected effect is that of the outcomes before any was lost."""
    trial, complete = centres(400, 20)
    trial.X = np.random.default_rng(1).normal(size=(len(complete), 1))
    expected = fit(changed(trial, y=complete)).effect().estimate
    found = effect(trial, slopes="pooled", learner=learner)
    assert abs(found.estimate - expected) < 1.5 * found.std_error


def test_with_nothing_else_known_small_cells_have_their_stayers_mean():
    """A stayer's prediction leaves its own row out, which moves the mean by order 1 / n."""
    trial, _ = centres(50, 40)
    trial.y = trial.y[:, 1]
    means = [np.nanmean(trial.y[rows]) for _, _, rows in cells(trial)]
    found = effect(trial).estimate
    assert_allclose(found, np.mean(means[1::2]) - np.mean(means[::2]), atol=1e-3)


def test_cells_that_everyone_left():
    with pytest.warns(AttritionWarning, match="no row has the outcome in .* strata.*in X"):
        effect(centres(200, 4)[0])
