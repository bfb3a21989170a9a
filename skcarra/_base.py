"""What the estimator and the search both offer once they are fitted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skcarra._messages import gathering, warn
from skcarra._score import rows_to_score
from skcarra._steps import conclude, results_of
from skcarra._typing import Array
from skcarra.core.effects import Effect, JointTest
from skcarra.core.inference import Analysis
from skcarra.exceptions import SkcarraError
from skcarra.fitting.options import estimand_of
from skcarra.fitting.prediction import check_can_predict, predict_with
from skcarra.fitting.result import NO_TREATMENT, Result
from skcarra.fitting.sample import Sample
from skcarra.inputs.containers import match_columns
from skcarra.inputs.labels import label_array
from skcarra.inputs.selection import with_stand_ins
from skcarra.inputs.source import Source, source_of
from skcarra.inputs.trial import ROLES, WEIGHT, Header, Trial, by_role, named_columns
from skcarra.inputs.variables import Outcomes
from skcarra.sources.memory import InMemory, with_rows
from skcarra.sources.reading import outcome_argument, read_rows
from skcarra.sources.row_source import RowSource
from skcarra.summary.report import Summary

_DESIGN = dict.fromkeys(ROLES, True)
Refit = Callable[..., Sample]  # It takes some of a trial's rows, and any changes to the options.


class EffectEstimator(RegressorMixin, BaseEstimator, ABC):
    """A regressor that also estimates treatment effects."""

    _source: Source  # Only a model from analyze has one.
    __metadata_request__fit: ClassVar[dict[str, Any]] = {**_DESIGN, WEIGHT: True}
    __metadata_request__predict: ClassVar[dict[str, Any]] = _DESIGN
    # Pipeline.score always passes sample_weight, if only as None.
    __metadata_request__score: ClassVar[dict[str, Any]] = {
        **_DESIGN,
        WEIGHT: True,
        "sample_weight": None,
    }

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the frame, since patients' rows must not travel with a model."""
        with suppress(SkcarraError, NotFittedError):  # The frame may have changed.
            self._with_residuals()
        return {name: value for name, value in super().__getstate__().items() if name != "_source"}

    def __sklearn_is_fitted__(self) -> bool:
        return "_stored" in vars(self)

    @abstractmethod
    def _settings(self) -> Any:
        """Give the estimator whose parameters say how to read the data."""

    @abstractmethod
    def _after(self, steps: list[tuple[str, Any]]) -> Self:
        """Put some transformers before the adjustment, in place."""

    @abstractmethod
    def _sample(self, rows: RowSource) -> Sample:
        """Choose the options, settle the rows and make their features."""

    def _sample_to_refit(self, trial: Trial) -> tuple[Sample, Refit]:
        """Do that for a question, with a way to do it again for other rows or arms."""
        sample = self._sample(InMemory(trial))
        return sample, partial(with_rows, sample)

    def fit(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        strata: Any = None,
        cluster: Any = None,
        sampling_weight: Any = None,
    ) -> Self:
        """Analyse a trial.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_columns), or None
            Baseline covariates, and any columns named by ``y`` or by the ``*_column``
            parameters. A Dask frame with the latter is analysed partition by partition.
        y : array-like of shape (n_rows,) or (n_rows, n_parts), str, or list of str
            The outcome, or the name of the column of X that holds it, which is then no
            covariate. With a Dask frame, prefer the name. An estimand of several columns
            takes a frame, an array or a list of names, in its own order.
        treatment : array-like of shape (n_rows,), optional
            Each unit's arm, or a frame of a factorial's factors. None is a one-arm sample.
        strata : array-like of shape (n_rows,) or (n_rows, n_factors), optional
            The strata of the randomization: one column, or the combinations of
            several. None is a single stratum.
        cluster : array-like of shape (n_rows,), optional
            Each row's cluster, where whole clusters were assigned. With ``randomized="rows"``
            it is the cluster in which the row was sampled.
        sampling_weight : array-like of shape (n_rows,), optional
            How many of the population each row stands for. Only the ratios matter, and a
            zero drops its row. It is not scikit-learn's ``sample_weight``, which repeats
            rows, and so would shrink the standard error.
        """
        self._forget()
        try:
            given = by_role(treatment, strata, cluster, sampling_weight)
            settings = self._settings()
            outcomes = {"y": outcome_argument(estimand_of(settings), y)}
            with gathering() as met:
                rows = read_rows(settings, X, outcomes, given)
            self._note_columns(rows.header)
            (result,) = results_of(self._sample(rows))
            result = conclude(result)
            result = replace(result, warnings=(*met, *result.warnings))
            for warning in result.warnings:
                warn(warning, stacklevel=2)
        except BaseException:
            self._forget()
            raise
        self._adopt(result)
        return self

    def _adopt(self, result: Result) -> None:
        self.arms_ = label_array(result.arms)
        self.strata_ = label_array(result.strata)
        self.clusters_ = result.assignment.cluster_labels
        self.fits_ = result.fits
        self.adjustment_ = result.feature_map.adjustment
        self._stored = result

    def _forget(self) -> None:
        fitted = [name for name in vars(self) if name.endswith("_") and not name.startswith("_")]
        for name in *fitted, "_stored", "_source", "_outcome_columns":
            self.__dict__.pop(name, None)

    def _note_columns(self, header: Header) -> None:
        self._outcome_columns = header.outcome_columns
        if header.table is not None:
            match_columns(self, header.table, reset=True)

    def _read_again(self, X: Any, outcomes: Outcomes, given: Mapping[str, Any]) -> RowSource:
        """Read new rows, which must have the columns that fit saw, but for its outcomes."""
        rows = read_rows(self._result.options, X, outcomes, given)
        rows = rows.without_columns(
            [n for n in self._outcome_columns if n not in rows.header.outcome_columns]
        )
        if rows.header.table is not None:
            if not hasattr(self, "n_features_in_"):
                raise SkcarraError("The model was fitted with X=None, so X must be None here too.")
            match_columns(self, rows.header.table, reset=False)
        return rows

    @property
    def _result(self) -> Result:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._stored

    def _against_control(self, read: Callable[[Effect], float]) -> float | Array:
        values = [read(effect) for effect in self._result.effects]
        if not values:
            raise AttributeError(NO_TREATMENT)
        return values[0] if len(values) == 1 else np.array(values)

    @property
    def ate_(self) -> float | Array:
        """The combined estimate against the control, for each of ``arms_[1:]``."""
        return self._against_control(lambda effect: effect.estimate)

    @property
    def std_error_(self) -> float | Array:
        """The standard error of ``ate_``."""
        return self._against_control(lambda effect: effect.std_error)

    @property
    def pvalue_(self) -> float | Array:
        """The two-sided p-value of ``ate_``, with no adjustment for multiplicity."""
        return self._against_control(lambda effect: effect.pvalue)

    @property
    def loo_residuals_(self) -> Any:
        """The largest fit's leave-one-out residuals, of rows or of clusters' totals."""
        return self._result.by_input_unit(self._with_residuals().loo_residuals)

    @property
    def leverage_(self) -> Any:
        """The leverages of the largest fit."""
        return self._result.by_input_unit(self._with_residuals().leverage)

    def _with_residuals(self) -> Analysis:
        """Give the analysis, with any residuals that were left until someone asked for them."""
        result = self._result
        if result.analysis.leverage is None and hasattr(self, "_source"):
            source, options = source_of(self), replace(result.options, keep_residuals=True)
            y = {"y": outcome_argument(options.estimand, source.outcome)}
            with gathering():
                sample = self._read_again(source.frame, y, {}).sample(options)
            again = sample.regress([sample.derive()])[0].analysis
            found = {"leverage": again.leverage, "loo_residuals": again.loo_residuals}
            self._stored = replace(result, analysis=replace(result.analysis, **found))
        return self._stored.analysis

    def effect(
        self,
        arm: Any = None,
        versus: Any = None,
        *,
        scale: str = "difference",
        estimator: str = "combined",
    ) -> Effect:
        """Estimate the effect of one arm against another.

        Each contrast has its own weights, so combined estimates need not add up
        across pairs of arms, or equal a difference of combined means.

        Parameters
        ----------
        arm : label, optional
            The arm. With two arms it may be left out.
        versus : label, optional
            The arm to compare it with; the control by default.
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            How to compare the two arms' values. A hazard ratio or a win probability
            takes the default to mean its own scale.
        estimator : str, default="combined"
            "combined" for the best combination of the fits, "adjusted" for the largest
            fit, or any name in ``fits_``, such as "unadjusted".
        """
        pair = self._result.pair(arm, versus)
        effect = self._result.effect(*pair, scale, estimator)
        if estimator == "combined":
            for warning in self._result.domain_warnings(*pair, scale):
                warn(warning, stacklevel=2)
        return effect

    def mean(self, arm: Any = None, *, estimator: str = "combined") -> Effect:
        """Estimate the mean outcome, or the estimand's value, if every unit were in one arm.

        Parameters
        ----------
        arm : label, optional
            The arm. Leave it out for a one-arm sample.
        estimator : str, default="combined"
            As for ``effect``.
        """
        return self._result.mean(arm, estimator)

    def contrast(
        self, weights: Any, estimator: str = "combined", *, scale: str = "difference"
    ) -> Effect:
        """Estimate a weighted sum of the arms' means, such as a trend over doses.

        Parameters
        ----------
        weights : mapping
            Weights by arm, as in ``{"low": 0.5, "high": 0.5, "placebo": -1}``. Other
            arms get 0.
        estimator : str, default="combined"
            As for ``effect``.
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            For a ratio, the weights apply to the means' logarithms or log odds, and sum to zero.
        """
        return self._result.contrast(weights, estimator, scale)

    def joint_test(self) -> JointTest:
        """Test that all arms have the same mean."""
        return self._result.joint_test()

    def summary(
        self, *, level: float = 0.95, scale: str = "difference", comparisons: str = "control"
    ) -> Summary:
        """Report the answer, the arms, every fit's estimate, and all that the fit met.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of the intervals.
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            How to compare arms' means.
        comparisons : {"control", "all"}, default="control"
            Each arm against the control, or every pair. Holm's adjustment is over
            the comparisons shown.
        """
        return Summary(self._result, level, scale, comparisons)

    def predict(
        self, X: Any, treatment: Any = None, strata: Any = None, cluster: Any = None
    ) -> Any:
        """Predict outcomes from the largest fit.

        With a learner, each arm's prediction is a line in one shared score. So the difference
        between two arms' predictions is no model of who benefits.

        Parameters
        ----------
        X, cluster
            As in ``fit``. A row's prediction depends on that row alone, so no cluster is needed.
        treatment, strata : array-like or label, optional
            As in ``fit``, or one label for all rows, which also overrides a named column.

        Returns
        -------
        ndarray of shape (n_rows,)
            Where a row's arm, stratum or covariates are not known, it is the mean over them. All
            matched sets share one level. For a Dask frame whose design is in named columns, it
            is a lazy series.
        """
        result = self._result
        check_can_predict(result)
        given = by_role(treatment, strata, cluster)
        labels = {role: one for role, one in given.items() if np.isscalar(one)}
        fitted = list(getattr(self, "feature_names_in_", ()))
        X, absent = with_stand_ins(X, named_columns(result.options), fitted)
        rows = self._read_again(X, {}, given | dict.fromkeys(labels))
        nothing = np.empty(0)  # Values per row are of no use to a worker, and may be large.
        analysis = replace(result.analysis, leverage=nothing, loo_residuals=nothing)
        light = replace(result, analysis=analysis, rows=None)
        return rows.by_row(
            partial(predict_with, light, dict.fromkeys(absent) | labels), "prediction"
        )

    def score(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        strata: Any = None,
        cluster: Any = None,
        sample_weight: Any = None,
        sampling_weight: Any = None,
    ) -> float:
        """Compute the R² of the largest fit's predictions, on the rows that have an outcome.

        With sampling weights it is the weighted R². Matched sets are scored within sets. With an
        estimand it is the R² of these rows' derived outcome, which is their own estimate plus its
        influence function. That is derived without the covariates, so that it is the same for
        every adjustment.

        Parameters
        ----------
        X, y, treatment, strata, cluster, sampling_weight
            As in ``fit``.
        sample_weight : array-like of shape (n_rows,), optional
            Further weights, for the R² alone.
        """
        given = by_role(treatment, strata, cluster, sampling_weight)
        observed, predicted, weights = self._to_score(X, y, given, sample_weight)
        return float(r2_score(observed, predicted, sample_weight=weights))

    def _to_score(
        self, X: Any, y: Any, given: Mapping[str, Any], sample_weight: Any = None
    ) -> tuple[Array, Array, Array | None]:
        outcomes = {"y": outcome_argument(self._result.options.estimand, y)}
        trial = self._read_again(X, outcomes, given).whole()
        kept, observed, predicted = rows_to_score(self._result, trial)
        factors = [np.asarray(w)[kept] for w in (trial.weights, sample_weight) if w is not None]
        return observed, predicted, np.nan_to_num(np.prod(factors, axis=0)) if factors else None


def without_pipeline(estimator: Any) -> Any:
    """Move the earlier steps of a cloned pipeline into the adjustment, where y is not seen."""
    if not isinstance(estimator, Pipeline) or not estimator.steps:
        return estimator
    *steps, (_, last) = estimator.steps
    last = without_pipeline(last)
    if not isinstance(last, EffectEstimator):
        return estimator
    steps = [(name, step) for name, step in steps if step not in (None, "passthrough")]
    return last._after(steps) if steps else last
