"""What the fits regress on: the features themselves, or a learner's score of them.

With a learner there are three steps, which "A learner" in docs/method.md describes.

1. Score each row, by a model that never saw the row's group.
2. Check that the score rises with the outcome, overall and in each stratum.
3. Give each fit the prior features, and the scores that passed the check that it needs.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skcarra._messages import listed
from skcarra._parallel import within_cores
from skcarra._typing import Array
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.learner import (
    FoldModels,
    SignCheck,
    check_sign,
    classifies,
    is_ridge,
    out_of_fold,
)
from skcarra.adjustment.ridge import RidgeModel, RidgeProblem
from skcarra.core.units import Specification, list_fits, power_of_two
from skcarra.exceptions import SkcarraError
from skcarra.fitting.leavers import Leavers
from skcarra.fitting.options import Options
from skcarra.inputs.containers import dense
from skcarra.inputs.design import Design, fold_of_each, things_to_deal
from skcarra.inputs.trial import Trial

_HUGE = 1e50


@dataclass(frozen=True)
class Score:
    """A learner's model of one outcome, and the verdict on its held-out score."""

    name: str
    model: FoldModels | RidgeModel
    check: SignCheck
    used_by_stratum: Array  # Where a fit with slopes per stratum may use it: (n_strata,).
    divisor: float  # 1, unless the score's squares would not fit a float.


class ScoreColumn(NamedTuple):
    """A regressor that holds a score."""

    position: int  # Among the scores.
    masked: bool  # If so, it is zero in the strata that may not use the score.


@dataclass(frozen=True)
class Regressors:
    """The fits, and the columns that they choose from.

    Without a learner, the columns are the features. With one, they are the ``prior``
    features, the ``score_columns``, and then any scores of leaving.
    """

    fits: tuple[Specification, ...]
    names: list[str]
    prior: tuple[int, ...] = ()  # Positions among the features in use.
    scores: tuple[Score, ...] | None = None
    score_columns: tuple[ScoreColumn, ...] = ()
    kept: list[int] | None = None  # The features in use, if not all are.
    leaving: tuple[Array, ...] = ()  # For each score of leaving, its slopes on those features.
    centres: Any = None  # Their means, (arms, blocks, k), unless the fit's own model predicts rows.

    @property
    def score_noise(self) -> float:
        """The share that any ridge score in use adds to the variance."""
        models = (score.model for score in self.scores or () if score.check.positive)
        return max((m.noise for m in models if isinstance(m, RidgeModel)), default=0.0)

    def notes(self, strata: list[Any]) -> Iterator[str]:
        for position, score in enumerate(self.scores or ()):
            if not score.check.positive:
                given = ", given the prior features" if self.prior else ""
                why = "is constant"
                if score.check.varies:
                    why = f"does not rise with the outcome{given}"
                note = f"The learner's {score.name} was dropped: within arms and strata it {why}."
                yield note if self.names else f"{note} So the covariates play no part in the fits."
            elif ScoreColumn(position, masked=True) in self.score_columns:
                failed = [strata[s] for s in np.flatnonzero(~score.used_by_stratum)]
                yield (
                    f"The stratum fit leaves out the learner's {score.name} in {len(failed):,} of "
                    f"{len(strata):,} strata, where it does not rise with the outcome: "
                    f"{listed(failed)}."
                )

    def of_new_rows(self, features: Any, strata: Array) -> Any:
        """Give the regressors of rows that the learner did not see: (n_rows, len(names))."""
        features = _only(features, self.kept)
        if self.scores is None:
            return features
        values = [score.model.score(features, strata) for score in self.scores]
        return self.assemble(features, values, strata)

    def assemble(self, features: Any, values: Sequence[Array], strata: Array) -> Array:
        """Set the scores' ``values``, each (n_rows,), beside the prior features."""
        assert self.scores is not None
        columns = [_dense(features, self.prior)]
        for column in self.score_columns:
            score = self.scores[column.position]
            scaled = values[column.position] / score.divisor
            if column.masked:
                # A fit does not use a column in a stratum where it is constant.
                scaled[~score.used_by_stratum[strata]] = 0
            columns.append(scaled)
        columns += [np.asarray(features) @ slopes for slopes in self.leaving]
        return np.column_stack(columns)


@dataclass(frozen=True)
class Groups:
    """What a learner holds out whole: units, clusters or small strata."""

    of_rows: Array  # Each row's group: (n_rows,).
    cells: Array  # Each group's cell, with one more for all small strata: (n_groups,).
    is_small: Array  # Whether a stratum is one group: (n_strata,).

    @classmethod
    def of(cls, trial: Trial, design: Design) -> "Groups":
        of_rows, cells = things_to_deal(trial)
        if len(cells) < 2:
            raise SkcarraError(
                "A learner needs rows to hold out, but there is just 1 sample unit, cluster or set."
            )
        n_arms, n_strata = design.shape
        in_small_stratum = cells[of_rows] == n_arms * n_strata
        is_small = np.zeros(n_strata, dtype=bool)
        is_small[design.strata.codes[in_small_stratum]] = True
        if design.sampled is not None:  # They hold any small strata whole.
            of_rows = design.sampled.codes
            cells = np.zeros(len(design.sampled.values), dtype=np.intp)
        return cls(of_rows, cells, is_small)

    def folds(self, n_folds: int, seed: int) -> Array:
        """Deal the groups, evenly within cells, and give each row's fold: (n_rows,)."""
        return np.asarray(fold_of_each(self.cells, n_folds, seed)[self.of_rows])


def make_regressors(
    options: Options,
    trial: Trial,
    design: Design,
    feature_map: FeatureMap,
    features: Any,
    outcomes: Mapping[str, Array],
    leavers: Leavers | None = None,
) -> tuple[Regressors, Array]:
    """Return the regressors and their values. A learner makes a score for each outcome, by role."""
    names = feature_map.names
    prior = options.prior_columns(feature_map)
    kept = None
    if feature_map.excluded:
        kept = [column for column in range(len(names)) if column not in feature_map.excluded]
        names = [names[column] for column in kept]
        if prior is not None:
            prior = tuple(kept.index(column) for column in prior if column in kept)
    features = _only(features, kept)
    if options.learner is None:
        return Regressors(list_fits(options.slopes, prior), names, kept=kept), features

    prior = prior or ()
    groups = Groups.of(trial, design)
    prior_values = _dense(features, prior)
    scores = []
    values = []
    cells = design.arms.codes, design.strata.codes
    clusters = None if design.clusters is None else design.clusters.codes
    found = held_out_scores(options, features, outcomes, design, groups)
    for role, (held_out, model) in found.items():
        check = check_sign(held_out, outcomes[role], prior_values, *cells, clusters)
        size = float(np.abs(held_out).max())  # A score keeps the outcome's units, unless extreme.
        divisor = 1.0 if 1 / _HUGE < size < _HUGE else power_of_two(size)
        name = "score" if role == "y" else f"score of {role}"
        # Small strata share their slopes, so the overall check is theirs.
        used_by_stratum = check.positive_by_stratum | groups.is_small
        scores.append(Score(name, model, check, used_by_stratum, divisor))
        values.append(held_out)

    leaving = {}
    if leavers is not None and leavers.is_beyond is not None:
        leaving = leavers.directions(features, kept, design, values[0])

    fits, columns = _fits_on_scores(options, len(prior), scores, len(leaving))
    names = [names[column] for column in prior]
    for position, masked in columns:  # Two copies of one score must be told apart.
        is_a_copy = masked and (position, False) in columns
        names.append(scores[position].name + " by stratum" * is_a_copy)
    names += [f"score of leaving arm {design.arms.values[arm]!r}" for arm in leaving]
    regressors = Regressors(
        fits, names, prior, tuple(scores), columns, kept, tuple(leaving.values())
    )
    return regressors, regressors.assemble(features, values, design.strata.codes)


def held_out_scores(
    options: Options, features: Any, outcomes: Mapping[str, Array], design: Design, groups: Groups
) -> Mapping[str, tuple[Array, FoldModels | RidgeModel]]:
    if is_ridge(options.learner):
        with within_cores(options.n_jobs):
            problem = RidgeProblem.of(features, design, groups.of_rows)
            return {role: problem.held_out(outcome) for role, outcome in outcomes.items()}
    cells = (design.arms.codes, design.strata.codes)
    folds = groups.folds(options.n_folds, options.seed)
    found = {}
    for role, outcome in outcomes.items():
        if role != "y" and classifies(options.learner) and len(np.unique(outcome)) > 2:
            raise SkcarraError(
                "A classifier needs received to have two values too. Use a regressor."
            )
        found[role] = out_of_fold(
            options.learner, features, outcome, cells, folds, options.seed, options.n_jobs
        )
    return found


def _fits_on_scores(
    options: Options, n_prior: int, scores: Sequence[Score], n_leaving: int
) -> tuple[tuple[Specification, ...], tuple[ScoreColumn, ...]]:
    """List the fits, and the columns that they need after the prior features."""
    prior = tuple(range(n_prior))
    plain = list_fits(options.slopes, None if options.prior is None else prior)
    # A fit on every feature gets the scores that passed: by stratum, only where they passed.
    passed = {i: s.used_by_stratum.all() for i, s in enumerate(scores) if s.check.positive}
    own = {
        fit.name: [
            ScoreColumn(i, not (everywhere or fit.pooled)) for i, everywhere in passed.items()
        ]
        for fit in plain
        if fit.columns is None
    }
    columns = list(dict.fromkeys(column for of_fit in own.values() for column in of_fit))
    first_leaving = n_prior + len(columns)
    fits = []
    for fit in plain:
        if fit.name in own:
            of_scores = (n_prior + columns.index(column) for column in own[fit.name])
            of_leaving = range(first_leaving, first_leaving + n_leaving)
            fit = replace(fit, columns=(*prior, *of_scores, *of_leaving))
        fits.append(fit)
    return tuple(fits), tuple(columns)


def _only(features: Any, columns: list[int] | None) -> Any:
    """Keep some of the features, or all of them for None."""
    if columns is None:
        return features
    if isinstance(features, np.ndarray):
        return features.take(columns, axis=1)
    return features[:, columns]


def _dense(features: Any, columns: tuple[int, ...]) -> Array:
    """Give some of the features as an array: (n_rows, len(columns))."""
    return np.asarray(dense(features[:, list(columns)]), dtype=np.float64)
