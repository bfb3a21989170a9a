"""A sample whose rows stay in a Dask frame: a survey settles them, and passes regress them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Self, TypeVar

import numpy as np

from skcarra._memory import require_memory
from skcarra._messages import gathering, listed
from skcarra._typing import Array
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.missing import missing_behind, without_missing_covariates
from skcarra.core.clusters import feature_origin, without_rounding
from skcarra.core.crossfit import analyses_from_totals
from skcarra.core.passes import Totals, needs_stratum_roots
from skcarra.core.reach import Reach
from skcarra.core.solve import solve
from skcarra.core.summarise import Moments
from skcarra.core.units import Absent, KeptErrors, Request, small_strata
from skcarra.diagnostics.stray_rows import check_stray_arms
from skcarra.estimands.base import DerivedOutcome, Estimand, RowWiseEstimand
from skcarra.estimands.rows import Rows
from skcarra.exceptions import PartitionWarning, SkcarraError, SkcarraWarning
from skcarra.fitting.assigned_units import AssignedUnits, Clusters
from skcarra.fitting.centres import CellTotals
from skcarra.fitting.leavers import absent_units, cells_among, units_that_left
from skcarra.fitting.options import Options
from skcarra.fitting.regression import Regressed, Regression, working_scale
from skcarra.fitting.regressors import make_regressors
from skcarra.fitting.sample import Passes, Sample
from skcarra.inputs.alignment import IN_MEMORY, NOT_BY_PARTITION
from skcarra.inputs.design import read_design
from skcarra.inputs.partitions import CHANGED, Partitions, by_row
from skcarra.inputs.trial import Header, Trial
from skcarra.inputs.variables import Variable
from skcarra.sources.row_source import DifferentMissingRowsError, RowSource, screened, usable_rows
from skcarra.sources.survey import Rules, Survey, Surveyor, Tally
from skcarra.sources.workers import PER_ROW, Measurer, PartitionReader, add_measured, merge_moments

T = TypeVar("T")
_ROUNDING = 1e-5  # Of a feature's range; enough for single precision.


@dataclass(frozen=True)
class Partitioned(RowSource):
    """A Dask frame with the covariates, the design and the outcomes."""

    partitions: Partitions
    blank_strata: bool
    in_memory = False

    @property
    def _rules(self) -> Rules:
        return Rules(self.partitions.named, self.partitions.outcomes, self.blank_strata)

    @property
    def header(self) -> Header:
        return self.partitions.header

    def whole(self) -> Trial:
        raise SkcarraError(NOT_BY_PARTITION)

    def without_columns(self, names: Sequence[Any]) -> Self:
        frame, header = self.partitions.frame, self.header.without(names)
        kept = frame[[column for column in frame.columns if column not in names]]
        return replace(self, partitions=replace(self.partitions, frame=kept, header=header))

    def only(self, roles: Mapping[str, str], title: str) -> Self:
        return replace(self, partitions=replace(self.partitions.only(roles), title=title))

    def check(self, settings: Any, estimand: Estimand) -> None:
        has_clusters = settings.cluster_column is not None
        needs_whole_cells = ("published",) if has_clusters else ("published", "cjn")
        if not isinstance(estimand, RowWiseEstimand):
            what, why = f"estimand={estimand!r}", "it needs all of an arm's outcomes at once"
            why += ". Only the mean, Proportion, RatioOfMeans and EventRate can"
        elif settings.sampling_weight_column is not None:
            what, why = "Sampling weights", "they change every row's features by its cell's means"
        elif settings.learner is not None:
            what, why = "A learner", "it needs all rows at once"
            why += ". The predictions of a model trained before the trial can, as a column of X"
        elif has_clusters and settings.randomized == "rows":
            what, why = 'randomized="rows"', "it keeps every row's influence on the estimate"
        elif settings.variance in needs_whole_cells:
            what, why = f"variance={settings.variance!r}", "it needs all of a cell's rows at once"
        else:
            return
        raise SkcarraError(f"{what} cannot go with a Dask frame, since {why}. {IN_MEMORY}")

    def sample(self, options: Options) -> Sample:
        """Survey the frame until the rules for its rows no longer change.

        Each new reason to drop rows costs another survey, since the adjustment must not learn
        from rows that are dropped.
        """
        self.check(options, options.estimand)
        partitions = self.partitions
        rules = self._rules
        while True:
            surveyor = Surveyor(options, rules)
            survey = partitions.reduce(surveyor.survey, surveyor.merge)
            if survey.tally is None:
                raise SkcarraError("The input has no rows.")
            if len(groups := survey.outcomes_by_missing_rows()) > 1:
                raise DifferentMissingRowsError(groups)
            original = _tallied_trial(rules, survey.tally)
            original = replace(
                original, missing_titles=original.missing_titles | {"y": partitions.title}
            )
            with gathering() as of_arms:
                check_stray_arms(original)
            cells = _usable_cells(options, rules, partitions, original, survey.tally)
            if cells.count() != survey.n_usable:
                strata = cells.group("strata").values
                if rules.strata == strata:
                    raise SkcarraError(CHANGED)
                rules = replace(rules, strata=strata)
                continue

            assert survey.drawn is not None
            examples = replace(rules.read(survey.drawn.frame), rows=survey.drawn.positions)
            with gathering() as warnings:
                try:
                    feature_map, features = FeatureMap.fit(options.adjustment, examples)
                except ValueError as error:
                    missing_rows = missing_behind(
                        error, examples, lambda some: FeatureMap.fit(options.adjustment, some)[0]
                    )
                    rules = replace(rules, needed=tuple(sorted({*rules.needed, *missing_rows})))
                    continue
                if surveyor.learns:
                    warnings += _looks_at_other_rows(feature_map, examples, features)
            notes = []
            if surveyor.learns and examples.count() < cells.count():
                notes = [
                    f"The adjustment was fitted on a seeded sample of {examples.count():,} rows."
                ]
            passes = _Passes(partitions, rules, survey)
            rows = cells, original, examples
            met = *of_arms, *warnings
            sample = Sample(options, passes, *rows, feature_map, features, met, tuple(notes))
            return screened(sample, usable_rows(options, original, original))

    def reduce(self, work: Callable[[Trial], T], merge: Callable[[list[T]], T]) -> T:
        rules = self._rules
        found = self.partitions.reduce(
            lambda part, _: [work(rules.read(part))] if len(part) else [], partial(sum, start=[])
        )
        return merge(found)

    def by_row(self, work: Callable[[Trial], Array], name: str) -> Any:
        rules = self._rules
        return by_row(lambda part: work(rules.read(part)), self.partitions.frame, [name])[name]


@dataclass(frozen=True)
class _Passes(Passes):
    """The passes over a frame that has been surveyed."""

    partitions: Partitions
    rules: Rules
    survey: Survey  # The last one.
    in_memory = False

    def rows(self, sample: Sample, role: str) -> Rows:
        tally, examples = sample.trial, sample.examples.variables[role]
        rows = Rows(tally.variables[role], sample.design, tally.repeats, examples=examples)
        roles = [name for name, variable in tally.variables.items() for _ in variable.columns]
        for column in range(len(examples.columns)):
            moments = self.survey.arm_moments(roles.index(role) + column, rows.labels)
            rows.known_moments[column] = moments
        return rows

    def regress(self, sample: Sample, outcomes: Sequence[DerivedOutcome]) -> list[Regressed]:
        design = sample.design
        regressors, of_examples = make_regressors(
            sample.options, sample.trial, design, sample.feature_map, sample.features, {}
        )

        arms = sample.examples.group("treatment").codes_among(design.arms.values)
        derive = {}
        scalings = []
        for outcome in outcomes:
            assert isinstance(outcome.estimand, RowWiseEstimand)
            derive[outcome.role] = rule = outcome.estimand.row_rule(outcome.rows)
            z = rule(sample.examples.variables[outcome.role].columns, arms)
            scalings.append(working_scale(z, design))
        reader = PartitionReader(
            self.rules, sample.feature_map, regressors, design, derive, scalings
        )
        if design.clusters is None:
            return self._regress_rows(sample, reader)
        return self._regress_clusters(sample, reader, feature_origin(of_examples))

    def _regress_rows(self, sample: Sample, reader: PartitionReader) -> list[Regressed]:
        """Summarise in one pass, solve here, and measure in another."""
        errors: KeptErrors = "products" if sample.options.keep_errors else None
        request = Request(reader.regressors.fits, sample.options.variance, map, errors)
        moments = self._summarise(sample, reader)
        cells = moments.cells
        counts = cells.sizes.ravel()
        means = cells.means[..., : cells.n_features].reshape(len(counts), -1)
        seen = CellTotals(counts, counts[:, None] * means)
        n_kept = 0
        if sample.leavers is not None and sample.keeps_leavers:
            n_kept = sample.leavers.count(cells_among(sample.leavers, sample.design) >= 0)
        if n_kept:
            moments = moments.standardised_to(self._absent(sample, reader, seen))
        n = int(moments.cells.population_sizes.sum())
        solutions = [solve(moments, fit, n) for fit in request.fits]
        measurer = Measurer(reader, moments.cells, solutions, request)
        sums, differing, products = self.partitions.reduce(measurer.measure, add_measured)
        assert sums is not None

        totals = Totals(moments.cells, [solution.regressions for solution in solutions], sums)
        per_row = [
            by_row(partial(measurer.per_row, outcome), self.partitions.frame, PER_ROW)
            for outcome in range(len(reader.scalings))
        ]
        leverage = per_row[0]["leverage"]
        residuals = [values["loo_residuals"] for values in per_row]
        kept = np.asarray(products) if request.keep_errors else None
        analyses = analyses_from_totals(
            totals, reader.scalings, request, np.asarray(differing), leverage, residuals, kept
        )

        return [Regressed(found, reader.regressors, AssignedUnits(), n_kept) for found in analyses]

    def _absent(self, sample: Sample, reader: PartitionReader, seen: CellTotals) -> Absent:
        assert sample.leavers is not None
        design = sample.design
        examples = reader.regressors.of_new_rows(sample.features, np.empty(0))
        reach = Reach.of(examples)
        work = partial(reader.total_leavers, reach)
        totals = self.partitions.reduce(work, partial(np.sum, axis=0))
        left = CellTotals(totals[:, 0], totals[:, 1:])
        beyond = reach.are_beyond(left.values.sum(axis=0) / max(left.weights.sum(), 1))
        left.values[:, beyond] = left.weights[:, None] * reach.means[beyond]
        sizes = design.cell_sizes(sample.trial.repeats)
        return absent_units(sizes, units_that_left(sample.leavers, design), seen, left)

    def _summarise(self, sample: Sample, reader: PartitionReader) -> Moments:
        sizes = sample.design.cell_sizes(sample.trial.repeats)
        if small_strata(sizes).any():
            raise SkcarraError(
                "Most strata have one unit in some arm, so this is a matched design, whose sets "
                f"cannot be compared across a Dask frame's partitions. {IN_MEMORY}"
            )
        pooled = not needs_stratum_roots(reader.regressors.fits)
        width = len(reader.regressors.names) + len(reader.scalings)
        n_roots = len(sizes) if pooled else sizes.size
        needed = 12 * width * (width * n_roots + sizes.size)
        require_memory(needed, f"The moments of {sizes.size:,} cells", 'Use slopes="pooled".')

        moments = self.partitions.reduce(partial(reader.summarise, pooled), merge_moments)
        if moments is None or (moments.cells.sizes != sizes).any():
            raise SkcarraError(CHANGED)
        if not np.isfinite(moments.cells.squares).all():
            raise SkcarraError("Some features are too large to square. Rescale or correct them.")
        return moments

    def _regress_clusters(
        self, sample: Sample, reader: PartitionReader, origin: Array
    ) -> list[Regressed]:
        """Bring each cluster's totals here in one pass, and analyse them in memory."""
        tally = self.partitions.reduce(partial(reader.total_clusters, origin), Tally.merge)
        if tally is None or tally.sums[:, 0].sum() != sample.trial.count():
            raise SkcarraError(CHANGED)
        width = 1 + len(origin)
        totals, magnitudes, outcomes = np.split(tally.sums, [width, 2 * width], axis=1)
        totals, shift = _about_the_mean(totals, magnitudes)
        design = read_design(tally.as_trial(self.rules), sample.options.control)
        strata = sample.design.strata  # Some may be pooled.
        design = replace(
            design, strata=replace(strata, codes=design.strata.codes_among(strata.values))
        )
        clusters = Clusters.of(
            sample.original, design, totals, origin + shift, sample.adjusts_for_size
        )
        sizes = design.cell_sizes()
        seen = CellTotals.of_clusters(totals, clusters.origin, design.cells, sizes.size)
        regressors = replace(reader.regressors, centres=seen.centres(small_strata(sizes)))
        regression = Regression(sample.options, design, regressors, clusters, totals)
        return regression.run(outcomes, reader.scalings)


def _about_the_mean(totals: Array, magnitudes: Array) -> tuple[Array, Array]:
    sizes = totals[:, :1]
    shift = totals[:, 1:].sum(axis=0) / sizes.sum()
    moved = np.hstack([sizes, totals[:, 1:] - sizes * shift])
    of_the_shift = sizes * magnitudes.sum(axis=0) / sizes.sum()
    return without_rounding(moved, magnitudes + of_the_shift), shift


def _looks_at_other_rows(
    feature_map: FeatureMap, examples: Trial, features: Any
) -> list[SkcarraWarning]:
    if len(examples.rows) < 2 or not feature_map.names:
        return []
    together = np.asarray(features, dtype=np.float64)
    tolerance = _ROUNDING * np.ptp(together, axis=0) + 1e-12 * np.abs(together[0])
    differs = np.zeros(together.shape[1], dtype=bool)
    for half in np.array_split(np.arange(len(together)), 2):
        try:
            alone = np.asarray(feature_map.transform(examples.take(half)), dtype=np.float64)
        except SkcarraError:  # As when it scales by a column's spread, and that is zero here.
            differs[:] = True
        else:
            differs |= (np.abs(alone - together[half]) > tolerance).any(axis=0)
    if not differs.any():
        return []
    message = (
        f"The adjustment's output for a row depends on the rows beside it, in the features "
        f"{listed(compress(feature_map.names, differs))}. Each partition is transformed alone, so "
        "the answer depends on how the frame is cut up. Use a transformer that learns in fit, "
        "such as StandardScaler or SimpleImputer, or compute those columns in the frame itself."
    )
    return [PartitionWarning(message)]


def _tallied_trial(rules: Rules, tally: Tally) -> Trial:
    means = iter(tally.sums[:, 1 + len(rules.needed) :].T / tally.sums[:, 0])
    variables = {
        role: Variable(tuple(next(means) for _ in y.given), tuple(y.given))
        for role, y in rules.outcomes.items()
    }
    like_y = frozenset(variables) - {"y"}
    return replace(tally.as_trial(rules), variables=variables, like_y=like_y)


def _usable_cells(
    options: Options, rules: Rules, partitions: Partitions, original: Trial, tally: Tally
) -> Trial:
    """Apply the policies to the tally, as a fit in memory does to the rows."""
    cells = usable_rows(options, original, original)
    if not rules.needed:
        return cells
    taken = {*rules.outcome_columns, *rules.design_columns}
    names = [str(name) for name in partitions.frame.columns if name not in taken]
    missing_rows = dict(zip(rules.needed, tally.sums[cells.rows, 1:].T, strict=False))
    cells = without_missing_covariates(cells, missing_rows, names, options.missing)
    return usable_rows(options, cells, original)
