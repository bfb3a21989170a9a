"""Group units that are close in their baseline covariates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.neighbors import NearestNeighbors

from skcarra._memory import require_memory
from skcarra._messages import counted, listed
from skcarra._typing import Array
from skcarra._validation import check_integer
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.exceptions import SkcarraError
from skcarra.inputs.columns import covariate_names, missing_by_column
from skcarra.inputs.trial import read_trial

_LARGEST_REGION = 10_000  # With many covariates, a search costs the square of this.
_SPARE_NEIGHBOURS = 24
_MOST_NEIGHBOURS = 2**21  # In a table of every unit's nearest ones.


def match(X: Any, size: int = 2) -> Array:
    """Group units into sets that are close in their covariates, to use as strata.

    Distance is Euclidean, after categories become dummies and every column is standardised. The
    most outlying unit takes its nearest free neighbours first, so that no far-apart units are left
    for the end. The result is repeatable, and close to the best possible matching, though not
    guaranteed to be it. See Greevy, Lu, Silber and Rosenbaum (2004).

    Parameters
    ----------
    X : array-like or data frame of shape (n_units, n_columns)
        Baseline covariates, with a row for each unit or cluster that will be assigned.
    size : int, default=2
        The units in a set: the number of arms, or a multiple of it. Units that are left
        over join their nearest sets.

    Returns
    -------
    ndarray of int of shape (n_units,)
        Each unit's set, numbered in order of first appearance.
    """
    check_integer("size", size, 2)
    points = _standardised(X)
    if len(points) < size:
        raise SkcarraError(
            f"size={size} is more than the {counted(len(points), 'row')} of X. It counts the "
            "units in one set, such as 2 for pairs."
        )
    sets = np.full(len(points), -1)
    count = 0
    for region in _regions(points, np.arange(len(points)), size):
        form_sets = _nearest_sets if len(region) * size <= _MOST_NEIGHBOURS else _large_sets
        for members in form_sets(points[region], size):
            sets[region[members]] = count
            count += 1
    left = sets < 0
    if left.any():
        centres = points[~left][sets[~left].argsort()].reshape(count, size, -1).mean(axis=1)
        sets[left] = NearestNeighbors().fit(centres).kneighbors(points[left], 1)[1][:, 0]
    first_rows = np.unique(sets, return_index=True)[1]
    ranks = first_rows.argsort().argsort()
    return ranks[sets]


def _standardised(X: Any) -> Array:
    """Give (x − mean) / sd of each feature that varies, of shape (n_units, n_features)."""
    trial = read_trial(X, None, {}, {})
    if trial.covariates is None:
        raise SkcarraError("X has no covariates to match on.")
    if missing := missing_by_column(trial.covariates):
        names = [covariate_names(trial.covariates)[position] for position in missing]
        raise SkcarraError(
            f"X has missing values in {listed(names)}. Every unit needs a set, so impute them "
            "first, for example with TidyFeatures().fit_transform(X)."
        )
    features = FeatureMap.fit(None, trial)[1]
    n, k = features.shape
    needed = 4 * n * k
    if n > _LARGEST_REGION:
        needed += 4 * k * k  # For the longest axis.
    remedy = "Match on fewer columns, and group rare categories."
    require_memory(needed, f"Matching {n:,} rows on {k:,} features", remedy)
    points = np.subtract(features, features[0], dtype=np.float64)
    varies = points.any(axis=0)
    if not varies.any():
        raise SkcarraError("No column of X varies, so there is nothing to match on.")
    points = points[:, varies] - points[:, varies].mean(axis=0)
    # Identical units would all list the same few neighbours, so ties are broken.
    return np.asarray(
        points / points.std(axis=0) + np.random.default_rng(0).normal(0, 1e-6, points.shape)
    )


def _regions(points: Array, rows: Array, size: int) -> Iterator[Array]:
    """Halve a large sample along its longest axis, with whole sets on one side of each cut."""
    if len(rows) <= max(_LARGEST_REGION, 2 * size):
        yield rows
        return
    centred = points[rows] - points[rows].mean(axis=0)
    longest_axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    ordered = rows[(centred @ longest_axis).argsort()]
    for half in np.split(ordered, [len(rows) // 2 // size * size]):
        yield from _regions(points, half, size)


def _nearest_sets(points: Array, size: int) -> Iterator[list[int]]:
    """Form sets from the outside in. A unit whose neighbours are all taken waits a round."""
    free = _from_the_outside(points)
    while len(free) >= size:
        search = NearestNeighbors(n_neighbors=min(size + _SPARE_NEIGHBOURS, len(free) - 1))
        neighbours = free[search.fit(points[free]).kneighbors()[1]]
        taken = set()
        for unit, near in zip(free.tolist(), neighbours.tolist(), strict=True):
            if unit not in taken:
                members = [unit, *(other for other in near if other not in taken)][:size]
                if len(members) == size:
                    taken.update(members)
                    yield members
        free = free[~np.isin(free, list(taken))]


def _large_sets(points: Array, size: int) -> Iterator[list[int]]:
    free = _from_the_outside(points)
    while len(free) >= size:
        distances = np.linalg.norm(points[free] - points[free[0]], axis=1)
        nearest = distances.argpartition(size - 1)[:size]
        yield free[nearest].tolist()
        free = np.delete(free, nearest)


def _from_the_outside(points: Array) -> Array:
    """Order the units by their distance from the centre, the farthest first."""
    return np.argsort(-np.linalg.norm(points - points.mean(axis=0), axis=1), kind="stable")
