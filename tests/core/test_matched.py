"""Matched designs, against SciPy, statsmodels, tests/dense_matched.py and the invariances."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import multivariate

from skcarra import CARTreatmentEffect, CARTreatmentEffectCV, CellKFold, PolynomialSieve, plotting
from skcarra import exceptions as problems
from skcarra.core import pieces
from skcarra.exceptions import SkcarraError
from skcarra.simulation import run_study
from tests.core.test_against_dense import assert_agree
from tests.dense_matched import DenseMatched
from tests.trials import (
    MIXED,
    PAIRS,
    assert_same,
    changed,
    clustered_trial,
    fit,
    fit_quietly,
    make_trial,
    numbers,
    rows_of,
)

SETS = [1, 2, 1, 3, 1] * 3, [1, 1, 2, 1, 1] * 3
THREE_MIXED = [1] * 12 + [9, 8], [1, 2] * 6 + [7, 9], [2, 1] * 6 + [8, 8]


def with_awkward_columns(seed):
    trial = make_trial(seed, PAIRS, k=2)
    lone = np.arange(len(trial.y)) == 0
    return changed(trial, X=np.column_stack([trial.X, trial.X @ [1, 2], trial.strata, lone]))


DESIGNS = {
    "pairs": lambda seed: make_trial(seed, PAIRS),
    "sets": lambda seed: make_trial(seed, SETS),
    "mixed": lambda seed: make_trial(seed, MIXED),
    "four arms": lambda seed: make_trial(seed, [[1] * 14] * 4),
    "three arms, mixed": lambda seed: make_trial(seed, THREE_MIXED),
    "awkward": with_awkward_columns,
    "too few": lambda seed: make_trial(seed, [[1] * 6] * 2),
    "paired clusters": lambda seed: clustered_trial(seed, SETS),
    "mixed clusters": lambda seed: clustered_trial(seed, THREE_MIXED),
}


@pytest.mark.parametrize(
    "options",
    [{}, {"slopes": "pooled"}, {"slopes": "both", "prior": [1]}, {"adjust_for_size": True}],
    ids=str,
)
@pytest.mark.parametrize("design", DESIGNS)
def test_against_dense(design, options, monkeypatch):
    if options:
        monkeypatch.setattr(pieces, "CHUNK_VALUES", 40)
    trial = DESIGNS[design](0)
    model, reference = fit_quietly(trial, **options), DenseMatched(trial, **options)
    arms = np.eye(len(model.arms_))
    for a in model.arms_:
        assert_agree(model.mean(a), reference.contrast(arms[a]))
        for b in range(a):
            assert_agree(model.effect(a, b), reference.contrast(arms[a] - arms[b]))
    joint = model.joint_test()
    assert_allclose((joint.statistic, joint.df, joint.pvalue), reference.joint(), rtol=1e-8)


@pytest.mark.parametrize("design", ["sets", "mixed", "paired clusters"])
def test_ratios(design):
    trial = DESIGNS[design](1)
    trial = changed(trial, y=np.sin(9 * trial.y) ** 2)
    model, reference = fit_quietly(trial), DenseMatched(trial)
    means = reference.by_fit(np.array([-1.0, 1])).means[0]
    assert_agree(model.effect(scale="ratio"), reference.contrast([-1, 1] / means, np.log))
    odds = reference.contrast([-1, 1] / means / (1 - means), lambda m: np.log(m / (1 - m)))
    assert_agree(model.effect(scale="odds_ratio"), odds)


def by_arm(trial):
    return pd.DataFrame(dict(trial, X=0)).pivot(index="strata", columns="treatment", values="y")


def test_the_paired_t_test():
    trial = make_trial(0, PAIRS)
    expected = stats.ttest_rel(by_arm(trial)[1], by_arm(trial)[0])
    found = fit(changed(trial, X=None)).effect()
    assert_allclose(
        [found.statistic, found.df, found.pvalue], [expected[0], expected.df, expected[1]]
    )


def test_hotellings_test():
    trial = make_trial(0, [[1] * 15] * 7)
    wide = by_arm(trial).to_numpy()
    expected = multivariate.test_mvmean(wide[:, 1:] - wide[:, :1])
    found = fit(changed(trial, X=None)).joint_test()
    assert_allclose([found.statistic, found.pvalue], [expected.statistic, expected.pvalue])
    assert_allclose([found.df_numerator, found.df], expected.df)


@pytest.mark.parametrize(
    ("n_strata", "slopes", "expected"),
    [
        (24, "stratum", [0.334068, 0.262862, 21.19]),
        (30, "stratum", [0.464722, 0.216852, 26.24]),
        (32, "stratum", [0.675574, 0.207700, 49.57]),
        (32, "both", [0.634349, 0.189710, 57.05]),
    ],
)
def test_worked_figures(n_strata, slopes, expected):
    """The figures come from a separate prototype of the method."""
    data = pd.read_csv(Path(__file__).parents[1] / "matched.csv").query(f"stratum < {n_strata}")
    model = CARTreatmentEffect(slopes=slopes).fit(
        data[["x1", "x2"]], data.y, data.arm, data.stratum
    )
    assert (np.abs(numbers(model) - expected) <= [5e-7, 5e-7, 5e-3]).all()


@pytest.mark.parametrize("design", ["sets", "mixed", "paired clusters"])
def test_invariances(design):
    trial, rng = DESIGNS[design](2), np.random.default_rng(0)
    model, k = fit(trial), trial.X.shape[1]
    recoded = trial.X @ rng.normal(size=(k, k + 1)) * 1e-4
    assert_same(fit(changed(trial, X=recoded)), model, rtol=1e-7)
    assert_same(
        fit(changed(trial, X=trial.X + 1e6, y=trial.y - 1e6, strata=-trial.strata)),
        model,
        rtol=1e-6,
    )
    assert_same(fit(rows_of(trial, rng.permutation(len(trial.y)))), model)
    moved = fit(changed(trial, y=3 * trial.y + 5 * trial.treatment))
    assert_allclose(numbers(moved), numbers(model) * [3, 3, 1] + [5, 0, 0])
    assert_same(pickle.loads(pickle.dumps(model)), model)


def test_single_units_in_just_half_of_the_strata_are_no_matched_design():
    with pytest.warns(problems.SingleUnitCellWarning):
        model = fit(make_trial(0, ([1, 1, 9, 9], [4, 4, 9, 9]), k=0))
    assert "Matched" not in str(model.summary())


def test_refusals():
    trial = make_trial(0, PAIRS)
    for variance in ("published", "hc3", "cjn"):
        with pytest.raises(SkcarraError, match=f"matched design.*variance='{variance}'"):
            fit(trial, variance=variance)
    with pytest.raises(SkcarraError, match="at least two pairs"):
        fit(make_trial(0, ([1], [9])))
    with pytest.raises(SkcarraError, match="needs a treatment"):
        fit(changed(trial, treatment=None, strata=np.arange(40)))
    with pytest.warns(problems.TooFewUnitsWarning, match="Too few matched sets.*features, or turn"):
        fit(DESIGNS["too few"](0))


def test_a_feature_that_depends_on_the_arm():
    trial = make_trial(0, [[1] * 60] * 2)
    trial.X[:, 1] += 5 * trial.treatment
    with pytest.warns(problems.TreatmentLeakWarning, match="1 feature: 'x1'"):
        fit(trial)


def test_a_pair_that_loses_a_member():
    trial = make_trial(0, PAIRS)
    lost = trial.strata[0]
    trial.y[0] = np.nan
    with pytest.raises(
        SkcarraError,
        match=r'left out 1 row, and that made 1 stratum incomplete.*incomplete_strata="drop"',
    ):
        fit(trial, missing="drop")
    model = fit(trial, missing="drop", incomplete_strata="drop")
    assert_same(model, fit(rows_of(trial, trial.strata != lost)))


def test_large_strata_are_predicted_as_if_alone():
    trial = make_trial(0, MIXED)
    model, large = fit(trial), rows_of(trial, trial.strata >= 14)
    alone = fit(large)
    assert np.isnan(model.leverage_[trial.strata < 14]).all()
    assert_allclose(model.loo_residuals_[trial.strata >= 14], alone.loo_residuals_)
    assert_allclose(model.score(**large), alone.score(**large))


def test_the_search_leaves_out_one_set_at_a_time():
    trial, grid = make_trial(3, SETS, k=2), {"adjustment__degree": [1, 2]}
    trial.y += trial.X[:, 0]
    search = CARTreatmentEffectCV(CARTreatmentEffect(PolynomialSieve()), grid).fit(**trial)
    reference = DenseMatched(trial)
    errors = reference.small(np.array([-1.0, 1])).loo[-1]
    assert_allclose(search.cv_results_["mean_squared_error"][0], reference.p @ errors**2)


@pytest.mark.parametrize("design", ["mixed", "paired clusters"])
def test_folds_keep_sets_whole(design):
    trial = DESIGNS[design](0)
    folds = list(CellKFold(3).split(**trial))
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(trial.y)))
    for train, test in folds:
        shared = set(trial.strata[train]) & set(trial.strata[test])
        assert shared == ({14, 15} if design == "mixed" else set())


def test_the_summary_and_the_figures():
    trial = make_trial(0, MIXED)
    model = fit(trial)
    summary = model.summary()
    for text in (" ".join(str(summary).split()), summary.to_html(), summary.to_latex()):
        assert "14 matched sets of 2 to 3 units, whose variance comes from comparing" in text
        assert "In 2 large strata, it comes from within the cells" in text
    cells = summary.cells.to_dict()
    assert cells["stratum"] == ["14 small strata", 14, 14, 15, 15]
    assert sum(cells["size"]) == len(trial.y)
    X = pd.DataFrame(trial.X)
    means = X.groupby([trial.treatment, trial.strata]).mean()
    differences = (means.loc[1] - means.loc[0]).T @ np.bincount(trial.strata) / len(X)
    spread = np.sqrt(((X - X.groupby(trial.strata).transform("mean")) ** 2).sum() / (len(X) - 16))
    assert_allclose(summary.balance.to_dict()["standardised_difference"], differences / spread)
    for draw in (plotting.plot_effects, plotting.plot_weights, plotting.plot_cells):
        assert draw(model).lines


def test_a_study():
    def generate(random_state):
        return make_trial(random_state, PAIRS) | {"effect": 0.0}

    assert run_study({"a": CARTreatmentEffect()}, generate, 5)["a"].n_failed == 0


def test_few_sets_need_no_advice_since_the_variance_allows_for_them():
    notes = fit(make_trial(0, [[1] * 10] * 2, k=5)).summary().notes
    assert not any("reject too often" in note for note in notes)
    assert not fit(make_trial(0, PAIRS)).summary().notes
