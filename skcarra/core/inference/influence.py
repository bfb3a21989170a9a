"""How estimates from separate fits to one trial are correlated, from their influence values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skcarra._typing import Array
from skcarra.core.inference.base import Influence


@dataclass(frozen=True)
class Membership:
    """Where a fit's strata, and its units or clusters, lie in the whole trial."""

    strata: Array  # The code of each of its strata.
    small: Array  # Which of them are small in this fit.
    units: Array  # The code of each of its units or clusters,
    unit_strata: Array  # and of their strata.


def correlations(
    members: Sequence[Membership], influences: Sequence[Influence], small: Array
) -> Array:
    """Take the cosines of G estimates' influence values, as (G, G).

    ``small`` marks the strata that are small in the whole trial. Values are summed in blocks: such
    a stratum is one block, and so are the units of a stratum that is small in one fit, since they
    have one value between them. Any other unit is a block of its own.
    """
    # The nodes are the units, the trial's strata, and then the strata that one fit has as small.
    n_units = 1 + max(member.units.max() for member in members)
    n_nodes = n_units + len(small)
    placed = []
    links = []
    for member, influence in zip(members, influences, strict=True):
        own = member.strata[member.small & ~small[member.strata]]
        stratum_nodes = n_units + np.arange(len(small))
        stratum_nodes[own] = n_nodes + np.arange(len(own))
        n_nodes += len(own)
        has_one_value = small.copy()
        has_one_value[own] = True

        strata = has_one_value[member.strata]
        tied = has_one_value[member.unit_strata]
        nodes = np.append(stratum_nodes[member.strata[strata]], member.units[~tied])
        placed.append((nodes, np.append(influence.strata[strata], influence.units[~tied])))
        links.append([member.units[tied], stratum_nodes[member.unit_strata[tied]]])

    units, strata = np.hstack(links)
    graph = sparse.csr_matrix((np.ones(len(units)), (units, strata)), (n_nodes, n_nodes))
    n_blocks, blocks = csgraph.connected_components(graph, directed=False)
    by_block = np.empty((len(members), n_blocks))
    for row, (nodes, values) in zip(by_block, placed, strict=True):
        row[:] = np.bincount(blocks[nodes], values, n_blocks)
    return cosines(by_block @ by_block.T)


def cosines(products: Array) -> Array:
    """Turn the inner products of some vectors into their cosines; a zero vector has none."""
    lengths = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    found: Array = products / np.outer(lengths, lengths)
    np.fill_diagonal(found, 1)
    return found
