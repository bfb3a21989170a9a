"""The joint covariance, by each of its routes, against the textbook one for plain means.

With one stratum and no features, two differences of means covary by Σ s_ab / n over the arms that
they share, where s_ab is the outcomes' sample covariance in that arm.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcarra import CARTreatmentEffect
from skcarra._steps import results_of
from skcarra.core.joint import joint_covariance
from skcarra.fitting.options import Options
from skcarra.inputs.trial import read_trial
from skcarra.inputs.variables import OutcomeArgument
from skcarra.sources.memory import InMemory

RNG = np.random.default_rng(0)
ARM = np.arange(90) % 3
Y = RNG.normal(size=(90, 2)) @ [[1, 40], [0, 30]] * (1 + ARM[:, None])
PAIRS = (1, 0), (2, 0), (2, 1)


def analysed(columns, keep_errors):
    outcomes = dict(zip(("y", "other"), map(OutcomeArgument, columns), strict=False))
    trial = read_trial(None, outcomes, {"treatment": ARM}, {})
    sample = (
        InMemory(trial)
        .sample(Options.of(CARTreatmentEffect()))
        .with_options(keep_errors=keep_errors)
    )
    return results_of(sample, list(map(sample.derive, outcomes)))


def estimates(results, pairs):
    return [result.estimate(result.effect(*pair), *pair) for result in results for pair in pairs]


def textbook(columns, pairs):
    contrasts = np.array([np.eye(3)[arm] - np.eye(3)[versus] for arm, versus in pairs])
    by_arm = (np.cov(columns[:, arm == ARM]) / 30 for arm in range(3))
    return sum(np.kron(s, np.outer(g, g)) for s, g in zip(by_arm, contrasts.T, strict=True))


@pytest.mark.parametrize("keep_errors", ["by unit", "products"])
def test_any_outcomes_and_arms(keep_errors):
    found = joint_covariance(estimates(analysed(Y.T, keep_errors), PAIRS))
    assert_allclose(found.matrix(), textbook(Y.T, PAIRS))
