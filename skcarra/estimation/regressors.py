"""What the fits regress on: the features themselves, or a learner's score of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from skcarra._typing import Array
from skcarra.adjustment.learner import FoldModel, classifies, out_of_fold
from skcarra.core.regression.signs import SignCheck, check_sign
from skcarra.core.units import Specification, list_fits
from skcarra.estimation.options import Options
from skcarra.estimation.sample import Sample
from skcarra.exceptions import SkcarraError
from skcarra.inputs.design import Design
from skcarra.inputs.folds import deal, things_to_deal
from skcarra.inputs.options import listed


@dataclass(frozen=True)
class Score:
    """A learner's models of one outcome, and the verdict on their out-of-fold score."""

    name: str
    models: list[FoldModel]
    check: SignCheck
    used_by_stratum: Array  # Where a fit with slopes per stratum may use it.


@dataclass(frozen=True)
class Regressors:
    """The fits, and the columns that they choose from."""

    fits: tuple[Specification, ...]
    names: list[str]
    prior: tuple[int, ...] = ()  # With a learner, the features that come before its scores.
    scores: tuple[Score, ...] | None = None
    columns: tuple[tuple[int, bool], ...] = ()  # Each later column's score, and if it is masked.
    kept: list[int] | None = None  # The features in use, if not all are.

    def notes(self, strata: list[Any]) -> Iterator[str]:
        """Say where a score was not used."""
        for position, score in enumerate(self.scores or ()):
            if not score.check.positive:
                why = "does not rise with the outcome" if score.check.varies else "is constant"
                given = ", given the prior features" * (bool(self.prior) and score.check.varies)
                yield (
                    f"The learner's {score.name} was dropped: within arms and strata it "
                    f"{why}{given}."
                )
            elif (position, True) in self.columns:
                failed = [strata[s] for s in np.flatnonzero(~score.used_by_stratum)]
                yield (
                    f"The stratum fit leaves out the learner's {score.name} in {len(failed):,} of "
                    f"{len(strata):,} strata, where it does not rise with the outcome: "
                    f"{listed(failed)}."
                )

    def of_new_rows(self, features: Any, strata: Array) -> Any:
        """Give the regressors of new rows, with the mean of the folds' scores."""
        features = features if self.kept is None else _only(features, self.kept)
        if self.scores is None:
            return features
        values = [
            np.mean([m.score(features, strata) for m in s.models], axis=0) for s in self.scores
        ]
        return self.assemble(features, values, strata)

    def assemble(self, features: Any, values: list[Array], strata: Array) -> Array:
        """Set the scores beside the prior features. One that is zero in a stratum is unused."""
        assert self.scores is not None
        masks = [score.used_by_stratum[strata] for score in self.scores]
        columns = (values[i] * masks[i] if masked else values[i] for i, masked in self.columns)
        return np.column_stack([_dense(features, self.prior), *columns])


def make_regressors(
    options: Options, sample: Sample, design: Design, outcomes: Mapping[str, Array]
) -> tuple[Regressors, Array]:
    """Return the regressors and their values. A learner makes a score for each outcome, by role."""
    names, prior = sample.feature_map.names, options.prior_columns(sample.feature_map)
    if not sample.left_out:
        return _of_features(options, sample, design, outcomes, names, prior)
    kept = [column for column in range(len(names)) if column not in sample.left_out]
    prior = prior and tuple(kept.index(column) for column in prior if column in kept)
    sample = replace(sample, features=_only(sample.features, kept))
    regressors, values = _of_features(
        options, sample, design, outcomes, [names[c] for c in kept], prior
    )
    return replace(regressors, kept=kept), values


def _of_features(
    options: Options,
    sample: Sample,
    design: Design,
    outcomes: Mapping[str, Array],
    names: list[str],
    prior: tuple[int, ...] | None,
) -> tuple[Regressors, Array]:
    if options.learner is None:
        return Regressors(list_fits(options.slopes, prior), names), sample.features

    things, groups = things_to_deal(sample.trial)
    if len(groups) < 2:
        raise SkcarraError(
            "A learner needs folds, but there is just 1 sample unit, cluster or set."
        )
    folds = np.empty_like(groups)
    folds[deal(groups, np.random.default_rng(options.seed))] = (
        np.arange(len(groups)) % options.n_folds
    )
    cells, beside = (design.arms.codes, design.strata.codes), _dense(sample.features, prior or ())
    clusters = None if design.clusters is None else design.clusters.codes
    in_small = np.zeros(len(design.strata.values), dtype=bool)
    in_small[cells[1]] = groups[things] == in_small.size * len(design.arms.values)
    scores, values = [], []
    for role, outcome in outcomes.items():
        name = "score" if role == "y" else f"score of {role}"
        if classifies(options.learner) and role != "y" and len(np.unique(outcome)) > 2:
            raise SkcarraError(
                "A classifier needs received to have two values too. Use a regressor."
            )
        score, models = out_of_fold(
            options.learner,
            sample.features,
            outcome,
            cells,
            folds[things],
            options.seed,
            options.n_jobs,
        )
        check = check_sign(score, outcome, beside, *cells, clusters)
        scores.append(Score(name, models, check, check.positive_by_stratum | in_small))
        values.append(score)
    regressors = _on_scores(options, [names[column] for column in prior or ()], scores)
    regressors = replace(regressors, prior=prior or ())
    return regressors, regressors.assemble(sample.features, values, cells[1])


def _on_scores(options: Options, prior_names: list[str], scores: list[Score]) -> Regressors:
    """List the fits. Slopes per stratum get a copy of a score, masked where it failed."""
    first, columns, fits = len(prior_names), list[tuple[int, bool]](), []
    for fit in list_fits(options.slopes, None if options.prior is None else tuple(range(first))):
        if fit.columns is None:
            wanted = [
                (i, not (fit.pooled or score.used_by_stratum.all()))
                for i, score in enumerate(scores)
                if score.check.positive
            ]
            columns += [column for column in wanted if column not in columns]
            fit = replace(fit, columns=(*range(first), *(first + columns.index(c) for c in wanted)))
        fits.append(fit)
    names = [
        scores[i].name + " by stratum" * (masked and (i, False) in columns) for i, masked in columns
    ]
    return Regressors(tuple(fits), prior_names + names, (), tuple(scores), tuple(columns))


def _only(features: Any, columns: list[int]) -> Any:
    return (
        features.take(columns, axis=1) if isinstance(features, np.ndarray) else features[:, columns]
    )


def _dense(features: Any, columns: tuple[int, ...]) -> Array:
    chosen = features[:, list(columns)]
    return np.asarray(chosen.toarray() if sparse.issparse(chosen) else chosen, dtype=np.float64)
