"""The joint covariance of any estimates from one trial.

Estimates may differ in their outcome, their arms and their rows. ``joint_covariance`` is the one
way in. See "The joint covariance" in docs/method.md.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from skcarra._typing import Array
from skcarra.core.effects import Effect
from skcarra.core.inference import Analysis
from skcarra.core.sampled import SampledClusters


@dataclass(frozen=True)
class Estimate:
    """An effect, with the analysis and the contrast g of the arms that it comes from.

    To be related to an estimate from other rows, it needs the labels of its strata and units.
    """

    effect: Effect
    analysis: Analysis
    contrast: Array  # (arms,). For a ratio, it is the gradient of the logarithm.
    strata: Sequence[Any] = ()
    units: Array | Sequence[Any] = ()  # Each one's position in the input, or its cluster's label.


@dataclass(frozen=True)
class JointCovariance:
    """The covariance of G estimates, held in two parts so that neither can overflow."""

    std_errors: Array  # (G,). For a ratio, that of its logarithm.
    correlation: Array  # (G, G)
    is_from_sets: bool = False  # Whether it rests on shared small strata, or sampled clusters.

    @property
    def is_independent(self) -> bool:
        return np.count_nonzero(self.correlation) == len(self.correlation)

    def matrix(self, unit: float = 1.0) -> Array:
        """Give the covariance of the estimates over some ``unit``: (G, G)."""
        errors = self.std_errors / unit
        return np.asarray(self.correlation * np.outer(errors, errors))


def joint_covariance(
    estimates: Sequence[Estimate], *, small_strata: Collection[Any] | None = None
) -> JointCovariance:
    """Find how some estimates covary, from the errors that their analyses have kept.

    ``small_strata`` labels those of the whole trial, if they are not those of the analyses.
    """
    std_errors = np.array([estimate.effect.std_error for estimate in estimates])
    first = estimates[0].analysis
    if first.error_products is not None:
        return JointCovariance(std_errors, _cosines(_from_products(estimates)))

    places, small = _places(estimates, small_strata)
    if not _overlap(places, small):
        return JointCovariance(std_errors, np.eye(len(estimates)))
    correlation = _cosines(_from_influence(estimates, places, small))
    is_sampled = isinstance(first.inference, SampledClusters)
    is_from_sets = is_sampled or all(place.small.all() for place in places)
    return JointCovariance(std_errors, correlation, is_from_sets)


def _from_products(estimates: Sequence[Estimate]) -> Array:
    """Give the influence values' inner products, from each run's sums.

    The residuals' part is Σ_a g_a g′_a wᵀ P_a w′, and the fitted values add gᵀ H g′ / n. Where both
    fits are unadjusted, the residuals hold the part of H that is within strata. Sums say nothing
    of another run, so separate runs count as independent.
    """
    runs: dict[int, list[int]] = {}
    for position, estimate in enumerate(estimates):
        runs.setdefault(id(estimate.analysis.error_products), []).append(position)

    inner = np.zeros((len(estimates), len(estimates)))
    for positions in runs.values():
        in_run = [estimates[position] for position in positions]
        sums = in_run[0].analysis.error_products
        assert sums is not None
        products = sums.residual
        n_arms, n_outcomes, n_fits = products.shape[:3]
        weights = np.zeros((len(in_run), n_outcomes, n_fits))
        for own, estimate in zip(weights, in_run, strict=True):
            own[estimate.analysis.position] = estimate.effect.weights
        W = sparse.csr_array(weights.reshape(len(in_run), -1))
        contrasts = np.array([estimate.contrast for estimate in in_run])
        for g, P in zip(contrasts.T, products.reshape(n_arms, W.shape[1], -1), strict=True):
            inner[np.ix_(positions, positions)] += np.outer(g, g) * (W @ (W @ P).T)

        relative = np.zeros((len(in_run), n_outcomes, n_arms))
        for own, estimate in zip(relative, in_run, strict=True):
            own[estimate.analysis.position] = estimate.contrast.sum(), *estimate.contrast[1:]
        G = sparse.csr_array(relative.reshape(len(in_run), -1))
        between, within = (
            G @ (G @ H.reshape(G.shape[1], -1)).T for H in (sums.between_strata, sums.within_strata)
        )
        plain = weights[..., 0].sum(axis=1)
        inner[np.ix_(positions, positions)] += between + (1 - np.outer(plain, plain)) * within
    return inner


@dataclass(frozen=True)
class _Place:
    """Where an analysis's strata, and its units or clusters, lie in the whole trial."""

    strata: Array  # The code of each of its strata.
    small: Array  # Which of them are small in this analysis.
    units: Array  # The code of each of its units or clusters,
    unit_strata: Array  # and of their strata.


def _places(
    estimates: Sequence[Estimate], small_strata: Collection[Any] | None
) -> tuple[list[_Place], Array]:
    stratum_codes: dict[Any, int] = {}
    unit_codes: dict[Any, int] = {}
    places = []
    for estimate in estimates:
        strata = np.array(
            [stratum_codes.setdefault(s, len(stratum_codes)) for s in estimate.strata]
        )
        units = estimate.units
        if not isinstance(units, np.ndarray):
            units = np.array([unit_codes.setdefault(unit, len(unit_codes)) for unit in units])
        analysis = estimate.analysis
        places.append(_Place(strata, analysis.cells.small, units, strata[analysis.unit_strata]))

    small = np.zeros(len(stratum_codes), dtype=bool)
    if small_strata is not None:
        small[[stratum_codes[label] for label in small_strata if label in stratum_codes]] = True
    else:
        small[np.concatenate([place.strata[place.small] for place in places])] = True
    return places, small


def _overlap(places: Sequence[_Place], small: Array) -> bool:
    """Tell whether any two analyses share a unit, or a stratum that is small in the trial."""
    strata = np.bincount(np.concatenate([place.strata for place in places]), None, len(small))
    if (strata[small] > 1).any():
        return True
    seen = np.zeros(1 + max(place.units.max() for place in places), dtype=bool)
    for place in places:
        if seen[place.units].any():
            return True
        seen[place.units] = True
    return False


def _from_influence(estimates: Sequence[Estimate], places: Sequence[_Place], small: Array) -> Array:
    """Give the inner products of G estimates' influence values: (G, G).

    Values are summed in blocks. A stratum that is ``small`` in the whole trial is one block. So
    are the units of a stratum that is small in one analysis, since they have one value between
    them. Any other unit is a block of its own.
    """
    # The nodes are the units, the trial's strata, and then the strata that one fit has as small.
    n_units = 1 + max(place.units.max() for place in places)
    n_nodes = n_units + len(small)
    placed = []
    links = []
    for estimate, place in zip(estimates, places, strict=True):
        contrast = estimate.contrast / np.abs(estimate.contrast).max()
        influence = estimate.analysis.inference.influence(contrast, estimate.effect.weights)
        own = place.strata[place.small & ~small[place.strata]]
        stratum_nodes = n_units + np.arange(len(small))
        stratum_nodes[own] = n_nodes + np.arange(len(own))
        n_nodes += len(own)
        has_one_value = small.copy()
        has_one_value[own] = True

        strata = has_one_value[place.strata]
        tied = has_one_value[place.unit_strata]
        nodes = np.append(stratum_nodes[place.strata[strata]], place.units[~tied])
        placed.append((nodes, np.append(influence.strata[strata], influence.units[~tied])))
        links.append([place.units[tied], stratum_nodes[place.unit_strata[tied]]])

    units, strata = np.hstack(links)
    graph = sparse.csr_matrix((np.ones(len(units)), (units, strata)), (n_nodes, n_nodes))
    n_blocks, blocks = csgraph.connected_components(graph, directed=False)
    by_block = np.empty((len(places), n_blocks))
    for row, (nodes, values) in zip(by_block, placed, strict=True):
        row[:] = np.bincount(blocks[nodes], values, n_blocks)
    return np.asarray(by_block @ by_block.T)


def _cosines(products: Array) -> Array:
    """Turn the inner products of some vectors into their cosines; a zero vector has none."""
    lengths = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    found: Array = products / np.outer(lengths, lengths)
    np.fill_diagonal(found, 1)
    return found
