"""The conventional model, balance, factorials and several arms' hazards."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.survfunc import survdiff

from skcarra import (
    CARTreatmentEffect,
    analyze,
    balance_test,
    baseline_table,
    conventional_effect,
    factorial_effects,
    logrank_test,
    results_table,
)
from skcarra.estimands import EventRate, HazardRatio, Quantile
from skcarra.exceptions import SkcarraError

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=600), "kind": RNG.choice(["a", "b", "c"], 600)})
DATA["village"] = np.arange(600) // 5
DATA["arm"], DATA["dose"], DATA["site"] = (
    DATA.village % 2,
    DATA.village // 2 % 3,
    DATA.village // 60,
)
DATA["y"] = DATA.x + DATA.arm * (1 + DATA.dose / 2) + RNG.normal(size=600)
DATA["event"], DATA["time"] = 1 * (DATA.y > 0.5), RNG.exponential(np.exp(DATA.x + DATA.dose / 3))
DATA["time"], DATA["twice"] = DATA.time.round(1) + 0.1, 2 * DATA.x
TERMS = "arm + x + kind + C(site)"
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.village}}


def fit(y="y", treatment="arm", covariates=("x", "kind", "twice"), data=DATA, **more):
    return analyze(data, y, treatment, covariates=list(covariates), **more)


def numbers(effect):
    return [
        np.log(effect.estimate) if effect.scale == "ratio" else effect.estimate,
        effect.std_error,
    ]


@pytest.mark.parametrize("design", [{}, {"cluster": "village"}])
def test_ancova_and_poisson_are_those_of_a_formula(design):
    expected = smf.ols(f"y ~ {TERMS}", DATA).fit(**CLUSTERED if design else {"cov_type": "HC2"})
    found = conventional_effect(fit(strata="site", **design))
    assert_allclose(numbers(found), [expected.params.arm, expected.bse.arm])
    model = smf.glm(f"event ~ {TERMS}", DATA, family=sm.families.Poisson(), exposure=DATA.time)
    expected = model.fit(**CLUSTERED if design else {"cov_type": "HC0"})
    found = conventional_effect(
        fit(["event", "time"], strata="site", estimand=EventRate(), **design)
    )
    assert_allclose(numbers(found), [expected.params.arm, expected.bse.arm], rtol=1e-5)
    assert "another quantity" in " ".join(str(results_table({"Poisson": found})).split())


def test_logistic_standardisation_and_cox():
    logit = smf.logit(f"event ~ {TERMS}", DATA).fit(disp=0)
    expected = (logit.predict(DATA.assign(arm=1)) - logit.predict(DATA.assign(arm=0))).mean()
    ours = fit("event", strata="site")
    assert_allclose(numbers(conventional_effect(ours))[0], expected, rtol=1e-6)
    assert_allclose(conventional_effect(ours).std_error, ours.std_error_, rtol=0.05)
    cox = smf.phreg("time ~ arm + x", DATA, DATA.event, strata=DATA.site, ties="efron").fit()
    found = conventional_effect(
        fit(["time", "event"], covariates=["x"], strata="site", estimand=HazardRatio())
    )
    assert_allclose(numbers(found), [cox.params[0], cox.bse[0]], rtol=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_what_the_conventional_model_refuses():
    with pytest.raises(SkcarraError, match="separation"):
        conventional_effect(fit("event", covariates=["y"]))
    with pytest.raises(SkcarraError, match="too many for 20 rows"):
        conventional_effect(
            CARTreatmentEffect(), RNG.normal(size=(20, 25)), DATA.y[:20], DATA.arm[:20]
        )
    with pytest.raises(SkcarraError, match="no conventional model"):
        conventional_effect(fit(estimand=Quantile()))


def test_balance_is_welchs_test_among_all_who_have_the_covariate():
    data = DATA.assign(x=DATA.x.mask(DATA.index % 9 == 0), y=DATA.y.mask(DATA.index % 11 == 0))
    found = balance_test(fit(covariates=["x", "kind"], data=data))
    expected = stats.ttest_ind(*(data.x[data.arm == a].dropna() for a in (1, 0)), equal_var=False)
    assert_allclose([found["x"].statistic, found["x"].df], [expected.statistic, expected.df])
    assert_allclose(
        found["kind", "b"].estimate, (data.kind == "b").groupby(data.arm).mean().diff()[1]
    )
    alone = balance_test(CARTreatmentEffect(), data[["x"]], None, data.arm)
    assert_allclose(alone.pvalue, expected.pvalue, atol=0.02)
    assert ("x", 2) in balance_test(fit(treatment="dose"))


def test_balance_allows_for_clusters_and_finds_a_shift():
    X = RNG.normal(size=(120, 30))[DATA.village]
    assert balance_test(CARTreatmentEffect(), X, None, DATA.arm).pvalue < 0.001
    assert balance_test(CARTreatmentEffect(), X, None, DATA.arm, cluster=DATA.village).pvalue > 0.05
    X[:, 0] += DATA.arm
    assert balance_test(CARTreatmentEffect(), X, None, DATA.arm, cluster=DATA.village).pvalue < 0.01


@pytest.mark.filterwarnings("ignore::skcarra.exceptions.TreatmentLeakWarning")
def test_the_baseline_table_and_the_summarys_balance():
    model = fit(covariates=["x", "event"], strata="site")
    table = baseline_table(model, balance=True, labels={"x": "Age", 1: "Drug"})
    count = DATA.event[DATA.arm == 1].sum()
    assert all(
        text in str(table) for text in ("Age", "Drug less 0", f"{count} ({count / 300:.1%})")
    )
    assert table.to_dict()["std_error"][1] == balance_test(model)["x"].std_error
    linear = fit(covariates=["x", "event"], strata="site", learner=None)
    found, expected = (m.summary().balance.to_dict() for m in (model, linear))
    assert found["feature"] == ["x", "event"]
    assert_allclose(found["standardised_difference"], expected["standardised_difference"])


def test_a_factorial_against_a_saturated_regression():
    found = factorial_effects(fit(treatment=["arm", "dose"], covariates=[]))
    saturated = smf.ols("y ~ C(arm, Sum) * C(dose, Sum)", DATA).fit(cov_type="HC2")
    assert_allclose(
        numbers(found["arm", 1]), [-2 * saturated.params.iloc[1], 2 * saturated.bse.iloc[1]]
    )
    expected = saturated.f_test(np.eye(6)[4:])
    assert_allclose(found.interactions["arm", "dose"].statistic, expected.fvalue)
    assert list(found) == [("arm", 1), ("dose", 1), ("dose", 2)]


def test_ratios_average_the_logarithms():
    data = DATA[DATA.dose < 2]
    model = fit("event", ["arm", "dose"], [], data)
    found = factorial_effects(model, scale="odds_ratio")
    logit = smf.logit("event ~ C(arm, Sum) * C(dose, Sum)", data).fit(disp=0)
    main, interaction = found["arm", 1], found.interactions["arm", "dose"]
    assert_allclose(
        np.log([main.estimate, interaction.estimate]), logit.params.iloc[[1, 3]] * [-2, 4]
    )
    assert_allclose(main.std_error, 2 * logit.bse.iloc[1] * np.sqrt(100 / 99))
    assert model.contrast({(1, 0): 1, (0, 0): -1}, scale="ratio") == model.effect(
        (1, 0), scale="ratio"
    )
    with pytest.raises(SkcarraError, match="sum to 0"):
        model.contrast({(1, 0): 1}, scale="ratio")
    with pytest.raises(SkcarraError, match="every combination"):
        factorial_effects(fit(treatment=["arm", "dose"], data=data[data.arm + data.dose < 2]))


@pytest.mark.parametrize("strata", [None, "site"])
def test_the_log_rank_test_of_all_arms(strata):
    model = fit(["time", "event"], "dose", [], strata=strata, estimand=HazardRatio(bool(strata)))
    expected = survdiff(DATA.time, DATA.event, DATA.dose, strata=strata and DATA.site)
    found = logrank_test(model)
    assert_allclose([found.statistic, found.pvalue], expected)
    assert found.hazard_ratio[2] == model.effect(2)


def test_a_hazard_ratio_of_any_two_arms():
    options = {"y": ["time", "event"], "treatment": "dose", "estimand": HazardRatio()}
    model, other = fit(**options), fit(**options, control=2)
    assert_allclose(numbers(model.effect(1, 2)), numbers(other.effect(1)))
    assert len(set(model.summary(comparisons="all").to_dict()["versus"])) == 2


def test_balance_leaves_out_what_the_strata_decide_but_not_what_the_arm_does():
    data = DATA.assign(north=DATA.site, treated=DATA.arm)
    found = balance_test(
        CARTreatmentEffect(), data[["x", "north", "treated"]], None, data.arm, data.site
    )
    assert list(found.not_estimable) == ["north"]
    assert found["treated"].estimate == 1
