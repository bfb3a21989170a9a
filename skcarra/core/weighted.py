"""Means, spreads and quantiles of rows with sampling weights."""

from collections.abc import Sequence

import numpy as np

from skcarra._typing import Array
from skcarra.core.describe import ArmMoments
from skcarra.core.scaling import level_and_divisor


def weighted_moments(values: Array, weights: Array, groups: Sequence[Array]) -> ArmMoments:
    """Describe values (n_rows,) in groups of rows, none of them missing.

    A group's mean is m = Σ w x / Σ w, and its spread is √(Σ w (x − m)² / Σ w). One with no
    rows gets NaN.
    """
    means = np.full(len(groups), np.nan)
    spreads = np.full(len(groups), np.nan)
    for position, rows in enumerate(groups):
        if not len(rows):
            continue
        x = values[rows]
        level, divisor = level_and_divisor(x.min(), x.max())
        working = (x - level) / divisor
        mean = np.average(working, weights=weights[rows])
        variance = np.average((working - mean) ** 2, weights=weights[rows])
        means[position] = level + divisor * mean
        spreads[position] = divisor * np.sqrt(variance)
    return ArmMoments(np.array([len(rows) for rows in groups]), means, spreads)


def weighted_quantiles(values: Array, weights: Array, levels: Sequence[float]) -> list[float]:
    """Give quantiles of values (n,). With equal weights they are NumPy's and R's defaults.

    Lay the sorted values along a line as long as the effective sample, m = (Σ w)² / Σ w²,
    each over a length in proportion to its weight. The quantile at level p is their average
    between p (m − 1) and p (m − 1) + 1. The order of tied values does not matter.
    """
    if not len(values):
        return [np.nan] * len(levels)
    order = values.argsort()
    values = values[order]
    weights = weights[order] / weights.max()
    edges = np.append(0, weights.cumsum()) * (weights.sum() / (weights @ weights))
    quantiles = []
    for level in levels:
        start = level * (edges[-1] - 1)
        shares = np.diff(np.clip(edges - start, 0, 1))
        nearest = values[shares.argmax()]  # Measuring from it keeps a run of ties exact.
        quantiles.append(float(nearest + shares @ (values - nearest)))
    return quantiles
