"""A search over adjustments that needs no metadata routing."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid, check_cv
from sklearn.utils.parallel import Parallel, delayed

from skcarra._base import EffectEstimator
from skcarra._parallel import with_progress
from skcarra.estimation.options import Options
from skcarra.estimation.result import Result
from skcarra.estimation.rows import analysable_rows
from skcarra.estimation.steps import fit_trial
from skcarra.estimator import CARTreatmentEffect
from skcarra.exceptions import FailedCandidateWarning, SkcarraError
from skcarra.inputs.labels import crossed
from skcarra.inputs.options import counted, listed
from skcarra.inputs.trial import ROLES, Trial, named_columns
from skcarra.model_selection.scoring import (
    Attempt,
    Folds,
    best_candidates,
    prediction_errors,
    results_by_candidate,
    try_candidate,
)
from skcarra.model_selection.split import CellKFold

_DATA_PARAMETERS = {
    "control",
    "missing",
    "random_state",
    "incomplete_strata",
    *(f"{r}_column" for r in ROLES),
}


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
        candidate and leaves out whole clusters or matched sets. No unit's error counts
        for more than the outcome's range within cells, and a unit that a candidate
        interpolates costs what its worst prediction does. An integer means that many
        ``CellKFold`` folds. Any other splitter gets the clusters as ``groups``. Matched
        sets cannot be predicted, so they need None.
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

    def _fit(self, trial: Trial) -> Result:
        grid = list(ParameterGrid(self.param_grid))
        candidates = [self._candidate(params) for params in grid]
        if not candidates:
            raise SkcarraError("param_grid has no candidates.")
        folds = None if self.cv is None else self._folds(trial)
        running = Parallel(self.n_jobs, return_as="generator")(
            delayed(try_candidate)(candidate, trial, folds) for candidate in candidates
        )
        attempts = list(with_progress(running, len(grid), "candidate", self.progress))
        errors = prediction_errors(attempts, trial, folds, self.estimator.control)
        self.best_index_, *tied = best_candidates(attempts, errors)
        self.cv_results_ = results_by_candidate(grid, attempts, errors, folds)
        self.best_params_ = grid[self.best_index_]
        self.best_score_ = float(self.cv_results_["mean_test_score"][self.best_index_])

        self.best_estimator_ = best = candidates[self.best_index_]
        result = fit_trial(Options.of(best), trial)
        for name in {"n_features_in_", "feature_names_in_"} & vars(self).keys():
            setattr(best, name, getattr(self, name))
        criterion = "leave-one-out" if folds is None else f"{len(folds)}-fold"
        choice = ", ".join(f"{name}={value!r}" for name, value in self.best_params_.items())
        note = (
            f"Chosen from {counted(len(grid), 'candidate')} by {criterion} error: {choice}."
            + f" It tied with {len(tied):,} more, which the error cannot tell apart." * bool(tied)
        )
        result = replace(result, notes=(*result.notes, note))
        best._adopt(result)
        return replace(result, warnings=(*_failures(grid, attempts), *result.warnings))

    def _candidate(self, params: dict[str, Any]) -> CARTreatmentEffect:
        if fixed := sorted(_DATA_PARAMETERS & params.keys()):
            raise SkcarraError(
                f"param_grid cannot vary {listed(fixed)}, which would change the data or the "
                "question. Set it on the estimator."
            )
        for part, example in (("adjustment", "SplineSieve()"), ("learner", "learner=Ridge()")):
            nested = [name for name in params if name.startswith(f"{part}__")]
            if nested and params.get(part, getattr(self.estimator, part)) is None:
                raise SkcarraError(
                    f"param_grid sets {listed(nested)}, but the estimator has no {part}. "
                    f"Give it one, as in CARTreatmentEffect({example})."
                )
        return clone(self.estimator).set_params(**clone(params, safe=False))

    def _folds(self, trial: Trial) -> Folds:
        """Split the input's rows, so that folds given as positions mean what they say."""
        cv = CellKFold(int(self.cv)) if isinstance(self.cv, Integral) else self.cv
        clusters = trial.labels.get("cluster")
        if isinstance(cv, CellKFold):
            usable = analysable_rows(Options.of(self.estimator), trial, trial)
            return [(usable.rows[train], usable.rows[test]) for train, test in cv._split(usable)]
        groups = {} if clusters is None else {"groups": clusters.codes}
        cells = crossed([trial.group("strata"), trial.group("treatment")]).codes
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


def _failures(grid: list[dict[str, Any]], attempts: list[Attempt]) -> list[FailedCandidateWarning]:
    failed = [(params, a.failure) for params, a in zip(grid, attempts, strict=True) if a.failure]
    if not failed:
        return []
    return [
        FailedCandidateWarning(
            f"{len(failed):,} of {len(grid):,} candidates could not be fitted and were passed "
            f"over. The first, {failed[0][0]}, failed with: {failed[0][1]}"
        )
    ]
