"""Compress the rows [x, y] of many regressions to a few rows that give the same answers.

A *root* R has RᵀR = XᵀX, and a last column c with Rᵀc = Xᵀy. Roots merge by stacking and
compressing again. Unlike XᵀX, they keep their digits where X is ill conditioned.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array

# Cholesky loses as many digits as the trace of the scaled Gram matrix's inverse has.
LARGEST_INVERSE_TRACE = 1e6

# The regressions that some rows belong to, as (arms, blocks) slices, with those rows.
Visit = tuple[tuple[slice, slice], Array]


@dataclass(frozen=True)
class Root:
    """Roots of shape (arms, blocks, height, k + 1), with R⁻¹ and RᵀR if all are accurate."""

    rows: Array
    inverse: Array | None = None
    gram: Array | None = None

    @classmethod
    def of(cls, rows: Array) -> "Root":
        """Compress rows that are at hand."""
        if rows.shape[-2] < rows.shape[-1] - 1:
            return cls(rows)
        gram = transposed(rows) @ rows
        usable = gram.diagonal(0, -2, -1)[..., :-1] > 0
        return cls.from_gram(gram, usable, lambda: [((slice(None), slice(None)), rows)])

    @classmethod
    def from_gram(
        cls, gram: Array, usable: Array, revisit: Callable[[], Iterable[Visit]]
    ) -> "Root":
        """Use Cholesky on the ``usable`` columns where it is accurate, and else the rows."""
        norms = np.sqrt(np.where(usable, gram.diagonal(0, -2, -1)[..., :-1], 0))
        factor, inverse, accurate = cholesky(gram[..., :-1, :-1], norms)
        rows = np.concatenate([factor, transposed(inverse) @ gram[..., :-1, -1:]], axis=-1)
        if accurate.all():
            return cls(rows, inverse, gram[..., :-1, :-1])
        rows[~accurate] = 0
        return cls.by_qr(rows, ~accurate, revisit())

    @classmethod
    def by_qr(cls, rows: Array, wanted: Array, visits: Iterable[Visit]) -> "Root":
        """Fill in the ``wanted`` roots, which are zero so far, by QR."""
        for where, more in visits:
            if (chosen := wanted[where]).any():
                so_far, stacked = rows[where][chosen], more[chosen]
                if so_far.any():
                    stacked = np.concatenate([so_far, stacked], axis=-2)
                reduced = np.asarray(np.linalg.qr(stacked, mode="r"))[:, : rows.shape[-2]]
                rows[where][chosen, : reduced.shape[-2]] = reduced
        return cls(rows)

    def pooled(self) -> "Root":
        """Join the blocks of each arm."""
        return self if self.rows.shape[1] == 1 else Root.of(in_blocks(self.rows, 1))


def transposed(matrices: Array) -> Array:
    """Transpose each matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack by its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def in_blocks(rows: Array, n_blocks: int) -> Array:
    """Regroup (arms, strata, ..., columns) as (arms, blocks, rows, columns)."""
    return rows.reshape(len(rows), n_blocks, -1, rows.shape[-1])


def reciprocal(values: Array) -> Array:
    """Take one over each value, and zero for zero."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0)


def cholesky(gram: Array, norms: Array) -> tuple[Array, Array, Array]:
    """Return R, R⁻¹ and whether they are accurate. A column with norm 0 is left out."""
    scale, diagonal = reciprocal(norms), np.arange(gram.shape[-1])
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
    inverse = np.zeros_like(lower)
    top = inverse[..., :half, :half] = _invert_lower(lower[..., :half, :half])
    bottom = inverse[..., half:, half:] = _invert_lower(lower[..., half:, half:])
    inverse[..., half:, :half] = -(bottom @ lower[..., half:, :half] @ top)
    return inverse
