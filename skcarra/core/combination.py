"""The weights that give a combination of fits the least variance."""

from itertools import combinations

import numpy as np

from skcarra._typing import Array

_ROUNDING = 1e-10


def optimal_weights(covariance: Array, ridge: float = 0.0) -> Array:
    """Minimise wᵀ V w + ridge (1 − w_0)² over the simplex.

    V need not be positive definite, so every face on which it is gets a try. Faces
    of smaller fits come first and win ties. The diagonal must be positive.
    """
    count = len(covariance)
    objective = covariance.copy()
    objective[1:, 1:] += ridge
    spread = np.sqrt(objective.diagonal())
    correlation = objective / spread / spread[:, None]
    best, least = np.eye(count)[0], objective[0, 0]
    for largest in range(1, count):
        if objective[largest, largest] < least * (1 - _ROUNDING):
            best, least = np.eye(count)[largest], objective[largest, largest]
        for size in range(1, largest + 1):
            for smaller in combinations(range(largest), size):
                face = np.array([*smaller, largest])
                values, vectors = np.linalg.eigh(correlation[face[:, None], face])
                if values[0] <= _ROUNDING:
                    continue
                vectors /= spread[face, None]
                solution = vectors @ (vectors.sum(axis=0) / values)
                total = solution.sum()
                if (solution > 0).all() and 1 / total < least * (1 - _ROUNDING):
                    best, least = np.zeros(count), 1 / total
                    best[face] = solution / total
    return best


def published_weights(covariance: Array, ridge: float = 0.0) -> Array:
    """Take the paper's unclipped weight, or 0 where its denominator vanishes."""
    (unadjusted, cross), (_, adjusted) = covariance
    denominator = unadjusted - 2 * cross + adjusted + ridge
    if abs(denominator) <= _ROUNDING * np.abs(covariance).max():
        return np.array([1.0, 0.0])
    weight = (unadjusted - cross) / denominator
    return np.array([1 - weight, weight])


def variance_between(covariance: Array, fit: int, weights: Array) -> Array:
    """Compute the variance as weight moves from the unadjusted fit to another."""
    both = np.stack([1 - weights, weights])
    return np.einsum("dw,de,ew->w", both, covariance[np.ix_([0, fit], [0, fit])], both)
