"""Learned effects, validated in sequence: "Who benefits" in docs/method.md."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcarra._messages import counted
from skcarra._parallel import IN_TURN, job_map, with_progress
from skcarra._typing import Array, Seed
from skcarra._validation import check_integer, check_n_jobs, random_generator
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.learner import classifies, is_learner, refuse_frozen
from skcarra.adjustment.random_state import seeded
from skcarra.adjustment.ridge import principal_directions
from skcarra.core.describe import weighted_moments
from skcarra.core.effects import Effect
from skcarra.core.inference import Pair
from skcarra.estimands.weights import inverse_allocations
from skcarra.estimands.working_models import standardised
from skcarra.exceptions import SkcarraError
from skcarra.fitting.regressors import Groups
from skcarra.fitting.sample import Sample
from skcarra.inputs.containers import dense
from skcarra.inputs.labels import MISSING, Labels
from skcarra.inputs.selection import names_in
from skcarra.inputs.trial import by_role, read_trial
from skcarra.inputs.untidy import read_columns
from skcarra.questions.common import Question
from skcarra.questions.moderators import name_the_effect
from skcarra.questions.residuals import Derived, Residuals, ask_who_benefits, residuals_of
from skcarra.questions.subgroups import MOST_SUBGROUPS, SubgroupEffects, subgroups_of
from skcarra.sources.memory import with_rows
from skcarra.summary.entries import LEVEL, Answer, Entry, Remarks
from skcarra.summary.formatting import formatter, label, p_equals
from skcarra.summary.table import Column, Table

_N_FOLDS = 10
_ROWS_FOR_GCV = 50_000
_SHARES = np.arange(1, 10) / 10


@dataclass(frozen=True, eq=False, repr=False)
class OneSidedEffect(Effect):
    """An ``Effect`` whose p-value is against a positive value."""

    @property
    def pvalue(self) -> float:
        return self.test(alternative="greater").pvalue


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConditionalEffects(Answer):
    """A learned ranking of who benefits, and its test. It prints and converts as tables do.

    Attributes
    ----------
    calibration : Effect
        How far the effect rises from the bottom of the ranking to its top, along the best line. Its
        p-value is one-sided. Unless that is small, the ranking and the predictions are noise.
    groups : SubgroupEffects
        The effects in equal parts of the ranking, from 1 for the least predicted effect.
    profile : Table
        The covariates' means in the first group and the last.
    learner : estimator
        The regressor that was fitted to all the rows.
    """

    calibration: Effect
    groups: SubgroupEffects
    profile: Table
    learner: Any
    _feature_map: FeatureMap
    _columns: list[Any] | None  # The covariates, if they came in a frame.
    _gains: dict[float, Effect]  # The effect in each top share, less the overall one.
    _part = "group"

    def predict(self, X: Any) -> Array:
        """Predict the effect for new rows.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
            Their covariates. A frame may have other columns too.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        trial = read_trial(X, None, {}, {}, self._columns)
        features = self._feature_map.usable(self._feature_map.transform(trial))
        return np.ravel(self.learner.predict(_as_input(features)))

    def _in_words(self, level: float) -> list[str]:
        return [
            "The rise is along the best line through the ranking, and its p-value is one-sided. "
            "Each tenth of the units was ranked by a model of the tenths before it, so the first "
            "has no rank. What marks out a group need not be what causes its effect."
        ]

    def _tests(self) -> dict[str, float]:
        return {"calibration_pvalue": self.calibration.pvalue}


def conditional_effects(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    treatment: Any = None,
    strata: Any = None,
    cluster: Any = None,
    sampling_weight: Any = None,
    *,
    learner: Any = None,
    n_groups: int = 4,
    arm: Any = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool = False,
) -> ConditionalEffects:
    """Learn how the effect depends on the covariates, and test that what was learned is real.

    The units are dealt into ten folds, which keep clusters and matched sets whole. Each fold is
    ranked by a model of the earlier ones alone, so its ranks act as a baseline covariate. See Wager
    (2024), and Chernozhukov, Demirer, Duflo and Fernández-Val (2018).

    Parameters
    ----------
    estimator, X, y, treatment, strata, cluster, sampling_weight
        As for ``moderator_effects``.
    learner : scikit-learn regressor, pipeline or search, optional
        The model of the effect, which gets the estimator's features. None is a ridge regression.
    n_groups : int, default=4
        The number of equal groups into which the ranking is cut.
    arm : label, optional
        The arm to compare with the control. With two arms it may be left out.
    random_state : int, Generator or None, default=0
        The seed of the folds, and of a learner that has none. Choose it before you look.
    n_jobs : int, optional
        Workers for the folds, on joblib's current backend.
    progress : bool, default=False
        Whether to show a progress bar; needs tqdm.
    """
    check_integer("n_groups", n_groups, 2, MOST_SUBGROUPS)
    check_n_jobs(n_jobs)
    refuse_frozen(learner)
    if learner is not None and (not is_learner(learner) or classifies(learner)):
        raise SkcarraError(f"learner must be None or a scikit-learn regressor; got {learner!r}.")
    rng = random_generator(random_state)
    design = by_role(treatment, strata, cluster, sampling_weight)
    question = ask_who_benefits(estimator, X, y, design, arm)
    sample, pair = question.sample, question.pair
    if not sample.usable_features(slice(1)).shape[1]:
        raise SkcarraError("There are no covariates from which to learn who benefits.")
    z = sample.derive().z
    folds = _folds(sample, pair, int(rng.integers(2**31)))
    fit = partial(_fit, seeded(learner, int(rng.integers(2**31))), sample, pair, z, folds)
    jobs = job_map(fit, [(fold,) for fold in range(1, _N_FOLDS + 1)], n_jobs or IN_TURN)
    *of_folds, (final, residuals) = with_progress(jobs, _N_FOLDS, "fold", progress)

    ranks = np.full(len(z), np.nan)
    for fold, (_, predicted) in enumerate(of_folds, start=1):
        order = np.lexsort((rng.random(len(predicted)), predicted))  # Ties fall at random.
        ranks[folds == fold] = (order.argsort() + 0.5) / len(predicted)
    of_rows = Residuals.of(sample, pair, residuals)
    (rise,) = of_rows.effects([of_rows.derive(of_rows.lines(ranks))], "rise over the ranking")
    calibration = OneSidedEffect(**vars(rise))
    codes = np.nan_to_num(np.floor(ranks * n_groups), nan=MISSING).astype(np.intp)
    groups = _groups(sample, pair, Labels(codes, list(range(1, n_groups + 1))))

    is_real = calibration.pvalue < LEVEL
    effect_of = name_the_effect(sample, pair)
    test = f"one-sided {p_equals(calibration.pvalue)}"
    verdict = f"The {effect_of} is larger where it was predicted to be ({test})."
    if not is_real:
        verdict = (
            f"No variation was found in the {effect_of}: the learned ranking does not predict it "
            f"({test}). So the groups may differ by chance alone, and the top one is no finding."
        )
    entries = [*groups._entries[: -1 if is_real else 0], Entry.of_effect(calibration, "rise")]
    return ConditionalEffects(
        calibration=calibration,
        groups=replace(groups, _lead=[verdict]),
        profile=_profile(sample, codes, n_groups, verdict),
        learner=final,
        _feature_map=sample.feature_map,
        _columns=names_in(sample.trial.covariates),
        _gains=_gains(of_rows, ranks),
        _lead=[verdict],
        _title="Effects (difference), from the least predicted to the most",
        _entries=entries,
        _remarks=Remarks(
            losses := list(map(str, sample.trial.losses)), losses, groups._remarks.warnings
        ),
    )


def _folds(sample: Sample, pair: Pair, seed: int) -> Array:
    """Deal the units, and require that every fold has both arms."""
    groups = Groups.of(sample.trial, sample.design)
    arms = sample.design.arms.codes
    cells = groups.cells
    if sample.design.sampled is None:  # An arm at a time, so that a small one reaches every fold.
        cells = cells + (cells % len(sample.design.arms.values)) * (cells.max() + 1)
    folds = replace(groups, cells=cells).folds(_N_FOLDS, seed)
    for arm in pair:
        if len(np.unique(folds[arms == arm])) < _N_FOLDS:
            count = len(np.unique(groups.of_rows[arms == arm]))
            raise SkcarraError(
                f"The trial is too small for {_N_FOLDS} folds: arm "
                f"{sample.design.arms.values[arm]!r} has only {count} rows, clusters or matched "
                "sets. Use moderator_effects."
            )
    return folds


def _fit(
    learner: Any, sample: Sample, pair: Pair, z: Array, folds: Array, fold: int
) -> tuple[Any, Array]:
    """Learn from the earlier folds, and predict this one. After the last, give the residuals."""
    earlier = np.flatnonzero(folds < fold)
    residuals = residuals_of(sample, z, earlier)
    arms = sample.design.arms.codes[earlier]
    signs = 1 * (arms == pair[0]) - (arms == pair[1])
    r, rows, signs = residuals[signs != 0], earlier[signs != 0], signs[signs != 0]
    odds = inverse_allocations(sample.design)[rows]
    levels = np.bincount(signs + 1, odds * r) / np.maximum(np.bincount(signs + 1, odds), 1e-300)
    pseudo_outcome = signs * odds * (r - levels[signs + 1]) * len(rows) / odds.sum() * 2
    features = _as_input(sample.usable_features(rows))
    learner = _ridge_for(features, pseudo_outcome) if learner is None else learner
    try:
        model = clone(learner).fit(features, pseudo_outcome + levels[2] - levels[0])
        if fold == _N_FOLDS:
            return model, residuals
        own = _as_input(sample.usable_features(np.flatnonzero(folds == fold)))
        return None, np.ravel(model.predict(own))
    except (TypeError, ValueError) as error:
        raise SkcarraError(
            f"The learner, a {type(learner).__name__}, failed on the {len(rows):,} rows of the "
            f"first {counted(fold, 'fold')}: {error}"
        ) from error


def _ridge_for(features: Array, target: Array) -> Any:
    """Choose the penalty by leaving out each row. With many, all have about the mean leverage."""
    penalties = len(target) * np.logspace(-3, 2, 11)
    if len(target) < _ROWS_FOR_GCV or np.isnan(features).any():
        return make_pipeline(StandardScaler(), RidgeCV(penalties))
    Z, y = standardised(features), target - target.mean()
    squares, directions = principal_directions(Z)
    shrinkage = 1 / (squares + penalties[:, None])
    errors = y @ y - (2 - squares * shrinkage) * shrinkage @ (y @ Z @ directions) ** 2
    errors /= (len(y) - 1 - shrinkage @ squares) ** 2
    return make_pipeline(StandardScaler(), Ridge(penalties[errors.argmin()]))


def _as_input(features: Any) -> Array:
    return dense(features).astype(np.float64, copy=False)


def _groups(sample: Sample, pair: Pair, labels: Labels) -> SubgroupEffects:
    trial = replace(sample.trial, labels=sample.trial.labels | {"by": labels}, losses=())
    ranked = trial.take(np.flatnonzero(labels.codes != MISSING))
    own = with_rows(sample, ranked, incomplete_strata="pool")
    return subgroups_of(Question(own, pair, partial(with_rows, own), False), "difference")


def _gains(residuals: Residuals, ranks: Array) -> dict[float, Effect]:
    everyone = residuals.among(~np.isnan(ranks)).z
    derived = {}
    for share in _SHARES.tolist():
        with suppress(SkcarraError):  # It has too few rows in an arm.
            top = residuals.among(ranks > 1 - share)
            derived[share] = Derived(top.z - everyone, top.df)
    return dict(zip(derived, residuals.effects(derived.values(), "gain"), strict=True))


def _profile(sample: Sample, codes: Array, n_groups: int, verdict: str) -> Table:
    ends = [np.flatnonzero(codes == code) for code in (0, n_groups - 1)]
    weights = sample.rows().case_weights
    rows = []
    for column in read_columns(sample.trial.table):
        for key, values in () if column.kind == "identifiers" else column.terms():
            known = [own[~np.isnan(values[own])] for own in ends]
            rows.append([label(key), *weighted_moments(values, weights, known).means.tolist()])
    write = formatter(".4g")
    columns = [Column("first", "group 1", write), Column("last", f"group {n_groups}", write)]
    title = "Means of the covariates, where the predicted effect is least and most"
    return Table(title, [Column("covariate", "covariate"), *columns], rows, lead=[verdict])
