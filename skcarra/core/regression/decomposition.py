"""Orthonormal bases for a stack of least-squares problems, and the rules on rank.

A ``basis`` T makes the columns of U = X_c T orthonormal, or zero for directions that the
regression lacks. Then W = T Uᵀ maps outcomes to slopes.
"""

from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.regression.roots import (
    LARGEST_INVERSE_TRACE,
    Root,
    column_squares,
    reciprocal,
    times,
    transposed,
)

BLOCK_RANK_TOLERANCE = 1e-9
ARM_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Decomposition:
    """Bases in working coordinates: the features, or whitened ones."""

    basis: Array  # (arms, blocks, r, q)
    coordinates: Array  # Uᵀ y: (arms, blocks, q, m)
    scatter: Array  # Γ: (blocks, r, r)
    rank: Array  # (arms, blocks)
    whitening: Array | None = None  # (blocks, k, r)
    span: Array | None = None  # The directions that each arm has; None is all.

    def to_working(self, rows: Array) -> Array:
        """Express rows of features in the working coordinates."""
        return rows if self.whitening is None else rows @ self.whitening

    def to_features(self, slopes: Array) -> Array:
        """Express columns of slopes on the working coordinates as slopes on the features."""
        return slopes if self.whitening is None else self.whitening @ slopes

    def lacking(self, vectors: Array) -> Array:
        """Keep the part of each vector that lies in directions its arm lacks."""
        if self.span is None:
            return np.zeros_like(vectors)
        return vectors - times(self.span, times(transposed(self.span), vectors))


def decompose(root: Root, between: Array, norms: Array) -> Decomposition:
    """Find each regression's basis, from its root and its rows √n_c x̄_s.

    ``between`` holds those rows: (arms, blocks, strata of a block, k). ``norms`` are the columns'
    norms in each block, and zero for a column to leave out: (blocks, k).
    """
    return _from_inverse(root, between, norms) or _from_singular_values(root, between, norms)


def _from_inverse(root: Root, between: Array, norms: Array) -> Decomposition | None:
    """Take T = R⁻¹ and Γ = Σ_a (RᵀR + Σ_s n_c x̄_s x̄_sᵀ), unless a rank is in doubt."""
    if root.inverse is None or root.gram is None:
        return None
    lengths = column_squares(transposed(root.inverse))
    present = lengths > 0
    same_columns = (present == (norms > 0)).all()
    inverse_trace = (lengths * norms**2).sum(axis=-1)
    if not (same_columns and inverse_trace.max() < LARGEST_INVERSE_TRACE):
        return None
    between = _stack_arms(between)
    scatter = root.gram.sum(axis=0) + transposed(between) @ between
    return Decomposition(root.inverse, root.outcomes, scatter, present.sum(axis=-1))


def _from_singular_values(root: Root, between: Array, norms: Array) -> Decomposition:
    """Whiten by Γ, then take T = V D⁺ from each arm's whitened root L D Vᵀ.

    Whitening makes the pseudo-inverse pick the slopes with the least βᵀ Γ β.
    """
    scale = reciprocal(norms)
    block = _stack_arms(np.concatenate([root.features, between], axis=-2))  # A root of Γ.
    _, values, directions = np.linalg.svd(block * scale[:, None], full_matrices=False)
    kept = values > BLOCK_RANK_TOLERANCE * values[:, :1]
    inverse_values = reciprocal(np.where(kept, values, 0))
    whitening = scale[..., None] * transposed(directions) * inverse_values[:, None]

    left, values, directions = np.linalg.svd(root.features @ whitening, full_matrices=False)
    present = values >= ARM_RANK_TOLERANCE
    span = np.where(present[..., None, :], transposed(directions), 0)
    return Decomposition(
        basis=span * reciprocal(np.where(present, values, 0))[..., None, :],
        coordinates=np.where(present[..., None], transposed(left) @ root.outcomes, 0),
        scatter=np.where(kept[:, None], np.eye(kept.shape[1]), 0),
        rank=present.sum(axis=-1),
        whitening=whitening,
        span=span,
    )


def _stack_arms(rows: Array) -> Array:
    """Turn (arms, blocks, rows, k) into (blocks, arms * rows, k)."""
    return rows.swapaxes(0, 1).reshape(rows.shape[1], -1, rows.shape[-1])
