"""A user's own estimand. Expected numbers are those of the built-in one that it restates."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcarra import CARTreatmentEffect, randomization_test, results_table, subgroup_effects
from skcarra.estimands import ArmEstimand, RatioOfMeans
from skcarra.exceptions import SkcarraError
from tests.designs import clusters, data, fit, losing, pairs, units, values, weights_for
from tests.trials import as_frame, changed, make_trial


class Multiple(ArmEstimand):
    name = "multiple of the mean"

    def __init__(self, factor=1.0):
        self.factor = factor

    def estimate(self, y, weights):
        y *= self.factor  # Changing the arguments must do no harm.
        mean = weights @ y
        weights[:] = 0
        return mean, y - mean


class Rate(ArmEstimand):
    name = "rate"
    n_columns = 2

    def estimate(self, y, weights):
        events, time = weights @ y
        return events / time, (y[:, 0] - events / time * y[:, 1]) / time


CASES = {
    "strata": (units(), None, {}),
    "three arms": (make_trial(sizes=((30, 30), (35, 25), (28, 32))), None, {}),
    "clusters": (clusters(), None, {}),
    "pairs": (pairs(), None, {}),
    "weights": (units(), weights_for(units()), {}),
    "ridge": (units(), None, {"learner": "ridge"}),
    "missing": (losing(units(), (0.1, 0.1)), None, {"missing": "drop"}),
}


@pytest.mark.parametrize("case", CASES)
def test_it_works_wherever_the_mean_does(case):
    trial, weights, options = CASES[case]
    found = fit(trial, weights, estimand=Multiple(3), **options)
    expected = fit(changed(trial, y=3 * trial.y), weights, **options)
    assert_allclose(values(found.effect(1)), values(expected.effect(1)))
    assert_allclose(values(found.mean(1)), values(expected.mean(1)))
    assert "difference in multiple of the mean" in str(results_table({"y": found}))


def test_the_questions():
    trial = units()
    own, mean = CARTreatmentEffect(estimand=Multiple()), CARTreatmentEffect()
    for ask in (
        lambda model: subgroup_effects(model, *data(trial), by=trial.X[:, 0] > 0.5)[True].std_error,
        lambda model: randomization_test(model, *data(trial), n_draws=19).statistic,
    ):
        assert_allclose(ask(own), ask(mean))


def test_several_columns():
    trial = units()
    trial.y = np.column_stack([trial.y, weights_for(trial)])
    found, expected = (
        fit(trial, estimand=one).effect(scale="ratio") for one in (Rate(), RatioOfMeans())
    )
    assert_allclose(values(found), values(expected))
    with pytest.raises(
        SkcarraError, match=r"Rate needs y to have 2 columns. The shape of y is \(200, 1\)"
    ):
        fit(units(), estimand=Rate())


@pytest.mark.parametrize(
    ("returns", "message"),
    [
        (lambda y, mean: y - mean, "must return two things"),
        (lambda y, mean: mean, "must return two things"),
        (lambda y, mean: None, "must return two things"),
        (lambda y, mean: (y - mean, mean), "must return two things"),
        (lambda y, mean: (mean, (y - mean)[1:]), "must return two things"),
        (lambda y, mean: (np.nan, y - mean), "not finite"),
        (lambda y, mean: (mean, np.append(np.nan, y[1:])), "not finite"),
        (lambda y, mean: (mean, y), "weighted mean is"),
        (lambda y, mean: (y.mean(), y - y.mean()), "Use the weights in every sum"),
    ],
)
def test_a_wrong_answer_names_the_class(returns, message):
    class Careless(ArmEstimand):
        name = "mean"

        def estimate(self, y, weights):
            return returns(y, weights @ y)

    with pytest.raises(SkcarraError, match=rf"In arm 0: Careless\.estimate .*{message}"):
        fit(units(), estimand=Careless())


def test_a_dask_frame_is_refused():
    frame = dd.from_pandas(as_frame(units()).assign(y=units().y), npartitions=2)
    with pytest.raises(SkcarraError, match="cannot go with a Dask frame"):
        CARTreatmentEffect(estimand=Multiple(), treatment_column="treatment").fit(frame, "y")
