"""Standardise a fit to all who were randomized: ``missing="keep"`` in docs/method.md.

A *leaver* is a row that lacks only its outcome. It takes no part in any regression, and counts in
its stratum's share and in the means of the features.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcarra._messages import about
from skcarra._typing import Array
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.missing import with_features
from skcarra.adjustment.ridge import RidgeProblem
from skcarra.core.describe import ArmMoments
from skcarra.core.groups import less_means
from skcarra.core.units import Absent
from skcarra.fitting.centres import CellTotals
from skcarra.inputs.design import Design
from skcarra.inputs.labels import UNSEEN, Labels, Pooled
from skcarra.inputs.trial import WEIGHT, NothingLeftError, Trial

BY_COVARIATES = "leaving depends only on the arm, the stratum and the covariates"
_FEWEST_UNITS = 30  # In each arm, to afford a slope on a score of leaving.
_MOST_SHARED = 0.98  # Of two scores' variance.
_CLEAR_LEAVING = 2  # In standard errors of the left-out score's correlation with leaving.


def leavers_of(original: Trial) -> Trial | None:
    """Keep the rows that have no outcome, but have all their labels and any weight."""
    lacking = original.variables["y"].missing
    if not lacking.any():
        return None
    weights = {role: found for role, found in original.variables.items() if role == WEIGHT}
    leavers = replace(original, variables=weights, other_arms=None).take(np.flatnonzero(lacking))
    try:
        return leavers.complete("drop")
    except NothingLeftError:
        return None


def cells_among(leavers: Trial, design: Design) -> Array:
    """Give each leaver's cell, or UNSEEN. A stratum with no outcome at all joins any pooled one."""
    arms = leavers.group("treatment").codes_among(design.arms.values)
    strata = leavers.group("strata").codes_among(design.strata.values)
    for position, label in enumerate(design.strata.values):
        if isinstance(label, Pooled):
            strata = np.where(strata == UNSEEN, position, strata)
    return np.where((arms < 0) | (strata < 0), UNSEEN, arms * design.shape[1] + strata)


@about("In the rows with no outcome")
def features_of(leavers: Trial, feature_map: FeatureMap) -> tuple[Trial, Any] | None:
    return with_features(leavers, feature_map, "drop")


def units_that_left(leavers: Trial, design: Design) -> Array:
    """Count the leavers in each cell: (arms, strata)."""
    cells = cells_among(leavers, design)
    counted = cells != UNSEEN
    weights = None if leavers.repeats is None else leavers.repeats[counted]
    counts = np.bincount(cells[counted], weights, design.shape[0] * design.shape[1])
    return counts.astype(np.intp).reshape(design.shape)


def absent_units(sizes: Array, n_left: Array, seen: CellTotals, left: CellTotals) -> Absent:
    """Find what the leavers add. ``sizes`` and ``n_left`` count units: (arms, strata).

    A stratum's mean of the features is that of its cells' rows, by their counts of units. It moves
    from the mean of the rows that were seen to that of all, times its weight per unit.
    """

    def stratum_means(counts: Array, weights: Array, values: Array) -> Array:
        means = (values / weights[:, None]).reshape(*counts.shape, -1)
        return np.asarray(np.einsum("as,ask->sk", counts / counts.sum(axis=0), means))

    everyone = CellTotals(seen.weights + left.weights, seen.values + left.values)
    counts = sizes + n_left
    shifts = stratum_means(counts, *everyone) - stratum_means(sizes, *seen)
    per_unit = everyone.weights.reshape(sizes.shape).sum(axis=0) / counts.sum(axis=0)
    per_unit *= counts.sum() / everyone.weights.sum()
    return Absent(n_left.sum(axis=0), shifts * per_unit[:, None])


@dataclass(frozen=True)
class Leavers:
    """The leavers that have a cell, with their features brought within reach of the others'."""

    trial: Trial
    cells: Array
    features: Any
    is_beyond: Array | None  # Marks the features beyond reach, unless they are sparse.

    def directions(
        self, features: Any, columns: list[int] | None, design: Design, score: Array
    ) -> dict[int, Array]:
        """Give each arm whose leaving some ``columns`` predict the slopes that do so: (k,).

        The outcome's ``score`` is one direction among the ``features``. Those who leave may differ
        in another, and a fit that has this one too is right about any outcome that is linear.
        """
        assert self.is_beyond is not None
        chosen = slice(None) if columns is None else columns
        everyone = np.vstack([features, self.features[:, chosen]]) * ~self.is_beyond[chosen]
        has_few_units = design.cell_sizes().sum(axis=1).min() < _FEWEST_UNITS
        if has_few_units or not np.isfinite(everyone).all():
            return {}
        arms, strata = np.divmod(np.append(design.cells, self.cells), design.shape[1])
        has_left = np.arange(len(everyone)) >= len(score)
        found = {}
        for arm in np.unique(arms[has_left]).tolist():
            own = arms == arm
            slopes = _slopes_of_leaving(everyone[own], has_left[own], strata[own])
            if slopes is not None and _is_usable(everyone @ slopes, score, design):
                found[arm] = slopes
        return found


def _slopes_of_leaving(features: Array, has_left: Array, strata: Array) -> Array | None:
    """Fit a ridge regression to one arm's leaving, unless its left-out score hardly predicts it."""
    n = len(strata)
    counts = np.bincount(strata)
    # A row that is alone in its stratum could not be left out.
    groups = Labels(strata, list(range(len(counts)))) if counts.min() > 1 else Labels.single(n)
    problem = RidgeProblem.of(features, Design(Labels.single(n), groups, None), np.arange(n))
    score, model = problem.held_out(has_left * 1.0)
    products = score * (has_left - has_left.mean())
    return model.slopes if products.sum() > _CLEAR_LEAVING * np.linalg.norm(products) else None


def _is_usable(of_leaving: Array, score: Array, design: Design) -> bool:
    """Tell whether a score of leaving, which has the leavers last, can join the outcome's score.

    It must vary among those who stayed in every arm, or its slope would be extrapolated. And it
    must not all but repeat the other, since their gap is then a row's own outcome.
    """
    stayed = of_leaving[: len(score)]
    spreads = ArmMoments.of(stayed, design.arms.codes, design.shape[0]).spreads
    first, second = less_means(np.column_stack([stayed, score]), design.strata.codes).T
    is_new = (first @ second) ** 2 <= _MOST_SHARED * (first @ first) * (second @ second)
    return bool(is_new and spreads.min() > of_leaving.std() / 2)
