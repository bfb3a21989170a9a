"""A study that a release stored still opens and resumes. Each file has that release's own draws."""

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
def test_a_stored_study_resumes(name, tmp_path):
    methods, generate = STUDIES[name]
    path = Path(shutil.copy(Path(__file__).with_name(name), tmp_path))
    stored = path.read_bytes()
    assert [load_study(path)[method].n_draws for method in methods] == [6] * len(methods)
    resumed = run_study(methods, generate, 9, checkpoint=path)
    assert path.read_bytes().startswith(stored)
    for method, draws in run_study(methods, generate, 9).draws.items():
        assert_allclose(resumed.draws[method]["pvalue"], draws["pvalue"], rtol=1e-7)
