"""Follow-up that differs by stratum. Expected numbers come from statsmodels' curves."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.utils import Bunch
from statsmodels.duration.survfunc import SurvfuncRight

from skcarra import CARTreatmentEffect
from skcarra.estimands import RestrictedMean, SurvivalProbability
from skcarra.estimands.kaplan_meier import KaplanMeier
from skcarra.exceptions import BiasWarning
from skcarra.plotting import plot_survival
from tests.designs import cells, fit, values
from tests.trials import changed, rows_of

BOTH = pytest.mark.parametrize("kind", [SurvivalProbability, RestrictedMean])


def sites(late_risk=3.0, late_end=2.5, gain=0.5, n=3000):
    """Let the second site open late, so that it follows its patients for less time."""
    rng = np.random.default_rng(0)
    late = rng.random(n) < 0.4
    arms = 1 * (rng.random(n) < np.where(late, 0.3, 0.5))
    death = rng.exponential(4 / np.where(late, late_risk, 1) * np.exp(gain * arms * late))
    end = np.where(late, late_end - 2.4, 1.6) + rng.uniform(0, 2.4, n)
    y = np.column_stack([np.minimum(death, end.clip(0.01)), death < end])
    return Bunch(X=None, y=y, treatment=arms, strata=1 * late)


def by_statsmodels(kind, y, horizon=2):
    curve = SurvfuncRight(*y.T)
    within = curve.surv_times <= horizon
    heights = np.append(1, curve.surv_prob[within])
    widths = np.diff(curve.surv_times[within], prepend=0, append=horizon)
    return heights[-1] if kind is SurvivalProbability else heights @ widths


@BOTH
def test_stratified_values_average_the_cells_curves(kind):
    trial = sites()
    expected = np.zeros(2)
    for arm, stratum, rows in cells(trial):
        expected[arm] += np.mean(trial.strata == stratum) * by_statsmodels(kind, trial.y[rows])
    model = fit(trial, estimand=kind(2, stratified=True))
    assert_allclose([model.mean(0).estimate, model.mean(1).estimate], expected)


@BOTH
def test_the_stratified_variance_adds_those_of_the_strata_and_of_their_shares(kind):
    trial = sites()
    parts = [
        fit(rows_of(changed(trial, X=trial.y[:, :0]), trial.strata == s), estimand=kind(2))
        for s in (0, 1)
    ]
    p = np.bincount(trial.strata) / 3000
    within = p**2 @ [part.std_error_**2 for part in parts]
    between = p[0] * p[1] * (parts[0].ate_ - parts[1].ate_) ** 2 / 3000
    found = fit(trial, estimand=kind(2, stratified=True)).std_error_
    assert_allclose(found**2, within + between, rtol=0.01)  # Less its own noise, of order 1 / n.


@BOTH
def test_one_stratum_needs_no_stratifying(kind):
    trial = changed(sites(), strata=None)
    found, expected = (fit(trial, estimand=kind(2, option)).effect() for option in (True, False))
    assert_allclose(values(found), values(expected))


@BOTH
def test_the_default_stratifies_where_censoring_and_risk_both_differ(kind):
    found, expected = (fit(sites(), estimand=kind(2, option)).effect() for option in (False, True))
    assert_allclose(values(found), values(expected))


@BOTH
@pytest.mark.parametrize("design", [{"late_end": 4.0}, {"late_risk": 1, "gain": 0}])
def test_the_default_is_one_curve_where_either_is_alike(kind, design):
    trial = sites(**design)
    in_stratum = np.bincount(trial.strata)[trial.strata]
    cell = 2 * trial.strata + trial.treatment
    weights = in_stratum / np.bincount(cell)[cell]
    own = trial.treatment == 1
    expected, _ = kind(2).estimate(trial.y[own], weights[own] / weights[own].sum())
    assert_allclose(fit(trial, estimand=kind(2)).mean(1).estimate, expected)


def test_a_stratum_that_ends_before_the_horizon_follows_its_arm():
    """In the control arm, the late site's hazard is 3 / 4 while it is seen, and 1 / 4 after."""
    with pytest.warns(BiasWarning, match="follow-up ends before the horizon in some strata"):
        model = fit(sites(late_end=1.0, n=30000), estimand=SurvivalProbability(2))
    expected = 0.6 * np.exp(-2 / 4) + 0.4 * np.exp(-3 / 4 - 1 / 4)
    assert_allclose(model.mean(0).estimate, expected, atol=3 * model.mean(0).std_error)


def test_the_figure_draws_the_curves_that_were_averaged():
    model = fit(sites(), estimand=SurvivalProbability(2, stratified=True))
    lines = plot_survival(model).lines
    for arm in (0, 1):
        times, heights = lines[arm].get_data()
        assert_allclose(heights[times <= 2][-1], model.mean(arm).estimate)
    pyplot.close("all")


@pytest.mark.parametrize(("kind", "largest"), [(SurvivalProbability, 1), (RestrictedMean, 30)])
def test_intervals_stay_within_the_possible_range(kind, largest):
    time = np.tile(np.append(5, np.full(49, 100)), 2)
    model = CARTreatmentEffect(estimand=kind(30))
    model.fit(None, np.column_stack([time, time < 100]), np.repeat([0, 1], 50))
    lower, upper = model.mean(0).conf_int()
    assert upper == largest
    assert lower < model.mean(0).estimate - 1.9 * model.mean(0).std_error
    assert model.contrast({0: 1, 1: 1}).conf_int()[1] > 1.9 * upper


def test_a_curves_error_is_the_norm_of_its_influence():
    rng = np.random.default_rng(0)
    weights = rng.gamma(3, size=80)
    weights /= weights.sum()
    curve = KaplanMeier.of(rng.integers(1, 30, 80) * 1.0, rng.random(80) < 0.7, weights)
    for time in 0.5, 1, 7.5, 12, 29, 40:
        expected = np.linalg.norm(weights * curve.probability(time)[1])
        assert curve.std_error(time) == pytest.approx(expected, abs=1e-14)
