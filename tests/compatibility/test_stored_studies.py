"""A study that a release stored opens, and resumes unless its draws have changed."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.utils import Bunch

from skcarra import CARTreatmentEffect as Estimator
from skcarra.datasets import make_experiment
from skcarra.estimands import Quantile
from skcarra.exceptions import SkcarraError
from skcarra.simulation import bcs, load_study, run_study


def pairs(random_state):
    rng, row = np.random.default_rng(random_state), np.arange(120)
    X = rng.normal(size=(120, 2))
    y = X[:, 0] + rng.normal(size=120)
    return Bunch(X=X, y=y, treatment=row % 2, strata=row // 2, effect=0.0)


def weighted(random_state):
    rng = np.random.default_rng(random_state)
    X = rng.normal(size=(120, 3))
    y = X[:, 0] + rng.normal(size=120)
    weights = rng.uniform(1, 2, 120)
    return Bunch(X=X, y=y, treatment=np.arange(120) % 2, sampling_weight=weights, effect=0.0)


STUDIES = {
    "study_0_1.jsonl": (
        {"default": Estimator(), "both": Estimator(slopes="both", n_jobs=1), "BCS": bcs},
        partial(make_experiment, 2, 120, n_features=3),
    ),
    "second_study.jsonl": (
        {"default": Estimator(), "learner": Estimator(learner=Ridge(), n_folds=2)},
        pairs,
    ),
    "third_study.jsonl": (
        {
            "ridge": Estimator(learner="ridge", slopes="pooled"),
            "median": Estimator(estimand=Quantile()),
        },
        weighted,
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_stored_study_opens_whole(name):
    """The expected numbers are the file's own."""
    path = Path(__file__).with_name(name)
    _, *draws = map(json.loads, path.read_text().splitlines())
    for method in STUDIES[name][0]:
        parts = draws[0]["results"][method]
        stored = [[draw["results"][method][part][0] for draw in draws] for part in parts]
        assert load_study(path).draws[method]["estimate"].tolist() in stored


def test_draws_that_now_come_out_differently_are_not_mixed_with_new_ones(tmp_path):
    path = Path(shutil.copy(Path(__file__).with_name("third_study.jsonl"), tmp_path))
    stored = path.read_bytes()
    with pytest.raises(SkcarraError, match="load_study still opens"):
        run_study(*STUDIES[path.name], 9, checkpoint=path)
    assert path.read_bytes() == stored


@pytest.mark.parametrize("name", ["study_0_1.jsonl", "second_study.jsonl"])
def test_a_stored_study_resumes(name, tmp_path):
    methods, generate = STUDIES[name]
    path = Path(shutil.copy(Path(__file__).with_name(name), tmp_path))
    stored = path.read_bytes()
    assert [load_study(path)[method].n_draws for method in methods] == [6] * len(methods)
    resumed = run_study(methods, generate, 9, checkpoint=path)
    assert path.read_bytes().startswith(stored)
    for method, draws in run_study(methods, generate, 9).draws.items():
        assert_allclose(resumed.draws[method]["pvalue"], draws["pvalue"], rtol=1e-7)
