"""The outcome regression of the largest fit."""

from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.batches import CHUNK_VALUES
from skcarra.core.clusters import cluster_features


@dataclass(frozen=True)
class OutcomeModel:
    """Intercepts and slopes by cell, on the outcome's own scale."""

    intercepts: Array  # (arms, strata)
    slopes: Array  # (arms, blocks, k)
    stratum_means: Array  # (strata, k)
    levels: Array  # What was taken from each arm's outcomes before fitting.
    origin: Array | None = None  # Where cluster totals are measured from.

    def predict(
        self, matrix: Array, arms: Array, strata: Array, clusters: Array | None = None
    ) -> Array:
        """Predict each unit's outcome, or with clusters its cluster's mean."""
        if clusters is None:
            return self.levels[arms] + self._evaluate(matrix, arms, strata)
        assert self.origin is not None
        totals = cluster_features(matrix, clusters, self.origin)
        member = np.unique(clusters, return_index=True)[1]
        means = self._evaluate(totals, arms[member], strata[member]) / totals[:, 0]
        return self.levels[arms] + means[clusters]

    def _evaluate(self, matrix: Array, arms: Array, strata: Array) -> Array:
        values = self.intercepts[arms, strata]
        blocks = strata if self.slopes.shape[1] > 1 else np.zeros_like(strata)
        step = max(CHUNK_VALUES // max(matrix.shape[1], 1), 1)
        for first in range(0, len(values), step):
            rows = slice(first, first + step)
            centred = matrix[rows] - self.stratum_means[strata[rows]]
            values[rows] += np.einsum("ik,ik->i", centred, self.slopes[arms[rows], blocks[rows]])
        return values
