"""The leave-one-out ridge score. See "The ridge score" in docs/method.md.

The outcome is regressed on the strata, the arms and the standardised features Z, with a
penalty λ on the features' slopes alone. A group's score is its Z times the slopes of the
same regression without that group. No regression is run twice: one decomposition gives
every group's slopes, at every penalty.

There are n rows, k features, and r = min(n, k) directions in which the features can vary.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcarra._memory import require_memory
from skcarra._typing import Array
from skcarra.core.groups import group_sums
from skcarra.core.least_squares import product, transposed
from skcarra.core.units import power_of_two, small_strata
from skcarra.inputs.design import Design

PENALTIES_PER_ROW = np.logspace(-4, 2, 13)
_LAST_DIGITS = 1e-15  # A spread under this share of a feature's level is no variation.
_ROUNDING = 1e-10
_SMALL_TRACE = 0.2  # Under it, a series is quicker than solving.
_SERIES_ERROR = 1e-13
_NOISE_PER_FEATURE = 0.6
_AMPLE_DF = 150
_BATCH_ROWS = 2048  # Few enough to stay in the cache.


@dataclass(frozen=True)
class RidgeModel:
    """The ridge regression on all the rows, in the units of the data."""

    slopes: Array  # (k,)
    offsets: Array  # The slopes times each stratum's mean features: (n_strata,).
    penalty_per_row: float  # λ / n.
    effective_features: float  # Σ s² / (s² + λ).
    within_df: int  # Rows less strata, ν.

    @property
    def noise(self) -> float:
        """The share that the score adds to a variance, beyond what the residuals show.

        Each group's outcome moves the others' scores, which matters only where they are few.
        """
        shortage = max(1 / self.within_df - 1 / _AMPLE_DF, 0)
        return _NOISE_PER_FEATURE * self.effective_features * shortage

    def score(self, features: Any, strata: Array) -> Array:
        """Give new rows the score Z β: (n_rows,)."""
        return np.asarray(np.asarray(features) @ self.slopes - self.offsets[strata])


@dataclass(frozen=True)
class RidgeProblem:
    """All of the ridge regression that does not depend on the outcome.

    Q is an orthonormal basis of the arms' dummies, centred within strata. What it leaves of
    the features is Z − Q QᵀZ = W Vᵀ, where V is orthonormal and WᵀW = diag(s²). A group's
    block of the hat matrix is then

        H_g = W_g diag(1 / (s² + λ)) W_gᵀ + Q_g Q_gᵀ + c_g c_gᵀ,

    where c, for the stratum's intercept, is 1 / √(the stratum's rows). It is zero for a group
    that is a whole stratum, since the intercept leaves with that group. A group that reaches into
    several strata has a column c for each.
    """

    design: Design
    batches: list[Array]  # The rows of some groups of one size, each (groups, size).
    stratum_means: Array  # Of the features: (n_strata, k).
    to_slopes: Array  # V over the features' spreads: (k, r).
    basis: Array  # [W, Q, c]: (n, r + n_arms − 1 + columns of c).
    squares: Array  # s²: (r,).
    imbalance: Array  # QᵀZ V, so that Z V = W + Q imbalance: (n_arms − 1, r).

    @classmethod
    def of(cls, features: Any, design: Design, groups: Array) -> "RidgeProblem":
        """Decompose the features, (n, k), for leaving out each row's group, (n,)."""
        n, k = features.shape
        require_memory(
            3 * n * k, f"The ridge score of {n:,} rows by {k:,} features", "Use fewer features."
        )
        strata = design.strata.codes
        standard, stratum_means, scales = _standardised(features, strata)

        dummies = np.eye(design.shape[0])[design.arms.codes, 1:]
        arms = np.linalg.qr(_centred(dummies, strata)[0]).Q
        imbalance = arms.T @ standard
        standard -= arms @ imbalance

        squares, directions = principal_directions(standard)
        r = len(squares)
        intercepts = _intercept_columns(strata, groups)
        basis = np.empty((n, r + arms.shape[1] + intercepts.shape[1]))
        np.matmul(standard, directions, out=basis[:, :r])
        basis[:, r:] = np.hstack([arms, intercepts])
        return cls(
            design=design,
            batches=batches_of(groups),
            stratum_means=stratum_means,
            to_slopes=directions * scales[:, None],
            basis=basis,
            squares=squares,
            imbalance=imbalance @ directions,
        )

    @property
    def _of_arms(self) -> slice:
        return slice(len(self.squares), len(self.squares) + len(self.imbalance))

    def held_out(self, outcome: Array) -> tuple[Array, RidgeModel]:
        """Score each row without its group, (n,), and give the model for new rows."""
        n = len(outcome)
        r = len(self.squares)
        y, divisor = self._within_arms_and_strata(outcome)

        # The diagonal of H_g's formula, and the slopes on W, with a column for each penalty.
        weights = np.ones((self.basis.shape[1], len(PENALTIES_PER_ROW)))
        weights[:r] = 1 / (self.squares[:, None] + n * PENALTIES_PER_ROW)
        slopes = weights[:r] * (y @ self.basis[:, :r])[:, None]

        residuals = y[:, None] - self.basis[:, :r] @ slopes
        for rows in self.batches:
            residuals[rows] = left_out_residuals(self.basis[rows], weights, residuals[rows])
        best = self._best_penalty(residuals)

        score = self._score(slopes[:, best], weights[:r, best], residuals[:, best])
        # The fits rescale their regressors, and would take rounding for variation.
        score[np.abs(score) < _ROUNDING * np.abs(y).max()] = 0
        on_features = divisor * (self.to_slopes @ slopes[:, best])
        offsets = self.stratum_means @ on_features
        if (small := small_strata(self.design.cell_sizes())).any():  # New sets share this level.
            offsets[small] = offsets[small].mean()
        model = RidgeModel(
            slopes=on_features,
            offsets=offsets,
            penalty_per_row=float(PENALTIES_PER_ROW[best]),
            effective_features=float(self.squares @ weights[:r, best]),
            within_df=max(n - len(self.stratum_means), 1),
        )
        return divisor * score, model

    def _within_arms_and_strata(self, outcome: Array) -> tuple[Array, float]:
        """Give what the strata and the arms leave of an outcome, (n,), over a divisor."""
        arms = self.basis[:, self._of_arms]
        divisor = power_of_two(np.abs(outcome).max())  # So that its squares fit a float.
        centred = _centred(outcome[:, None] / divisor, self.design.strata.codes)[0][:, 0]
        left = centred - arms @ (centred @ arms)
        if np.abs(left).max() < _ROUNDING * np.abs(centred).max():
            left[:] = 0  # As for the treatment received, where everyone complies.
        return left, divisor

    def _best_penalty(self, residuals: Array) -> int:
        """Find the column of least squared error in (n, penalties); of a tie, the last."""
        if self.design.clusters is not None:
            residuals = group_sums(residuals, self.design.clusters.codes)
        errors = np.einsum("ip,ip->p", residuals, residuals)
        return int(np.flatnonzero(errors <= errors.min() * (1 + _ROUNDING))[-1])

    def _score(self, slopes: Array, weights: Array, residuals: Array) -> Array:
        """Compute Z_g V (b − diag(w) W_gᵀ r_g) for every group: (n,).

        The slopes b on W and the weights w = 1 / (s² + λ) are (r,). The left-out residuals
        are (n,).
        """
        r = len(slopes)
        score = np.empty(len(residuals))
        for rows in self.batches:
            basis = self.basis[rows]
            within = basis[:, :, :r]
            arms = basis[:, :, self._of_arms]
            left_out_slopes = slopes - weights * np.einsum("gir,gi->gr", within, residuals[rows])
            from_within = np.einsum("gir,gr->gi", within, left_out_slopes)
            from_arms = np.einsum("gia,ga->gi", arms, left_out_slopes @ self.imbalance.T)
            score[rows] = from_within + from_arms
        return score


@dataclass(frozen=True)
class ReassignedRidge:
    """The same scores for many assignments of the arms at once, where each row is its own group.

    Only the arms' centred dummies T change, so one decomposition Z = W Vᵀ serves. Without them,
    the hat matrix is A = W diag(1 / (s² + λ)) Wᵀ. With Tᵀ (I − A) T = L Lᵀ and U = (I − A) T L⁻ᵀ,
    they add U Uᵀ to it.
    """

    strata: Array  # (n,)
    W: Array  # (n, r)
    weights: Array  # 1 / (s² + λ): (penalties, r)

    @classmethod
    def of(cls, features: Any, strata: Array) -> "ReassignedRidge":
        """Decompose the features: (n, k)."""
        standard, _, _ = _standardised(features, strata)
        squares, directions = principal_directions(standard)
        weights = 1 / (squares + len(strata) * PENALTIES_PER_ROW[:, None])
        return cls(strata, standard @ directions, weights)

    def held_out(self, arms: Array, outcomes: Array) -> Array:
        """Score each row without itself, under each of D assignments. All three are (D, n).

        Arrays have the axes (D, penalties, arms − 1 or 1, n).
        """
        dummies = arms[:, None] == np.arange(1, arms.max() + 1)[:, None]
        T = self._within_strata(dummies)
        y = self._within_strata(outcomes[:, None])
        fitted_T = self._times_hat(T)
        fitted_y = self._times_hat(y)
        whitening = np.linalg.inv(np.linalg.cholesky((T - fitted_T) @ transposed(T)))  # L⁻¹
        U = product(whitening, T - fitted_T)
        along_U = transposed(U @ transposed(y))

        of_features = (self.weights @ self.W.T**2)[:, None]  # The diagonal of A.
        leverage = of_features + 1 / np.bincount(self.strata)[self.strata]
        leverage = leverage + (U**2).sum(axis=2, keepdims=True)
        left_out = (y - fitted_y - product(along_U, U)) / (1 - leverage)
        errors = np.einsum("dpan,dpan->dp", left_out, left_out)
        is_least = errors <= errors.min(axis=1, keepdims=True) * (1 + _ROUNDING)
        best = np.arange(len(arms)), -1 - is_least[:, ::-1].argmax(axis=1)

        # Z β is A y less what the arms explain of it. Leaving a row out takes away its own part.
        through_arms = product(whitening[best], fitted_T[best])
        fitted = fitted_y[best] - product(along_U[best], through_arms)
        own_part = of_features[best[1]] - (through_arms * U[best]).sum(axis=1, keepdims=True)
        scores = (fitted - own_part * left_out[best])[:, 0]
        scores[np.abs(scores) < _ROUNDING * np.abs(y).max()] = 0
        return np.asarray(scores)

    def _within_strata(self, rows: Array) -> Array:
        """Take the strata's means out of (D, a, n), and give (D, 1, a, n)."""
        columns = rows.reshape(-1, len(self.strata)).T.astype(np.float64)
        centred = np.ascontiguousarray(_centred(columns, self.strata)[0].T)
        return centred.reshape(rows.shape)[:, None]

    def _times_hat(self, rows: Array) -> Array:
        """Multiply (D, 1, a, n) by each penalty's A."""
        slopes = (rows @ self.W) * self.weights[:, None]
        fitted = slopes.reshape(math.prod(slopes.shape[:-1]), -1) @ self.W.T
        return np.asarray(fitted.reshape(*slopes.shape[:-1], -1))


def _centred(columns: Array, strata: Array) -> tuple[Array, Array]:
    """Give columns less their stratum means, (n, k), and those means, (n_strata, k)."""
    counts = np.bincount(strata)
    example = np.empty_like(counts)
    example[strata] = np.arange(len(strata))
    origins = columns[example]
    # Taking out one of its rows first leaves exact zeros where a stratum has no variation.
    centred = origins[strata]
    np.subtract(columns, centred, out=centred)
    means = group_sums(centred, strata) / counts[:, None]
    centred -= means[strata]
    return centred, origins + means


def _standardised(features: Any, strata: Array) -> tuple[Array, Array, Array]:
    """Give Z, the strata's means, and one over each column's spread, or zero where it has none."""
    centred, means = _centred(np.asarray(features, dtype=np.float64), strata)
    spreads = np.sqrt(np.einsum("ik,ik->k", centred, centred) / len(centred))
    scales = 1 / np.where(spreads > _LAST_DIGITS * np.abs(means).max(axis=0), spreads, np.inf)
    return np.multiply(centred, scales, out=centred), means, scales


def principal_directions(columns: Array) -> tuple[Array, Array]:
    """Give the squared singular values of (n, k), (r,), and its right vectors, (k, r)."""
    n, k = columns.shape
    if k > n:
        directions, values, _ = np.linalg.svd(columns.T, full_matrices=False)
        return values**2, directions
    # Squaring loses the smallest values, but the least penalty is far above them.
    squares, directions = np.linalg.eigh(columns.T @ columns)
    return np.maximum(squares, 0), directions


def _intercept_columns(strata: Array, groups: Array) -> Array:
    """Give 1 / √(the stratum's rows), or zero where the row's group has all of them.

    The result is (n, s), where no group has a part of more than s strata. Within a group, each
    such stratum has a column of its own.
    """
    stratum_rows = np.bincount(strata)[strata]
    one_stratum = np.empty(groups.max() + 1, dtype=strata.dtype)
    one_stratum[groups] = strata
    if (one_stratum[groups] == strata).all():
        is_part = np.bincount(groups)[groups] < stratum_rows
        return np.where(is_part, 1 / np.sqrt(stratum_rows), 0.0)[:, None]

    n_strata = int(strata.max()) + 1
    meetings = groups.astype(np.int64) * n_strata + strata
    _, meeting, shared_rows = np.unique(meetings, return_inverse=True, return_counts=True)
    in_part = np.flatnonzero(shared_rows[meeting] < stratum_rows)
    parts, part = np.unique(meetings[in_part], return_inverse=True)
    owners = parts // n_strata
    places = np.arange(len(parts)) - np.searchsorted(owners, owners)  # Within each group.
    shape = len(strata), places.max(initial=0) + 1
    require_memory(
        shape[0] * shape[1], "The ridge score of clusters that cross strata", "Use learner=None."
    )
    columns = np.zeros(shape)
    columns[in_part, places[part]] = 1 / np.sqrt(stratum_rows[in_part])
    return columns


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

    A group's block of the hat matrix is H = B diag(w) Bᵀ, where B has the group's m rows and q
    columns, and each of p penalties has its own weights w. With e the group's residuals in the
    regression on all the rows, its left-out residuals are (I − H)⁻¹ e.
    """
    _, m, q = basis.shape
    if m == 1:
        leverage = basis[:, 0] ** 2 @ weights
        return np.asarray(residuals / (1 - leverage[:, None]))
    largest_trace = (np.einsum("giq,giq->gq", basis, basis) @ weights).max()
    if m > 2 and 0 < largest_trace < _SMALL_TRACE:
        return _by_series(basis, weights, residuals, largest_trace)
    if m <= q:
        return _by_rows(basis, weights, residuals)
    return _by_columns(basis, weights, residuals)


def _by_series(basis: Array, weights: Array, residuals: Array, trace: float) -> Array:
    """Add up e + H e + H² e + …, whose terms shrink by at least the ``trace`` of H.

    After e, each term is B times (diag(w) BᵀB)ʲ diag(w) Bᵀ e.
    """
    _, m, q = basis.shape
    across = np.ascontiguousarray(transposed(basis))
    gram = across @ basis if q < 2 * m else None
    term = weights * (across @ residuals)
    total = term.copy()
    for _ in range(math.ceil(math.log(_SERIES_ERROR, trace)) - 2):
        term = weights * (across @ (basis @ term) if gram is None else gram @ term)
        total += term
    return np.asarray(residuals + basis @ total)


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
    gram = transposed(basis) @ basis
    scales = roots.T[:, :, None] * roots.T[:, None, :]  # (p, q, q)
    solution = _solve(gram[:, None] * scales, roots * (transposed(basis) @ residuals))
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
