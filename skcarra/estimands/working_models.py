"""The small regressions that model the outcome and the chance of staying, for drop-out."""

import numpy as np
from scipy import special

from skcarra._typing import Array
from skcarra.adjustment.ridge import (
    PENALTIES_PER_ROW,
    batches_of,
    left_out_residuals,
    principal_directions,
)
from skcarra.core.least_squares import column_squares
from skcarra.core.pieces import runs_of

_LARGEST_LEVERAGE = 0.8
_ROUNDING = 1e-10
_MOST_STEPS = 100


def standardised(columns: Array) -> Array:
    """Give the columns of (n, k) that vary, with mean 0 and variance 1."""
    centred = np.subtract(columns, columns[0], dtype=np.float64, order="F")  # Quick to reduce.
    largest = np.maximum(centred.max(axis=0), -centred.min(axis=0))
    if not largest.all():
        centred = centred[:, largest > 0]
    centred /= largest[largest > 0]
    centred -= centred.mean(axis=0)
    centred /= np.sqrt(column_squares(centred) / len(centred))
    return np.asarray(centred)


def partial_out(values: Array, columns: Array, known: Array) -> Array:
    """Take from (n,) or (n, k) its least-squares fit on the columns among the ``known`` rows."""
    design = np.column_stack([np.ones(len(columns)), columns])
    to_slopes = np.zeros(design.shape[::-1])
    to_slopes[:, known] = np.linalg.pinv(design[known], rcond=_ROUNDING)
    slopes = to_slopes @ values
    return np.asarray(values - (design @ slopes if columns.shape[1] else slopes[0]))


def ridge_left_out(columns: Array, target: Array, known: Array, groups: Array) -> Array:
    """Score each of n rows by the ridge slopes of the ``known`` rows in the other groups: (n,).

    Among those rows the columns X and the target have a mean of zero, and W = X V has
    WᵀW = diag(s²). λ has the least error e / (1 − h), for h = 1 / n + Σ W² / (s² + λ). A group
    with left-out residuals r has the slopes b − W_gᵀ r / (s² + λ). The score has no intercept,
    since a mean of the other rows is negatively related to a row's own target.
    """
    X, y, own = columns.compress(known, axis=0), target[known], groups[known]
    squares, directions = principal_directions(X)
    W = X @ directions
    shrinkage = 1 / (squares[:, None] + len(y) * PENALTIES_PER_ROW)
    scaled = y / (np.abs(y).max() or 1)  # Or the errors' squares might not fit a float.
    tried = shrinkage * (scaled @ W)[:, None]
    errors = np.zeros(shrinkage.shape[1])
    for run in runs_of((len(y), W.shape[1] + len(errors)), chunks=1 / 8):
        room = np.maximum(1 - 1 / len(y) - W[run] ** 2 @ shrinkage, _ROUNDING)
        errors += column_squares((scaled[run, None] - W[run] @ tried) / room)
    best = shrinkage[:, errors.argmin()]
    slopes = y @ W * best
    residuals = y - W @ slopes
    basis, weights = np.column_stack([np.ones(len(W)), W]), np.append(1 / len(W), best)[:, None]
    pulls = np.zeros((groups.max() + 1, W.shape[1]))  # W_gᵀ r
    for rows in batches_of(own):
        left_out = left_out_residuals(basis[rows], weights, residuals[rows][..., None])[..., 0]
        pulls[own[rows[:, 0]]] = np.einsum("gir,gi->gr", W[rows], left_out)
    by_group = (slopes - pulls * best) @ directions.T
    return np.asarray(np.einsum("ik,ik->i", columns, by_group[groups]))


def least_squares(columns: Array, target: Array, known: Array) -> Array:
    """Predict each row from the ``known`` ones, which get their leave-one-out prediction: (n,).

    That is y − e / (1 − h), with the leverage h capped at 0.8.
    """
    centred = columns - columns[known].mean(axis=0)
    squares, directions = principal_directions(centred[known])
    independent = squares > _ROUNDING * squares.max(initial=0)
    whitened = centred @ (directions[:, independent] / np.sqrt(squares[independent]))
    U = whitened[known]
    y = target[known]
    predictions: Array = y.mean() + whitened @ ((y - y.mean()) @ U)
    leverage = np.minimum(1 / len(y) + np.einsum("ik,ik->i", U, U), _LARGEST_LEVERAGE)
    predictions[known] = y - (y - predictions[known]) / (1 - leverage)
    return predictions


def logistic(columns: Array, happened: Array) -> Array:
    """Fit each row's chance, with a standard normal prior on the slopes, by Newton's method."""
    design = np.column_stack([np.ones(len(columns)), columns])
    precision = np.append(0, np.ones(columns.shape[1]))
    coefficients = np.append(special.logit(happened.mean()), np.zeros(columns.shape[1]))
    for _ in range(_MOST_STEPS):
        propensities = special.expit(design @ coefficients)
        gradient = (happened - propensities) @ design - precision * coefficients
        curvature = (design.T * (propensities * (1 - propensities))) @ design + np.diag(precision)
        step = np.linalg.solve(curvature, gradient)
        coefficients += step / max(np.abs(step).max(), 1)  # A long step may overshoot.
        if np.abs(step).max() < 1e-7:
            break
    return np.asarray(special.expit(design @ coefficients))


def anova_pvalue(values: Array, groups: Array) -> float:
    """Test that some values have the same mean in every group, by the F test."""
    _, groups, counts = np.unique(groups, return_inverse=True, return_counts=True)
    df_between = len(counts) - 1
    df_within = len(values) - len(counts)
    if not (df_between and df_within and np.ptp(values)):
        return 1.0
    centred = (values - values.mean()) / np.ptp(values)
    group_means = (np.bincount(groups, centred) / counts)[groups]
    between = group_means @ group_means
    within = (centred - group_means) @ (centred - group_means)
    return float(special.betainc(df_within / 2, df_between / 2, within / (between + within)))
