"""Regress any number of outcomes on the assigned units, by the method that the design calls for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skcarra._memory import require_memory
from skcarra._messages import counted
from skcarra._parallel import threads_for, within_cores
from skcarra._typing import Array
from skcarra.core import crossfit, matched, published
from skcarra.core.inference import Analysis, Contrasts
from skcarra.core.sampled import SampledClusters
from skcarra.core.units import (
    Absent,
    Matrix,
    Request,
    Specification,
    Units,
    WorkingScale,
    level_and_divisor,
    list_fits,
    small_strata,
)
from skcarra.estimands.weights import Weighting, poststratification_weights
from skcarra.exceptions import SkcarraError
from skcarra.fitting.assigned_units import AssignedUnits
from skcarra.fitting.options import Options
from skcarra.fitting.regressors import Regressors
from skcarra.inputs.design import Design
from skcarra.inputs.labels import Labels


class Regressed(NamedTuple):
    """One outcome's analysis, what it was regressed on, and what was assigned."""

    analysis: Analysis
    regressors: Regressors
    assignment: AssignedUnits
    n_kept: int  # The rows with no outcome that it is standardised to.


@dataclass(frozen=True)
class Regression:
    """The regressors of the assigned units, ready for any outcome."""

    options: Options
    design: Design
    regressors: Regressors
    assignment: AssignedUnits
    features: Matrix  # A row for each unit.
    weighting: Weighting | None = None
    absent: Absent | None = None
    n_kept: int = 0

    def by_unit(
        self, outcomes: Sequence[Array], extremes: Sequence[Array] = ()
    ) -> tuple[Matrix, list[WorkingScale]]:
        """Weight outcomes that have a value for each row, scale them, and total any clusters.

        Without clusters nothing is copied: ``ScaledColumns`` scales each value as it is read.
        """
        with within_cores(self.options.n_jobs):
            if self.weighting is not None:
                outcomes = extremes = [self.weighting.outcome(outcome) for outcome in outcomes]
            scalings = [working_scale(values, self.design) for values in extremes or outcomes]
            return self.assignment.outcomes(self.design, outcomes, scalings), scalings

    def run(self, outcomes: Matrix, scalings: Sequence[WorkingScale]) -> list[Regressed]:
        assignment = self.assignment
        options = self.options
        if self.design.sampled is not None:
            if options.variance != "crossfit":
                raise SkcarraError(
                    'With randomized="rows", the variance comes from comparing clusters, but '
                    f"variance={options.variance!r} takes the rows as independent. Use the default."
                )
            options = replace(options, keep_errors="by unit")
        with within_cores(self.options.n_jobs):
            units, scalings = assignment.units(self.design, self.features, outcomes, scalings)
            units = replace(units, absent=self.absent)
            if self.weighting is not None:
                relative, inflations = self.weighting.by_unit()
                units = replace(units, relative_weights=relative, inflations=inflations)
            fits = assignment.fits(self.regressors.fits)
            analyses = infer_from_units(options, units, scalings, fits, self.weighting)
        regressors = self.regressors
        if self.design.sampled is not None:
            analyses = [self._by_cluster(analysis, self.design.sampled) for analysis in analyses]
        elif noise := regressors.score_noise:
            analyses = [replace(analysis, score_noise=noise) for analysis in analyses]
        if self.options.keep_errors:
            analyses = [replace(analysis, unit_strata=units.strata) for analysis in analyses]
        return [Regressed(analysis, regressors, assignment, self.n_kept) for analysis in analyses]

    def _by_cluster(self, analysis: Analysis, clusters: Labels) -> Analysis:
        design = self.design
        weighting = self.weighting
        totals = np.bincount(clusters.codes, None if weighting is None else weighting.weights)
        u = poststratification_weights(design) if weighting is None else weighting.estimand_weights
        meetings = design.arms.codes * len(totals) + clusters.codes
        arm_shares = np.bincount(meetings, u, design.shape[0] * len(totals))
        shares = totals / totals.sum(), arm_shares.reshape(-1, len(totals))
        inference = SampledClusters(
            analysis.inference, design.strata.codes, clusters.codes, *shares
        )
        return replace(analysis, inference=inference)


def infer_from_units(
    options: Options,
    units: Units,
    scalings: Sequence[WorkingScale],
    fits: Sequence[Specification],
    weighting: Weighting | None = None,
) -> list[Analysis]:
    """Analyse each outcome by the method that the options and the design call for."""
    n, k = units.features.shape
    copies = {"cjn": len(fits), "published": 3}.get(options.variance, 0)
    needed = 12 * units.shape[0] * min(k, int(units.sizes.max())) * k + copies * n * k
    require_memory(needed, f"A fit with {k:,} features", "Use fewer features, or a learner.")
    small = small_strata(units.sizes)
    keep_errors = options.keep_errors
    if keep_errors == "products" and (small.any() or units.cluster_sizes is not None):
        keep_errors = "by unit"  # Products serve only for rows in large strata.
    with threads_for(options.n_jobs, units.features.shape) as mapper:
        keep_residuals = options.keep_residuals or keep_errors != "products"
        of_weights = () if weighting is None else (weighting.hc3_share, weighting.share_noise)
        request = Request(fits, options.variance, mapper, keep_errors, keep_residuals, *of_weights)
        if small.any():
            _check_matched(options, units)
            return matched.infer(units, scalings, request, small)
        if options.variance != "published":
            return crossfit.infer(units, scalings, request)
    _check_published(options, units)
    ridge = options.weight_ridge / len(units)
    return [
        published.infer(replace(units, outcome=units.one_outcome(position)), scaling, ridge)
        for position, scaling in enumerate(scalings)
    ]


def _check_matched(options: Options, units: Units) -> None:
    n_arms, n_strata = units.shape
    unit = "unit" if units.cluster_sizes is None else "cluster"
    found = (
        f"{'The data' if n_arms == 1 else 'An arm'} has just 1 sample {unit} in "
        f"{(units.sizes == 1).sum(axis=1).max():,} of {counted(n_strata, 'stratum')}"
    )
    if n_arms == 1 or n_strata == 1:
        raise SkcarraError(
            f"{found}, which leaves too little to estimate its variance. A matched design "
            "needs a treatment, and at least two pairs or sets."
        )
    if options.variance != "crossfit":
        raise SkcarraError(
            f"{found}, so this is a matched design, whose variance comes from comparing strata. "
            f"variance={options.variance!r} needs several {unit}s in a cell. Use the default."
        )


def _check_published(options: Options, units: Units) -> None:
    conflicts = {
        f"slopes={options.slopes!r}": options.slopes != "stratum",
        "prior": options.prior is not None,
        "clusters": units.cluster_sizes is not None,
        'missing="keep"': units.absent is not None,
        counted(units.shape[0], "arm"): units.shape[0] != 2,
    }
    if found := [name for name, present in conflicts.items() if present]:
        raise SkcarraError(
            f'variance="published" cannot go with {" or ".join(found)}: the paper\'s formulas '
            "are for two arms of individually assigned units that all have an outcome, and "
            "combine the unadjusted fit with slopes per stratum. Use the default variance."
        )


def unadjusted(
    options: Options, outcome: Array, arms: Array, strata: Array, shape: tuple[int, int]
) -> Contrasts:
    """Compare the arms on a value per unit, with no features, for a check of the design."""
    level, divisor = level_and_divisor(outcome.min(), outcome.max())
    units = Units(np.empty((len(arms), 0)), (outcome - level) / divisor, arms, strata, shape)
    scaling = WorkingScale(level, divisor, baseline=np.zeros(shape[0]))
    (analysis,) = infer_from_units(options.plain(), units, [scaling], list_fits("stratum", None))
    return Contrasts.of(analysis)


def working_scale(outcome: Array, design: Design) -> WorkingScale:
    """Choose a level and a divisor that put an outcome between −2 and 2."""
    level, divisor = level_and_divisor(outcome.min(), outcome.max())
    return WorkingScale(level, divisor, baseline=np.zeros(design.shape[0]))
