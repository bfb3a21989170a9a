"""Least squares for many regressions at once, from a few rows that stand for all of theirs.

A *root* R has RᵀR = XᵀX, and after it a column c for each outcome, with Rᵀc = Xᵀy. Roots merge
by stacking and compressing again. Unlike XᵀX, they keep their digits where X is ill conditioned.

A ``basis`` T makes the columns of U = X_c T orthonormal, or zero for directions that the
regression lacks. Then W = T Uᵀ maps outcomes to slopes.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array

# Cholesky loses as many digits as the trace of the scaled Gram matrix's inverse has.
LARGEST_INVERSE_TRACE = 1e6
_WEAK = 1e-4  # Eigenvalues of that matrix under this have lost too many digits to rounding,
_LOST = 1e-13  # and those under this have lost all.
# The regressions that some rows belong to, as (arms, blocks) slices, with those rows.
Visit = tuple[tuple[slice, slice], Array]
_MOST_FOR_QR = 1000  # Rows in a regression.
_LONG = 2048  # Terms in each sum of a product,
_FEW = 500  # and entries in its result.
BLOCK_RANK_TOLERANCE = 1e-9
ARM_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Root:
    """Roots [R, c] of shape (arms, blocks, height, k + m), with R⁻¹ and RᵀR if all are accurate."""

    rows: Array
    n_features: int
    inverse: Array | None = None
    gram: Array | None = None

    @property
    def features(self) -> Array:
        """R: (arms, blocks, height, k)."""
        return self.rows[..., : self.n_features]

    @property
    def outcomes(self) -> Array:
        """The columns c: (arms, blocks, height, m)."""
        return self.rows[..., self.n_features :]

    @classmethod
    def of(cls, rows: Array, n_features: int) -> "Root":
        """Compress rows that are at hand: (arms, blocks, rows, k + m)."""
        given = cls(rows, n_features)
        if rows.shape[-2] < n_features:
            return given
        gram = transposed(given.features) @ given.features
        cross = transposed(given.features) @ given.outcomes
        usable = gram.diagonal(0, -2, -1) > 0
        everywhere = slice(None), slice(None)
        return cls.from_gram(gram, cross, usable, [(everywhere, rows)], rows.shape[-2])

    @classmethod
    def from_gram(
        cls, gram: Array, cross: Array, usable: Array, visits: Iterable[Visit], n_rows: float
    ) -> "Root":
        """Factor XᵀX = RᵀR on the ``usable`` columns, and take c = R⁻ᵀ XᵀY.

        ``gram`` is (arms, blocks, k, k) and ``cross`` (arms, blocks, k, m). Each regression has
        about ``n_rows``, whose ``visits`` are read only if Cholesky is not accurate for all.
        """
        k = gram.shape[-1]
        norms = np.sqrt(np.where(usable, gram.diagonal(0, -2, -1), 0))
        factor, inverse, accurate = cholesky(gram, norms)
        rows = np.concatenate([factor, transposed(inverse) @ cross], axis=-1)
        if accurate.all():
            return cls(rows, k, inverse, gram)
        if n_rows > _MOST_FOR_QR:
            return cls(_refined_root(gram, cross, norms, visits), k)
        return cls.by_qr(np.zeros_like(rows), k, visits)

    @classmethod
    def by_qr(cls, rows: Array, n_features: int, visits: Iterable[Visit]) -> "Root":
        """Fill in some roots that are zero so far, for regressions with few rows."""
        for regressions, more in visits:
            if (so_far := rows[regressions]).any():
                more = np.concatenate([so_far, more], axis=-2)
            reduced = np.asarray(np.linalg.qr(more, mode="r"))[..., : rows.shape[-2], :]
            so_far[..., : reduced.shape[-2], :] = reduced
        return cls(rows, n_features)

    def pooled(self, n_blocks: int) -> "Root":
        """Join equal runs of each arm's blocks, to leave so many."""
        if self.rows.shape[1] == n_blocks:
            return self
        return Root.of(in_blocks(self.rows, n_blocks), self.n_features)

    def of_features(self, columns: Sequence[int]) -> "Root":
        outcomes = range(self.n_features, self.rows.shape[-1])
        return Root.of(self.rows[..., [*columns, *outcomes]], len(columns))


def _refined_root(gram: Array, cross: Array, norms: Array, visits: Iterable[Visit]) -> Array:
    """Give [R, c] where some columns are nearly or wholly redundant.

    The scaled Gram matrix has the eigenvectors V. Z = X V has nearly orthogonal columns, so its
    own Gram matrix can be factored. Only its few short columns need the rows to be read again.
    """
    k, scale = gram.shape[-1], reciprocal(norms)[..., None]
    scaled = gram * scale * transposed(scale) + np.eye(k) * (scale == 0)
    values, V = np.linalg.eigh(scaled)
    to_Z, weak = scale * V, max(np.count_nonzero(values < _WEAK, axis=-1).max(), 1)
    with_rows = np.zeros((*values.shape[:-1], weak, k + cross.shape[-1]))
    with_itself = np.zeros((*values.shape[:-1], weak, weak))
    for regressions, rows in visits:
        short = rows[..., :k] @ to_Z[regressions][..., :weak]
        with_rows[regressions] += product(transposed(short), rows)
        with_itself[regressions] += product(transposed(short), short)
    gram, cross = values[..., None] * np.eye(k), transposed(to_Z) @ cross
    gram[..., :weak, :], cross[..., :weak, :] = with_rows[..., :k] @ to_Z, with_rows[..., k:]
    gram[..., :weak, :weak] = with_itself

    lengths = np.sqrt(gram.diagonal(0, -2, -1))[..., None]
    values, W = np.linalg.eigh(gram * reciprocal(lengths * transposed(lengths)), "U")
    roots = np.sqrt(np.where(values > _LOST, values, 0))[..., None]
    factor = roots * transposed(norms[..., None] * V @ (lengths * W))
    outcomes = reciprocal(roots) * (transposed(W) @ (cross * reciprocal(lengths)))
    return np.concatenate([factor, outcomes], axis=-1)


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def times(matrices: Array, vectors: Array) -> Array:
    return product(matrices, vectors[..., None])[..., 0]


def product(left: Array, right: Array, out: Array | None = None) -> Array:
    """Multiply stacks of matrices. NumPy's own product is slow for a column times a row."""
    if left.shape[-1] == 1:
        return np.multiply(left, right, out=out)
    stack, shape = left.shape[:-2], (*left.shape[:-1], right.shape[-1])
    if left.shape[-1] < _LONG or math.prod(shape) > _FEW or right.shape[:-2] != stack:
        return np.matmul(left, right, out=out)
    # Where the result is small, matmul keeps Python's lock, and so stops the other threads.
    out = np.empty(shape) if out is None else out
    for position in np.ndindex(stack):
        out[position] = np.dot(left[position], right[position])
    return out


def column_squares(matrices: Array) -> Array:
    return np.einsum("...jk,...jk->...k", matrices, matrices)


def in_blocks(rows: Array, n_blocks: int) -> Array:
    """Regroup (arms, strata, ..., columns) as (arms, blocks, rows, columns)."""
    height = math.prod(rows.shape[1:-1]) // n_blocks
    return rows.reshape(len(rows), n_blocks, height, rows.shape[-1])


def reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0)


def cholesky(gram: Array, norms: Array) -> tuple[Array, Array, Array]:
    """Factor XᵀX = RᵀR for a stack (..., k, k). A column with norm 0 is left out.

    Return R, R⁻¹, and for each matrix whether they are accurate.
    """
    scale = reciprocal(norms)
    diagonal = np.arange(gram.shape[-1])
    scaled = gram * scale[..., :, None]
    scaled *= scale[..., None, :]
    scaled[..., diagonal, diagonal] = 1
    with np.errstate(over="ignore", invalid="ignore"):
        lower = _cholesky_or_nan(scaled)
        inverse = _invert_lower(lower)
        accurate = np.einsum("...ij,...ij->...", inverse, inverse) < LARGEST_INVERSE_TRACE
        inverse[~accurate] = 0
    inverse *= scale[..., None, :]
    lower *= norms[..., None]
    return transposed(lower), transposed(inverse), accurate


def _cholesky_or_nan(matrices: Array) -> Array:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:  # NumPy does not say which of the stack failed.
        if matrices.ndim == 2:
            return np.full_like(matrices, np.nan)
        return np.stack([_cholesky_or_nan(matrix) for matrix in matrices])


def _invert_lower(lower: Array) -> Array:
    """Invert triangular matrices by halves, since NumPy's inv ignores the zeros.

    SciPy has a routine for this, but on a second BLAS whose threads fight NumPy's.
    """
    if lower.shape[-1] <= 24:
        try:
            return np.linalg.inv(lower)
        except np.linalg.LinAlgError:
            return np.full_like(lower, np.nan)
    half = lower.shape[-1] // 2
    top = _invert_lower(lower[..., :half, :half])
    bottom = _invert_lower(lower[..., half:, half:])
    inverse = np.zeros_like(lower)
    inverse[..., :half, :half] = top
    inverse[..., half:, half:] = bottom
    inverse[..., half:, :half] = -(bottom @ lower[..., half:, :half] @ top)
    return inverse


@dataclass(frozen=True)
class Decomposition:
    """Bases in working coordinates: the features, or whitened ones."""

    basis: Array  # (arms, blocks, r, q)
    coordinates: Array  # Uᵀ y: (arms, blocks, q, m)
    scatter: Array  # Γ: (blocks, r, r)
    rank: Array  # (arms, blocks)
    whitening: Array | None = None  # (blocks, k, r)
    span: Array | None = None  # The directions that each arm has; None is all.
    colouring: Array | None = None  # Γ times the whitening, which undoes it: (blocks, k, r)

    def to_working(self, rows: Array) -> Array:
        return rows if self.whitening is None else rows @ self.whitening

    def from_working(self, columns: Array) -> Array:
        """Express columns of working coordinates, such as Γ β, as columns of features."""
        return columns if self.colouring is None else self.colouring @ columns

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
    colouring = norms[..., None] * transposed(directions) * np.where(kept, values, 0)[:, None]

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
        colouring=colouring,
    )


def _stack_arms(rows: Array) -> Array:
    """Turn (arms, blocks, rows, k) into (blocks, arms * rows, k)."""
    return rows.swapaxes(0, 1).reshape(rows.shape[1], -1, rows.shape[-1])
