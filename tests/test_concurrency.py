"""Threads, joblib's backends, and what n_jobs means."""

import pickle
import re
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn import config_context, get_config
from sklearn.frozen import FrozenEstimator
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

import skcarra
from skcarra import CARTreatmentEffect
from skcarra._parallel import ONE_BLAS_THREAD, ThreadMap, job_map
from skcarra.core import passes
from skcarra.datasets import make_experiment
from skcarra.simulation import run_study
from tests.trials import assert_same, fit

STUDY = {"a": CARTreatmentEffect()}, partial(make_experiment, 2, 200, n_features=2)


def blas_threads():
    return max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")


def test_the_library_never_touches_the_warning_filters():
    for path in Path(skcarra.__file__).parent.rglob("*.py"):
        unsafe = r"catch_warnings|simplefilter|filterwarnings|sklearn\.utils\.parallel"
        assert not re.search(unsafe, path.read_text("utf-8")), path


def test_threads_leave_the_warning_filters_alone(trial):
    slow = FunctionTransformer(lambda X: time.sleep(0.005) or X)
    before = list(warnings.filters)
    with joblib.parallel_config("threading"):
        run_study(*STUDY, 40, n_jobs=4)
        joblib.Parallel(4)(joblib.delayed(fit)(trial, slow) for _ in range(12))
    assert warnings.filters == before


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_a_study_on_other_backends(backend):
    with joblib.parallel_config(backend):
        assert run_study(*STUDY, 8, n_jobs=2)["a"].bias == run_study(*STUDY, 8, n_jobs=1)["a"].bias


def test_workers_get_scikit_learns_configuration():
    with joblib.parallel_config("threading"), config_context(working_memory=77):
        assert [c["working_memory"] for c in job_map(get_config, [(), ()], 2)] == [77, 77]


def test_one_job_is_one_core(trial, monkeypatch):
    seen, solve = [], passes.solve
    monkeypatch.setattr(passes, "solve", lambda *a: seen.append(blas_threads()) or solve(*a))
    spy = FunctionTransformer(lambda X: seen.append(blas_threads()) or X)
    with threadpool_limits(2):
        fit(trial, spy, n_jobs=1)
        assert (set(seen), blas_threads()) == ({1}, 2)


def test_the_last_thread_out_lifts_the_limit():
    """The thread that set it lives on, as those of Dask's pool do."""
    before = blas_threads()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(ONE_BLAS_THREAD.__enter__).result()
        with ONE_BLAS_THREAD:
            pool.submit(ONE_BLAS_THREAD.__exit__, None, None, None).result()
            assert blas_threads() == 1
        assert blas_threads() == before


def test_a_backend_does_not_change_n_jobs_in_fit(monkeypatch):
    monkeypatch.setattr("skcarra._parallel.cpu_count", lambda: 3)
    with joblib.parallel_config("sequential"):
        start = time.perf_counter
        times = list(ThreadMap(-1)(lambda _: (start(), time.sleep(0.2), start()), range(3)))
    assert max(t[0] for t in times) < min(t[2] for t in times)  # All three ran at once.


def test_a_frozen_adjustment(trial):
    frozen = FrozenEstimator(StandardScaler().fit(np.eye(3)))
    assert_same(fit(trial, frozen), fit(trial))


def test_a_printed_summary_pickles(trial):
    summary = fit(trial).summary()
    assert str(summary) == str(pickle.loads(pickle.dumps(summary)))
