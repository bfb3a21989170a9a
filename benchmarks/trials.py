"""Simulated trials beyond the paper's. Unless it says otherwise, each has no effect."""

import numpy as np
from scipy.special import expit
from sklearn.utils import Bunch

from skcarra.datasets import make_experiment
from skcarra.randomization import assign


def _start(random_state, n=400, n_features=40, n_strata=2):
    """Draw Model 2, and split its outcome into signal and error."""
    rng = np.random.default_rng(random_state)
    trial = make_experiment(2, n, n_features=n_features, n_strata=n_strata, random_state=rng)
    rest = trial.covariates[:, 1:]
    signal = 2 * rest.sum(axis=1) / np.sqrt(rest.shape[1])
    return rng, trial, signal, trial.y - signal


def shifted(random_state):
    _, trial, _, _ = _start(random_state)
    trial.y = trial.y + 100
    return trial


def explained(random_state):
    _, trial, signal, error = _start(random_state)
    trial.y = signal * np.sqrt(99 / (4 / 3)) + error
    return trial


def third_treated(random_state):
    rng, trial, _, _ = _start(random_state)
    trial.treatment = assign(trial.strata, "sbr", rng, share=1 / 3)
    return trial


def explained_and_third_treated(random_state):
    rng, trial, _, error = _start(random_state, n_features=20)
    trial.y = trial.X[:, 1:].sum(axis=1) * np.sqrt(99 * 3 / 19) + error
    trial.treatment = assign(trial.strata, "sbr", rng, share=1 / 3)
    return trial


def useless(random_state, n_features=2):
    rng, trial, _, _ = _start(random_state)
    trial.X = rng.uniform(-1, 1, (400, n_features))
    return trial


def crowded(random_state):
    return _start(random_state, n_features=85)[1]


def tiny(random_state):
    return _start(random_state, n=40, n_features=4)[1]


def differing_effects(random_state):
    _, trial, _, _ = _start(random_state, n=800, n_features=8, n_strata=20)
    trial.y = trial.y + trial.treatment * np.linspace(-2, 2, 20)[trial.strata - 1]
    return trial


def binary(random_state, n_features=40):
    rng, trial, signal, _ = _start(random_state, n_features=n_features)
    trial.y = (rng.random(400) < expit(signal - 1)).astype(float)
    return trial


def skewed(random_state):
    rng, trial, signal, _ = _start(random_state)
    trial.y = signal + (rng.lognormal(size=400) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
    return trial


def rare_categories(random_state):
    rng, trial, _, error = _start(random_state)
    rare = (rng.random((400, 20)) < 0.02).astype(float)
    trial.X = np.column_stack([trial.X[:, 1:11], rare])
    trial.y = trial.X @ np.repeat([0.5, 2.0], [10, 20]) + error
    return trial


def minimized(random_state):
    rng, trial, _, _ = _start(random_state)
    factors = np.column_stack([trial.strata, trial.X[:, 1] > 0, trial.X[:, 2] > 0])
    trial.treatment = assign(factors, "minimization", rng, bias=0.8)
    trial.strata = factors @ [4, 2, 1] - 3
    trial.X = trial.X[:, :10]
    return trial


def opposite_slopes(random_state):
    _, trial, signal, error = _start(random_state)
    trial.y = np.where(trial.strata == 1, signal, -signal) + error
    return trial


def unrelated_slopes(random_state):
    rng, trial, _, error = _start(random_state)
    slopes = rng.choice([-2, 2], (2, 39))[trial.strata - 1] / np.sqrt(39)
    trial.y = (trial.X[:, 1:] * slopes).sum(axis=1) + error
    return trial


def small_strata(random_state):
    rng, trial, _, _ = _start(random_state)
    trial.strata = rng.integers(40, size=400)
    trial.y = trial.y + np.linspace(-1, 1, 40)[trial.strata]
    trial.treatment = assign(trial.strata, "sbr", rng)
    return trial


def few_that_matter(random_state):
    _, trial, signal, error = _start(random_state)
    trial.y = trial.X[:, 1:5].sum(axis=1) + signal / 4 + error
    return trial


def three_arms(random_state):
    rng, trial, _, _ = _start(random_state, n=600)
    trial.treatment = assign(trial.strata, "sbr", rng, share=[1 / 3] * 3)
    return trial


def binary_ratio(random_state):
    return Bunch(**(binary(random_state, n_features=20) | {"effect": 1.0}))


def clustered(random_state):
    """Draw 120 clusters of 2 to 30 units, whose effects average zero over units."""
    rng = np.random.default_rng(random_state)
    possible = np.arange(2, 31)
    sizes, strata = rng.choice(possible, 120), rng.integers(2, size=120)
    cluster = np.arange(120).repeat(sizes)
    treatment = assign(strata, "sbr", rng)[cluster]
    effects = (sizes - (possible**2).sum() / possible.sum()) / 10
    X = rng.normal(size=(120, 4))[cluster] + rng.normal(size=(len(cluster), 4))
    noise = 0.7 * rng.normal(size=120)[cluster] + rng.normal(size=len(cluster))
    y = X.sum(axis=1) / 2 + treatment * effects[cluster] + noise
    return Bunch(
        X=X,
        y=y,
        treatment=treatment,
        strata=strata[cluster],
        cluster=cluster,
        effect=0.0,
    )


def wiggly(random_state):
    """Draw curves that differ by arm, and have the same mean."""
    rng = np.random.default_rng(random_state)
    X, strata = rng.uniform(-1, 1, (400, 1)), rng.integers(2, size=400)
    treatment = assign(strata, "sbr", rng)
    curve = 2 * np.sin(3 * np.pi * X[:, 0]) + treatment * np.cos(2 * np.pi * X[:, 0])
    y = curve + strata + rng.normal(size=400)
    return Bunch(X=X, y=y, treatment=treatment, strata=strata, effect=0.0)


def gaussian(random_state, n_features, effect, r2, n=800):
    """Draw the model that planning assumes, with two strata."""
    rng = np.random.default_rng(random_state)
    X, strata = rng.standard_normal((n, n_features)), rng.integers(2, size=n)
    treatment = assign(strata, "sbr", rng)
    signal = X.sum(axis=1) * np.sqrt(r2 / n_features)
    y = effect * treatment + strata + signal + np.sqrt(1 - r2) * rng.standard_normal(n)
    return Bunch(X=X, y=y, treatment=treatment, strata=strata, effect=effect)
