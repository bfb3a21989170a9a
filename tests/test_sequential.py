"""Boundaries and sequences, against gsDesign's and avlm's figures, and SciPy's normal integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skcarra import CARTreatmentEffect, Effect
from skcarra.estimands import Proportion
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError
from skcarra.plotting import plot_looks
from skcarra.sequential import GroupSequential, confidence_sequence

QUARTERS = [0.25, 0.5, 0.75, 1]


def effect(estimate, std_error, df=np.inf, scale="difference"):
    return Effect(estimate, std_error, df, np.ones(1), np.full((1, 1), std_error**2), scale)


def chance_between(lower, upper, fractions, drift=0):
    t = np.array(fractions)
    correlation = np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t))
    normal = stats.multivariate_normal(drift * np.sqrt(t), correlation, seed=0)
    return normal.cdf(upper, lower_limit=lower)


@pytest.mark.parametrize(
    ("spending", "boundaries", "inflation"),
    [
        ("obrien-fleming", [4.33263, 2.96313, 2.35904, 2.01409], 1.01964),
        ("pocock", [2.36833, 2.36752, 2.35817, 2.35003], 1.19631),
    ],
)
def test_gsdesigns_figures(spending, boundaries, inflation):
    plan = GroupSequential(spending=spending)
    assert_allclose(plan.boundaries(QUARTERS), boundaries, atol=2e-5)
    assert_allclose(plan.inflation(QUARTERS), inflation, atol=5e-5)


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
@pytest.mark.parametrize("fractions", [[0.2, 0.55, 1], [0.4, 0.41, 1.3], [0.01, 0.6, 0.9]])
def test_each_look_spends_its_part_by_scipys_integral(fractions, alternative):
    c = GroupSequential(0.1, "pocock", alternative).boundaries(fractions)
    lower = -c if alternative == "two-sided" else np.full(3, -np.inf)
    for count in 2, 3:
        spent = 0.1 * np.log1p((np.e - 1) * min(fractions[count - 1], 1))
        kept = chance_between(lower[:count], c[:count], fractions[:count])
        assert_allclose(1 - kept, spent, atol=5e-5)


def test_paths_that_stop_on_one_side_cannot_cross_the_other():
    """That matters only at a large alpha."""
    c = GroupSequential(0.49, "pocock").boundaries([0.1, 1])
    assert_allclose(1 - chance_between(-c, c, [0.1, 1]), 0.49, atol=5e-5)


def test_the_inflated_trial_has_its_power():
    plan = GroupSequential(0.025, "pocock", "greater")
    fractions = [0.3, 0.7, 1]
    drift = (stats.norm.ppf(0.975) + stats.norm.ppf(0.9)) * plan.inflation(fractions, 0.9) ** 0.5
    never = chance_between([-np.inf] * 3, plan.boundaries(fractions), fractions, drift)
    assert_allclose(never, 0.1, atol=5e-5)


def test_a_later_look_changes_no_boundary_and_a_very_early_one_costs_nothing():
    plan = GroupSequential()
    assert_array_equal(plan.boundaries([0.3, 0.6]), plan.boundaries([0.3, 0.6, 0.602, 1.1])[:2])
    assert_allclose(plan.boundaries([0.001, 0.02, 1]), [np.inf, 15.8055, 1.959964], rtol=1e-5)
    early = plan.test([effect(1, 0.1, 20)], [0.001, 1]).to_dict()
    assert (early["ci_lower"], early["ci_upper"]) == ([-np.inf], [np.inf])


@pytest.mark.parametrize(
    ("alternative", "null", "stopped_at"),
    [("two-sided", None, 3), ("less", None, 3), ("greater", None, None), ("less", 1.3, 2)],
)
def test_the_verdict_agrees_with_the_pvalues_and_the_intervals(alternative, null, stopped_at):
    looks = [effect(0.7, se, df, "ratio") for se, df in [(0.25, 20), (0.18, 40), (0.14, 60)]]
    found = GroupSequential(alternative=alternative).test(looks, QUARTERS, null)
    assert (found.stopped_at, found.rejected) == (stopped_at, stopped_at is not None)
    table = found.to_frame()
    below = np.flatnonzero(table["pvalue"] <= table["nominal_level"]) + 1
    assert min(below, default=None) == stopped_at
    sides = 2 if alternative == "two-sided" else 1
    for look, row in zip(looks, table.itertuples(), strict=True):
        assert_allclose(2 * stats.norm.sf(abs(row.statistic)), look.test(null).pvalue)
        expected = look.conf_int(1 - 2 * row.nominal_level / sides)
        assert_allclose([row.ci_lower, row.ci_upper], expected)

    lines = plot_looks(found).lines
    assert_allclose(np.abs(lines[0].get_ydata()), found.boundaries)
    assert_allclose(lines[sides].get_xydata(), table[["fraction", "statistic"]])


def test_a_proportion_keeps_its_score_intervals():
    model = CARTreatmentEffect(estimand=Proportion())
    none = model.fit(None, np.zeros(100), np.arange(100) % 2).effect()
    row = GroupSequential(spending="pocock").test([none], [0.5]).to_frame().iloc[0]
    assert_allclose([row["ci_lower"], row["ci_upper"]], none.conf_int(1 - row["nominal_level"]))
    assert none.conf_int()[1] < confidence_sequence(none, 100, planned_n=100)[1] < 1


def test_avlms_figure_and_the_normal_limit():
    found = confidence_sequence(effect(2.32245, 0.21566, 92), 100, planned_n=100)
    assert_allclose(found, [1.65305, 2.99184], atol=2e-5)
    normal = confidence_sequence(effect(0, 1), 300, planned_n=100)
    assert_allclose(normal, confidence_sequence(effect(0, 1, 1e9), 300, planned_n=100))
    assert_allclose(
        confidence_sequence(effect(1, 1, scale="ratio"), 300, planned_n=100), np.exp(normal)
    )
    assert confidence_sequence(effect(0, 1, 3), 5, planned_n=10**6) == (-np.inf, np.inf)


def test_a_sequence_is_shortest_at_its_plan_and_a_random_walk_stays_inside():
    ends = [confidence_sequence(effect(0, 1), 500, planned_n=n)[1] for n in (450, 500, 550)]
    assert np.argmin(ends) == 1
    n = np.arange(1, 301)
    critical = [confidence_sequence(effect(0, 1), size, planned_n=30)[1] for size in n]
    z = np.random.default_rng(0).normal(size=(4000, 300)).cumsum(axis=1) / np.sqrt(n)
    assert 0.02 < (np.abs(z) > critical).any(axis=1).mean() < 0.05


def test_a_growing_error_warns_unless_the_looks_are_close():
    GroupSequential().test([effect(0, 1), effect(0, 1.02)], [0.98, 1])
    with pytest.warns(LikelyMistakeWarning, match="all the data so far"):
        GroupSequential().test([effect(0, 1), effect(0, 1.02)], [0.5, 1])


def test_an_error_on_few_degrees_of_freedom_may_grow_by_chance():
    """At 10 df the allowance is exp(2.5 / √20) = 1.75 times the expected 0.707, or 1.24."""
    GroupSequential().test([effect(0, 1, 10), effect(0, 1.2, 22)], [0.5, 1])
    with pytest.warns(LikelyMistakeWarning, match="all the data so far"):
        GroupSequential().test([effect(0, 1, 10), effect(0, 1.3, 22)], [0.5, 1])


@pytest.mark.parametrize(
    ("effects", "fractions", "message"),
    [
        ([effect(0, 1)], [0.5, 0.5, 1], "must rise"),
        ([effect(0, 1)], [0.5, 1, 1.2], "a look after that"),
        ([effect(0, 1)], [50, 100], "Divide them"),
        ([effect(0, 1)], [0, 1], "Each fraction"),
        ([effect(0, 1)], [0.5, 0.50001], "confidence_sequence"),
        ([effect(0, 1)], 4, "must list the looks"),
        ([effect(0, 1)] * 3, [0.5, 1], "3 effects, but only 2 fractions"),
        ([effect(0, 1), effect(1, 1, scale="ratio")], [0.5, 1], "one scale"),
        ([effect(np.nan, np.nan)], [1], "look 1 has no test"),
        ([0.3], [1], "Expected an Effect"),
        ([], [1], "empty"),
    ],
)
def test_refusals(effects, fractions, message):
    with pytest.raises(SkcarraError, match=message):
        GroupSequential().test(effects, fractions)


def test_rare_events_that_come_in_are_no_cause_for_that_warning():
    model = CARTreatmentEffect(estimand=Proportion())
    looks = [
        model.fit(None, np.arange(n) < k, np.arange(n) % 2).effect()
        for n, k in [(200, 1), (400, 10)]
    ]
    assert looks[1].std_error > looks[0].std_error
    GroupSequential().test(looks, [0.5, 1])
    with pytest.raises(SkcarraError, match="look"):
        GroupSequential().test(looks[:1] * 2, [0.5, 1])
