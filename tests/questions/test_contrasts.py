import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcarra.exceptions import SkcarraError
from tests.core.test_against_dense import assert_agree
from tests.core.test_matched import THREE_MIXED
from tests.dense import Dense
from tests.dense_matched import DenseMatched
from tests.trials import clustered_trial, fit, make_trial, numbers

THREE = (20, 14), (16, 15), (12, 19)


@pytest.mark.parametrize("g", [[-2, 1, 1], [0.2, 0, 0.3]])
@pytest.mark.parametrize(
    ("trial", "reference"),
    [
        (make_trial(0, THREE), Dense),
        (clustered_trial(0, THREE), Dense),
        (make_trial(0, THREE_MIXED), DenseMatched),
    ],
)
def test_against_dense(trial, reference, g):
    found = fit(trial, slopes="both").contrast({arm: w for arm, w in enumerate(g) if w})
    assert_agree(found, reference(trial, slopes="both").contrast(np.array(g, dtype=float)))


def test_any_fit_by_name(trial):
    both, pooled = fit(trial, slopes="both"), fit(trial, slopes="pooled")
    assert_allclose(numbers(both, estimator="pooled"), numbers(pooled, estimator="adjusted"))
    assert_allclose(
        both.mean(1, estimator="pooled").std_error, pooled.mean(1, estimator="adjusted").std_error
    )
    with pytest.raises(SkcarraError, match="estimator must be one of"):
        pooled.effect(estimator="stratum")


def test_the_published_formulas_cover_differences_alone(trial):
    model = fit(trial, variance="published")
    assert_allclose(model.contrast({0: 2, 1: -2}).std_error, 2 * model.std_error_)
    with pytest.raises(SkcarraError, match="do not sum to zero"):
        model.contrast({1: 1})


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({7: 1}, "arm=7 is not among"),
        ({0: 0}, "all zero"),
        ([1, -1], "must map arms"),
        ({1: np.nan}, "weight of arm 1"),
    ],
)
def test_bad_input(trial, weights, message):
    with pytest.raises(SkcarraError, match=message):
        fit(trial).contrast(weights)
