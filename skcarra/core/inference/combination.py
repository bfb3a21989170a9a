"""The weights that give a combination of fits the least variance."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from skcarra._typing import Array

_ROUNDING = 1e-10


def optimal_weights(covariance: Array, ridge: float = 0.0) -> Array:
    """Minimise wᵀ V w + ridge (1 − w_0)² over the simplex.

    V need not be positive definite, so every face on which it is gets a try. Faces
    of smaller fits come first and win ties. The diagonal must be positive.
    """
    objective = covariance.copy()
    objective[1:, 1:] += ridge
    weights = np.zeros(len(covariance))
    weights[0] = 1
    least = objective[0, 0]
    for face in _faces(len(covariance)):
        solution = _solve_for_ones(objective, face)
        if not solution or min(solution) <= 0:
            continue
        total = sum(solution)  # On this face, w = V⁻¹ 1 / total and wᵀ V w = 1 / total.
        if 1 / total < least * (1 - _ROUNDING):
            least = 1 / total
            weights[:] = 0
            weights[face] = [value / total for value in solution]
    return weights


def _faces(count: int) -> Iterator[list[int]]:
    """List the sets of fits, but for the first alone, with those of smaller fits first."""
    for largest in range(1, count):
        for size in range(largest + 1):
            for smaller in combinations(range(largest), size):
                yield [*smaller, largest]


def _solve_for_ones(matrix: Array, face: list[int]) -> list[float]:
    """Solve V w = 1 on a face, or give nothing if V is not positive definite there."""
    if len(face) == 1:
        return [1 / float(matrix[face[0], face[0]])]
    if len(face) == 2:  # The usual case, for which LAPACK's overhead shows in a small fit.
        (a, b), (_, c) = matrix[face][:, face].tolist()
        r = b / math.sqrt(a) / math.sqrt(c)
        if not 1 - abs(r) > _ROUNDING:
            return []
        return [(1 - b / c) / a / (1 - r * r), (1 - b / a) / c / (1 - r * r)]
    spread = np.sqrt(matrix.diagonal()[face])
    values, vectors = np.linalg.eigh(matrix[np.ix_(face, face)] / spread / spread[:, None])
    vectors /= spread[:, None]
    return (vectors @ (vectors.sum(axis=0) / values)).tolist() if values[0] > _ROUNDING else []


def published_weights(covariance: Array, ridge: float = 0.0) -> Array:
    """Take w_1 = (V_00 − V_01) / (V_00 − 2 V_01 + V_11 + ridge), or 0 if that divides by 0."""
    (unadjusted, cross), (_, adjusted) = covariance
    denominator = unadjusted - 2 * cross + adjusted + ridge
    if abs(denominator) <= _ROUNDING * np.abs(covariance).max():
        return np.array([1.0, 0.0])
    weight = (unadjusted - cross) / denominator
    return np.array([1 - weight, weight])


def variance_between(covariance: Array, fit: int, weights: Array) -> Array:
    """Compute (1 − w)² V_00 + 2 w (1 − w) V_0d + w² V_dd for fit d, at each weight w."""
    both = np.stack([1 - weights, weights])
    return np.einsum("dw,de,ew->w", both, covariance[np.ix_([0, fit], [0, fit])], both)
