"""Plain descriptions of a variable by arm, for tables."""

from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.scaling import level_and_divisor

_BLOCK_ROWS = 2**15
_FEW_ARMS = 4


@dataclass(frozen=True)
class ArmMoments:
    """Each arm's count and mean, and the root of its mean squared deviation."""

    counts: Array
    means: Array
    spreads: Array

    @classmethod
    def of(cls, values: Array, arms: Array, n_arms: int) -> "ArmMoments":
        """Describe values that have no holes. An arm with none gets NaN."""
        if len(values) > _BLOCK_ROWS and n_arms <= _FEW_ARMS:
            return cls._in_blocks(values, arms, n_arms)
        level, divisor = level_and_divisor(values.min(), values.max()) if len(values) else (0, 1)
        counts = np.bincount(arms, minlength=n_arms)
        working = (values - level) / divisor
        shares = 1 / np.where(counts > 0, counts, np.nan)
        means = np.bincount(arms, working, n_arms) * shares
        working -= means[arms]
        working *= working
        spreads = np.sqrt(np.bincount(arms, working, n_arms) * shares)
        return cls(counts, level + divisor * means, divisor * spreads)

    @classmethod
    def _in_blocks(cls, values: Array, arms: Array, n_arms: int) -> "ArmMoments":
        """Do the same by products with the arms' indicators, on blocks that stay in the cache."""
        parts = []
        for start in range(0, len(values), _BLOCK_ROWS):
            block = values[start : start + _BLOCK_ROWS]
            in_arm = np.equal(arms[start : start + _BLOCK_ROWS], np.arange(n_arms)[:, None])
            counts = np.count_nonzero(in_arm, axis=1)
            indicators = in_arm.astype(np.float64)
            level, divisor = level_and_divisor(block.min(), block.max())
            working = (block - level) / divisor
            means = indicators @ working / np.maximum(counts, 1)
            working -= means @ indicators
            spreads = np.sqrt(indicators @ working**2 / np.maximum(counts, 1))
            parts.append([counts, level + divisor * means, divisor * spreads])
        with np.errstate(invalid="ignore"):  # An arm with no values gets NaN.
            return cls(*np.hstack(parts)).merged(np.tile(np.arange(n_arms), len(parts)), n_arms)

    def merged(self, arms: Array, n_arms: int) -> "ArmMoments":
        """Join an arm's parts, with shares p: spread² = Σ p (spread_p² + (mean_p − mean)²)."""
        counts = np.bincount(arms, self.counts, n_arms)
        shares = self.counts / counts[arms]
        means = np.bincount(arms, shares * self.means, n_arms)
        about_arm_mean = np.hypot(self.spreads, self.means - means[arms])
        spreads = np.zeros(n_arms)
        np.hypot.at(spreads, arms, np.sqrt(shares) * about_arm_mean)  # Squares could overflow.
        return ArmMoments(counts.astype(np.intp), means, spreads)

    @property
    def sds(self) -> Array:
        """Sample standard deviations; NaN for a single value."""
        df = np.where(self.counts > 1, self.counts - 1, np.nan)
        return self.spreads * np.sqrt(self.counts / df)

    def standardised_differences(self, of_shares: bool = False) -> Array:
        """Give each arm's mean less arm 0's, over the root of their average variance."""
        spreads = self.spreads if of_shares else self.sds
        scale = np.hypot(spreads, spreads[0]) / np.sqrt(2)
        gaps = self.means - self.means[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(gaps == 0, 0, gaps / scale)
