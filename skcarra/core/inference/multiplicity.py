"""P-values for a family of tests."""

import numpy as np

from skcarra._typing import Array


def holm(pvalues: Array) -> Array:
    """Adjust p-values by Holm's step-down method."""
    order = np.argsort(pvalues)
    scaled = pvalues[order] * np.arange(len(pvalues), 0, -1)
    adjusted = np.empty_like(pvalues)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted
