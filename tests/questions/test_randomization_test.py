import warnings
from itertools import product

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from statsmodels.duration.survfunc import survdiff

from skcarra import CARTreatmentEffect, CARTreatmentEffectCV, PolynomialSieve, randomization_test
from skcarra.estimands import HazardRatio, Quantile
from skcarra.exceptions import SkcarraError
from skcarra.questions import refits
from tests.trials import changed, clustered_trial, degenerate_trial, make_trial

MODEL = CARTreatmentEffect()
SIX_PAIRS = [[1] * 6] * 2


def brute_force(model, trial, null):
    """Refit under every relabelling of arms 0 and 1 that keeps the strata's counts."""
    units = trial.get("cluster", np.arange(len(trial.y)))
    first = np.unique(units, return_index=True)[1]
    arms, strata = trial.treatment[first], trial.strata[first]
    y, found = trial.y - null * (trial.treatment == 1), []
    for labels in product([0, 1], repeat=(arms < 2).sum()):
        drawn = arms.copy()
        drawn[arms < 2] = labels
        if (np.bincount(strata, drawn) == np.bincount(strata, arms)).all():
            found.append(
                clone(model).fit(**changed(trial, y=y, treatment=drawn[units])).effect(1).statistic
            )
    return clone(model).fit(**changed(trial, y=y)).effect(1).statistic, np.array(found)


@pytest.mark.filterwarnings("ignore::skcarra.exceptions.SkcarraWarning")
@pytest.mark.parametrize(
    ("model", "trial"),
    [
        (MODEL, make_trial(0, ((2, 2), (3, 2), (2, 2)), k=0)),
        (MODEL, clustered_trial(0, ((4,), (3,)))),
        (CARTreatmentEffect(learner=Ridge(), n_folds=2), make_trial(0, SIX_PAIRS, k=1)),
        (CARTreatmentEffect(learner="ridge"), make_trial(0, SIX_PAIRS, k=2)),
        (
            CARTreatmentEffectCV(
                CARTreatmentEffect(PolynomialSieve()), {"adjustment__degree": [1, 2]}
            ),
            make_trial(1, SIX_PAIRS, k=1),
        ),
    ],
    ids=["three arms", "clusters", "learner", "ridge", "search"],
)
def test_an_exact_pvalue_is_a_brute_force_count(model, trial):
    own, every = brute_force(model, trial, null=0.5)
    for alternative, extreme in [
        ("two-sided", abs(every) > abs(own) - 1e-9),
        ("less", every < own + 1e-9),
    ]:
        found = randomization_test(model, **trial, arm=1, null=0.5, alternative=alternative)
        assert (found.exact, found.n_draws) == (True, len(every))
        assert_allclose([found.pvalue, found.statistic], [extreme.mean(), own])


def test_drawn_assignments_against_scipy():
    trial = make_trial(0, ((9,), (5,)), k=0)
    samples = trial.y[trial.treatment == 1], trial.y[trial.treatment == 0]

    def welch(a, b, axis):
        return stats.ttest_ind(a, b, axis=axis, equal_var=False)[0]

    exact = stats.permutation_test(samples, welch, alternative="greater").pvalue
    found = randomization_test(MODEL, **trial, alternative="greater", n_draws=599)
    assert not found.exact
    assert abs(found.pvalue - exact) < 3 * np.sqrt(exact * (1 - exact) / 600)
    assert_allclose(600 * found.pvalue, round(600 * found.pvalue))


def test_workers_do_not_change_the_result(trial):
    call = dict(trial, n_draws=40, null=1.5)
    with joblib.parallel_config("threading"):
        assert randomization_test(MODEL, **call, n_jobs=2) == randomization_test(MODEL, **call)
    assert randomization_test(MODEL, **trial, null=-50, n_draws=9).to_dict()["pvalue"] == [0.1]


def test_a_separated_draw_is_extreme_in_its_own_tail():
    found = randomization_test(
        MODEL, None, [0, 0, 1, 1, 1, 0], [0, 0, 0, 1, 1, 1], alternative="greater"
    )
    assert found.pvalue == 10 / 20  # 9 have two ones treated, and 1 has all three.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_draws": 0}, "n_draws must be"),
        ({"n_draws": 10**12}, "past the limit"),
        ({"alternative": "up"}, "alternative must be"),
        ({"null": np.nan}, "null must be"),
        ({"null": 0.1}, "classifier needs"),
    ],
)
def test_bad_input(trial, options, message):
    with pytest.raises(SkcarraError, match=message):
        randomization_test(CARTreatmentEffect(learner=LogisticRegression()), **trial, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variance": "hc3", "prior": [0], "weight_ridge": 2.0},
        {"slopes": "both", "control": 1},
        {"slopes": "pooled", "learner": "ridge"},
        {"slopes": "pooled", "learner": "ridge", "estimand": Quantile(), "control": 1},
    ],
)
@pytest.mark.parametrize("make", [make_trial, degenerate_trial])
def test_draws_that_are_fitted_together_are_those_fitted_alone(monkeypatch, make, options):
    trial = make(0, ((14, 12, 4, 2), (13, 15, 6, 3), (9, 9, 9, 9)))
    (together, most), (alone, one) = (drawn(monkeypatch, n, options, trial, arm=2) for n in (3, 1))
    assert (most, one) == (3, 1)
    assert_allclose(together, alone, rtol=1e-9)


@pytest.mark.parametrize("case", ["useless features", "weights"])
def test_so_are_draws_whose_score_is_dropped_or_whose_rows_are_weighted(monkeypatch, trial, case):
    rng = np.random.default_rng(0)
    if case == "weights":
        trial = changed(trial, sampling_weight=rng.uniform(1, 3, len(trial.y)))
    else:
        trial = changed(trial, y=rng.normal(size=len(trial.y)))
    options = {"slopes": "pooled", "learner": "ridge"}
    (together, _), (alone, _) = (drawn(monkeypatch, size, options, trial) for size in (3, 1))
    assert_allclose(together, alone, rtol=1e-9)


def drawn(monkeypatch, size, options, trial, **arguments):
    """List a test's statistics, and the size of its stacks, where that may be up to ``size``."""
    found, sizes = [], []
    statistics = refits.Refits.statistics

    def spy(self, assignments):
        sizes.append(self._stack_size())
        found.extend(some := statistics(self, assignments))
        return some

    with monkeypatch.context() as patches, warnings.catch_warnings(action="ignore"):
        patches.setattr(refits.Refits, "statistics", spy)
        patches.setattr(refits, "trials_per_stack", lambda *_: size)
        randomization_test(CARTreatmentEffect(**options), **trial, **arguments, n_draws=90)
    return found, max(sizes)


@pytest.mark.parametrize("in_the_larger_arm", [0, 1])
def test_draws_with_no_event_in_an_arm_are_judged_by_the_log_rank_statistic(in_the_larger_arm):
    """Six events in an arm of 30 are rare by chance, and none in it is not: (2/3)^6 = 0.09."""
    arm = np.repeat([0, 1], [30, 60])
    event = (np.arange(90) < 6) | (np.arange(90) >= 90 - in_the_larger_arm)
    time = np.where(event, 1 + np.arange(90), 100)
    model = CARTreatmentEffect(estimand=HazardRatio())
    found = randomization_test(model, None, np.column_stack([time, event]), arm, n_draws=499)
    assert found.pvalue < 0.02
    if not in_the_larger_arm:
        assert f"{-np.sqrt(survdiff(time, event, arm)[0]):.3f}, in its" in " ".join(
            str(found).split()
        )
