"""Orthonormal bases for a batch of least-squares problems.

Both routes give a ``basis`` T such that U = X_c T has orthonormal columns, or zero
ones for directions that the regression lacks. Then W = T Uᵀ maps outcomes to slopes.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array

BLOCK_RANK_TOLERANCE = 1e-9
ARM_RANK_TOLERANCE = 1e-7

# Cholesky loses as many digits as the scaled Gram matrix's inverse has.
_LARGEST_INVERSE_TRACE = 1e6

# The arms that a piece covers, with its centred features and outcomes.
Pieces = Iterable[tuple[slice, Array, Array]]


@dataclass(frozen=True)
class Factorisation:
    """Bases for a batch, in working coordinates: the features, or whitened ones."""

    basis: Array  # (arms, blocks, r, q)
    coordinates: Array  # Uᵀ y: (arms, blocks, q)
    scatter: Array  # Γ: (blocks, r, r)
    rank: Array  # (arms, blocks)
    whitening: Array | None = None  # (blocks, k, r)
    span: Array | None = None  # The directions that each arm has; None is all.

    def to_working(self, rows: Array) -> Array:
        """Express rows of features in the working coordinates."""
        return rows if self.whitening is None else rows @ self.whitening

    def to_features(self, slopes: Array) -> Array:
        """Express slopes on the working coordinates as slopes on the features."""
        return slopes if self.whitening is None else times(self.whitening, slopes)

    def lacking(self, vectors: Array) -> Array:
        """Keep the part of each vector that lies in directions its arm lacks."""
        if self.span is None:
            return np.zeros_like(vectors)
        return vectors - times(self.span, times(transposed(self.span), vectors))


def transposed(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack by its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def inverse_root(gram: Array, scale: Array) -> Array | None:
    """Find a triangular T with Tᵀ gram T = I, or None if that would lose precision.

    ``scale`` is one over each column's norm, or zero for a column to leave out.
    """
    scaled = gram * scale[..., :, None] * scale[..., None, :]
    diagonal = np.arange(gram.shape[-1])
    scaled[..., diagonal, diagonal] += scale == 0
    try:
        lower = np.linalg.cholesky(scaled)
        with np.errstate(over="ignore", invalid="ignore"):
            root = _invert_lower(lower)
            trace = np.einsum("...ij,...ij->...", root, root).max()
    except np.linalg.LinAlgError:
        return None
    if not trace < _LARGEST_INVERSE_TRACE:
        return None
    return transposed(root * scale[..., None, :])


def by_cholesky(pieces: Pieces, between: Array, scale: Array) -> Factorisation | None:
    """Factor well-conditioned regressions from their Gram matrices.

    ``between`` holds the rows √n_c x̄_s, as (arms, blocks, strata of a block, k).
    """
    *shape, _, k = between.shape
    gram, moments = np.zeros((*shape, k, k)), np.zeros((*shape, k))
    for arms, rows, outcome in pieces:
        gram[arms] += transposed(rows) @ rows
        moments[arms] += times(transposed(rows), outcome)
    basis = inverse_root(gram, scale)
    if basis is None:
        return None
    between = _stack_arms(between)
    return Factorisation(
        basis=basis,
        coordinates=times(transposed(basis), moments),
        scatter=gram.sum(axis=0) + transposed(between) @ between,
        rank=np.broadcast_to((scale > 0).sum(axis=1), shape),
    )


def by_qr(pieces: Pieces, between: Array, scale: Array, n_rows: int) -> Factorisation:
    """Factor any regressions: collinear, ill-conditioned, or wider than long.

    Whitening by Γ makes the pseudo-inverse pick the slopes with the least βᵀ Γ β.
    """
    *shape, _, k = between.shape
    height = min(n_rows, k + 1)
    triangle = np.zeros((*shape, height, k + 1))
    for arms, rows, outcome in pieces:
        stacked = np.concatenate([rows, outcome[..., None]], axis=-1)
        if triangle[arms].any():
            stacked = np.concatenate([triangle[arms], stacked], axis=-2)
        reduced = np.asarray(np.linalg.qr(stacked, mode="r"))[..., :height, :]
        triangle[arms, :, : reduced.shape[-2]] = reduced
    within, outcome = triangle[..., :k], triangle[..., k]

    block = _stack_arms(np.concatenate([within, between], axis=-2)) * scale[:, None]
    _, values, directions = np.linalg.svd(block, full_matrices=False)
    kept = values > BLOCK_RANK_TOLERANCE * values[:, :1]
    whitening = scale[..., None] * transposed(directions) * _invert(values, kept)

    left, values, directions = np.linalg.svd(within @ whitening, full_matrices=False)
    present = values >= ARM_RANK_TOLERANCE
    return Factorisation(
        basis=transposed(directions) * _invert(values, present),
        coordinates=times(transposed(left), outcome) * present,
        scatter=kept[:, None] * np.eye(kept.shape[1]),
        rank=present.sum(axis=-1),
        whitening=whitening,
        span=transposed(directions) * present[..., None, :],
    )


def _invert(values: Array, kept: Array) -> Array:
    return (kept / np.where(kept, values, 1))[..., None, :]


def _stack_arms(rows: Array) -> Array:
    """Turn (arms, blocks, rows, k) into (blocks, arms * rows, k)."""
    return rows.swapaxes(0, 1).reshape(rows.shape[1], -1, rows.shape[-1])


def _invert_lower(lower: Array) -> Array:
    """Invert triangular matrices by halves, since NumPy's inv ignores the zeros.

    SciPy has a routine for this, but on a second BLAS whose threads fight NumPy's.
    """
    if lower.shape[-1] <= 24:
        return np.linalg.inv(lower)
    half = lower.shape[-1] // 2
    inverse = np.zeros_like(lower)
    top = inverse[..., :half, :half] = _invert_lower(lower[..., :half, :half])
    bottom = inverse[..., half:, half:] = _invert_lower(lower[..., half:, half:])
    inverse[..., half:, :half] = -(bottom @ lower[..., half:, :half] @ top)
    return inverse
