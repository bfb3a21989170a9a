"""The test that several subgroups have the same effect: see docs/method.md."""

from collections.abc import Sequence

import numpy as np

from skcarra._typing import Array
from skcarra.core.inference.influence import Membership
from skcarra.core.results import Effect, JointTest, f_test
from skcarra.core.scales import scale_named


def share_only_small_strata(members: Sequence[Membership], small: Array) -> bool:
    """Tell whether subgroups have no large strata, and share clusters or the trial's small ones."""
    if not all(member.small.all() for member in members):
        return False
    strata = np.bincount(np.concatenate([member.strata for member in members]), None, len(small))
    units = np.bincount(np.concatenate([member.units for member in members]))
    return bool((strata[small] > 1).any() or units.max() > 1)


def heterogeneity_test(effects: Sequence[Effect], correlation: Array, from_sets: bool) -> JointTest:
    """Make Wald's test of G effects, whose ``correlation`` has the shape (G, G).

    Each effect is compared with the most precise one. If the correlations are ``from_sets``,
    then as in Hotelling's test the df ν become ν − G + 2, and the covariance grows by their ratio.
    """
    errors = np.array([effect.std_error for effect in effects])
    estimates = np.array([scale_named(effect.scale).link(effect.estimate) for effect in effects])
    estimates /= errors.max()
    errors /= errors.max()
    df = min(effect.df for effect in effects)

    reference = errors.argmin()
    comparisons = np.delete(np.eye(len(effects)), reference, axis=0)
    comparisons[:, reference] = -1
    covariance = comparisons @ (correlation * np.outer(errors, errors)) @ comparisons.T
    if from_sets:
        reduced = max(df - len(effects) + 2, 1)
        covariance *= df / reduced
        df = reduced
    return f_test(comparisons @ estimates, covariance, df, np.empty(0))
