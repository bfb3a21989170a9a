"""The weights that give a combination of fits the least variance."""

import math
from itertools import combinations

import numpy as np

from skcarra._typing import Array

_ROUNDING = 1e-10


def optimal_weights(covariance: Array, ridge: float = 0.0) -> Array:
    """Minimise wᵀ V w + ridge (1 − w_0)² over the simplex.

    V need not be positive definite, so every face on which it is gets a try. Faces
    of smaller fits come first and win ties. The diagonal must be positive.
    """
    count, objective = len(covariance), covariance.copy()
    objective[1:, 1:] += ridge
    best, least = {0: 1.0}, objective[0, 0]
    for largest in range(1, count):
        for size in range(largest + 1):
            for smaller in combinations(range(largest), size):
                solution = _solve_for_ones(objective, face := [*smaller, largest])
                if solution and min(solution) > 0 and 1 / sum(solution) < least * (1 - _ROUNDING):
                    best, least = dict(zip(face, solution, strict=True)), 1 / sum(solution)
    return np.array([best.get(fit, 0.0) for fit in range(count)]) / sum(best.values())


def _solve_for_ones(matrix: Array, face: list[int]) -> list[float]:
    """Solve V w = 1 on a face, or give nothing if V is not positive definite there."""
    if len(face) == 1:
        return [1 / float(matrix[face[0], face[0]])]
    if len(face) == 2:  # The usual case, for which LAPACK's overhead shows in a small fit.
        (a, b), (_, c) = matrix[face][:, face].tolist()
        r = b / math.sqrt(a) / math.sqrt(c)
        definite = 1 - abs(r) > _ROUNDING
        return [(1 - b / c) / a / (1 - r * r), (1 - b / a) / c / (1 - r * r)] if definite else []
    spread = np.sqrt(matrix.diagonal()[face])
    values, vectors = np.linalg.eigh(matrix[np.ix_(face, face)] / spread / spread[:, None])
    vectors /= spread[:, None]
    return (vectors @ (vectors.sum(axis=0) / values)).tolist() if values[0] > _ROUNDING else []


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
