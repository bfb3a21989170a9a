"""Tests of a family of estimates: by Holm's method, by max-t, and by random signs."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skcarra._typing import Array

_N_BATCHES = 20
_DRAWS_PER_BATCH = 5000
MOST_BLOCKS = 1000  # More independent parts than this are summed at random, to save time.
_N_DRAWS = 4999
_ROUNDING = 1e-5  # The draws are in single precision.


def holm(pvalues: Array) -> Array:
    """Adjust m p-values by Holm's method: the running maximum of (m − j + 1) p_(j), at most 1."""
    order = np.argsort(pvalues)
    scaled = pvalues[order] * np.arange(len(pvalues), 0, -1)
    adjusted = np.empty_like(pvalues)
    adjusted[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return adjusted


def max_t(pvalues: Array, correlation: Array) -> Array:
    """Adjust m p-values by Romano and Wolf's step-down, given the estimates' correlation, (m, m).

    Each p-value becomes a normal |z|, and they are sorted from the largest. The j-th gets the
    chance that the largest |Z| among the j-th and those after it passes its |z|. That is kept
    between its own p-value and Holm's, and made monotone.
    """
    order = np.argsort(pvalues, kind="stable")
    thresholds = -special.ndtri(pvalues[order] / 2)
    values, vectors = np.linalg.eigh(correlation[np.ix_(order, order)])
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

    rng = np.random.default_rng(0)
    passes = np.zeros(len(pvalues))
    for _ in range(_N_BATCHES):
        draws = np.abs(rng.standard_normal((_DRAWS_PER_BATCH, len(pvalues))) @ root)
        largest_from_here = np.maximum.accumulate(draws[:, ::-1], axis=1)[:, ::-1]
        passes += (largest_from_here >= thresholds).sum(axis=0)
    chances = passes / (_N_BATCHES * _DRAWS_PER_BATCH)

    adjusted = np.empty_like(pvalues)
    adjusted[order] = np.maximum.accumulate(chances.clip(pvalues[order], holm(pvalues)[order]))
    return adjusted


@dataclass(frozen=True)
class SignTest:
    """A test that several effects are all zero, against draws with random signs.

    Attributes
    ----------
    statistic : float
        The largest of the effects, in its standard errors.
    pvalue : float
        It joins a test of the largest effect with a test of their sum of squares.
    """

    statistic: float
    pvalue: float


def sign_test(estimates: Array, parts: Array, rng: np.random.Generator) -> tuple[SignTest, Array]:
    """Test m estimates, and give each its step-down p-value: (m,).

    Under the null, their errors are sums of the independent ``parts``, (m, blocks).
    """
    spreads = np.sqrt((parts**2).sum(axis=1))
    spreads[spreads == 0] = np.inf
    t = np.abs(estimates) / spreads
    order = t.argsort()
    bits = np.unpackbits(
        rng.integers(256, size=(parts.shape[1], _N_DRAWS // 8 + 1), dtype=np.uint8)
    )
    signs = 2 * bits.reshape(parts.shape[1], -1).astype(np.float32) - 1
    draws = np.abs((parts / spreads[:, None])[order].astype(np.float32) @ signs)
    draws[:, 0] = t[order] * (1 - _ROUNDING)  # The data is one of the draws.

    largest = np.maximum.accumulate(draws, axis=0)
    statistics = largest[-1], (draws**2).sum(axis=0)
    by_test = [1 - np.searchsorted(np.sort(own), own) / len(own) for own in statistics]
    least = np.minimum(*by_test)
    stepwise = (largest >= draws[:, :1]).mean(axis=1)
    adjusted = np.empty(len(t))
    adjusted[order] = np.maximum.accumulate(stepwise[::-1])[::-1]
    return SignTest(float(t.max()), float(np.mean(least <= least[0]))), adjusted


def pooling_factor(first: Array, second: Array, units: Array) -> float:
    """Scale two arms' parts up to the variance that they would have if the arms were alike.

    A small arm's own variance is small just when it lacks the few rows that decide its estimate.
    """
    own = np.array([first @ first, second @ second])
    return float(np.sqrt(max(own @ units**2 / units.prod() / (own.sum() or 1), 1)))
