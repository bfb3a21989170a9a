"""How the features differ between arms: balance, and signs of a leaked treatment."""

import numpy as np
from scipy import special

from skcarra._typing import Array
from skcarra.core.features import Features

# The chance that a properly randomized trial has any feature flagged.
_FALSE_ALARM = 1e-5


def standardised_differences(features: Features) -> Array:
    """Compare each arm with arm 0 within strata, in within-stratum deviations."""
    cells = features.cells
    means = cells.shares @ features.imbalance
    df = max(len(cells.order) - len(cells.shares), 1)
    spread = np.sqrt(features.stratum_squares.sum(axis=0) / df)
    return (means[1:] - means[0]) / np.where(spread > 0, spread, np.inf)


def treatment_dependent(features: Features) -> Array:
    """Find features that random assignment could hardly have produced."""
    if len(features.cells.sizes) == 1 or not features.count:
        return np.array([], dtype=int)
    chance = _FALSE_ALARM / (len(features.cells.sizes) * features.count)
    return np.flatnonzero(_imbalanced(features, chance) | _constant_in_an_arm(features, chance))


def _imbalanced(features: Features, chance: float) -> Array:
    cells = features.cells
    factors = cells.shares**2 * (1 / cells.sizes - 1 / cells.stratum_sizes)
    permutation = (factors / (cells.stratum_sizes - 1)) @ features.stratum_squares
    # The widest cell's spread keeps one outlier in a small arm from raising the alarm.
    widest = (features.squares / np.maximum(cells.sizes - 1, 1)[..., None]).max(axis=0)
    limit = special.ndtri(chance / 2) ** 2 * np.maximum(permutation, factors @ widest)
    beyond = (cells.shares @ features.imbalance) ** 2 > limit
    return np.asarray((beyond & (permutation > 0)).any(axis=0))


def _constant_in_an_arm(features: Features, chance: float) -> Array:
    """Ask how likely it is that all the rows with another value missed that arm."""
    cells = features.cells
    varies = features.squares.any(axis=1)
    flagged = np.zeros(features.count, dtype=bool)
    for arm, column in np.argwhere(~varies & varies.any(axis=0)):
        constant = np.broadcast_to(features.anchors[arm, :, column], cells.sizes.shape)
        differs = features.matrix[cells.order, column] != cells.repeat(constant)
        log_miss = np.log1p(-(cells.sizes[arm] - 1) / cells.stratum_sizes)
        flagged[column] |= cells.sum(differs.astype(int)).sum(axis=0) @ log_miss < np.log(chance)
    return flagged
