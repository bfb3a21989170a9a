"""The outcome regression of the largest fit."""

from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.batching.pieces import CHUNK_VALUES
from skcarra.core.matrices import Matrix
from skcarra.core.scaling import Scaling


@dataclass(frozen=True)
class OutcomeModel:
    """Intercepts and slopes by cell, in working units."""

    intercepts: Array  # (arms, strata)
    slopes: Array  # (arms, blocks, k)
    stratum_means: Array  # (strata, k)
    scaling: Scaling

    def predict(
        self, features: Matrix, arms: Array, strata: Array, sizes: Array | int = 1
    ) -> Array:
        """Predict each unit's outcome, or the mean outcome in clusters of some sizes."""
        values = self.intercepts[arms, strata]
        blocks = strata if self.slopes.shape[1] > 1 else np.zeros_like(strata)
        step = max(CHUNK_VALUES // max(features.shape[1], 1), 1)
        for first in range(0, len(values), step):
            rows = slice(first, first + step)
            centred = features[rows] - self.stratum_means[strata[rows]]
            values[rows] += np.einsum("ik,ik->i", centred, self.slopes[arms[rows], blocks[rows]])
        scaling = self.scaling
        return scaling.arm_levels[arms] + scaling.divisor * scaling.mean_size * values / sizes
