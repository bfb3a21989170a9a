"""A trial whose rows are in memory: its sample, and the regressions on it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse

from skcarra._memory import require_memory
from skcarra._messages import gathering
from skcarra._parallel import ThreadMap, within_cores
from skcarra._typing import Array
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.learner import accepted_input, is_ridge, takes_missing
from skcarra.adjustment.missing import without_unusable_rows
from skcarra.core.reach import Reach
from skcarra.core.units import Absent, small_strata
from skcarra.diagnostics.stray_rows import check_stray_arms
from skcarra.estimands.base import DerivedOutcome
from skcarra.estimands.rows import Predictors, Rows
from skcarra.estimands.weights import Weighting
from skcarra.exceptions import SkcarraError
from skcarra.fitting.assigned_units import Clusters, find_units
from skcarra.fitting.centres import CellTotals
from skcarra.fitting.leavers import Leavers, absent_units, cells_among, features_of, units_that_left
from skcarra.fitting.options import Options
from skcarra.fitting.regression import Regressed, Regression
from skcarra.fitting.regressors import Regressors, make_regressors
from skcarra.fitting.sample import Passes, Sample
from skcarra.inputs.containers import without_any_of
from skcarra.inputs.trial import WEIGHT, Header, Trial
from skcarra.inputs.variables import with_equal_keys
from skcarra.sources.row_source import DifferentMissingRowsError, RowSource, screened, usable_rows

T = TypeVar("T")


@dataclass(frozen=True)
class InMemory(RowSource):
    """A trial that has been read."""

    trial: Trial
    in_memory = True

    @property
    def header(self) -> Header:
        return self.trial.header

    def whole(self) -> Trial:
        return self.trial

    def without_columns(self, names: Sequence[Any]) -> Self:
        covariates = without_any_of(self.trial.covariates, names)
        header = self.header.without(names)
        return replace(self, trial=replace(self.trial, covariates=covariates, header=header))

    def only(self, roles: Mapping[str, str], title: str) -> Self:
        trial = self.trial
        kept = {**roles, WEIGHT: WEIGHT}
        variables = {
            new: trial.variables[old] for old, new in kept.items() if old in trial.variables
        }
        titles = trial.missing_titles | {"y": title}
        like_y = frozenset(roles.values()) - {"y"}
        return replace(
            self, trial=replace(trial, variables=variables, like_y=like_y, missing_titles=titles)
        )

    def sample(self, options: Options) -> Sample:
        original = self.trial
        if original.like_y:
            outcomes = [role for role in original.variables if role != WEIGHT]
            groups = with_equal_keys({r: original.variables[r].missing_key for r in outcomes})
            if len(groups) > 1:
                raise DifferentMissingRowsError(groups)
        with gathering() as of_arms:
            check_stray_arms(original)
        trial = with_outcomes = usable_rows(options, original, original)
        with within_cores(options.n_jobs), gathering() as met:
            try:
                feature_map, features = _features(options, trial, trial)
            except ValueError as error:
                trial = without_unusable_rows(
                    with_outcomes,
                    lambda some: _features(options, some, with_outcomes)[0],
                    error,
                    options.missing,
                )
                trial = usable_rows(options, trial, original)
                met.clear()
                feature_map, features = _features(options, trial, trial)
            sample = Sample(
                options, _Passes(), trial, original, trial, feature_map, features, (*of_arms, *met)
            )
            return screened(sample, with_outcomes)

    def reduce(self, work: Callable[[Trial], T], merge: Callable[[list[T]], T]) -> T:
        return work(self.trial)

    def by_row(self, work: Callable[[Trial], Array], name: str) -> Array:
        return work(self.trial)


class _Passes(Passes):
    in_memory = True

    def rows(self, sample: Sample, role: str) -> Rows:
        options = sample.options
        predictors = Predictors(
            sample.usable_features, options.learner, options.n_folds, options.seed, options.n_jobs
        )
        y = sample.trial.variables[role]
        return Rows(y, sample.design, None, sample.weighting, predictors, sample.sampling_weights)

    def regress(self, sample: Sample, outcomes: Sequence[DerivedOutcome]) -> list[Regressed]:
        regression = regression_on(sample, {"y": outcomes[0].z})
        extremes = [np.array(o.rows.extremes(0)) if o.is_y else o.z for o in outcomes]
        regressed = regression.run(*regression.by_unit([o.z for o in outcomes], extremes))
        are_plain_rows = regression.weighting is None and sample.design.clusters is None
        for outcome, (analysis, *_) in zip(outcomes, regressed, strict=True):
            if are_plain_rows and analysis.by_cell and outcome.is_y:
                outcome.rows.known_moments[0] = analysis.by_cell.merged(sample.design.shape[0])
        return regressed


def with_rows(sample: Sample, trial: Trial, **options: Any) -> Sample:
    """Keep the features for some of a sample's rows, or for other outcomes, arms or options."""
    sample = sample.with_options(**options) if options else sample
    if trial.rows is sample.trial.rows:
        return replace(sample, trial=trial, examples=trial)
    kept = usable_rows(sample.options, trial, trial)
    leavers = sample.leavers
    if leavers is not None and "by" in trial.labels:  # A subgroup has its own.
        own = np.flatnonzero(leavers.labels["by"].codes_among(trial.labels["by"].values) >= 0)
        leavers = leavers.take(own) if len(own) else None
    features = sample.features[np.searchsorted(sample.trial.rows, kept.rows)]
    rows: dict[str, Any] = {"trial": kept, "examples": kept, "original": trial, "leavers": leavers}
    return replace(sample, **rows, features=features, warnings=(), notes=())


def regression_on(sample: Sample, scored: Mapping[str, Array]) -> Regression:
    """Make the units' regressors. A learner makes a score for each ``scored`` outcome."""
    options = sample.options
    design = sample.design
    leavers = _leavers(sample)
    regressors, values = make_regressors(
        options, sample.trial, design, sample.feature_map, sample.features, scored, leavers
    )
    absent, weighting = None, sample.weighting
    if leavers is not None:
        absent, weighting = _standardised(sample, leavers, regressors, values)
    sizes = design.cell_sizes()
    by_cell = None
    if weighting is not None:
        if options.variance == "published" and sample.sampling_weights is not None:
            raise SkcarraError(
                'variance="published" cannot go with sampling weights: the paper\'s formulas are '
                "for units of equal weight. Use the default variance."
            )
        n, k = values.shape
        require_memory(n * k, f"Weighting {n:,} rows of {k:,} features", "Use fewer features.")
        values, centres = weighting.features(values, ThreadMap(options.n_jobs))
        by_cell = CellTotals(weighting.cell_totals, weighting.cell_totals[:, None] * centres)
    with within_cores(options.n_jobs):
        assignment, features = find_units(sample.original, design, values, sample.adjusts_for_size)

    small = small_strata(sizes)
    if by_cell is None and isinstance(assignment, Clusters):
        by_cell = CellTotals.of_clusters(
            np.asarray(features), assignment.origin, assignment.cells, sizes.size
        )
    elif by_cell is None and small.any():
        by_cell = CellTotals.of(values, None, design.cells, sizes.size)
    if by_cell is not None:
        regressors = replace(regressors, centres=by_cell.centres(small))
    n_kept = 0 if leavers is None else len(leavers.cells)
    return Regression(options, design, regressors, assignment, features, weighting, absent, n_kept)


def _leavers(sample: Sample) -> Leavers | None:
    if sample.leavers is None or not sample.keeps_leavers:
        return None
    in_a_cell = np.flatnonzero(cells_among(sample.leavers, sample.design) >= 0)
    if not len(in_a_cell):
        return None
    with gathering():
        found = features_of(sample.leavers.take(in_a_cell), sample.feature_map)
    if found is None:
        return None
    trial, features = found
    is_beyond = None
    if not sparse.issparse(features):
        reach = Reach.of(sample.features)
        features, is_beyond = reach.within(np.asarray(features, dtype=np.float64))
    return Leavers(trial, cells_among(trial, sample.design), features, is_beyond)


def _standardised(
    sample: Sample, leavers: Leavers, regressors: Regressors, values: Any
) -> tuple[Absent | None, Weighting | None]:
    """Find what any leavers add to the population, from the regressors' ``values``."""
    design = sample.design
    weighting = sample.weighting
    sizes = design.cell_sizes()
    of_leavers = regressors.of_new_rows(leavers.features, leavers.cells % design.shape[1])
    of_leavers = Reach.of(values).clipped(of_leavers)
    values = np.asarray(values, dtype=np.float64)
    seen = CellTotals.of(values - values[0], sample.trial.weights, design.cells, sizes.size)
    left = CellTotals.of(of_leavers - values[0], leavers.trial.weights, leavers.cells, sizes.size)
    absent = absent_units(sizes, units_that_left(leavers.trial, design), seen, left)
    if weighting is None:
        return absent, None

    # The weights set the strata's shares.
    before, after = (w.reshape(sizes.shape).sum(axis=0) for w in (left.weights, seen.weights))
    growth = 1 + before / after
    absent = absent._replace(counts=np.zeros_like(absent.counts))
    return absent, Weighting.of(weighting.weights * growth[design.strata.codes], design)


def _features(options: Options, trial: Trial, incomplete: Trial) -> tuple[FeatureMap, Any]:
    """Make a trial's features, and find out if a learner takes any NaN of ``incomplete``."""
    if options.learner is None or is_ridge(options.learner):  # Both need them dense and complete.
        return FeatureMap.fit(options.adjustment, trial)
    feature_map, features = FeatureMap.fit(options.adjustment, trial, for_learner=True)
    complete = options.prior_columns(feature_map) or ()
    probe = features
    if incomplete is not trial:
        with suppress(ValueError):  # Then it is the adjustment that refuses them.
            probe = feature_map.transform(incomplete)
            trial = incomplete
    if np.isnan(probe.data if sparse.issparse(probe) else probe).any():
        cells = trial.group("treatment").codes, trial.group("strata").codes
        any_outcome = 1.0 + np.arange(len(trial.rows)) % 2  # Which every kind of learner takes.
        takes_nan = takes_missing(options.learner, probe, any_outcome, cells)
    else:  # Other rows may have some. Unless they are to be refused, the learner's tags decide.
        takes_nan = options.missing == "raise" or accepted_input(options.learner).allow_nan
    if not takes_nan:
        complete = tuple(range(features.shape[1]))
    feature_map = replace(feature_map, complete=complete)
    feature_map.refuse_missing(features)
    return feature_map, features
