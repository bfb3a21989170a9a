"""The steps of a fit on partitions: survey, summarise, solve, measure."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skcarra._memory import require_memory
from skcarra._typing import Array
from skcarra.core.batching.passes import Totals, needs_stratum_roots
from skcarra.core.inference.balance import balance_of_sum, balance_of_sum_in
from skcarra.core.inference.base import Analysis
from skcarra.core.inference.crossfit import Request, conclude_each
from skcarra.core.regression.clusters import feature_origin, without_rounding
from skcarra.core.regression.solve import solve
from skcarra.core.regression.summarise import Moments
from skcarra.core.scaling import Scaling, level_and_divisor
from skcarra.core.units import Units, small_strata
from skcarra.estimation.description import Description, references
from skcarra.estimation.methods import analyse
from skcarra.estimation.options import Options
from skcarra.estimation.regressors import make_regressors
from skcarra.estimation.result import Result
from skcarra.estimation.rows import Sample
from skcarra.estimation.steps import concluded, fit_trial, labelled
from skcarra.estimation.units import SeenClusters, assigned_clusters
from skcarra.exceptions import SkcarraError
from skcarra.inputs.columns import read_outcome
from skcarra.inputs.design import Design, read_design
from skcarra.inputs.lazy import IN_MEMORY
from skcarra.inputs.partitions import CHANGED, OUTCOME, Partitions, by_row
from skcarra.inputs.trial import Trial
from skcarra.partitioned.passes import PER_ROW, Reader, Solved, add_measured, merge_moments
from skcarra.partitioned.rows import settle
from skcarra.partitioned.tally import Tally


@dataclass(frozen=True)
class PartitionedFit:
    """A result, with what a search needs in order to compare it with others."""

    result: Result
    dropped: tuple[int, ...]  # The covariates whose holes cost rows.
    per_row: Any = None  # A lazy frame of PER_ROW,
    clusters: tuple[Units, Scaling] | None = None  # or else a row for each cluster.


def fit_any(options: Options, trial: Trial | Partitions) -> Result:
    """Fit a trial wherever it lies."""
    if isinstance(trial, Partitions):
        return fit_partitions(options, trial).result
    return fit_trial(options, trial)


def fit_partitions(options: Options, partitions: Partitions) -> PartitionedFit:
    """Fit a Dask frame in three passes, or with clusters in two."""
    check_supported(options)
    rules, sample, survey, notes = settle(options, partitions)
    cells, outcome = sample.trial, read_outcome(survey.sample[OUTCOME])
    design = read_design(cells, options.control)
    regressors, values = make_regressors(options, sample, design, {})
    outcome_range = outcome.min(), outcome.max()  # The sample has the extremes.
    labels = design.arms.values, design.strata.values
    reader = Reader(
        rules, sample.feature_map, regressors, *labels, *level_and_divisor(*outcome_range)
    )
    per_row = clusters = seen = None
    if design.clusters is None:
        analysis, per_row, moments = _analyse_units(options, partitions, reader, cells, design)
        of_sum = partial(balance_of_sum_in, moments)
    else:
        origin = feature_origin(values)
        units, scaling, seen = _total_clusters(options, partitions, reader, sample, origin)
        fits, clusters = [fit.after_size() for fit in regressors.fits], (units, scaling)
        analysis = analyse(options, units, scaling, fits, False)
        of_sum = partial(balance_of_sum, units)
    description = Description(
        outcome_range,
        survey.arm_moments(design.arms.values),
        design.arms.shown_order(),
        references(sample, design, regressors, values, of_sum),
    )
    result = labelled(options, sample, design, regressors, analysis, seen, description)
    result = concluded(replace(result, notes=(*result.notes, *notes)))
    return PartitionedFit(result, rules.needed, per_row, clusters)


def check_supported(options: Options) -> None:
    """Refuse, before any computing, what needs all the rows in one place."""
    if options.learner is not None:
        raise SkcarraError(
            f"A learner cannot go with a Dask frame, since it trains on whole folds. {IN_MEMORY} "
            "Or add the predictions of a model trained before the trial as a column of X."
        )
    has_clusters = options.named_columns["cluster"] is not None
    if options.variance == "published" or (options.variance == "cjn" and not has_clusters):
        raise SkcarraError(
            f"variance={options.variance!r} cannot go with a Dask frame, since it needs all of a "
            "cell's rows at once. Use the default variance."
        )


def _analyse_units(
    options: Options, partitions: Partitions, reader: Reader, cells: Trial, design: Design
) -> tuple[Analysis, Any, Moments]:
    fits, n, sizes = reader.regressors.fits, cells.count(), np.zeros(design.shape, dtype=np.intp)
    np.add.at(sizes, (design.arms.codes, design.strata.codes), np.asarray(cells.repeats))
    if small_strata(sizes).any():
        raise SkcarraError(
            "Most strata have one unit in some arm, so this is a matched design, whose sets "
            f"cannot be compared across a Dask frame's partitions. {IN_MEMORY}"
        )
    pooled, width = not needs_stratum_roots(fits), len(reader.regressors.names) + 1
    needed = 12 * width * (width * (len(sizes) if pooled else sizes.size) + sizes.size)
    require_memory(needed, f"The moments of {sizes.size:,} cells", 'Use slopes="pooled".')

    moments = partitions.reduce(partial(reader.summarise, pooled), merge_moments)
    if moments is None or (moments.cells.sizes != sizes).any():
        raise SkcarraError(CHANGED)
    if not np.isfinite(moments.cells.squares).all():
        raise SkcarraError("Some features are too large to square. Rescale or correct them.")
    solutions = [solve(moments, fit, n) for fit in fits]
    request = Request(fits, options.variance, map)
    solved = Solved(reader, moments.cells, solutions, request)
    sums, differing = partitions.reduce(solved.measure, add_measured)
    assert sums is not None
    totals = Totals(moments.cells, [solution.regressions for solution in solutions], sums)

    per_row = by_row(solved.per_row, [partitions.frame], PER_ROW)
    (analysis,) = conclude_each(
        totals,
        [Scaling(reader.level, reader.unit, np.zeros(len(sizes)))],
        request,
        np.asarray(differing),
        per_row["leverage"],
        [per_row["loo_residuals"]],
    )
    return analysis, per_row, moments


def _total_clusters(
    options: Options, partitions: Partitions, reader: Reader, sample: Sample, origin: Array
) -> tuple[Units, Scaling, SeenClusters]:
    """Bring each cluster's totals here, measured from the mean of all the rows."""
    tally = partitions.reduce(partial(reader.total_clusters, origin), Tally.merge)
    if tally is None or tally.sums[:, 0].sum() != sample.trial.count():
        raise SkcarraError(CHANGED)
    totals, magnitudes = np.split(tally.sums[:, :-1].copy(), 2, axis=1)
    shift = totals[:, 1:].sum(axis=0) / totals[:, 0].sum()
    totals[:, 1:] -= totals[:, :1] * shift
    magnitudes += totals[:, :1] * magnitudes.sum(axis=0) / totals[:, 0].sum()  # The shift's own.
    outcome = tally.sums[:, -1]
    design = read_design(tally.as_trial(partitions.named, outcome), options.control)
    totals, working_units = without_rounding(totals, magnitudes), (reader.level, reader.unit)
    return assigned_clusters(
        sample.original, design, totals, outcome, origin + shift, working_units
    )
