"""logrank_test. Expected numbers are statsmodels's, or the formulas written out time by time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

from skcarra import CARTreatmentEffect, CARTreatmentEffectCV, logrank_test, results_table
from skcarra._messages import gathering
from skcarra.estimands import HazardRatio, Quantile
from skcarra.exceptions import SkcarraError
from tests import designs
from tests.trials import changed, make_trial

PLAIN = CARTreatmentEffect()
STRATIFIED = CARTreatmentEffect(estimand=HazardRatio(stratified=True))


def with_times(trial):
    """Give a trial tied times, of which a quarter are censored."""
    times = np.ceil(20 * trial.y.argsort().argsort() / len(trial.y) + 0.5)
    events = np.random.default_rng(0).random(len(times)) < 0.75
    return changed(trial, y=np.column_stack([times, events]))


@pytest.mark.parametrize("is_stratified", [False, True])
def test_with_no_covariates_it_is_the_classical_test(is_stratified):
    trial = with_times(designs.units())
    strata = trial.strata if is_stratified else None
    model = STRATIFIED if is_stratified else PLAIN
    found = logrank_test(model, None, trial.y, trial.treatment, strata)
    expected = survdiff(*trial.y.T, trial.treatment, strata=strata)
    assert_allclose([found.statistic**2, found.pvalue], expected, rtol=1e-8, atol=1e-14)
    assert np.sign(found.statistic) == np.sign(found.observed[1] - found.expected[1])
    assert_allclose(sum(found.expected.values()), trial.y[:, 1].sum())


@pytest.mark.parametrize("design", [designs.units, designs.clusters])
@pytest.mark.parametrize("learner", [None, "ridge"])
def test_adjusted_it_is_the_fit_of_the_score_residuals(design, learner):
    trial = with_times(design())
    (times, events), arms, strata = trial.y.T, trial.treatment, trial.strata
    residuals = np.zeros(len(times))
    variance = 0
    for stratum, time in {(s, t) for s, t, e in zip(strata, times, events, strict=True) if e}:
        at_risk = (strata == stratum) & (times >= time)
        fails = at_risk & (times == time) & (events == 1)
        R, D, p = at_risk.sum(), fails.sum(), arms[at_risk].mean()
        residuals += (arms - p) * (fails - at_risk * D / R)
        variance += D * p * (1 - p) * (R - D) / max(R - 1, 1)

    def z(units):
        sizes = np.array(
            [[len(set(units[(arms == a) & (strata == s)])) for s in (0, 1)] for a in (0, 1)]
        )
        u = (sizes.sum(axis=0) / sizes)[arms, strata]
        return (2 * arms - 1) * residuals / (u / np.bincount(arms, u)[arms])

    rows = np.arange(len(arms))
    model = CARTreatmentEffect(learner=learner, estimand=HazardRatio(stratified=True))
    with gathering():
        found = logrank_test(model, *designs.data(trial))
        combined = designs.fit(changed(trial, y=z(trial.get("cluster", rows))), learner=learner)
    plain = CARTreatmentEffect().fit(None, z(rows), arms, strata)
    design_effect = (combined.std_error_ / plain.std_error_) ** 2
    assert_allclose(found.statistic, combined.ate_ / np.sqrt(design_effect * variance))
    assert_allclose(found.df, combined.effect().df)


def test_weights_count_only_by_their_ratios_and_a_search_works():
    trial = with_times(designs.units())
    weights = designs.weights_for(trial)
    search = CARTreatmentEffectCV(STRATIFIED, {"slopes": ["stratum"]})
    expected = logrank_test(STRATIFIED, *designs.data(trial), weights).statistic
    assert_allclose(logrank_test(search, *designs.data(trial), 50 * weights).statistic, expected)


def test_a_third_arm_plays_no_part():
    trial = with_times(make_trial(sizes=((40,), (35,), (45,))))
    kept = trial.treatment != 1
    found = logrank_test(PLAIN, None, trial.y, trial.treatment, arm=2)
    assert_allclose(found.statistic**2, survdiff(*trial.y[kept].T, trial.treatment[kept])[0])


def test_the_table_has_medians_the_hazard_ratio_and_this_pvalue():
    trial = with_times(designs.units())
    found = logrank_test(PLAIN, None, trial.y, trial.treatment)
    frame = found.to_frame()
    for arm in 0, 1:
        curve = SurvfuncRight(*trial.y[trial.treatment == arm].T)
        expected = curve.quantile(0.5), *curve.quantile_ci(0.5, method="cloglog")
        assert_allclose(frame.loc[arm, ["median", "median_lower", "median_upper"]], expected)
    ratio = CARTreatmentEffect(estimand=HazardRatio()).fit(None, trial.y, trial.treatment)
    table = results_table({"Survival": found}, layout="clinical")
    assert_allclose(
        table.to_frame().loc[0, ["estimate", "pvalue"]].tolist(), [ratio.ate_, found.pvalue]
    )
    assert "{:.0f} ({:.0f} to {:.0f})".format(*expected) in str(table)


def test_an_arm_with_no_event_still_has_a_test():
    arms = np.arange(40) % 2
    y = np.column_stack([np.arange(40) + 1.0, arms == 0])
    found = logrank_test(PLAIN, None, y, arms)
    assert_allclose(found.statistic**2, survdiff(*y.T, arms)[0])
    assert "no event, so there is no hazard ratio" in " ".join(str(found).split())
    assert "not estimable" in str(results_table({"Survival": found}, layout="clinical"))


def test_refusals():
    arms, y = np.arange(20) % 2, np.column_stack([np.arange(20), np.zeros(20)])
    with pytest.raises(SkcarraError, match="nothing to test"):
        logrank_test(PLAIN, None, y, arms)
    with pytest.raises(SkcarraError, match="compares hazards"):
        logrank_test(CARTreatmentEffect(estimand=Quantile()), None, y, arms)
