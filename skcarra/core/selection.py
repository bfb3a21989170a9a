"""Leave-one-out errors that can be compared across sets of features."""

import numpy as np

from skcarra._typing import Array


def comparable_errors(residuals: Array, unadjusted: Array, weights: Array | None = None) -> Array:
    """Give each candidate's root mean square error, from one row of residuals each.

    Near leverage one a residual has no bound, and one unit would decide the search. So
    no unit counts for more than the range of the residuals without features. At leverage
    one there is no residual, and the unit costs what its worst prediction does, with or
    without features. A candidate then gains nothing by interpolating.
    """
    unadjusted = np.nan_to_num(unadjusted)
    limit = np.ptp(unadjusted) or 1.0
    errors = np.minimum(np.abs(residuals) / limit, 1)
    worst = np.fmax(np.fmax.reduce(errors), np.abs(unadjusted) / limit)
    squares = np.square(np.where(np.isnan(errors), worst, errors))
    return limit * np.sqrt(np.average(squares, axis=1, weights=weights))
