"""Small trials for the tests, and shortcuts for fitting them."""

import warnings

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skcarra import CARTreatmentEffect
from skcarra.exceptions import SkcarraWarning

# Cell sizes of matched designs.
PAIRS = [1] * 20, [1] * 20
MIXED = [1, 2] * 7 + [12, 10], [1] * 14 + [11, 13]


def make_trial(seed=0, sizes=((20, 24, 18), (22, 17, 25)), k=3):
    """Draw a heteroskedastic trial with the given cell sizes, one row of them per arm."""
    rng, sizes = np.random.default_rng(seed), np.array(sizes)
    cells = rng.permutation(np.arange(sizes.size).repeat(sizes.ravel()))
    treatment, strata = np.divmod(cells, sizes.shape[1])
    X = rng.normal(size=(len(cells), k)) + strata[:, None]
    slopes = 1 + 0.4 * rng.normal(size=(sizes.size, k))
    noise = rng.normal(size=len(cells)) * (1 + np.abs(X[:, :1]).sum(axis=1) / 2)
    y = (X * slopes[cells]).sum(axis=1) + treatment * (1 + strata / 2) + noise
    return Bunch(X=X, y=y, treatment=treatment, strata=strata)


def degenerate_trial(seed=0, sizes=((14, 12, 4, 1), (13, 15, 6, 3))):
    """Add a repeated, a constant, a stratum-level and two rare columns to small cells."""
    trial = make_trial(seed, sizes, k=2)
    X, arm, stratum = trial.X, trial.treatment, trial.strata
    lone, absent = np.zeros((2, len(X)))
    lone[np.flatnonzero((arm == 0) & (stratum == 0))[0]] = 1
    absent[np.flatnonzero((arm == 1) & (stratum == 1))[:3]] = 1
    extra = [2 * X[:, 0] - X[:, 1], np.full(len(X), 0.1), stratum * 0.3, lone, absent]
    return changed(trial, X=np.column_stack([X, *extra]), y=trial.y + 2 * absent)


def clustered_trial(seed=0, sizes=((12, 14), (13, 11))):
    rng, clusters = np.random.default_rng(seed), make_trial(seed, sizes, k=2)
    cluster = rng.permutation(
        np.arange(len(clusters.y)).repeat(rng.integers(1, 7, len(clusters.y)))
    )
    X = clusters.X[cluster] + rng.normal(size=(len(cluster), 2))
    y = clusters.y[cluster] + X[:, 0] + rng.normal(size=len(cluster))
    arm, stratum = clusters.treatment[cluster], clusters.strata[cluster]
    return Bunch(X=X, y=y, treatment=arm, strata=stratum, cluster=cluster)


def changed(trial, **changes):
    return Bunch(**(dict(trial) | changes))


def rows_of(trial, rows):
    return Bunch(**{name: values[rows] for name, values in trial.items()})


def as_frame(trial):
    """Put covariates and design in one frame."""
    design = {name: trial[name] for name in ("treatment", "strata", "cluster") if name in trial}
    return pd.DataFrame(trial.X).add_prefix("x").assign(**design)


def fit(trial, adjustment=None, **options):
    design = trial.treatment, trial.strata, trial.get("cluster")
    return CARTreatmentEffect(adjustment, **options).fit(trial.X, trial.y, *design)


def fit_quietly(trial, adjustment=None, **options):
    with warnings.catch_warnings(action="ignore", category=SkcarraWarning):
        return fit(trial, adjustment, **options)


def numbers(model, *arms, **options):
    effect = model.effect(*arms, **options)
    return np.array([effect.estimate, effect.std_error, effect.df])


def assert_same(first, second, rtol=1e-9):
    found, expected = (numbers(model, model.arms_[-1]) for model in (first, second))
    np.testing.assert_allclose(found, expected, rtol=rtol)
