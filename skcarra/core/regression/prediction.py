"""The outcome regression of the largest fit."""

from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.batching.runs import over_rows
from skcarra.core.matrices import Matrix
from skcarra.core.scaling import Scaling


@dataclass(frozen=True)
class OutcomeModel:
    """Intercepts and slopes by cell, on the working scale."""

    intercepts: Array  # (arms, strata)
    slopes: Array  # (arms, blocks, k)
    stratum_means: Array  # (strata, k)
    scaling: Scaling

    def predict(
        self, features: Matrix, arms: Array, strata: Array, sizes: Array | int = 1
    ) -> Array:
        """Predict α_as + x̆ᵀ β_a from (n, k) features; for clusters, the mean of their rows."""
        values = self.intercepts[arms, strata]
        blocks = strata if self.slopes.shape[1] > 1 else np.zeros_like(strata)

        def add_slopes(rows: slice) -> None:
            centred = features[rows] - self.stratum_means[strata[rows]]
            values[rows] += np.einsum("ik,ik->i", centred, self.slopes[arms[rows], blocks[rows]])

        over_rows(add_slopes, features.shape)
        scaling = self.scaling
        return scaling.arm_levels[arms] + scaling.divisor * scaling.mean_size * values / sizes
