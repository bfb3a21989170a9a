"""Deal things into folds, evenly within groups."""

import numpy as np

from skcarra._typing import Array


def deal(groups: Array, rng: np.random.Generator) -> Array:
    """Order things by group, at random within each. Dealing in this order balances the folds."""
    shuffled = rng.permutation(len(groups))
    return shuffled[groups[shuffled].argsort(kind="stable")]
