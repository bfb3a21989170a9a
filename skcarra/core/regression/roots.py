"""Compress the rows [x, y] of many regressions to a few rows that give the same answers.

A *root* R has RᵀR = XᵀX, and after it a column c for each outcome, with Rᵀc = Xᵀy. Roots merge
by stacking and compressing again. Unlike XᵀX, they keep their digits where X is ill conditioned.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array

# Cholesky loses as many digits as the trace of the scaled Gram matrix's inverse has.
LARGEST_INVERSE_TRACE = 1e6

# The regressions that some rows belong to, as (arms, blocks) slices, with those rows.
Visit = tuple[tuple[slice, slice], Array]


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
        return cls.from_gram(gram, cross, usable, [(everywhere, rows)])

    @classmethod
    def from_gram(cls, gram: Array, cross: Array, usable: Array, visits: Iterable[Visit]) -> "Root":
        """Factor XᵀX = RᵀR on the ``usable`` columns, and take c = R⁻ᵀ XᵀY.

        ``gram`` is (arms, blocks, k, k) and ``cross`` (arms, blocks, k, m). The ``visits`` are
        read only if Cholesky is not accurate for some regression.
        """
        k = gram.shape[-1]
        norms = np.sqrt(np.where(usable, gram.diagonal(0, -2, -1), 0))
        factor, inverse, accurate = cholesky(gram, norms)
        rows = np.concatenate([factor, transposed(inverse) @ cross], axis=-1)
        if accurate.all():
            return cls(rows, k, inverse, gram)
        rows[~accurate] = 0
        return cls.by_qr(rows, k, ~accurate, visits)

    @classmethod
    def by_qr(cls, rows: Array, n_features: int, wanted: Array, visits: Iterable[Visit]) -> "Root":
        """Fill in the ``wanted`` roots, which are zero so far, by QR."""
        height = rows.shape[-2]
        for regressions, more in visits:
            chosen = wanted[regressions]
            if not chosen.any():
                continue
            so_far = rows[regressions][chosen]
            stacked = more[chosen]
            if so_far.any():
                stacked = np.concatenate([so_far, stacked], axis=-2)
            reduced = np.asarray(np.linalg.qr(stacked, mode="r"))[:, :height]
            rows[regressions][chosen, : reduced.shape[-2]] = reduced
        return cls(rows, n_features)

    def pooled(self) -> "Root":
        """Join the blocks of each arm."""
        if self.rows.shape[1] == 1:
            return self
        return Root.of(in_blocks(self.rows, 1), self.n_features)

    def of_features(self, columns: Sequence[int]) -> "Root":
        """Keep some features, and every outcome."""
        outcomes = range(self.n_features, self.rows.shape[-1])
        return Root.of(self.rows[..., [*columns, *outcomes]], len(columns))


def transposed(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack by its own vector."""
    return product(matrices, vectors[..., None])[..., 0]


def product(left: Array, right: Array, out: Array | None = None) -> Array:
    """Multiply stacks of matrices. NumPy's own product is slow for a column times a row."""
    multiply = np.multiply if left.shape[-1] == 1 else np.matmul
    return multiply(left, right, out=out)


def column_squares(matrices: Array) -> Array:
    """Sum the squares of each column, in each matrix of a stack."""
    return np.einsum("...jk,...jk->...k", matrices, matrices)


def in_blocks(rows: Array, n_blocks: int) -> Array:
    """Regroup (arms, strata, ..., columns) as (arms, blocks, rows, columns)."""
    height = math.prod(rows.shape[1:-1]) // n_blocks
    return rows.reshape(len(rows), n_blocks, height, rows.shape[-1])


def reciprocal(values: Array) -> Array:
    """Take one over each value, and zero for zero."""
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
