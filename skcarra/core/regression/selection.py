"""Leave-one-out errors that can be compared across sets of features."""

import numpy as np

from skcarra._typing import Array
from skcarra.core.inference.base import Analysis


def comparable_errors(residuals: Array, unadjusted: Array, weights: Array | None = None) -> Array:
    """Give each candidate's root mean square error, from one row of residuals each.

    Near leverage one a residual has no bound, and one unit would decide the search. So
    no unit counts for more than the range of the residuals without features. At leverage
    one there is no residual, and the unit costs what its worst prediction does, with or
    without features. A candidate then gains nothing by interpolating.
    """
    limit = float(np.ptp(np.nan_to_num(unadjusted))) or 1.0
    squares = capped_squares(residuals, unadjusted, limit)
    return limit * np.sqrt(np.average(squares, axis=1, weights=weights))


def capped_squares(residuals: Array, unadjusted: Array, limit: float) -> Array:
    """Give each unit's squared error by those rules, over the square of the ``limit``."""
    errors = np.minimum(np.abs(residuals) / limit, 1)
    worst = np.fmax(np.fmax.reduce(errors), np.abs(np.nan_to_num(unadjusted)) / limit)
    return np.square(np.where(np.isnan(errors), worst, errors))


def left_out(analysis: Analysis) -> tuple[Array, Array | None]:
    """List the leave-one-out residuals of units, then of small strata, with their weights."""
    if analysis.set_residuals is None:
        return analysis.loo_residuals, None
    of_units = analysis.loo_residuals[~np.isnan(analysis.leverage)]
    n_effects = len(analysis.set_residuals)
    set_sizes = analysis.cells.sizes[:, analysis.cells.small].sum(axis=0)
    weights = np.append(np.ones(len(of_units)), np.tile(set_sizes / n_effects, n_effects))
    return np.append(of_units, analysis.set_residuals), weights
