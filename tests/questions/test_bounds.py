"""Lee's bounds. Expected numbers come from trimming by sorting, and from plain fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcarra import CARTreatmentEffect, Effect, attrition_bounds
from skcarra.estimands import Quantile
from skcarra.exceptions import SkcarraError
from skcarra.questions.bounds import imbens_manski
from tests.designs import (
    clusters,
    data,
    fit,
    losing,
    pairs,
    undoing_allocation,
    units,
    values,
    weights_for,
)
from tests.trials import changed, make_trial, rows_of


def bounds(trial, options=(), **arguments):
    return attrition_bounds(CARTreatmentEffect(**dict(options)), *data(trial), **arguments)


def by_sorting(trial, masses):
    """Fill the lesser of the arms' observed masses from the bottom of each arm, or from the top."""
    arms = []
    for arm in (0, 1):
        rows = np.flatnonzero(trial.treatment == arm)
        own = zip(trial.y[rows], masses[rows] / masses[rows].sum(), strict=True)
        arms.append(sorted(row for row in own if not np.isnan(row[0])))
    rate = min(sum(mass for _, mass in arm) for arm in arms)

    def filled(rows):
        room, total = rate, 0
        for y, mass in rows:
            total += y * min(mass, room)
            room -= min(mass, room)
        return total / rate

    control, treated = arms
    return filled(treated) - filled(control[::-1]), filled(treated[::-1]) - filled(control)


@pytest.mark.parametrize("rates", [(0.1, 0.3), (0.3, 0.0)])
@pytest.mark.parametrize(
    "coarsen", [np.positive, np.round, lambda y: y > 1], ids=["y", "ties", "01"]
)
@pytest.mark.parametrize("make", [units, clusters, pairs])
def test_against_sorting(make, coarsen, rates):
    trial = make()
    trial = losing(changed(trial, X=None, y=coarsen(trial.y)), rates)
    found = bounds(trial, {"adjust_for_size": False})
    expected = by_sorting(trial, undoing_allocation(trial))
    assert_allclose([found.lower.estimate, found.upper.estimate], expected, atol=1e-12)


def test_weighted_against_sorting():
    trial = losing(changed(make_trial(sizes=((70,), (90,))), X=None), (0.1, 0.3))
    w = weights_for(trial)
    found = bounds(trial, sampling_weight=w)
    assert_allclose([found.lower.estimate, found.upper.estimate], by_sorting(trial, w))
    with pytest.raises(SkcarraError, match="Pass weights from before the attrition"):
        bounds(trial, sampling_weight=w * ~np.isnan(trial.y))


def test_standard_errors_against_the_influence_of_each_row():
    """Give each row a little more mass in turn, and sum the squares of what that does."""
    trial = losing(changed(make_trial(sizes=((61,), (73,))), X=None), (0.1, 0.3))
    ones = np.ones(len(trial.y))
    moved = np.array([by_sorting(trial, ones + 1e-6 * row) for row in np.diag(ones)])
    slopes = (moved - by_sorting(trial, ones)) / 1e-6
    sizes = np.bincount(trial.treatment)[trial.treatment]
    found = bounds(trial)
    expected = np.sqrt(sizes / (sizes - 1) @ slopes**2)
    assert_allclose([found.lower.std_error, found.upper.std_error], expected, rtol=1e-5)


def test_features_shorten_the_standard_errors_and_attrition_is_a_plain_fit():
    trial = losing(units(), (0.1, 0.3))
    found = bounds(trial)
    bare = bounds(changed(trial, X=None))
    assert found.lower.std_error < bare.lower.std_error
    assert found.upper.std_error < bare.upper.std_error
    assert_allclose(
        values(found.attrition)[:2], values(fit(changed(trial, y=np.isnan(trial.y))).effect())[:2]
    )


def test_without_attrition_both_bounds_are_the_effect():
    trial = units()
    found = bounds(trial)
    expected = fit(trial).effect()
    assert_allclose([values(found.lower), values(found.upper)], [values(expected)] * 2)
    assert_allclose(found.conf_int(0.9), expected.conf_int(0.9))
    assert found.attrition.estimate == 0
    assert "cross" not in str(found)


def test_equal_rates_give_the_complete_cases():
    trial = changed(make_trial(sizes=((30,), (60,))), X=None)
    lost = np.append(*(np.flatnonzero(trial.treatment == arm)[: 7 + 7 * arm] for arm in (0, 1)))
    trial.y[lost] = np.nan
    found = bounds(trial)
    assert_allclose([found.lower.estimate, found.upper.estimate], fit(trial, missing="drop").ate_)


def test_bounds_that_cross():
    """The feature predicts who is lost, and says that the fuller arm would have lost more."""
    rng = np.random.default_rng(0)
    arms, place = np.divmod(np.arange(200), 100)
    lost = place < 20 - arms
    x = lost - 0.1 * arms + rng.normal(size=200) / 10
    y = np.where(lost, np.nan, rng.normal(size=200))
    found = attrition_bounds(CARTreatmentEffect(), x[:, None], y, arms)
    assert found.lower.estimate > found.upper.estimate
    limits = [*found.lower.conf_int(), *found.upper.conf_int()]
    assert found.conf_int() == (min(limits), max(limits))
    assert "The bounds cross" in str(found)


@pytest.mark.parametrize("gap", [0, 0.5, 100])
def test_the_interval_covers_either_bound_at_its_level(gap):
    lower = Effect(0.0, 1.0, 20.0, np.ones(1), np.ones((1, 1)))
    upper = Effect(gap, 2.0, 30.0, np.ones(1), np.ones((1, 1)))
    low, high = imbens_manski(lower, upper, 0.9)
    assert_allclose(high, gap - 2 * low)
    assert_allclose(stats.t.cdf(gap / 2 - low, 20) - stats.t.cdf(low, 20), 0.9)


def test_several_arms_are_compared_two_at_a_time():
    trial = losing(make_trial(sizes=((30, 30), (35, 25), (25, 35))), (0.1, 0.2, 0.4))
    expected = bounds(rows_of(trial, trial.treatment > 0), {"control": 1})
    found = bounds(trial, arm=2, versus=1)
    assert_allclose(values(found.lower), values(expected.lower))
    assert_allclose(found.conf_int(), expected.conf_int())
    assert_allclose(bounds(trial, arm=1, versus=2).conf_int(), -np.flip(expected.conf_int()))


def test_refusals():
    trial = units()
    with pytest.raises(SkcarraError, match="Leave estimand as None"):
        bounds(trial, {"estimand": Quantile()})
    trial.y[np.flatnonzero(trial.treatment)[1:]] = np.nan
    with pytest.raises(SkcarraError, match="In arm 1, fewer than two rows have an outcome"):
        bounds(trial)
