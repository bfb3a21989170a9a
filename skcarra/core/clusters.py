"""One row per cluster: its size, then its totals of the features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skcarra._typing import Array
from skcarra.core.groups import group_sums
from skcarra.core.pieces import runs_of
from skcarra.core.units import ColumnMatrix, Matrix, Units, WorkingScale


def feature_origin(matrix: Matrix) -> Array:
    """Find the features' means, exactly where a column is constant or already centred."""
    if isinstance(matrix, ColumnMatrix):
        return np.concatenate([feature_origin(column[:, None]) for column in matrix.columns])
    lowest = matrix.min(axis=0)
    highest = matrix.max(axis=0)
    means = matrix.mean(axis=0, dtype=np.float64)
    means[np.abs(means) < 1e-12 * np.subtract(highest, lowest, dtype=np.float64)] = 0
    return np.where(lowest == highest, lowest, means)


def cluster_totals(matrix: Matrix, clusters: Array, origin: Array) -> tuple[Array, Array]:
    """Total the features by cluster, after a first column of sizes. Also total their sizes |x|.

    Totals are measured from ``origin``. Size is a feature too, so this changes no fit, but it keeps
    a large offset from making every total look like the size.
    """
    sizes = np.bincount(clusters)
    totals, magnitudes = np.zeros((2, len(sizes), matrix.shape[1] + 1))
    totals[:, 0] = sizes
    for run in runs_of(matrix.shape, chunks=8):
        present, codes = np.unique(clusters[run], return_inverse=True)
        rows = matrix[run] - origin
        totals[present, 1:] += group_sums(rows, codes)
        magnitudes[present, 1:] += group_sums(np.abs(rows), codes)
    return totals, magnitudes


def without_rounding(totals: Array, magnitudes: Array) -> Array:
    """Clear totals of deviations from a cluster's own mean, whose rounding is no feature."""
    totals[np.abs(totals) < 1e-12 * magnitudes] = 0
    return totals


def less_baseline(
    units: Units, scalings: Sequence[WorkingScale], weights: Array
) -> tuple[Units, list[WorkingScale]]:
    """Take m_a N / N̄ from each outcome's totals T / N̄.

    With ``weights`` w of shape (clusters,), m_a = Σ w T / Σ w N over the clusters of arm a.
    """
    assert units.cluster_sizes is not None
    excesses = []
    with_baselines = []
    for position, scaling in enumerate(scalings):
        totals = units.one_outcome(position)
        sizes = units.cluster_sizes / scaling.mean_size
        baseline = units.arm_sums(weights * totals) / units.arm_sums(weights * sizes)
        excesses.append(totals - baseline[units.arms] * sizes)
        with_baselines.append(replace(scaling, baseline=baseline))
    return replace(units, outcome=ColumnMatrix(excesses), holds_baselines=False), with_baselines


def effective_share(
    plain: Array, plain_squares: Array, sized: Array, sized_squares: Array
) -> Array:
    """Find the share of the df that unequal units leave: [(Σw)² / Σw²] / [(Σu)² / Σu²] ≤ 1."""
    return np.minimum((sized**2 / sized_squares) / (plain**2 / plain_squares), 1)
