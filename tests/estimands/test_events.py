"""CumulativeIncidence, EventRate and OrdinalOddsRatio, against statsmodels and derivatives."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight
from statsmodels.miscmodels.ordinal_model import OrderedModel

import skcarra
from skcarra import CARTreatmentEffect
from skcarra._messages import gathering
from skcarra.estimands import (
    CumulativeIncidence,
    EventRate,
    HazardRatio,
    OrdinalOddsRatio,
    RatioOfMeans,
    SurvivalProbability,
)
from skcarra.estimands.ordered import _ProportionalOdds
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError
from skcarra.plotting import plot_survival
from tests import designs
from tests.trials import changed, make_trial


def outcome_for(estimand, trial):
    rng = np.random.default_rng(0)
    ranks = (trial.y + 2 * rng.normal(size=len(trial.y))).argsort().argsort() / len(trial.y)
    if isinstance(estimand, OrdinalOddsRatio):
        return changed(trial, y=np.floor(4 * ranks))
    if isinstance(estimand, EventRate):
        return changed(
            trial, y=np.column_stack([rng.poisson(3 * ranks), 1 + rng.random(len(ranks))])
        )
    times = np.ceil(20 * rng.permutation(ranks) + 0.5)
    return changed(trial, y=np.column_stack([times, rng.choice([0, 1, 1, 2, 3], len(times))]))


def plain(estimand, trial):
    return CARTreatmentEffect(estimand=estimand).fit(None, trial.y, trial.treatment)


@pytest.mark.parametrize("cause", [1, 2])
def test_cumulative_incidence_is_aalen_and_johansens(cause):
    estimand = CumulativeIncidence(14, cause)
    trial = outcome_for(estimand, designs.units())
    model = plain(estimand, trial)
    lines = plot_survival(model).get_lines()
    for arm in 0, 1:
        with np.errstate(divide="ignore", invalid="ignore"):  # At its last time, none is left.
            curve = CumIncidenceRight(*trial.y[trial.treatment == arm].T)
        expected = curve.cinc[cause - 1]
        assert_allclose(model.mean(arm).estimate, expected[curve.times <= 14][-1])
        assert_allclose(lines[arm].get_ydata()[1:], expected)


def test_its_influence_is_the_derivative_in_a_rows_weight():
    rng = np.random.default_rng(0)
    y = np.column_stack([rng.integers(1, 9, 40), rng.integers(3, size=40)]).astype(float)
    weights = rng.dirichlet(np.full(40, 9))
    estimate = CumulativeIncidence(6).estimate
    value, influence = estimate(y, weights)
    moved = [estimate(y, weights + 1e-7 * (row - weights))[0] for row in np.eye(40)]
    assert_allclose(influence, (np.array(moved) - value) / 1e-7, atol=1e-5)


@pytest.mark.parametrize("stratified", [False, True])
def test_with_one_cause_it_is_one_less_survival(stratified):
    trial = outcome_for(CumulativeIncidence(12), designs.units())
    trial.y[:, 1] = trial.y[:, 1] > 0
    found = designs.fit(trial, estimand=CumulativeIncidence(12, stratified=stratified))
    expected = designs.fit(trial, estimand=SurvivalProbability(12, stratified))
    assert_allclose([-found.ate_, found.std_error_], [expected.ate_, expected.std_error_])


@pytest.mark.parametrize("estimand", [HazardRatio(), SurvivalProbability(12, stratified=True)])
def test_the_figure_can_draw_the_ordinary_curves_with_their_censoring(estimand):
    trial = outcome_for(estimand, designs.units())
    trial.y[:, 1] = trial.y[:, 1] > 0
    model = designs.fit(trial, estimand=estimand)
    assert "weighted to the mix of strata" in plot_survival(model).get_ylabel()
    ax = plot_survival(model, weighted=False, cumulative=True)
    assert ax.get_ylabel() == "Cumulative incidence\n(ordinary curves)"
    times, events = trial.y[trial.treatment == 0].T
    curve = SurvfuncRight(times, events)
    drawn = np.interp(curve.surv_times, *ax.get_lines()[0].get_data())
    assert_allclose(drawn, 1 - curve.surv_prob)
    assert_allclose(ax.collections[1].get_offsets()[:, 0], np.unique(times[events == 0]))


def test_a_rate_is_events_over_person_time():
    trial = outcome_for(EventRate(), designs.units())
    model = plain(EventRate(per=100), trial)
    events, time = trial.y[trial.treatment == 1].sum(axis=0)
    assert_allclose(model.mean(1).estimate, 100 * events / time)
    assert_allclose(model.std_error_, 100 * plain(RatioOfMeans(), trial).std_error_)
    table = str(skcarra.results_table({"Falls": model}, scale="ratio", layout="clinical"))
    assert f"{events:.0f}/{time:.0f}; " in table
    assert "rate ratio" in table

    frame = dd.from_pandas(pd.DataFrame(trial.y, columns=["n", "t"]).assign(arm=trial.treatment), 3)
    lazy = CARTreatmentEffect(estimand=EventRate(100), treatment_column="arm").fit(
        frame, ["n", "t"]
    )
    assert str(lazy.summary().arms) == str(model.summary().arms)


@pytest.mark.parametrize("n_categories", [2, 4, 25])
def test_the_common_odds_ratio_is_the_proportional_odds_models(n_categories):
    rng = np.random.default_rng(0)
    arms = np.arange(300) % 2
    y = np.floor(n_categories * rng.beta(1 + arms, 1))
    expected = OrderedModel(y, arms[:, None], distr="logit").fit(method="newton", disp=False)
    model = CARTreatmentEffect(estimand=OrdinalOddsRatio()).fit(None, y, arms)
    assert_allclose(np.log(model.ate_), expected.params[0], rtol=1e-5)
    assert_allclose(model.std_error_, expected.bse[0], rtol=0.05)  # The model's, not a sandwich.


def test_its_derivatives_are_the_numerical_ones():
    masses = np.array([[9.0, 4, 0, 7, 2], [3, 6, 5, 1, 8]])
    model = _ProportionalOdds.fitted(masses)
    steps = 1e-6 * np.eye(10).reshape(10, 2, 5)
    moved = np.array([_ProportionalOdds.fitted(masses + step).beta for step in steps])
    assert_allclose(model.derivatives().ravel(), (moved - model.beta) / 1e-6, atol=1e-6)


def test_the_summary_counts_the_categories():
    y = pd.Categorical(list("aabbbc" + "abbccc") * 3, list("abc"), ordered=True)
    model = CARTreatmentEffect(estimand=OrdinalOddsRatio()).fit(None, y, ([0] * 6 + [1] * 6) * 3)
    assert "'a', 'b', 'c' have these rows: 6, 9, 3 in arm 0; 3, 6, 9" in model.summary().notes[0]


@pytest.mark.parametrize("estimand", [CumulativeIncidence(12), EventRate(), OrdinalOddsRatio()])
@pytest.mark.parametrize(
    "design",
    [designs.clusters, designs.pairs, lambda: make_trial(sizes=((40, 44), (42, 48), (46, 41)))],
)
def test_each_works_with_the_designs_and_the_questions(estimand, design):
    """Equal weights and a subgroup of everyone must change nothing."""
    trial = outcome_for(estimand, design())
    model = CARTreatmentEffect(estimand=estimand, learner="ridge", slopes="pooled")
    data = designs.data(trial)
    with gathering():
        effect = model.fit(*data).effect(1)
        weighted = designs.fit(trial, np.full(len(trial.y), 3), **model.get_params(deep=False))
        halves = skcarra.subgroup_effects(model, *data, by=trial.strata % 2, arm=1)
        permuted = skcarra.randomization_test(model, *data, arm=1, n_draws=5)
    assert_allclose(designs.values(weighted.effect(1)), designs.values(effect))
    assert_allclose(designs.values(halves.overall), designs.values(effect))
    assert len(halves) == 2
    assert 1 - 1e-9 < permuted.statistic / effect.statistic < 1.02  # It omits the ridge's noise.


@pytest.mark.parametrize(
    ("estimand", "y", "message"),
    [
        (CumulativeIncidence(2, 3), [[1, 1], [3, 2]] * 4, "cause=3 never occurs.*are 1, 2"),
        (CumulativeIncidence(2), [[1, 0.5], [2, 3.5]] * 4, "Pass the time first"),
        (EventRate(), [[-1, 1], [2, 2]] * 4, "negative in 4 rows"),
        (EventRate(), [[1, 0], [2, 2]] * 4, "events with no time at risk"),
        (EventRate(), [[1.5, 1], [2, 2]] * 4, "not a whole number.*then the time at risk"),
        (OrdinalOddsRatio(), list("abababcc"), "categories with no order"),
        (OrdinalOddsRatio(), [1, 1, 2, 2, 2, 3, 3, 3], "odds ratio is infinite.*Proportion"),
    ],
)
def test_refusals(estimand, y, message):
    with pytest.raises(SkcarraError, match=message):
        CARTreatmentEffect(estimand=estimand).fit(None, y, [0] * 4 + [1] * 4)


def test_a_status_in_rs_coding_warns():
    rng = np.random.default_rng(0)
    death = rng.exponential(2, 300)
    model = CARTreatmentEffect(estimand=CumulativeIncidence(2.5))
    with pytest.warns(LikelyMistakeWarning, match="no 0"):
        model.fit(None, np.column_stack([death, rng.integers(1, 4, 300)]), np.arange(300) % 2)


@pytest.mark.filterwarnings("ignore::skcarra.exceptions.SmallSampleWarning")
def test_a_rates_interval_stops_at_zero():
    y = np.column_stack([np.arange(100) < 4, np.ones(100)])
    model = CARTreatmentEffect(estimand=EventRate()).fit(None, y, np.arange(100) % 2)
    assert model.mean(0).conf_int()[0] == 0
