"""Run a search's candidates against each other, once or for each of many refits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags

from skcarra._base import EffectEstimator, Refit, without_pipeline
from skcarra._messages import counted, listed
from skcarra._parallel import IN_TURN, job_map, with_progress
from skcarra._validation import check_integer, check_n_jobs
from skcarra.adjustment.learner import is_ridge
from skcarra.estimator import CARTreatmentEffect
from skcarra.exceptions import FailedCandidateWarning, SkcarraError
from skcarra.fitting.options import Options, is_raw_features
from skcarra.fitting.result import Result, innermost
from skcarra.fitting.sample import Sample
from skcarra.inputs.labels import crossed
from skcarra.inputs.trial import ROLES, WEIGHT, Trial
from skcarra.model_selection.scoring import (
    Attempt,
    Errors,
    Folds,
    best_candidates,
    or_failure,
    prediction_errors,
    results_by_candidate,
    try_candidate,
)
from skcarra.model_selection.split import CellKFold
from skcarra.sources.memory import InMemory, with_rows
from skcarra.sources.row_source import RowSource, usable_rows

Samples = Sequence[Sample | SkcarraError]
_DATA_PARAMETERS = {
    "adjust_for_size",
    "control",
    "covariate_columns",
    "estimand",
    "missing",
    "random_state",
    "randomized",
    "incomplete_strata",
    *(f"{r}_column" for r in (*ROLES, WEIGHT)),
}


@dataclass(frozen=True)
class SearchResults:
    """How the candidates did."""

    best: int
    attempts: list[Attempt]
    errors: Errors
    folds: Folds | None
    note: str
    warnings: tuple[FailedCandidateWarning, ...]

    def noted_in(self, sample: Sample) -> Sample:
        """Let the best candidate's sample say how it was chosen."""
        notes = *sample.notes, self.note
        return replace(sample, notes=notes, warnings=(*self.warnings, *sample.warnings))


@dataclass(frozen=True)
class Search:
    """The candidates, and the way to split rows: None, a splitter, or lists of input rows."""

    grid: list[dict[str, Any]]
    candidates: list[Options | SkcarraError]
    cv: Any

    def run(
        self, rows: RowSource, samples: Samples | None, n_jobs: int | None, progress: bool
    ) -> SearchResults:
        valid = [options for options in self.candidates if isinstance(options, Options)]
        for options in valid:
            rows.check(options, options.estimand)
        folds = None if self.cv is None or not valid else self._folds(rows.whole(), valid[0])
        made: Sequence[Any] = samples or [None] * len(self.grid)
        tasks = ((o, rows, folds, s) for o, s in zip(self.candidates, made, strict=True))
        running = job_map(try_candidate, tasks, n_jobs if rows.in_memory else IN_TURN)
        attempts = list(with_progress(running, len(self.grid), "candidate", progress))
        errors = prediction_errors(attempts)
        best, *tied = best_candidates(attempts, errors.by_candidate)
        criterion = "leave-one-out" if folds is None else f"{len(folds)}-fold"
        choice = ", ".join(f"{name}={value!r}" for name, value in self.grid[best].items())
        note = f"Chosen from {counted(len(self.grid), 'candidate')} by {criterion} error: {choice}."
        if tied:
            note += f" It tied with {len(tied):,} more, which the error cannot tell apart."
        return SearchResults(best, attempts, errors, folds, note, self._failures(attempts))

    def choose(self, trial: Trial, samples: Samples, n_jobs: int | None, progress: bool) -> Sample:
        found = self.run(InMemory(trial), samples, n_jobs, progress)
        sample = samples[found.best]
        assert isinstance(sample, Sample)
        return found.noted_in(sample)

    def choose_again(self, samples: Samples, trial: Trial, **changes: Any) -> Sample:
        """Pick the best for some of the rows, or for other arms, on the features that are made."""
        candidates = [or_failure(partial(replace, **changes), each) for each in self.candidates]
        samples = [or_failure(partial(with_rows, **changes), sample, trial) for sample in samples]
        return replace(self, candidates=candidates).choose(trial, samples, IN_TURN, False)

    def _folds(self, trial: Trial, options: Options) -> Folds:
        clusters = trial.labels.get("cluster")
        if isinstance(self.cv, CellKFold):
            usable = usable_rows(options, trial, trial)
            return [
                (usable.rows[train], usable.rows[test]) for train, test in self.cv._split(usable)
            ]
        rows = np.arange(trial.n_input_rows)
        splits = self.cv
        if hasattr(self.cv, "split"):
            groups = {} if clusters is None else {"groups": clusters.codes}
            cells = crossed([trial.group("strata"), trial.group("treatment")]).codes
            rows = trial.rows
            splits = self.cv.split(rows[:, None], cells, **groups)
        folds = [(rows[train], rows[test]) for train, test in splits]
        if clusters is None:
            return folds
        members = ([clusters.codes[trial.positions(part)] for part in fold] for fold in folds)
        if any((np.intersect1d(train, test) >= 0).any() for train, test in members):
            raise SkcarraError(
                "cv splits clusters between training and test sets. Use an integer or "
                "CellKFold, which keep them whole."
            )
        return folds

    def _failures(self, attempts: list[Attempt]) -> tuple[FailedCandidateWarning, ...]:
        failed = [(p, a.failure) for p, a in zip(self.grid, attempts, strict=True) if a.failure]
        if not failed:
            return ()
        message = (
            f"{len(failed):,} of {len(self.grid):,} candidates could not be fitted and were passed "
            f"over. The first, {failed[0][0]}, failed with: {failed[0][1]}"
        )
        return (FailedCandidateWarning(message),)


class CARTreatmentEffectCV(EffectEstimator):
    """Choose among adjustments by prediction error, then estimate effects with the best.

    The choice never looks at the size or the significance of an effect. Once fitted, the search has
    the methods and the attributes of ``CARTreatmentEffect``. See Jiang, Li, Miao and Zhang (2025),
    and Stone (1974).

    Parameters
    ----------
    estimator : CARTreatmentEffect or Pipeline
        The settings that all candidates share. A pipeline's earlier steps join the adjustment.
    param_grid : dict or list of dict
        The candidates, as for scikit-learn's ``GridSearchCV``.
    cv : int, splitter or iterable of (train, test), optional
        None uses the closed-form leave-one-out error, which costs one fit for each
        candidate and leaves out whole clusters or matched sets. No unit's error counts
        for more than the outcome's range within cells, and a unit that a candidate
        interpolates costs what its worst prediction does. An integer means that many
        ``CellKFold`` folds. Any other splitter gets the clusters as ``groups``.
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
        Its R² out of sample, which is the scale of ``score``.
    cv_results_ : dict of ndarray
        For each candidate: ``params``, a ``param_<name>`` for each parameter,
        ``n_features``, ``mean_squared_error``, ``mean_test_score`` (the R²; NaN if it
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
        estimator: CARTreatmentEffect | Pipeline,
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

    def __sklearn_tags__(self) -> Tags:
        estimator = without_pipeline(clone(self.estimator, safe=False))
        is_ours = isinstance(estimator, CARTreatmentEffect)
        return get_tags(estimator) if is_ours else super().__sklearn_tags__()

    def _settings(self) -> CARTreatmentEffect:
        if not isinstance(settings := innermost(self.estimator), CARTreatmentEffect):
            raise SkcarraError(
                "estimator must be a CARTreatmentEffect, or a pipeline that ends in one; got "
                f"{type(settings).__name__}."
            )
        return settings

    def _after(self, steps: list[tuple[str, Any]]) -> Self:
        self.estimator = Pipeline([*steps, ("estimator", self.estimator)])
        self.param_grid = [
            {f"estimator__{name}": values for name, values in grid.items()}
            for grid in ParameterGrid(self.param_grid).param_grid
        ]
        return self

    def _sample_to_refit(self, trial: Trial) -> tuple[Sample, Refit]:
        search = self._search()
        samples = [or_failure(InMemory(trial).sample, options) for options in search.candidates]
        best = search.choose(trial, samples, self.n_jobs, self.progress)
        return best, partial(search.choose_again, samples)

    def _sample(self, rows: RowSource) -> Sample:
        search = self._search()
        found = search.run(rows, None, self.n_jobs, self.progress)
        self.best_index_ = found.best
        self.best_params_ = search.grid[found.best]
        self.cv_results_ = results_by_candidate(
            search.grid, found.attempts, found.errors, found.folds
        )
        self.best_score_ = float(self.cv_results_["mean_test_score"][found.best])

        self.best_estimator_ = self._candidate(self.best_params_)
        self.best_estimator_._note_columns(rows.header)
        options = search.candidates[found.best]
        assert isinstance(options, Options)
        return found.noted_in(rows.sample(options))

    def _adopt(self, result: Result) -> None:
        super()._adopt(result)
        own = tuple(w for w in result.warnings if not isinstance(w, FailedCandidateWarning))
        self.best_estimator_._adopt(replace(result, warnings=own))

    def _search(self) -> Search:
        check_n_jobs(self.n_jobs)
        if not (grid := list(ParameterGrid(self.param_grid))):
            raise SkcarraError("param_grid has no candidates.")
        estimators = [self._candidate(params) for params in grid]
        candidates = [or_failure(Options.of, estimator) for estimator in estimators]
        cv = self.cv
        if isinstance(cv, Integral):
            check_integer("cv", cv, 2)
            cv = CellKFold(int(cv))
        elif cv is not None and not hasattr(cv, "split"):
            cv = list(check_cv(cv).split())
        return Search(grid, candidates, cv)

    def _candidate(self, params: dict[str, Any]) -> CARTreatmentEffect:
        own, step = params, self.estimator
        while isinstance(step, Pipeline):
            title, step = step.steps[-1]
            prefix = f"{title}__"
            own = {k.removeprefix(prefix): v for k, v in own.items() if k.startswith(prefix)}
        _check_candidate(self._settings(), own)
        chosen = clone(self.estimator).set_params(**clone(params, safe=False))
        candidate: CARTreatmentEffect = without_pipeline(chosen)
        return candidate


def _check_candidate(estimator: CARTreatmentEffect, params: dict[str, Any]) -> None:
    if fixed := sorted(name for name in params if name.split("__")[0] in _DATA_PARAMETERS):
        raise SkcarraError(
            f"param_grid cannot vary {listed(fixed)}, which would change the data or the "
            "question. Set it on the estimator."
        )
    for part, example in (("adjustment", "SplineSieve()"), ("learner", "learner=Ridge()")):
        nested = [name for name in params if name.startswith(f"{part}__")]
        value = params.get(part, getattr(estimator, part))
        if nested and is_ridge(value):
            raise SkcarraError(
                f'param_grid sets {listed(nested)}, but learner="ridge" has no parameters: it '
                "chooses its own penalty. Take that out of the grid, or use learner=Ridge()."
            )
        if nested and is_raw_features(value):
            raise SkcarraError(
                f"param_grid sets {listed(nested)}, but the estimator has no {part}. "
                f"Give it one, as in CARTreatmentEffect({example})."
            )
