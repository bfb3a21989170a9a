import itertools
import math
import os
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info

from skcarra import CARTreatmentEffect, CARTreatmentEffectCV, Effect, PolynomialSieve
from skcarra.datasets import make_experiment
from skcarra.exceptions import SkcarraError
from skcarra.simulation import bcs, load_study, run_study, yys
from tests.trials import PAIRS, clustered_trial, make_trial

GENERATE = partial(make_experiment, 2, 100)
METHODS = {"default": CARTreatmentEffect(), "BCS": bcs}


def normal(estimate, std_error=1.0):
    return Effect(estimate, std_error, np.inf, np.ones(1), np.ones((1, 1)))


def one_number(random_state, effect=0.0):
    y = np.random.default_rng(random_state).normal(effect)
    return {"X": None, "y": y, "treatment": None, "effect": effect}


def assert_identical(first, second):
    assert list(first) == list(second)
    for name, columns in first.draws.items():
        for key, values in columns.items():
            assert_array_equal(values, second.draws[name][key])


def test_measures_of_a_standard_normal():
    n = 4000
    found = run_study({"z": lambda trial: normal(trial.y)}, partial(one_number, effect=1), n)["z"]
    # Power is Φ(1 − 1.96) + Φ(−1 − 1.96); the errors are the textbook ones.
    expected = {
        "bias": (0, 1),
        "spread": (1, 0.5),
        "coverage": (0.95, 0.0475),
        "rejection_rate": (0.17, 0.141),
    }
    for measure, (value, variance) in expected.items():
        error = np.sqrt(variance / n)
        assert getattr(found, measure) == pytest.approx(value, abs=4 * error)
        assert getattr(found, f"{measure}_error") == pytest.approx(error, rel=0.15)
    assert (found.mean_std_error, found.n_failed) == (1, 0)


@pytest.mark.parametrize(("effect", "rejection_rate"), [(0.0, 0.5), (0.01, 0.0)])
def test_failed_draws_count_against_the_estimator(effect, rejection_rate):
    turns = itertools.count()

    def flaky(trial):
        turn = next(turns) % 4
        if turn == 0:
            raise ArithmeticError("no luck")
        return {"a": normal(0.0, np.nan if turn == 1 else 1.0)}

    study = run_study(
        {"flaky": flaky, "broken": lambda trial: 1 / 0},
        partial(one_number, effect=effect),
        40,
    )
    found = study["flaky a"]
    assert (found.n_draws, found.n_failed, found.coverage) == (40, 20, 0.5)
    assert found.rejection_rate == rejection_rate
    assert study.failures["flaky"] == {"ArithmeticError: no luck": 10}
    assert study["broken"].n_failed == 40
    assert "broken failed on 40 draws" in str(study)
    assert study.to_frame().n_failed.tolist() == [20, 40]


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers():
    assert_identical(run_study(METHODS, GENERATE, 30, n_jobs=2), run_study(METHODS, GENERATE, 30))


def test_draws_run_with_ONE_BLAS_THREAD(capsys):
    def threads(trial):
        return normal(max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"))

    assert run_study({"t": threads}, one_number, 3, progress=True)["t"].bias == 1
    assert "3/3" in capsys.readouterr().err


def test_an_interrupted_study_resumes(tmp_path):
    path, calls = tmp_path / "study.jsonl", []

    def generate(random_state):
        calls.append(random_state)
        if len(calls) == 25:
            raise KeyboardInterrupt
        return GENERATE(random_state=random_state)

    with pytest.raises(KeyboardInterrupt):
        run_study(METHODS, generate, 40, checkpoint=path)
    path.write_bytes(path.read_bytes() + b'{"effect": 0.0, "res')
    assert load_study(path)["BCS"].n_draws == 24
    resumed = run_study(METHODS, generate, 40, checkpoint=path)
    assert len(calls) == 25 + 21 + 16  # The first 20 draws are rerun, and the last.
    assert_identical(resumed, run_study(METHODS, GENERATE, 40))
    assert_identical(
        run_study(METHODS, GENERATE, 10, checkpoint=path),
        run_study(METHODS, GENERATE, 10),
    )
    assert_identical(load_study(path), resumed)


@pytest.mark.parametrize(
    "change",
    [
        {"random_state": 1},
        {"estimators": METHODS | {"BCS": yys}},
        {"generate": partial(GENERATE, effect=1)},
    ],
)
def test_another_studys_checkpoint_is_refused(tmp_path, change):
    path = tmp_path / "study.jsonl"
    call = {
        "estimators": METHODS,
        "generate": GENERATE,
        "n_draws": 5,
        "checkpoint": path,
    }
    run_study(**call)
    stored = path.read_bytes()
    with pytest.raises(SkcarraError, match="holds a different study"):
        run_study(**call | change)
    assert path.read_bytes() == stored


def test_a_change_that_touches_few_draws_is_refused(tmp_path):
    run_study({"a": CARTreatmentEffect()}, GENERATE, 5, checkpoint=tmp_path / "a")
    with pytest.raises(SkcarraError, match="holds a different study"):
        run_study({"a": CARTreatmentEffect(missing="drop")}, GENERATE, 5, checkpoint=tmp_path / "a")
    fragile = {"z": lambda trial: normal(trial.y + 0 * math.sqrt(1.5 - trial.y))}
    assert run_study(fragile, one_number, 100, checkpoint=tmp_path / "z")["z"].n_failed
    with pytest.raises(SkcarraError, match="holds a different study"):
        run_study({"z": lambda trial: normal(trial.y)}, one_number, 100, checkpoint=tmp_path / "z")


def test_other_files_are_left_alone(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("a,b\n1,2")
    with pytest.raises(SkcarraError, match="not a study's checkpoint"):
        run_study(METHODS, GENERATE, 5, checkpoint=path)
    assert path.read_text() == "a,b\n1,2"


def test_format_version_1_opens():
    study = load_study(Path(__file__).with_name("version_1.jsonl"))
    assert_allclose(study.draws["shared a"]["estimate"], [0.5, np.nan, 2.5])
    assert (study["plain"].bias, study["plain"].n_failed, study.level) == (1.0, 1, 0.9)
    assert study.failures == {"shared": {"ValueError: no": 1}}


@pytest.mark.slow
def test_a_study_and_a_search_on_dask(trial):
    def search(n_jobs):
        grid = {"adjustment__max_terms": [1, 2, 3, 4]}
        model = CARTreatmentEffectCV(CARTreatmentEffect(PolynomialSieve()), grid, n_jobs=n_jobs)
        return model.fit(**trial)

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        study, found = run_study(METHODS, GENERATE, 40, n_jobs=-1), search(-1)
        ran_in = run_study({"pid": lambda trial: normal(os.getpid())}, one_number, 40, n_jobs=-1)
        workers = set(client.run(os.getpid).values())
    assert len(workers - {os.getpid()}) == 2
    assert set(ran_in.draws["pid"]["estimate"]) <= workers
    assert_identical(study, run_study(METHODS, GENERATE, 40))
    assert_array_equal(
        found.cv_results_["mean_test_score"],
        search(None).cv_results_["mean_test_score"],
    )
    assert found.ate_ == search(None).ate_


def test_a_study_of_unequal_clusters_from_before_the_correction(tmp_path):
    """The file was written by commit 85fece0."""
    path = tmp_path / "study.jsonl"
    stored = Path(__file__).with_name("unequal_clusters.jsonl").read_bytes()
    path.write_bytes(stored)
    assert load_study(path)["a"].n_draws == 3

    def generate(random_state):
        return clustered_trial(random_state) | {"effect": 0.0}

    with pytest.raises(SkcarraError, match="do not come out the same"):
        run_study({"a": CARTreatmentEffect()}, generate, 5, checkpoint=path)
    assert path.read_bytes() == stored


def test_a_study_of_few_sets_from_before_the_correction(tmp_path):
    """The file was written by commit 7eaaf00."""
    path = tmp_path / "study.jsonl"
    stored = Path(__file__).with_name("few_sets.jsonl").read_bytes()
    path.write_bytes(stored)
    assert load_study(path)["a"].n_draws == 6

    def generate(random_state):
        return make_trial(random_state, PAIRS) | {"effect": 0.0}

    with pytest.raises(SkcarraError, match="do not come out the same"):
        run_study({"a": CARTreatmentEffect()}, generate, 8, checkpoint=path)
    assert path.read_bytes() == stored


def test_tests_verdicts_and_bare_estimates(tmp_path):
    def method(trial):
        effect = CARTreatmentEffect().fit(None, trial.y, trial.treatment).effect()
        verdict = effect.pvalue < 0.5
        return {
            "effect": effect,
            "test": effect.test(),
            "verdict": verdict,
            "bare": effect.estimate,
        }

    path = tmp_path / "study.jsonl"
    run_study({"": method}, partial(make_experiment, 2, 40), 12, level=0.5, checkpoint=path)
    effect, test, verdict, bare = load_study(path).values()
    assert 0 < effect.rejection_rate == test.rejection_rate == verdict.rejection_rate < 1
    assert (bare.spread, bare.n_failed, test.n_failed) == (effect.spread, 0, 0)
    assert np.isnan([bare.rejection_rate, test.coverage]).all()
