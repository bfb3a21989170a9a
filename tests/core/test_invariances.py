"""Properties that need no reference: what must not change the answer, and what must."""

import threading
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.utils import Bunch
from threadpoolctl import threadpool_info, threadpool_limits

from skcarra._parallel import ONE_BLAS_THREAD
from skcarra.core import passes, pieces
from skcarra.exceptions import SkcarraError
from tests.trials import (
    assert_same,
    changed,
    clustered_trial,
    degenerate_trial,
    fit,
    fit_quietly,
    make_trial,
    numbers,
    rows_of,
)


def three_treated_clusters(seed):
    return clustered_trial(seed, ((12, 14), (3, 3)))


seeds = st.integers(0, 2**31)
makers = st.sampled_from([make_trial, degenerate_trial, clustered_trial, three_treated_clusters])
trials = st.builds(lambda make, seed: make(seed), makers, seeds)
options = st.fixed_dictionaries(
    {
        "slopes": st.sampled_from(["stratum", "pooled", "both"]),
        "variance": st.sampled_from(["crossfit", "crossfit", "hc3", "homoskedastic"]),
    }
)


def assert_unchanged(trial, other, options, **more):
    found, expected = (
        fit_quietly(other, **options, **more),
        fit_quietly(trial, **options),
    )
    assert_allclose(numbers(found), numbers(expected), rtol=1e-7, atol=1e-8)


@given(trials, options, seeds)
def test_row_order(trial, options, seed):
    order = np.random.default_rng(seed).permutation(len(trial.y))
    assert_unchanged(trial, rows_of(trial, order), options)


@given(trials, options, st.permutations(["w", "x", "y", "z"]))
def test_labels(trial, options, names):
    arms, strata = np.array(names)[trial.treatment], np.array(names[::-1])[trial.strata]
    assert_unchanged(
        trial, changed(trial, treatment=arms, strata=strata), options, control=names[0]
    )


@given(trials, options, seeds)
def test_affine_recoding(trial, options, seed):
    rng, k = np.random.default_rng(seed), trial.X.shape[1]
    mixing = np.linalg.qr(rng.normal(size=(k, k)))[0] * rng.uniform(0.2, 5, k)
    recoded = (trial.X @ mixing + 100 * rng.normal(size=k)) * 10.0 ** rng.integers(-12, 12, k)
    assert_unchanged(trial, changed(trial, X=recoded), options)


@given(trials, options)
def test_repeated_column(trial, options):
    assert_unchanged(trial, changed(trial, X=np.column_stack([trial.X, trial.X[:, 0]])), options)


@given(trials, options, st.floats(-1e5, 1e5))
def test_constant_added_to_the_outcome(trial, options, shift):
    assert_unchanged(trial, changed(trial, y=trial.y + shift), options)


@given(trials, options, st.sampled_from([-3.0, 1e-12, 1e12, 1e-200, 1e200]))
def test_scaled_outcome(trial, options, factor):
    found = numbers(fit_quietly(changed(trial, y=trial.y * factor), **options))
    assert_allclose(
        found / [factor, abs(factor), 1],
        numbers(fit_quietly(trial, **options)),
        rtol=1e-7,
    )


@given(trials, options, st.floats(-1e4, 1e4))
def test_constant_added_to_one_arm(trial, options, shift):
    found = numbers(fit_quietly(changed(trial, y=trial.y + shift * trial.treatment), **options))
    assert_allclose(
        found - [shift, 0, 0],
        numbers(fit_quietly(trial, **options)),
        rtol=1e-7,
        atol=1e-8,
    )


@given(st.sampled_from([make_trial, degenerate_trial]), seeds, options)
def test_clusters_of_one_unit(make, seed, options):
    trial = make(seed)
    assert_unchanged(trial, changed(trial, cluster=np.arange(len(trial.y))[::-1]), options)


@settings(max_examples=600)
@given(
    seeds,
    st.integers(2, 50),
    st.integers(0, 9),
    st.sampled_from(["crossfit", "published", "hc3", "homoskedastic", "cjn"]),
    st.sampled_from(["stratum", "stratum", "pooled", "both"]),
)
def test_small_sparse_collinear_designs_give_numbers_or_our_errors(seed, n, k, variance, slopes):
    rng = np.random.default_rng(seed)
    X = rng.integers(-1, 3, (n, k)) * (rng.random((n, k)) < rng.random(k))
    X = np.column_stack([X, X[:, :2].sum(axis=1)]) * rng.choice([1, 0.1])
    y = [rng.normal(size=n), rng.random(n) < 0.2, X[:, 0], np.zeros(n)][
        rng.choice(4, p=[0.5, 0.3, 0.1, 0.1])
    ]
    arms, strata = (
        rng.integers(rng.integers(2, 4), size=n),
        rng.integers(rng.integers(1, 4), size=n),
    )
    trial = Bunch(X=X, y=y, treatment=arms, strata=strata)
    try:
        model = fit_quietly(trial, variance=variance, slopes=slopes, incomplete_strata="drop")
        text = str(model.summary())
    except SkcarraError:
        return
    assert np.isfinite(model.ate_).all()
    if "not positive" not in " ".join(text.split()):
        assert np.isfinite(model.pvalue_).all()
        if len(np.unique(y)) > 2:  # With two values, a score test needs no standard error.
            assert (np.asarray(model.std_error_) > 0).all()
            assert "n/a" not in text


@pytest.mark.parametrize("slopes", ["stratum", "pooled"])
@pytest.mark.parametrize("degree", [3, 5, 7])
def test_raw_polynomials_match_a_well_scaled_basis(degree, slopes):
    trial = make_trial(4, ((60, 70), (65, 55)))
    age = np.random.default_rng(0).uniform(20, 60, len(trial.y))
    lone = np.arange(len(age)) == 0  # A unit of leverage one must still be recognised.
    raw = np.column_stack([np.vander(age, degree + 1), lone])
    scaled = np.column_stack([np.polynomial.legendre.legvander((age - 40) / 20, degree), lone])
    found, expected = (fit(changed(trial, X=X), slopes=slopes) for X in (raw, scaled))
    assert_same(found, expected, rtol=1e-6)
    assert np.isnan(found.loo_residuals_[0])


@pytest.mark.parametrize("unit", [1e-200, 1e-30, 1e30, 1e200])
def test_extreme_feature_units(trial, unit):
    X = trial.X * [unit, 1, 1 / unit]
    model = fit(changed(trial, X=X))
    assert_same(model, fit(trial))
    design = trial.treatment, trial.strata
    assert_allclose(model.predict(X, *design), fit(trial).predict(trial.X, *design))


@pytest.mark.parametrize("make", [degenerate_trial, clustered_trial])
def test_huge_exact_offsets(make):
    trial = make(0)
    trial = changed(trial, X=np.round(8 * trial.X), y=np.round(8 * trial.y))
    assert_unchanged(trial, changed(trial, X=trial.X + 1e12, y=trial.y + 1e13), {})


def test_a_column_constant_up_to_rounding_is_constant(trial):
    noise = np.where(np.arange(len(trial.y)) % 2, 0.1 + 0.2, 0.3)
    assert_same(fit(changed(trial, X=np.column_stack([trial.X, noise]))), fit(trial))


def test_deviations_from_the_cluster_mean_add_nothing():
    trial = clustered_trial()
    means = np.bincount(trial.cluster, trial.X[:, 0]) / np.bincount(trial.cluster)
    X = np.column_stack([trial.X, trial.X[:, 0] - means[trial.cluster]])
    assert_same(fit(changed(trial, X=X)), fit(trial))


def test_overlapping_fits_restore_the_blas_threads():
    with threadpool_limits(2, "blas"):
        before, first, second = threadpool_info(), ONE_BLAS_THREAD, ONE_BLAS_THREAD
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"} == {1}
        second.__exit__(None, None, None)
        assert threadpool_info() == before


def test_a_signal_common_to_the_arms_cancels(trial):
    def adjusted_error(size):
        model = fit_quietly(changed(trial, y=trial.y + size * (trial.X[:, 0] - trial.X[:, 1])))
        return model.effect(estimator="adjusted").std_error

    assert_allclose(adjusted_error(1e8), adjusted_error(1e5), rtol=1e-4)


@pytest.mark.parametrize("slopes", ["stratum", "both"])
def test_threads_do_not_change_the_result(slopes, monkeypatch):
    monkeypatch.setattr(pieces, "CHUNK_VALUES", 800)
    trial = make_trial(5, np.random.default_rng(0).integers(10, 90, (2, 30)))
    seen, measure = set(), passes.measure_piece

    def spy(*arguments, **named):
        seen.add(threading.get_ident())
        time.sleep(0.005)  # Long enough for another thread to take the next piece.
        return measure(*arguments, **named)

    monkeypatch.setattr(passes, "measure_piece", spy)
    serial = fit(trial, slopes=slopes, n_jobs=1)
    assert seen == {threading.get_ident()}
    threaded = fit(trial, slopes=slopes, n_jobs=3)
    assert len(seen) > 2
    assert_same(threaded, serial, rtol=1e-10)
    assert_allclose(threaded.loo_residuals_, serial.loo_residuals_, rtol=1e-10)
