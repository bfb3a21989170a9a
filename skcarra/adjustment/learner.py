"""A learner's out-of-fold score: many features in, one out. See "A learner" in docs/method.md."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import InputTags, get_tags

from skcarra._memory import require_memory
from skcarra._messages import counted, listed, warn
from skcarra._parallel import IN_TURN, count_cores, job_map
from skcarra._typing import Array
from skcarra.adjustment.random_state import seeded
from skcarra.core.groups import group_sums, less_means
from skcarra.exceptions import OutcomeLeakWarning, SkcarraError
from skcarra.inputs.containers import dense
from skcarra.inputs.design import refuse_too_many_folds

_FEWEST_ROWS_FOR_A_DUMMY = 20
_MOST_STRATUM_DUMMIES = 100
_PROBE_ROWS = 200
_FROZEN_REMEDY = (
    "Pass it without FrozenEstimator. Or, if it was fitted on other data than this trial's, add "
    "its predictions to X as a column, and take it out of learner."
)
_ROUNDING = 1e-10


def is_ridge(value: Any) -> bool:
    """Tell whether a value asks for the leave-one-out ridge score, which needs no folds."""
    return isinstance(value, str) and value == "ridge"


def is_learner(value: Any) -> bool:
    """Tell whether a value can be fitted, and will then predict.

    A stack, and whatever ends in one, hides ``predict`` until it is fitted; its class has it.
    """
    if isinstance(value, type) or not (hasattr(value, "fit") and hasattr(value, "get_params")):
        return False
    if isinstance(value, Pipeline) and not hasattr(value, "predict"):
        return bool(value.steps) and is_learner(value.steps[-1][1])
    return hasattr(value, "predict") or hasattr(type(value), "predict")


def accepted_input(learner: Any) -> InputTags:
    return get_tags(learner).input_tags if isinstance(learner, BaseEstimator) else InputTags()


def classifies(learner: Any) -> bool:
    if isinstance(learner, BaseEstimator):
        return bool(is_classifier(learner))
    return hasattr(learner, "predict_proba")


@dataclass(frozen=True)
class LearnerInputs:
    """Sets dummies for the arms and the larger strata beside the features."""

    arm_weights: Array
    strata_with_dummies: Array
    keep_sparse: bool

    @classmethod
    def of(cls, learner: Any, arms: Array, strata: Array) -> "LearnerInputs":
        """Weigh the arms by wₐ ∝ 1 / nₐ, of shape (n_arms,), and choose the strata."""
        weights = 1 / np.bincount(arms)
        counts = np.bincount(strata)
        largest = np.argsort(-counts, kind="stable")[:_MOST_STRATUM_DUMMIES]
        chosen = largest[counts[largest] >= _FEWEST_ROWS_FOR_A_DUMMY]
        if len(counts) == 1:
            chosen = chosen[:0]
        return cls(weights / weights.sum(), np.sort(chosen), accepted_input(learner).sparse)

    def table(self, features: Any, arms: Array, strata: Array) -> Any:
        """Make the learner's X, of shape (n_rows, n_features + n_arms + strata with dummies)."""
        dummies = (
            arms[:, None] == np.arange(len(self.arm_weights)),
            strata[:, None] == self.strata_with_dummies,
        )
        if not sparse.issparse(features):
            n = len(arms)
            k = features.shape[1] + sum(part.shape[1] for part in dummies)
            require_memory(
                n * k, f"The learner's {n:,} rows by {k:,} columns", "Use fewer features."
            )
            return np.hstack([features, *dummies], dtype=np.float64)
        joined = sparse.hstack([features, *map(sparse.csr_array, dummies)], "csr", np.float64)
        return joined if self.keep_sparse else dense(joined)


@dataclass(frozen=True)
class FoldModel:
    """A learner fitted on all folds but one."""

    inputs: LearnerInputs
    model: Any  # None where the training rows have one value, which is then ``classes[0]``.
    classes: Array | None  # The outcome's values, for a classifier.

    def score(self, features: Any, strata: Array) -> Array:
        """Average each row's predictions under every arm, so that its own arm plays no part.

        score = Σₐ wₐ f(features, a, strata), of shape (n_rows,), with w the ``arm_weights``.
        """
        tables = (
            self.inputs.table(features, np.full(len(strata), arm), strata)
            for arm in range(len(self.inputs.arm_weights))
        )
        found = self.inputs.arm_weights @ np.array([self._predict(table) for table in tables])
        if count := np.count_nonzero(~np.isfinite(found)):
            raise SkcarraError(
                f"The learner, a {type(self.model).__name__}, predicted NaN or infinity for "
                f"{counted(count, 'row')}. Scale the features, or choose another learner."
            )
        return np.asarray(found)

    def _predict(self, table: Any) -> Array:
        if self.classes is None:
            return np.reshape(_run(self.model, "predict", table), table.shape[0])
        if self.model is None:
            return np.full(table.shape[0], self.classes[0])
        if hasattr(self.model, "predict_proba"):
            chance = _run(self.model, "predict_proba", table)[:, 1]
        elif hasattr(self.model, "decision_function"):
            chance = special.expit(_run(self.model, "decision_function", table))
        else:
            chance = _run(self.model, "predict", table)
        # The mean of an outcome with two values is low + (high − low) · chance.
        return np.asarray(self.classes[0] + np.ptp(self.classes) * chance)


@dataclass(frozen=True)
class FoldModels:
    """A learner's models, one for each fold."""

    folds: list[FoldModel]

    def score(self, features: Any, strata: Array) -> Array:
        """Give new rows the mean of the folds' scores: (n_rows,)."""
        return np.asarray(np.mean([fold.score(features, strata) for fold in self.folds], axis=0))


class _Training:
    """A learner, and what any of its fits needs beside the rows' features."""

    def __init__(self, learner: Any, outcome: Array, cells: tuple[Array, Array]) -> None:
        self.learner = learner
        self.outcome = outcome
        self.arms, self.strata = cells
        self.inputs = LearnerInputs.of(learner, *cells)
        self.classes = _classes(learner, outcome)

    def fit(self, features: Any, rows: Array) -> FoldModel:
        y = self.outcome[rows]
        if not np.ptp(y):
            return FoldModel(self.inputs, None, y[:1])
        model = clone(self.learner)
        target = y if self.classes is None else (y == self.classes[1]).astype(int)
        _run(model, "fit", self.inputs.table(features, self.arms[rows], self.strata[rows]), target)
        return FoldModel(self.inputs, model, self.classes)

    def fold(self, features: Any, held_out: Array) -> tuple[Array, FoldModel]:
        model = self.fit(features[~held_out], ~held_out)
        return model.score(features[held_out], self.strata[held_out]), model


def out_of_fold(
    learner: Any,
    features: Any,
    outcome: Array,
    cells: tuple[Array, Array],
    folds: Array,
    seed: int,
    n_jobs: int | None,
) -> tuple[Array, FoldModels]:
    """Score each row by a clone that was fitted on the other folds. ``cells`` is (arms, strata)."""
    refuse_frozen(learner)
    for name, part in learner.get_params().items():
        if isinstance(part, FrozenEstimator) and hasattr(part, "predict"):
            message = (
                f"The learner's {name!r} is a frozen {type(part.estimator).__name__}, which the "
                "folds cannot refit. If it has seen this trial's outcomes, the estimate and its "
                f"standard error are wrong. {_FROZEN_REMEDY}"
            )
            warn(OutcomeLeakWarning(message))
    n_folds = int(folds.max()) + 1
    refuse_too_many_folds("n_folds", n_folds, len(folds))
    training = _Training(seeded(learner, seed), outcome, cells)
    workers = IN_TURN if n_jobs is None else min(count_cores(n_jobs), n_folds)
    found = list(job_map(training.fold, ((features, folds == f) for f in range(n_folds)), workers))
    score = np.empty(len(outcome))
    score[folds.argsort(kind="stable")] = np.concatenate([values for values, _ in found])
    return score, FoldModels([model for _, model in found])


def takes_missing(learner: Any, features: Any, outcome: Array, cells: tuple[Array, Array]) -> bool:
    """Tell whether a learner takes NaN. A pipeline does not say, so it is tried.

    The missing values are to blame if a fit fails with them, and works with them filled. Where both
    fail on a few rows, all the rows decide.
    """
    refuse_frozen(learner)
    if accepted_input(learner).allow_nan:
        return True
    training = _Training(learner, outcome, cells)

    def works(table: Any, rows: Array) -> bool:
        try:
            training.fit(table, rows).score(table, training.strata[rows])
        except SkcarraError:
            return False
        return True

    incomplete = np.flatnonzero(np.isnan(features @ np.zeros(features.shape[1])))
    evenly_spaced = np.linspace(0, len(outcome) - 1, _PROBE_ROWS).astype(int)
    few = np.union1d(incomplete[:_PROBE_ROWS], evenly_spaced)
    for rows in (few, np.arange(len(outcome))):
        if works(features[rows], rows):
            return True
        if works(_filled(features[rows]), rows):
            return False
    return True  # The fault is another, which the real fit will show.


def _filled(features: Any) -> Any:
    """Put each column's largest value in its missing values, or 1 if it has none or is sparse."""
    if sparse.issparse(features):
        filled = features.copy()
        filled.data = np.nan_to_num(filled.data, nan=1.0)
        return filled
    largest = np.nan_to_num(np.fmax.reduce(features, axis=0), nan=1.0)
    return np.where(np.isnan(features), largest, features)


def refuse_frozen(learner: Any) -> None:
    """Raise for a model that the folds cannot refit, since it may have seen their outcomes."""
    if isinstance(learner, FrozenEstimator):
        raise SkcarraError(
            f"learner is a frozen {type(learner.estimator).__name__}, but each fold must fit its "
            f"own. {_FROZEN_REMEDY}"
        )


def _classes(learner: Any, outcome: Array) -> Array | None:
    if not classifies(learner):
        return None
    values = np.unique(outcome)
    if len(values) > 2:
        raise SkcarraError(
            f"The learner, a {type(learner).__name__}, is a classifier, which needs an outcome "
            f"with two values; this one has {listed(values.tolist(), 4)}. Use a regressor, as also "
            "for an estimand or bounds, which derive an outcome with many values from y."
        )
    return values


def _run(model: Any, method: str, *arguments: Any) -> Any:
    try:
        return getattr(model, method)(*arguments)
    except Exception as error:
        raise SkcarraError(
            f"The learner, a {type(model).__name__}, failed in {method}: "
            f"{type(error).__name__}: {str(error).strip().rstrip('.')}. It gets a matrix of the "
            "adjustment's features, then dummies for the arms and the strata."
        ) from error


@dataclass(frozen=True)
class SignCheck:
    """Where a score may be used, and how well it predicts within arms and strata."""

    varies: bool
    positive: bool
    positive_by_stratum: Array
    r2: float


def check_sign(
    score: Array, outcome: Array, beside: Array, arms: Array, strata: Array, clusters: Array | None
) -> SignCheck:
    """Check a score overall and in each stratum, given the features ``beside`` it in the fits.

    ``beside`` is (n, f), and the rest (n,). With the arms' and strata's means taken out of both,
    r2 = 1 − Σ (y − score)² / Σ y².

    A mean from the other folds is negatively related to the held-out outcomes. A regression
    that used this relation would fit noise, and its test would reject too often.
    """
    columns = np.column_stack([score, outcome, beside])
    columns -= columns[0]
    size = np.abs(columns).max(axis=0)
    size[0] = max(size[0], _ROUNDING**0.5 * abs(score[0]))  # Rounding is not variation.
    columns /= np.where(size > 0, size, 1)
    overall = less_means(less_means(columns, arms), strata)
    in_cells = less_means(columns, strata * (arms.max() + 1) + arms)
    misses = overall[:, 1] - overall[:, 0] * (size[0] / (size[1] or 1))
    total = overall[:, 1] @ overall[:, 1]
    r2 = float(1 - misses @ misses / total) if total else np.nan
    varies = bool(np.abs(overall[:, 0]).max() > _ROUNDING)
    if clusters is not None:
        overall = group_sums(overall, clusters)
        in_cells = group_sums(in_cells, clusters)
        _, first_rows = np.unique(clusters, return_index=True)
        strata = strata[first_rows]
    positive = _covaries(overall, np.zeros_like(strata))[0]
    return SignCheck(varies, bool(positive), _covaries(in_cells, strata), r2)


def rises_in_each(scores: Array, outcomes: Array, arms: Array, strata: Array) -> Array:
    """Make the overall check for D assignments of n rows. ``strata`` is (n,), the rest (D, n)."""
    draws = np.arange(len(arms))[:, None]
    columns = np.column_stack([scores.ravel(), outcomes.ravel()])
    sizes = np.abs(columns).max(axis=0)
    columns /= np.where(sizes > 0, sizes, 1)
    for groups in arms, strata:
        columns = less_means(columns, (groups + draws * (groups.max() + 1)).ravel())
    return _covaries(columns, draws.repeat(len(strata)))


def _covaries(centred: Array, groups: Array) -> Array:
    """Tell, by group, whether the first two columns covary positively given the others."""
    score, outcome, *others = centred.T
    basis: list[Array] = []
    for column in (*others, score):  # Gram-Schmidt, in all the groups at once.
        for earlier in basis:
            column = column - earlier * np.bincount(groups, earlier * column)[groups]
        norms = np.sqrt(np.bincount(groups, column**2))
        basis.append(column / np.where(norms > _ROUNDING, norms, np.inf)[groups])
    return np.bincount(groups, basis[-1] * outcome) > _ROUNDING
