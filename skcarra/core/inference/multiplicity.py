"""P-values for a family of tests."""

import numpy as np

from skcarra._typing import Array


def holm(pvalues: Array) -> Array:
    """Adjust m p-values by Holm's method: the running maximum of (m − j + 1) p_(j), at most 1."""
    order = np.argsort(pvalues)
    scaled = pvalues[order] * np.arange(len(pvalues), 0, -1)
    adjusted = np.empty_like(pvalues)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted
