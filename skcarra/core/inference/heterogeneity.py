"""The test that several subgroups have the same effect: see docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skcarra._typing import Array
from skcarra.core.inference.base import Influence
from skcarra.core.results import Effect, JointTest, f_test
from skcarra.core.scales import scale_named


@dataclass(frozen=True)
class Membership:
    """Where a subgroup's strata, and its units or clusters, lie in the whole trial."""

    strata: Array  # The code of each of its strata.
    small: Array  # Which of them are small in this subgroup.
    units: Array  # The code of each of its units or clusters,
    unit_strata: Array  # and of their strata.


def correlations(members: Sequence[Membership], influences: Sequence[Influence]) -> Array:
    """Take the cosines of the subgroups' influence values, matched by what they belong to."""
    n_strata = 1 + max(member.strata.max() for member in members)
    whole = np.zeros(n_strata, dtype=bool)  # Strata that have one value each.
    for member in members:
        whole[member.strata[member.small]] = True
    values, places = [], []
    for member, influence in zip(members, influences, strict=True):
        strata, units = whole[member.strata], ~whole[member.unit_strata]
        values.append(np.append(influence.strata[strata], influence.units[units]))
        places.append(np.append(member.strata[strata], n_strata + member.units[units]))
    rows = np.arange(len(members)).repeat([len(found) for found in values])
    matrix = sparse.csr_array((np.concatenate(values), (rows, np.concatenate(places))))
    products = (matrix @ matrix.T).toarray()
    np.fill_diagonal(products, np.where(products.diagonal() > 0, products.diagonal(), 1))
    return np.asarray(products / np.sqrt(np.outer(products.diagonal(), products.diagonal())))


def share_only_small_strata(members: Sequence[Membership]) -> bool:
    """Tell whether subgroups have small strata in common, and no large ones at all."""
    strata = np.concatenate([member.strata for member in members])
    return all(member.small.all() for member in members) and np.bincount(strata).max() > 1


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
