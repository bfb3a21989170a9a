"""A search over adjustments that needs no metadata routing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid, check_cv
from sklearn.utils.parallel import Parallel, delayed

from skcarra._parallel import with_progress
from skcarra._typing import Array
from skcarra.base import EffectEstimator
from skcarra.estimator import CARTreatmentEffect
from skcarra.exceptions import FailedCandidateWarning, SkcarraError
from skcarra.fitted import Fitted
from skcarra.fitting import analysable_rows, fit_trial
from skcarra.inputs.labels import label_array
from skcarra.inputs.options import counted, listed
from skcarra.inputs.trial import ROLES, Trial, named_columns
from skcarra.model_selection.split import CellKFold

_DATA_PARAMETERS = {
    "control",
    "missing",
    "incomplete_strata",
    *(f"{r}_column" for r in ROLES),
}
_TIE = 1e-10

Folds = Sequence[tuple[Array, Array]]


@dataclass(frozen=True)
class _Score:
    """What a worker reports about one candidate."""

    errors: Array  # Root mean square: one per fold, or the leave-one-out one.
    n_features: int = 0
    rows: tuple[int, int] = (0, 0)  # How many were scored, and a checksum of which.
    failure: SkcarraError | None = None


class CARTreatmentEffectCV(EffectEstimator):
    """Choose among adjustments by prediction error, then estimate effects with the best.

    The choice never looks at the size or the significance of an effect. Once fitted,
    the search has the methods and the attributes of ``CARTreatmentEffect``.

    Parameters
    ----------
    estimator : CARTreatmentEffect
        The settings that all candidates share.
    param_grid : dict or list of dict
        The candidates, as for scikit-learn's ``GridSearchCV``.
    cv : int, splitter or iterable of (train, test), optional
        None uses the closed-form leave-one-out error, which costs one fit for each
        candidate and leaves out whole clusters. A unit that a candidate interpolates
        is predicted by the rest of its cell. An integer means that many ``CellKFold``
        folds. Any other splitter gets the clusters as ``groups``.
    n_jobs : int, optional
        Candidates to fit at once, on joblib's current backend.
    progress : bool, default=False
        Whether to show a progress bar; needs tqdm.

    Attributes
    ----------
    best_params_ : dict
        The candidate with the least error. Ties go to the fewest features.
    best_estimator_ : CARTreatmentEffect
        That candidate, fitted on all rows.
    best_index_ : int
        Its position in ``cv_results_``.
    best_score_ : float
        Its negated mean squared error.
    cv_results_ : dict of ndarray
        For each candidate: ``params``, a ``param_<name>`` for each parameter,
        ``n_features``, ``mean_test_score`` (the negated mean squared error; NaN if it
        failed) and ``rank_test_score``. With ``cv``, also ``std_test_score`` and each
        ``split<i>_test_score``.

    Examples
    --------
    >>> from skcarra import CARTreatmentEffect, CARTreatmentEffectCV, PolynomialSieve
    >>> from skcarra.datasets import load_iron_supplements
    >>> trial = load_iron_supplements()
    >>> search = CARTreatmentEffectCV(
    ...     CARTreatmentEffect(PolynomialSieve()), {"adjustment__degree": [1, 2]}
    ... )
    >>> search.fit(trial.X, trial.y, trial.treatment, trial.strata).best_params_
    {'adjustment__degree': 1}
    """

    def __init__(
        self,
        estimator: CARTreatmentEffect,
        param_grid: Any,
        *,
        cv: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.cv = cv
        self.n_jobs = n_jobs
        self.progress = progress

    def _named_columns(self) -> dict[str, Any]:
        if not isinstance(self.estimator, CARTreatmentEffect):
            raise SkcarraError(
                f"estimator must be a CARTreatmentEffect; got {type(self.estimator).__name__}. "
                "Put any preprocessing steps in its adjustment."
            )
        return named_columns(self.estimator)

    def _fit(self, trial: Trial) -> Fitted:
        grid = list(ParameterGrid(self.param_grid))
        candidates = [self._candidate(params) for params in grid]
        if not candidates:
            raise SkcarraError("param_grid has no candidates.")
        folds = None if self.cv is None else self._folds(trial)
        running = Parallel(self.n_jobs, return_as="generator")(
            delayed(_score)(candidate, trial, folds) for candidate in candidates
        )
        scores = list(with_progress(running, len(grid), "candidate", self.progress))
        self.best_index_ = _best(scores)
        self.cv_results_ = _results(grid, scores, folds)
        self.best_params_ = grid[self.best_index_]
        self.best_score_ = float(self.cv_results_["mean_test_score"][self.best_index_])

        self.best_estimator_ = best = candidates[self.best_index_]
        fitted = fit_trial(best, trial)
        best._adopt(fitted)
        for name in {"n_features_in_", "feature_names_in_"} & vars(self).keys():
            setattr(best, name, getattr(self, name))
        criterion = "leave-one-out" if folds is None else f"{len(folds)}-fold"
        choice = ", ".join(f"{name}={value!r}" for name, value in self.best_params_.items())
        fitted.notes.append(
            f"Chosen from {counted(len(grid), 'candidate')} by {criterion} error: {choice}."
        )
        return replace(fitted, warnings=[*_failures(grid, scores), *fitted.warnings])

    def _candidate(self, params: dict[str, Any]) -> CARTreatmentEffect:
        if fixed := sorted(_DATA_PARAMETERS & params.keys()):
            raise SkcarraError(
                f"param_grid cannot vary {listed(fixed)}, which would change the data or the "
                "question. Set it on the estimator."
            )
        nested = [name for name in params if name.startswith("adjustment__")]
        if nested and params.get("adjustment", self.estimator.adjustment) is None:
            raise SkcarraError(
                f"param_grid sets {listed(nested)}, but the estimator has no adjustment. "
                "Give it one, as in CARTreatmentEffect(SplineSieve())."
            )
        return clone(self.estimator).set_params(**clone(params, safe=False))

    def _folds(self, trial: Trial) -> Folds:
        """Split the input's rows, so that folds given as positions mean what they say."""
        cv = CellKFold(int(self.cv)) if isinstance(self.cv, Integral) else self.cv
        clusters = trial.labels.get("cluster")
        if isinstance(cv, CellKFold):
            usable = analysable_rows(self.estimator, trial, trial)
            return [(usable.rows[train], usable.rows[test]) for train, test in cv._split(usable)]
        groups = {} if clusters is None else {"groups": clusters.codes}
        cells = trial.group("strata").codes * 64 + trial.group("treatment").codes
        splits = check_cv(cv).split(trial.rows[:, None], cells, **groups)
        folds = [(trial.rows[train], trial.rows[test]) for train, test in splits]
        if clusters is not None and any(
            (np.intersect1d(clusters.codes[train], clusters.codes[test]) >= 0).any()
            for train, test in folds
        ):
            raise SkcarraError(
                "cv splits clusters between training and test sets. Use an integer or "
                "CellKFold, which keep them whole."
            )
        return folds


def _score(candidate: CARTreatmentEffect, trial: Trial, folds: Folds | None) -> _Score:
    try:
        if folds is None:
            fitted = fit_trial(candidate, trial)
            errors, scored = [fitted.analysis.diagnostics.loo_error], fitted.rows
        else:
            errors, scored = [], trial.rows[:0]
            for train, test in folds:
                fitted = fit_trial(candidate, trial.take(train))
                misses = fitted.predict(trial.take(test)) - np.asarray(trial.outcome)
                kept = np.flatnonzero(~np.isnan(misses))
                errors.append(np.hypot.reduce(misses[kept]) / np.sqrt(len(kept)))
                scored = np.concatenate([scored, kept])
    except SkcarraError as failure:
        return _Score(np.full(1 if folds is None else len(folds), np.nan), failure=failure)
    rows = len(scored), hash(tuple(scored.tolist()))
    return _Score(np.array(errors), len(fitted.feature_map.names), rows)


def _best(scores: Sequence[_Score]) -> int:
    working = [score for score in scores if score.failure is None]
    if not working:
        assert scores[0].failure is not None
        raise scores[0].failure
    if len({score.rows for score in working}) > 1:
        raise SkcarraError(
            "The candidates drop different rows for missing covariates, so their errors cannot "
            "be compared. Impute, or drop those rows before the search."
        )
    errors = np.array([np.hypot.reduce(score.errors) for score in scores])
    tied = np.flatnonzero(errors <= np.nanmin(errors) * (1 + _TIE)).tolist()
    return int(min(tied, key=lambda index: scores[index].n_features))


def _results(
    grid: list[dict[str, Any]], scores: Sequence[_Score], folds: Folds | None
) -> dict[str, Any]:
    results: dict[str, Any] = {"params": grid}
    for name in dict.fromkeys(name for params in grid for name in params):
        results[f"param_{name}"] = label_array([params.get(name) for params in grid])
    results["n_features"] = np.array([score.n_features for score in scores])
    with np.errstate(over="ignore", invalid="ignore"):
        by_fold = -(np.array([score.errors for score in scores]) ** 2)
        if folds is not None:
            results |= {f"split{i}_test_score": column for i, column in enumerate(by_fold.T)}
            results["std_test_score"] = by_fold.std(axis=1)
    results["mean_test_score"] = means = by_fold.mean(axis=1)
    results["rank_test_score"] = rankdata(np.nan_to_num(-means, nan=np.inf), "min").astype(int)
    return results


def _failures(grid: list[dict[str, Any]], scores: Sequence[_Score]) -> list[FailedCandidateWarning]:
    failed = [(params, s.failure) for params, s in zip(grid, scores, strict=True) if s.failure]
    if not failed:
        return []
    return [
        FailedCandidateWarning(
            f"{len(failed):,} of {len(grid):,} candidates could not be fitted and were passed "
            f"over. The first, {failed[0][0]}, failed with: {failed[0][1]}"
        )
    ]
