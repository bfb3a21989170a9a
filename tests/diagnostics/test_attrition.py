"""``AttritionWarning``. The rates and p-values that it should use are counted here."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from scipy import stats

from skcarra import CARTreatmentEffect, attrition_bounds
from skcarra._messages import gathering
from skcarra.estimands import MeanWithDropout
from skcarra.exceptions import AttritionWarning, TreatmentLeakWarning
from tests.designs import clusters, data, fit, losing, pairs, units
from tests.trials import as_frame, changed, make_trial


def said(trial, lazily=False, weights=None):
    """Give the text of a fit's ``AttritionWarning``, which is empty if there is none."""
    frame = as_frame(trial).assign(y=trial.y)
    named = {f"{role}_column": role for role in ("treatment", "strata", "cluster") if role in trial}
    model = CARTreatmentEffect(**named, missing="drop", incomplete_strata="drop")
    with gathering() as caught, dask.config.set(scheduler="synchronous"):
        model.fit(dd.from_pandas(frame, 2) if lazily else frame, "y", sampling_weight=weights)
    return " ".join(str(warning) for warning in caught if isinstance(warning, AttritionWarning))


@pytest.mark.parametrize(
    ("make", "lazily"),
    [(units, False), (units, True), (clusters, False), (clusters, True), (pairs, False)],
)
@pytest.mark.filterwarnings("ignore:.*no row has the outcome")
def test_it_gives_the_rates_and_remedies_that_work(make, lazily):
    trial = losing(make(), (0.05, 0.45))
    control, treated = (np.isnan(trial.y[trial.treatment == arm]).mean() for arm in (0, 1))
    text = said(trial, lazily)
    assert f"{control:.1%} in arm 0, {treated:.1%} in arm 1" in text
    assert ("in memory" in text) == lazily
    fit(trial, estimand=MeanWithDropout(), slopes="pooled")
    attrition_bounds(CARTreatmentEffect(slopes="pooled"), *data(trial))


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize(("n_lost", "is_due"), [(23, False), (24, True)])
def test_it_is_due_where_welch_s_test_has_p_under_a_hundredth(n_lost, is_due, lazily):
    trial = make_trial(sizes=((100,), (100,)))
    for arm, count in enumerate((10, n_lost)):
        trial.y[np.flatnonzero(trial.treatment == arm)[:count]] = np.nan
    lost = (np.isnan(trial.y[trial.treatment == arm]) * 1.0 for arm in (0, 1))
    assert (stats.ttest_ind(*lost, equal_var=False).pvalue < 0.01) == is_due
    assert bool(said(trial, lazily)) == is_due


@pytest.mark.parametrize("lazily", [False, True])
def test_a_loss_that_follows_the_stratum_is_no_difference_between_arms(lazily):
    trial = make_trial(sizes=((120, 20), (20, 120)))
    for arm in (0, 1):
        trial.y[np.flatnonzero((trial.treatment == arm) & (trial.strata == 1))[::2]] = np.nan
    assert not said(trial, lazily)
    assert said(changed(trial, strata=0 * trial.strata), lazily)


@pytest.mark.parametrize("lazily", [False, True])
def test_two_lost_clusters_count_as_two(lazily):
    trial = make_trial(sizes=((200,), (200,)))
    cluster = trial.treatment.argsort().argsort() // 20
    trial.y[cluster < 2] = np.nan
    assert not said(changed(trial, cluster=cluster), lazily)
    assert said(trial, lazily)


def test_follow_up_weights_do_not_serve_the_remedies():
    trial = losing(units(), (0.05, 0.45))
    assert "weights from before the attrition" in said(trial, weights=1 - np.isnan(trial.y))


def leaving_when_low():
    """Lose the controls whose one feature, and so whose outcome, is low."""
    rng = np.random.default_rng(0)
    X, arms = rng.normal(size=(1000, 1)), np.arange(1000) % 2
    lost = (arms == 0) & (X[:, 0] < -0.5)
    return X, np.where(lost, np.nan, X[:, 0] + rng.normal(size=1000)), arms, lost


@pytest.mark.parametrize("cause", ["covariate", "weight"])
@pytest.mark.filterwarnings("ignore:Missing covariates cost")
def test_rows_that_must_be_kept_are_not_dropped_in_silence(cause):
    X, y, arms, lost = leaving_when_low()
    y[1] = np.nan  # So that not all such rows go.
    weights = np.where(lost, 0, 1) if cause == "weight" else None
    X = np.where(lost[:, None] & (cause == "covariate"), np.nan, np.sin(np.arange(1000))[:, None])
    message = f"{lost.sum()} of the {lost.sum() + 1} went with those with"
    model = CARTreatmentEffect(missing="drop")
    with pytest.warns(AttritionWarning, match=message):
        attrition_bounds(model, X, y, arms, sampling_weight=weights)
    with pytest.warns(AttritionWarning, match=message):
        model.set_params(estimand=MeanWithDropout()).fit(X, y, arms, sampling_weight=weights)


@pytest.mark.filterwarnings("ignore:Missing covariates cost")
def test_covariates_missing_at_random_bring_no_attrition_warning():
    X, y, arms, _ = leaving_when_low()
    X[::21] = np.nan
    assert "Dropped 48 rows" in str(
        attrition_bounds(CARTreatmentEffect(missing="drop"), X, y, arms)
    )


def test_an_imbalance_that_dropped_rows_made_is_no_leak():
    X, y, arms, _ = leaving_when_low()
    with pytest.warns(AttritionWarning) as caught:
        CARTreatmentEffect(missing="drop").fit(X, y, arms)
    assert TreatmentLeakWarning not in {warning.category for warning in caught}
