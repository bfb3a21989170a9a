"""The test that several subgroups have the same effect: see docs/method.md."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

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


def correlations(
    members: Sequence[Membership], influences: Sequence[Influence], small: Array
) -> Array:
    """Take the cosines of G subgroups' influence values, as (G, G).

    ``small`` marks the strata that are small in the whole trial. Values are summed in blocks: such
    a stratum is one block, and so are the units of a stratum that is small in one subgroup, since
    they have one value between them. Any other unit is a block of its own.
    """
    n_strata = len(small)
    n_units = 1 + max(member.units.max() for member in members)
    # The nodes are the units, the trial's strata, and then each subgroup's own strata.
    nodes = []
    values = []
    links = []
    for number, (member, influence) in enumerate(zip(members, influences, strict=True), start=1):
        stratum_nodes = n_units + np.arange(n_strata) + np.where(small, 0, number * n_strata)
        has_one_value = small.copy()
        has_one_value[member.strata[member.small]] = True
        strata = has_one_value[member.strata]
        tied = has_one_value[member.unit_strata]
        nodes.append(np.append(stratum_nodes[member.strata[strata]], member.units[~tied]))
        values.append(np.append(influence.strata[strata], influence.units[~tied]))
        links.append([member.units[tied], stratum_nodes[member.unit_strata[tied]]])

    n_nodes = n_units + (len(members) + 1) * n_strata
    units, strata = np.hstack(links)
    graph = sparse.csr_matrix((np.ones(len(units)), (units, strata)), (n_nodes, n_nodes))
    _, blocks = csgraph.connected_components(graph, directed=False)
    rows = np.arange(len(members)).repeat([len(found) for found in values])
    by_block = sparse.csr_array((np.concatenate(values), (rows, blocks[np.concatenate(nodes)])))
    return cosines((by_block @ by_block.T).toarray())


def cosines(products: Array) -> Array:
    """Turn the inner products of some vectors into their cosines; a zero vector has none."""
    lengths = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    found: Array = products / np.outer(lengths, lengths)
    np.fill_diagonal(found, 1)
    return found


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
