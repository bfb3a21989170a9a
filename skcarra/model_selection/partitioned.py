"""Compare a search's candidates on a Dask frame, by their leave-one-out errors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skcarra._parallel import with_progress
from skcarra._typing import Array
from skcarra.core.regression.selection import capped_squares, comparable_errors, left_out
from skcarra.core.units import list_fits
from skcarra.estimation.methods import analyse
from skcarra.estimation.options import Options
from skcarra.exceptions import SkcarraError
from skcarra.inputs.partitions import Partitions, by_row, reduce_partitions
from skcarra.model_selection.scoring import (
    DIFFERENT_ROWS,
    Attempt,
    or_failure,
    with_failures,
    working_attempts,
)
from skcarra.partitioned.steps import PartitionedFit, check_supported, fit_partitions


def score_partitioned(
    candidates: Sequence[Options | SkcarraError], partitions: Partitions, cv: Any, progress: bool
) -> tuple[list[Attempt], Array]:
    """Fit the candidates one after another, and give their errors as a search in memory does."""
    if cv is not None:
        raise SkcarraError(
            "A Dask frame cannot be dealt into folds. Leave cv as None, to leave out one unit."
        )
    for options in candidates:
        if isinstance(options, Options):
            check_supported(options)
    tried = with_progress(candidates, len(candidates), "candidate", progress)
    fits = [or_failure(fit_partitions, options, partitions) for options in tried]
    attempts = [
        Attempt(failure=fit)
        if isinstance(fit, SkcarraError)
        else Attempt(n_features=len(fit.result.feature_map.names))
        for fit in fits
    ]
    working_attempts(attempts)
    working = [fit for fit in fits if isinstance(fit, PartitionedFit)]
    if len({fit.dropped for fit in working}) > 1:
        raise SkcarraError(DIFFERENT_ROWS)
    errors = _of_units(working) if working[0].clusters is None else _of_clusters(working)
    return attempts, with_failures(attempts, errors[:, None])


def _of_units(fits: Sequence[PartitionedFit]) -> Array:
    unadjusted = fits[0].per_row["unadjusted_loo_residuals"]
    ends = reduce_partitions(unadjusted, _ends, partial(np.max, axis=0))
    limit = float(ends.sum()) or 1.0
    names = [str(position) for position in range(len(fits))]
    squares = by_row(partial(_squares, limit), [fit.per_row for fit in fits], names)
    totals = reduce_partitions(squares, _sums, partial(np.sum, axis=0))
    return np.asarray(limit * np.sqrt(totals / fits[0].result.n_rows))


def _ends(residuals: Any, _: int) -> Array:
    """Find how far residuals reach either way. They sum to zero, so they reach both."""
    values = np.nan_to_num(residuals.to_numpy())
    return np.array([values.max(initial=0), -values.min(initial=0)])


def _squares(limit: float, *parts: Any) -> Array:
    residuals = np.array([part["loo_residuals"] for part in parts])
    return capped_squares(residuals, parts[0]["unadjusted_loo_residuals"].to_numpy(), limit)


def _sums(squares: Any, _: int) -> Array:
    return np.asarray(squares.to_numpy().sum(axis=0))


def _of_clusters(fits: Sequence[PartitionedFit]) -> Array:
    assert fits[0].clusters is not None
    (units, scaling), plain = fits[0].clusters, replace(fits[0].result.options, variance="crossfit")
    sizes_only = [fit.after_size() for fit in list_fits("stratum", None)]
    units = replace(units, features=units.features[:, :1])
    unadjusted = analyse(plain, units, scaling, sizes_only, False)
    residuals = np.array([left_out(fit.result.analysis)[0] for fit in fits])
    return comparable_errors(residuals, *left_out(unadjusted))
