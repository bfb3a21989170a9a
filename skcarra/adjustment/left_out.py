"""The residuals that groups of rows would have in penalised regressions that left them out.

A group's block of the hat matrix is H = B diag(w) Bᵀ, where B has the group's m rows and q
columns, and each of p penalties has its own weights w. With e the group's residuals in the
regression on all the rows, its left-out residuals are (I − H)⁻¹ e.
"""

import numpy as np

from skcarra._typing import Array

_BATCH_ROWS = 2048  # Few enough to stay in the cache.


def batches_of(groups: Array) -> list[Array]:
    """Gather groups of one size. Each batch holds the positions of their rows: (groups, m)."""
    sizes = np.bincount(groups)[groups]
    order = np.lexsort((groups, sizes))
    starts = np.flatnonzero(np.diff(sizes[order])) + 1
    batches = []
    for rows in np.split(order, starts):
        size = sizes[rows[0]]
        by_group = rows.reshape(-1, size)
        step = max(_BATCH_ROWS // size, 1)
        batches += np.split(by_group, range(step, len(by_group), step))
    return batches


def left_out_residuals(basis: Array, weights: Array, residuals: Array) -> Array:
    """Compute (I − H)⁻¹ e for groups of one size, on the smaller side of B.

    ``basis`` is (groups, m, q) and ``weights`` (q, p). ``residuals`` and the result are
    (groups, m, p).
    """
    _, m, q = basis.shape
    if m == 1:
        leverage = basis[:, 0] ** 2 @ weights
        return np.asarray(residuals / (1 - leverage[:, None]))
    if m <= q:
        return _by_rows(basis, weights, residuals)
    return _by_columns(basis, weights, residuals)


def _by_rows(basis: Array, weights: Array, residuals: Array) -> Array:
    """Solve the m equations (I − H) r = e, for each group and penalty."""
    n_groups, m, _ = basis.shape
    hat = np.empty((n_groups, m, m, weights.shape[1]))
    for row in range(m):
        # H_ij = Σ B_i B_j w, for all the penalties at once. H is symmetric.
        entries = (basis[:, row, None] * basis[:, row:]) @ weights
        hat[:, row, row:] = entries
        hat[:, row:, row] = entries
    return _solve(np.moveaxis(hat, -1, 1), residuals)


def _by_columns(basis: Array, weights: Array, residuals: Array) -> Array:
    """Solve q equations, by Woodbury's r = e + F (I − FᵀF)⁻¹ Fᵀ e, with F = B diag(√w)."""
    roots = np.sqrt(weights)
    transposed = basis.swapaxes(1, 2)
    gram = transposed @ basis
    scales = roots.T[:, :, None] * roots.T[:, None, :]  # (p, q, q)
    solution = _solve(gram[:, None] * scales, roots * (transposed @ residuals))
    return np.asarray(residuals + basis @ (roots * solution))


def _solve(matrices: Array, targets: Array) -> Array:
    """Solve (I − A) x = t, for a symmetric A: (groups, p, d, d). t and x are (groups, d, p)."""
    if matrices.shape[-1] == 2:  # For many pairs, Cramer's rule is far quicker than LAPACK.
        first = 1 - matrices[..., 0, 0]
        second = 1 - matrices[..., 1, 1]
        cross = matrices[..., 0, 1]
        numerators = (
            second * targets[:, 0] + cross * targets[:, 1],
            cross * targets[:, 0] + first * targets[:, 1],
        )
        return np.asarray(np.stack(numerators, axis=1) / (first * second - cross**2)[:, None])
    identity = np.eye(matrices.shape[-1])
    columns = targets.swapaxes(1, 2)[..., None]
    solution = np.linalg.solve(identity - matrices, columns)
    return np.asarray(solution[..., 0].swapaxes(1, 2))
