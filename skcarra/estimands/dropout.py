"""The mean at the last visit, with the rows that left before it kept in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skcarra._messages import about, counted, warn
from skcarra._parallel import ThreadMap
from skcarra._typing import Array, Mapper
from skcarra.adjustment.learner import is_ridge, out_of_fold
from skcarra.core.effects import DIFFERENCE, ODDS_RATIO, RATIO
from skcarra.core.groups import group_means
from skcarra.core.reach import Reach
from skcarra.core.units import small_strata
from skcarra.estimands.base import Estimand, Mean
from skcarra.estimands.rows import (
    SEEN,
    ArmValues,
    Predictors,
    Rows,
    count_rare_events,
    count_rarer,
    two_values,
)
from skcarra.estimands.visit_order import read_visits, still_in, warn_of_baseline
from skcarra.estimands.working_models import (
    anova_pvalue,
    least_squares,
    logistic,
    partial_out,
    ridge_left_out,
    standardised,
)
from skcarra.exceptions import AttritionWarning, SkcarraError
from skcarra.inputs.design import fold_of_each
from skcarra.inputs.variables import RawColumns, Variable

AT_RANDOM = "leaving depends only on the arm, the stratum, the covariates and earlier visits"
MOST_VISITS = 30  # Where each has its own effect.
_ROWS_FOR_THREADS = 2**15
_LEAST_CHANCE = 0.05
_MOST_AT_THE_FLOOR = 0.02  # Of an arm's rows.
_MOST_STRATUM_DUMMIES = 100
_STRATA_PVALUE = 0.05
# The next two are multiples of √n, for an arm's n rows, since a bias counts in standard errors.
_MOST_STRATA_AS_DUMMIES = 0.5
_MOST_IN_EMPTY_CELLS = 0.2  # Rows in cells that everyone left.


class MeanWithDropout(Estimand):
    """The mean that everyone would have had at the last visit, if none had left.

    ``y`` has the visits in order, the outcome last, with NaN where there is no value. One
    column will do. Every row is kept, whatever ``missing`` is. Leaving must depend only on the
    arm, the stratum, the features and earlier visits: that is, be at random given them.

    It is the sequential doubly robust estimator, so it is right if either its model of the outcome
    or its model of staying is. Their scores come from leave-one-out ridge regressions, with no
    seed, or else from the estimator's scikit-learn ``learner``, out of fold. See Bang and Robins
    (2005), and Tsiatis (2006).
    """

    is_an_average = averages_y = True
    _comparisons = DIFFERENCE, RATIO, ODDS_RATIO

    name = "mean allowing for drop-out"

    def read_outcome(self, raw: RawColumns) -> Variable:
        return read_visits(raw)

    def describe_columns(self, names: Sequence[str]) -> str:
        if len(names) == 1:
            return super().describe_columns(names)
        return f"The outcome is the last visit, {names[-1]}, which follows {', '.join(names[:-1])}."

    def _two_values(self, rows: Rows) -> tuple[float, float] | None:
        return self._held_values or two_values(rows)

    def derive_outcome(self, rows: Rows) -> Array:
        given = rows.predictors
        assert given is not None
        clusters = rows.design.any_clusters
        in_sets = small_strata(rows.design.cell_sizes())[rows.design.strata.codes]
        mates = _of_mates(rows, in_sets)

        def complete(arm: int) -> tuple[Array, Array, Array]:
            own = rows.of_arm(arm)
            visits = np.column_stack([column[own] for column in rows.y.columns])
            groups = own if clusters is None else clusters.codes[own]
            strata = rows.design.strata.codes[own]
            in_arm = _Arm(given, own, strata, groups, rows.case_weights[own])
            with about(rows.title(arm)):
                return in_arm.complete(visits, mates[own])

        has_own_models = given.learner is None or is_ridge(given.learner)
        in_threads = has_own_models and len(rows.arms) > _ROWS_FOR_THREADS
        mapper: Mapper = ThreadMap(given.n_jobs) if in_threads else map
        by_arm = mapper(complete, range(len(rows.labels)))

        z = np.empty(len(rows.arms))
        for arm, (of_arm, at_the_floor, in_empty_cells) in enumerate(by_arm):
            own = rows.of_arm(arm)
            z[own] = of_arm
            in_empty_cells &= ~in_sets[own]
            if in_empty_cells.sum() > _MOST_IN_EMPTY_CELLS * math.sqrt(len(own)):
                warn(_no_stayers(rows.title(arm), rows.design.strata.codes[own], in_empty_cells))
            if at_the_floor.mean() > _MOST_AT_THE_FLOOR:
                message = (
                    f"{rows.title(arm)}, {at_the_floor.mean():.1%} of the rows had under a "
                    f"{_LEAST_CHANCE:.0%} chance of staying. Few like them were observed, so the "
                    "estimate extrapolates. Beside it, report attrition_bounds of the last visit, "
                    "with no estimand."
                )
                warn(AttritionWarning(message))
        return z

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        observed = rows.moments(-1)
        rarer = count_rarer(rows, -1)
        lacking = int((rows.counts - observed.counts).sum())
        note = (
            f"Those with no outcome, {lacking:,} in all, are kept. That assumes that {AT_RANDOM}."
        )
        return replace(
            super().describe_arms(rows, z),
            rare_events=count_rare_events(rows) if rarer is None else rarer,
            more={SEEN: observed.counts, "their mean": observed.means},
            notes=(note,) if lacking else (),
        )


class MeanAtAVisit(MeanWithDropout):
    """The same for ``visit_effects``, which has a limit on the visits, and may name an event."""

    def __init__(self, mean: Mean) -> None:
        self.mean = mean  # For a proportion, it says which value of every visit is the event.

    def _two_values(self, rows: Rows) -> tuple[float, float] | None:
        return self._held_values or self.mean._two_values(rows)

    def read_outcome(self, raw: RawColumns) -> Variable:
        if len(raw.columns) > MOST_VISITS:
            raise SkcarraError(
                f"y has {len(raw.columns):,} visits, and the limit is {MOST_VISITS}, since each is "
                "modelled on all before it. Average them into weeks or months, or keep a few."
            )
        warn_of_baseline(raw.keys)
        return read_visits(self.mean._coded(raw))


@dataclass(frozen=True)
class _Arm:
    """One arm's n rows, or those of them that are still in the trial at some visit."""

    predictors: Predictors
    positions: Array  # Among the predictors' rows: (n,), as are the next three.
    strata: Array
    groups: Array  # What folds keep whole: rows, or clusters.
    weights: Array

    def take(self, marked: Array) -> "_Arm":
        by_row = self.positions, self.strata, self.groups, self.weights
        return _Arm(self.predictors, *(values[marked] for values in by_row))

    def complete(self, visits: Array, mates: Array) -> tuple[Array, Array, Array]:
        """Give z from the visits, (n, visits), and from what any ``mates`` show, (n, 2) or (n, 0).

        Also mark the rows whose π was at its floor, and those in a cell that everyone left.
        """
        stays = still_in(~np.isnan(visits.T)).T
        if np.count_nonzero(stays[:, -1]) < 2:
            raise SkcarraError(
                f"{counted(stays[:, -1].sum(), 'row')} of {len(stays):,} have the outcome, which "
                "is too few. Pass the visits in order, with the outcome last."
            )
        z = visits[:, -1].copy()
        at_the_floor = np.zeros(len(z), dtype=bool)
        n_strata = self.strata.max() + 1
        # Shrunken dummies cannot stand for many strata. Cells of one row have no dummies anyway.
        has_many = _MOST_STRATA_AS_DUMMIES * math.sqrt(len(z)) + 1 < n_strata < len(z)
        lowest, highest = np.nanmin(z), np.nanmax(z)

        for visit in reversed(range(visits.shape[1])):
            present = stays[:, visit - 1] if visit else np.ones(len(z), dtype=bool)
            staying = stays[present, visit]
            if staying.all():
                continue
            remaining = self.take(present)
            earlier = _filled(np.hstack([visits[present, :visit], mates[present]]))
            by_cell = has_many and remaining.strata_matter(z[present], staying, earlier)
            scorer = replace(remaining, strata=0 * remaining.strata) if has_many else remaining
            columns, are_unlike = scorer.columns(staying)
            # Two such scores can be nearly collinear, and their gap is then a row's own target.
            for_z, for_staying = (
                remaining.history(scores, earlier, by_cell)
                for scores in scorer.scores(columns, z[present], staying, earlier)
            )

            expected = least_squares(for_z, z[present], staying).clip(lowest, highest)  # m
            propensities = logistic(for_staying, staying)  # π
            at_the_floor[present] |= (propensities < _LEAST_CHANCE) | are_unlike
            propensities = np.maximum(propensities, _LEAST_CHANCE)
            residuals = np.where(staying, z[present] - expected, 0)
            if by_cell:
                z[present] = expected + remaining.scaled_by_cell(residuals, staying, propensities)
            else:
                z[present] = expected + residuals / propensities

        in_empty_cells = np.bincount(self.strata, stays[:, -1])[self.strata] == 0
        return z, at_the_floor, in_empty_cells

    def strata_matter(self, z: Array, staying: Array, earlier: Array) -> bool:
        """Tell whether staying differs between strata, or z does, beyond the ``earlier`` visits.

        If neither does, it would only add noise to let each cell's few stayers stand for it.
        """
        everyone = np.ones(len(z), dtype=bool)
        return any(
            anova_pvalue(
                partial_out(np.where(known, target, 0), earlier, known)[known], self.strata[known]
            )
            < _STRATA_PVALUE
            for target, known in ((staying * 1.0, everyone), (z, staying))
        )

    def history(self, scores: list[Array], earlier: Array, by_cell: bool) -> Array:
        """Set some scores beside the earlier visits, with their cell means if ``by_cell``."""
        columns = np.column_stack([*scores, earlier])
        if by_cell:  # Then the slopes are those within cells.
            columns = np.hstack([columns, group_means(columns, self.strata)])
        return standardised(columns)

    def scaled_by_cell(self, residuals: Array, staying: Array, propensities: Array) -> Array:
        """Give [k r + λ (1 − k) r̄] / P in place of stays × r / π, for the ``residuals`` r: (n,).

        k is stays / π, scaled to a mean of one in each cell, and r̄ is the cell's mean of k r. The
        second term averages zero in a cell, and keeps the cell's own level out of the variance.
        λ = 1 − 2 / stayers, or 0, since a few stayers could not tell the variance that is left.
        P = 1 − Π (1 − π) is the chance that a cell has any stayer.
        """

        def cell_total(values: Array) -> Array:
            return np.asarray(np.bincount(self.strata, values)[self.strata])

        shares = self.weights / cell_total(self.weights)
        k = staying / propensities
        np.divide(k, cell_total(shares * k), out=k, where=staying)
        level = cell_total(shares * k * residuals)
        trust = 1 - 2 / np.maximum(cell_total(staying), 2)
        any_stayer = -np.expm1(cell_total(np.log1p(-np.minimum(propensities, 1 - 1e-16))))
        return np.asarray((k * residuals + trust * (1 - k) * level) / any_stayer)

    def scores(
        self, columns: Array | None, z: Array, staying: Array, earlier: Array
    ) -> list[list[Array]]:
        """Score z from those who stay, and staying from all. Each list has one score, or none.

        A score is kept only if it rises with its target. It is for what the ``earlier`` visits
        leave unexplained. Blind to them, it would mix in the features that predict those visits,
        and neither model could be right.
        """
        everyone = np.ones(len(z), dtype=bool)
        if columns is None:
            folds = self._folds(staying)
        else:
            folds = np.unique(self.groups, return_inverse=True)[1]
        kept: list[list[Array]] = []
        for target, known in ((z, staying), (staying.astype(np.float64), everyone)):
            kept.append([])
            if not np.ptp(target[known]) or not np.ptp(folds[known]):
                continue
            unexplained = partial_out(np.where(known, target, 0), earlier, known)
            if columns is None:
                score = self._from_the_learner(target, known, folds, earlier)
            elif columns.shape[1]:
                partialled = partial_out(columns, earlier, known)
                score = ridge_left_out(partialled, unexplained, known, folds)
            else:
                continue
            both = standardised(np.column_stack([score[known], unexplained[known]]))
            if both.shape[1] == 2 and both[:, 0] @ both[:, 1] > 0:
                kept[-1].append(score.clip(score[staying].min(), score[staying].max()))
        return kept

    def _folds(self, staying: Array) -> Array:
        """Deal the groups into folds, evenly by whether most of their rows stay."""
        _, groups = np.unique(self.groups, return_inverse=True)
        mostly_stay = np.bincount(groups, staying) > np.bincount(groups) / 2
        folds = fold_of_each(mostly_stay, self.predictors.n_folds, self.predictors.seed)
        return np.asarray(folds[groups])

    def columns(self, staying: Array) -> tuple[Array | None, Array]:
        """Set the standardised features beside dummies for the largest strata, for the ridge.

        The features are clipped to their range among those who stay, and any beyond reach go.
        Also mark the rows that are unlike any who stay.
        """
        are_unlike = np.zeros(len(staying), dtype=bool)
        if not (self.predictors.learner is None or is_ridge(self.predictors.learner)):
            return None, are_unlike
        features = np.array(self.predictors.features(self.positions), np.float64)
        reach, left = Reach.of(features[staying]), features[~staying]
        features[~staying], is_beyond = reach.within(left)
        are_unlike[~staying] = reach.are_unlike(
            np.where(is_beyond, reach.means, left), int(staying.sum())
        )
        features = standardised(features[:, ~is_beyond] if is_beyond.any() else features)
        counts = np.bincount(self.strata)
        largest = np.argsort(-counts, kind="stable")[:_MOST_STRATUM_DUMMIES]
        chosen = largest[(counts[largest] > 1) & (counts[largest] < len(self.strata))]
        columns = np.empty((len(features), features.shape[1] + len(chosen)))
        np.concatenate([features, self.strata[:, None] == chosen], axis=1, out=columns)
        return columns, are_unlike

    def _from_the_learner(self, target: Array, known: Array, folds: Array, earlier: Array) -> Array:
        given = self.predictors
        features = given.features(self.positions)
        if sparse.issparse(features):
            features = sparse.hstack([features, sparse.csr_array(earlier)], "csr")
        else:
            features = np.hstack([features, earlier])
        used, own_folds = np.unique(folds[known], return_inverse=True)
        cells = np.zeros_like(own_folds), self.strata[known]
        score = np.empty(len(target))
        score[known], models = out_of_fold(
            given.learner,
            features[known],
            target[known],
            cells,
            own_folds,
            given.seed,
            given.n_jobs,
        )
        # No model has seen a fold that has no known rows, so any will do for it.
        model_of_row = np.searchsorted(used, folds).clip(max=len(used) - 1)
        for position, model in enumerate(models.folds):
            others = ~known & (model_of_row == position)
            if others.any():
                score[others] = model.score(features[others], self.strata[others])
        return score


def _of_mates(rows: Rows, in_sets: Array) -> Array:
    """Give each row of a matched set the other arms' mean value there, and their share of visits.

    A set's own level shows in its mates, even where a row of it has left. Each value is less its
    arm's mean at that visit. The result is (n, 2), or (n, 0) if there are no sets.
    """
    if not in_sets.any() or len(rows.labels) == 1:
        return np.empty((len(in_sets), 0))
    design = rows.design
    totals = np.zeros((3, len(in_sets)))
    for position, column in enumerate(rows.y.columns):
        is_seen = ~np.isnan(column)
        deviations = column - rows.moments(position).means[rows.arms]
        totals += np.where(is_seen, deviations, 0), is_seen, np.ones(len(column))
    values, seen, due = (
        np.bincount(design.strata.codes, own)[design.strata.codes]
        - np.bincount(design.cells, own)[design.cells]
        for own in totals
    )
    found = np.column_stack([values / np.maximum(seen, 1), seen / due])
    return np.where(in_sets[:, None], found, np.nan)


def _filled(earlier: Array) -> Array:
    """Standardise the earlier visits. A gap gets the mean, and an indicator."""
    gaps = np.isnan(earlier)
    means = np.nansum(earlier, axis=0) / np.maximum((~gaps).sum(axis=0), 1)
    return standardised(np.column_stack([np.where(gaps, means, earlier), gaps]))


def _no_stayers(title: str, strata: Array, in_empty_cells: Array) -> AttritionWarning:
    n_strata = len(np.unique(strata[in_empty_cells]))
    return AttritionWarning(
        f"{title}, no row has the outcome in {counted(n_strata, 'stratum')}, with "
        f"{in_empty_cells.mean():.1%} of the rows. The estimate cannot allow for leaving that "
        "depends on those strata, and is biased if it does. Put what defined the strata in X."
    )
