"""How the features differ between arms: balance, and signs of a leaked treatment."""

import numpy as np
from scipy import special

from skcarra._typing import Array
from skcarra.core.summarise import CellMoments
from skcarra.core.units import Units

# The chance that a properly randomized trial has any feature flagged.
_FALSE_ALARM = 1e-5

# An arm, a feature, and the one value that the feature has in each of the arm's cells.
LoneConstant = tuple[int, int, Array]


def standardised_differences(cells: CellMoments) -> Array:
    """Compare each arm with arm 0 within strata, in within-stratum deviations."""
    n = cells.stratum_sizes.sum()
    means = (cells.stratum_sizes / n) @ cells.imbalance
    spread = np.sqrt(cells.stratum_squares.sum(axis=0) / max(n - len(cells.stratum_sizes), 1))
    return (means[1:] - means[0]) / np.where(spread > 0, spread, np.inf)


def lone_constants(cells: CellMoments) -> list[LoneConstant]:
    """Find the features that vary within the cells of some arms, but not of all."""
    varies = cells.squares[..., :-1].any(axis=1)
    found = [] if varies.all() else np.argwhere(~varies & varies.any(axis=0)).tolist()
    return [(arm, column, cells.anchors[arm, :, column]) for arm, column in found]


def count_differing(units: Units, constants: list[LoneConstant]) -> Array:
    """Count, for each constant and stratum, the units with another value. Counts add."""
    counts = np.zeros((len(constants), units.shape[1]), dtype=np.intp)
    for row, (_, column, values) in zip(counts, constants, strict=True):
        differs = units.features[:, column] != values[units.strata]
        row += np.bincount(units.strata[differs], minlength=len(row))
    return counts


def treatment_dependent(cells: CellMoments, differing: Array) -> tuple[int, ...]:
    """Find features that random assignment could hardly have produced."""
    n_arms, _, k = cells.imbalance.shape
    if n_arms == 1 or not k:
        return ()
    chance = _FALSE_ALARM / (n_arms * k)
    flagged = _imbalanced(cells, chance)
    # How likely is it that all the units with another value missed that arm?
    for (arm, column, _), counts in zip(lone_constants(cells), differing, strict=True):
        log_miss = np.log1p(-(cells.sizes[arm] - 1) / cells.stratum_sizes)
        flagged[column] |= counts @ log_miss < np.log(chance)
    return tuple(np.flatnonzero(flagged).tolist())


def _imbalanced(cells: CellMoments, chance: float) -> Array:
    shares = cells.stratum_sizes / cells.stratum_sizes.sum()
    factors = shares**2 * (1 / cells.sizes - 1 / cells.stratum_sizes)
    permutation = (factors / (cells.stratum_sizes - 1)) @ cells.stratum_squares
    # The widest cell's spread keeps one outlier in a small arm from raising the alarm.
    widest = (cells.squares[..., :-1] / np.maximum(cells.sizes - 1, 1)[..., None]).max(axis=0)
    limit = special.ndtri(chance / 2) ** 2 * np.maximum(permutation, factors @ widest)
    beyond = (shares @ cells.imbalance) ** 2 > limit
    return np.asarray((beyond & (permutation > 0)).any(axis=0))
