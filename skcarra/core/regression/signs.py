"""Whether an out-of-fold score goes with the outcome, or against it.

A mean from the other folds is negatively related to the held-out outcomes. A regression
that used this relation would fit noise, and its test would reject too often.
"""

from dataclasses import dataclass

import numpy as np

from skcarra._typing import Array

_ROUNDING = 1e-10


@dataclass(frozen=True)
class SignCheck:
    """Where a score may be used, and how well it predicts within arms and strata."""

    varies: bool
    positive: bool
    positive_by_stratum: Array
    r2: float


def check_sign(
    score: Array, outcome: Array, beside: Array, arms: Array, strata: Array, clusters: Array | None
) -> SignCheck:
    """Check a score overall and in each stratum, given the features ``beside`` it in the fits.

    ``beside`` is (n, f), and the rest (n,). With the arms' and strata's means taken out of both,
    r2 = 1 − Σ (y − score)² / Σ y².
    """
    columns = np.column_stack([score, outcome, beside])
    columns -= columns[0]
    size = np.abs(columns).max(axis=0)
    size[0] = max(size[0], _ROUNDING**0.5 * abs(score[0]))  # Rounding is not variation.
    columns /= np.where(size > 0, size, 1)
    overall = _less_means(_less_means(columns, arms), strata)
    in_cells = _less_means(columns, strata * (arms.max() + 1) + arms)
    misses = overall[:, 1] - overall[:, 0] * (size[0] / (size[1] or 1))
    total = overall[:, 1] @ overall[:, 1]
    r2 = float(1 - misses @ misses / total) if total else np.nan
    varies = bool(np.abs(overall[:, 0]).max() > _ROUNDING)
    if clusters is not None:
        overall = _sums(overall, clusters)
        in_cells = _sums(in_cells, clusters)
        _, first_rows = np.unique(clusters, return_index=True)
        strata = strata[first_rows]
    positive = _covaries(overall, np.zeros_like(strata))[0]
    return SignCheck(varies, bool(positive), _covaries(in_cells, strata), r2)


def _covaries(centred: Array, groups: Array) -> Array:
    """Tell, by group, whether the first two columns covary positively given the others."""
    score, outcome, *others = centred.T
    basis: list[Array] = []
    for column in (*others, score):  # Gram-Schmidt, in all the groups at once.
        for earlier in basis:
            column = column - earlier * np.bincount(groups, earlier * column)[groups]
        norms = np.sqrt(np.bincount(groups, column**2))
        basis.append(column / np.where(norms > _ROUNDING, norms, np.inf)[groups])
    return np.bincount(groups, basis[-1] * outcome) > _ROUNDING


def _sums(columns: Array, groups: Array) -> Array:
    return np.column_stack([np.bincount(groups, column) for column in columns.T])


def _less_means(columns: Array, groups: Array) -> Array:
    return columns - _sums(columns, groups)[groups] / np.bincount(groups)[groups, None]
