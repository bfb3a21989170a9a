"""Orthonormal bases for a stack of least-squares problems, and the rules on rank.

A ``basis`` T makes the columns of U = X_c T orthonormal, or zero for directions that the
regression lacks. Then W = T Uᵀ maps outcomes to slopes.
"""

from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array
from skcarra.core.regression.roots import LARGEST_INVERSE_TRACE, Root, reciprocal, times, transposed

BLOCK_RANK_TOLERANCE = 1e-9
ARM_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Decomposition:
    """Bases in working coordinates: the features, or whitened ones."""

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
        """Express columns of slopes on the working coordinates as slopes on the features."""
        return slopes if self.whitening is None else self.whitening @ slopes

    def lacking(self, vectors: Array) -> Array:
        """Keep the part of each vector that lies in directions its arm lacks."""
        if self.span is None:
            return np.zeros_like(vectors)
        return vectors - times(self.span, times(transposed(self.span), vectors))


def decompose(root: Root, between: Array, norms: Array) -> Decomposition:
    """Find each regression's basis, from its root and its rows √n_c x̄_s.

    ``norms`` are the columns' norms in each block, and zero for a column to leave out.
    """
    within, outcome = root.rows[..., :-1], root.rows[..., -1]
    if root.inverse is not None and root.gram is not None:
        lengths = np.einsum("abij,abij->abi", root.inverse, root.inverse)
        same_columns = ((lengths > 0) == (norms > 0)).all()
        if same_columns and (lengths * norms**2).sum(axis=-1).max() < LARGEST_INVERSE_TRACE:
            between = _stack_arms(between)
            scatter = root.gram.sum(axis=0) + transposed(between) @ between
            return Decomposition(root.inverse, outcome, scatter, (lengths > 0).sum(axis=-1))

    # Whitening by Γ makes the pseudo-inverse pick the slopes with the least βᵀ Γ β.
    scale, block = reciprocal(norms), _stack_arms(np.concatenate([within, between], axis=-2))
    _, values, directions = np.linalg.svd(block * scale[:, None], full_matrices=False)
    kept = values > BLOCK_RANK_TOLERANCE * values[:, :1]
    whitening = scale[..., None] * transposed(directions) * reciprocal(values * kept)[:, None]
    left, values, directions = np.linalg.svd(within @ whitening, full_matrices=False)
    present = values >= ARM_RANK_TOLERANCE
    return Decomposition(
        basis=transposed(directions) * reciprocal(values * present)[..., None, :],
        coordinates=times(transposed(left), outcome) * present,
        scatter=kept[:, None] * np.eye(kept.shape[1]),
        rank=present.sum(axis=-1),
        whitening=whitening,
        span=transposed(directions) * present[..., None, :],
    )


def _stack_arms(rows: Array) -> Array:
    """Turn (arms, blocks, rows, k) into (blocks, arms * rows, k)."""
    return rows.swapaxes(0, 1).reshape(rows.shape[1], -1, rows.shape[-1])
