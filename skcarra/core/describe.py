"""Plain descriptions of a variable by arm, with or without sampling weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.units import level_and_divisor


@dataclass(frozen=True)
class ArmMoments:
    """Each arm's count and mean, and the root of its mean squared deviation."""

    counts: Array
    means: Array
    spreads: Array

    @classmethod
    def of(cls, values: Array, arms: Array, n_arms: int) -> "ArmMoments":
        """Describe values that have no missing values. An arm with none gets NaN."""
        level, divisor = level_and_divisor(values.min(), values.max()) if len(values) else (0, 1)
        counts = np.bincount(arms, minlength=n_arms)
        working = (values - level) / divisor
        shares = 1 / np.where(counts > 0, counts, np.nan)
        means = np.bincount(arms, working, n_arms) * shares
        working -= means[arms]
        working *= working
        spreads = np.sqrt(np.bincount(arms, working, n_arms) * shares)
        return cls(counts, level + divisor * means, divisor * spreads)

    def merged(self, n_arms: int, arms: Array | None = None) -> "ArmMoments":
        """Join an arm's parts, with shares p: spread² = Σ p (spread_p² + (mean_p − mean)²).

        Unless the parts' ``arms`` are given, each arm has an equal run of them.
        """
        arms = np.arange(n_arms).repeat(len(self.counts) // n_arms) if arms is None else arms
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
