"""Fit many outcomes on the same rows and covariates, with the work on X done once."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from narwhals.dependencies import is_dask_dataframe
from scipy import stats
from sklearn.base import clone

from skcarra._base import EffectEstimator
from skcarra._messages import about, capitalised, gathering, listed, warn, with_noun
from skcarra._parallel import with_progress
from skcarra._steps import conclude, results_of
from skcarra._typing import Array
from skcarra._validation import check_choice
from skcarra.adjustment import TidyFeatures
from skcarra.core.joint import joint_covariance
from skcarra.core.multiplicity import holm, max_t
from skcarra.diagnostics.findings import by_part
from skcarra.estimands.base import DerivedOutcome, Estimand
from skcarra.estimands.rows import ArmValues, Rows
from skcarra.exceptions import NotEstimableWarning, SkcarraError
from skcarra.fitting.options import estimand_of
from skcarra.fitting.result import Result
from skcarra.fitting.sample import Sample
from skcarra.inputs import containers
from skcarra.inputs.source import Source
from skcarra.inputs.trial import IncompleteRowsError, Trial, by_role
from skcarra.inputs.variables import as_names
from skcarra.model_selection.search import CARTreatmentEffectCV
from skcarra.questions.common import require_treatment, unfitted
from skcarra.sources.reading import outcome_argument, read_rows
from skcarra.sources.row_source import DifferentMissingRowsError, RowSource
from skcarra.summary.comparison import results_table
from skcarra.summary.entries import NotEstimable
from skcarra.summary.table import Named, Table, Tabulated

_MOST_RESIDUALS = 2**21  # More cost time and memory, so they wait until they are asked for.
MOST_CORRELATED_EFFECTS = 2_000  # The draws of max-t cost their number squared.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OutcomeModels(Tabulated, Named[EffectEstimator]):
    """Each outcome's fitted model, by name. It prints as a table, and converts as tables do.

    Attributes
    ----------
    not_estimable : dict
        The reason, by name, for each outcome that could not be estimated. Those are not in the
        mapping, or in the family of tests. Tables still show their counts.
    """

    _by_name: dict[Any, EffectEstimator]
    _correlation: Array | None  # Of all the effects against the control, outcome by outcome.
    _lines: dict[Any, EffectEstimator | NotEstimable]  # Every outcome, in the user's order.

    @property
    def not_estimable(self) -> dict[Any, str]:
        """The reason, by name, for each outcome that could not be estimated."""
        lines = self._lines.items()
        return {name: line.reason for name, line in lines if isinstance(line, NotEstimable)}

    @property
    def table(self) -> Table:
        """The models' ``results_table``."""
        return results_table(self)

    def adjusted_pvalues(self, method: str = "max-t") -> dict[Any, float | Array]:
        """Adjust the p-values of every outcome's combined effects against the control.

        Parameters
        ----------
        method : {"max-t", "holm", "fdr"}, default="max-t"
            "max-t" and "holm" hold the chance of any false rejection. The first uses the
            estimates' correlation, and is never larger than the second. "fdr" is Benjamini and
            Hochberg's, which holds the expected share of false rejections.

        Returns
        -------
        dict
            By name, what ``pvalue_`` is for that model: a float, or with more than two arms
            an array in the order of ``arms_[1:]``.
        """
        check_choice("method", method, ("max-t", "holm", "fdr"))
        by_outcome = np.array([np.atleast_1d(model.pvalue_) for model in self.values()])
        adjusted = self._adjusted(by_outcome, method)
        return {
            name: row if len(row) > 1 else float(row[0])
            for name, row in zip(self, adjusted, strict=True)
        }

    def _adjusted(self, by_outcome: Array, method: str) -> Array:
        """Adjust p-values, (outcomes, arms − 1). ``results_table`` asks for this too."""
        pvalues = np.nan_to_num(by_outcome.ravel(), nan=1.0)  # A failed test still counts.
        if method == "holm":
            adjusted = holm(pvalues)
        elif method == "fdr":
            adjusted = stats.false_discovery_control(pvalues)
        elif self._correlation is not None:
            adjusted = max_t(pvalues, self._correlation)
        elif len(pvalues) + len(self.not_estimable) * by_outcome.shape[1] > MOST_CORRELATED_EFFECTS:
            raise SkcarraError(
                f'The family has {len(pvalues):,} effects, and the limit for "max-t" is '
                f'{MOST_CORRELATED_EFFECTS:,}. Use "fdr" or "holm", which have none.'
            )
        else:
            raise SkcarraError(
                'variance="published" does not tell how outcomes covary, which "max-t" needs. Use '
                '"holm", or the default variance.'
            )
        return np.where(np.isnan(by_outcome), np.nan, adjusted.reshape(by_outcome.shape))


def fit_outcomes(
    estimator: Any,
    X: Any,
    y: Any,
    treatment: Any = None,
    strata: Any = None,
    cluster: Any = None,
    sampling_weight: Any = None,
    *,
    estimands: Mapping[Any, Any] | None = None,
    progress: bool = False,
) -> OutcomeModels:
    """Fit a model to each of several outcomes, for little more than the price of one.

    Each model is the one that ``fit`` would give, with its own missing rows. Outcomes that are
    missing in the same rows share their features and all the work on them. See Holm (1979),
    Benjamini and Hochberg (1995), and Romano and Wolf (2005).

    Parameters
    ----------
    estimator : CARTreatmentEffect, CARTreatmentEffectCV or Pipeline
        The settings of the fits. It is cloned, and a search is run for each outcome.
    X, treatment, strata, cluster, sampling_weight
        As for ``CARTreatmentEffect.fit``.
    y : data frame, list of str, or mapping
        A column for each outcome; or the names of columns of X; or a mapping from names to
        anything that ``fit`` takes as ``y``. No column of X that is named here is a covariate.
    estimands : mapping, optional
        Estimands for some of the outcomes, by name. The others have the estimator's.
    progress : bool, default=False
        Whether to show a progress bar; needs tqdm.
    """
    estimator = unfitted(estimator)
    is_referred_to = isinstance(X, Source)  # By the models that analyze returns.
    X = X.frame if is_referred_to else X
    given = _by_name(y)
    outcomes = _outcomes(estimator, list(given), estimands)
    unread = {o.role: outcome_argument(o.estimand, given[o.name], o.title) for o in outcomes}
    with gathering() as of_the_input:
        design = by_role(treatment, strata, cluster, sampling_weight)
        rows = read_rows(estimator._settings(), X, unread, design)
    require_treatment(rows)
    for outcome in outcomes:
        outcome.model._note_columns(rows.header)
        with about(outcome.title):
            rows.check(outcome.model._settings(), outcome.estimand)
    family = _Family(outcomes, rows, is_referred_to)
    finished = (item for run in family.runs() for item in run.items())
    results = dict(with_progress(finished, len(outcomes), "outcome", progress))
    if not results:
        raise SkcarraError(family.failures[outcomes[0]].message)
    fitted = [outcome for outcome in outcomes if outcome in results]

    correlation = None
    if family.can_correlate(len(results[fitted[0]].arms)):
        correlation = correlation_of([results[outcome] for outcome in fitted])

    missed = {o.name: family.not_estimable(o, results[fitted[0]]) for o in family.failures}
    met = [*of_the_input, *by_part({o.name: results[o].warnings for o in fitted}, "outcome")]
    for name, line in missed.items():
        met.append(NotEstimableWarning(f"Outcome {name!r} is not estimable. {line.reason}"))
    for warning in met:
        warn(warning, stacklevel=2)
    for outcome in fitted:
        result = results[outcome].without_errors()
        outcome.model._adopt(replace(result, warnings=(*of_the_input, *result.warnings)))
    models = {outcome.name: outcome.model for outcome in fitted}
    lines = {outcome.name: missed.get(outcome.name, outcome.model) for outcome in outcomes}
    return OutcomeModels(_by_name=models, _correlation=correlation, _lines=lines)


@dataclass(frozen=True, eq=False)
class _Outcome:
    """An outcome, and the model that will hold its fit."""

    name: Any
    model: EffectEstimator
    estimand: Estimand

    @property
    def role(self) -> str:
        return f"outcome {self.name!r}"

    @property
    def title(self) -> str:
        return f"Outcome {self.name!r}"


Run = dict[_Outcome, Result]


def _by_name(y: Any) -> dict[Any, Any]:
    """Split y into what ``fit`` would take for each outcome."""
    y = as_names(y)
    if isinstance(y, Mapping):
        found = list(y.items())
    elif isinstance(y, list | tuple) and all(isinstance(name, str) for name in y):
        found = [(name, name) for name in y]
    elif is_dask_dataframe(y):
        found = [(name, y[name]) for name in y.columns]
    elif containers.is_frame(y):
        found = list(zip(containers.column_names(y), containers.columns_of(y), strict=True))
    elif isinstance(y, np.ndarray) and y.ndim == 2:
        found = list(enumerate(y.T))
    else:
        raise SkcarraError(
            "y must be a data frame with a column for each outcome, a list of names of columns of "
            f"X, or a mapping from names to outcomes; got {y!r:.60}."
        )
    if not found:
        raise SkcarraError("y has no outcomes.")
    names = [name for name, _ in found]
    if len(set(names)) < len(names):
        repeated = dict.fromkeys(name for name in names if names.count(name) > 1)
        raise SkcarraError(f"y has several outcomes named {listed(repeated)}. Rename them.")
    if absent := [name for name, values in found if values is None]:
        raise SkcarraError(f"y maps {listed(absent)} to None. Give each outcome's values.")
    return dict(found)


def _outcomes(estimator: EffectEstimator, names: list[Any], estimands: Any) -> list[_Outcome]:
    estimands = {} if estimands is None else estimands
    if not isinstance(estimands, Mapping):
        raise SkcarraError(
            'estimands must map names of outcomes to estimands, as in {"death": HazardRatio()}; '
            f"got {estimands!r:.60}. One that they all share goes on the estimator."
        )
    if unknown := [name for name in estimands if name not in names]:
        raise SkcarraError(
            f"estimands names {listed(unknown)}, but the outcomes are {listed(names, 12)}."
        )
    outcomes = []
    for name in names:
        model = clone(estimator)
        if name in estimands:
            model._settings().estimand = clone(estimands[name], safe=False)
        with about(f"Outcome {name!r}" if name in estimands else None):
            outcomes.append(_Outcome(name, model, estimand_of(model._settings())))
    return outcomes


@dataclass(frozen=True)
class _Failure:
    """Why an outcome has no estimate, and its rows if those were settled."""

    subject: str | None
    error: SkcarraError
    rows: Rows | None = None

    @property
    def message(self) -> str:
        return str(self.error) if self.subject is None else f"{self.subject}: {self.error}"


@dataclass(frozen=True)
class _Family:
    """Fits the outcomes in runs, each of which shares its passes, and sets aside any that fail."""

    outcomes: list[_Outcome]
    rows: RowSource
    refers_to_its_frame: bool
    failures: dict[_Outcome, _Failure] = field(default_factory=dict)

    def can_correlate(self, n_arms: int) -> bool:
        return len(self.outcomes) * (n_arms - 1) <= MOST_CORRELATED_EFFECTS

    def runs(self) -> Iterator[Run]:
        outcomes = self.outcomes
        groups = [[outcome] for outcome in outcomes]
        if not isinstance(outcomes[0].model, CARTreatmentEffectCV):  # A search chooses for each.
            try:  # Hope for one group, since to ask a Dask frame would cost a pass.
                yield from self._runs_of_one_group(outcomes, is_alone=True)
                return
            except DifferentMissingRowsError as found:
                of_role = {outcome.role: outcome for outcome in outcomes} | {"y": outcomes[0]}
                groups = [[of_role[role] for role in group] for group in found.groups]
        for group in groups:
            yield from self._runs_of_one_group(group, is_alone=False)

    @contextmanager
    def _setting_aside(
        self, outcomes: Sequence[_Outcome], subject: str | None, rows: Rows | None = None
    ) -> Iterator[None]:
        """Record an error as some outcomes' failure, unless ``missing`` asks to raise it."""
        try:
            yield
        except IncompleteRowsError as error:
            raise SkcarraError(_Failure(subject, error).message) from None
        except SkcarraError as error:
            self.failures.update(dict.fromkeys(outcomes, _Failure(subject, error, rows)))

    def _runs_of_one_group(self, group: list[_Outcome], is_alone: bool) -> Iterator[Run]:
        """Prepare the rows that some outcomes share, and fit them together if they can be."""
        # An estimand may need the seed, which is drawn only where something does.
        model = max(group, key=lambda o: o.model._settings().estimand is not None).model
        title = with_noun("outcome", [outcome.name for outcome in group])
        # The first has the role y, whose missing rows are then everyone's.
        roles = {o.role: "y" if o is group[0] else o.role for o in group}
        rows = self.rows.only(roles, title if model._settings().missing == "raise" else "y")
        with self._setting_aside(group, None if is_alone else capitalised(title)):
            sample = model._sample(rows)
            has_learner = sample.options.learner is not None
            n_arms = len(sample.trial.group("treatment").values)
            has_pairs = n_arms > 2 and any(outcome.estimand.is_of_a_pair for outcome in group)
            kinds = {sample.for_estimand(outcome.estimand).keeps_leavers for outcome in group}
            is_one_run = is_alone and not has_learner and not has_pairs and len(kinds) == 1
            is_tall = sample.trial.count() > 4 * n_arms * len(group)
            if self.can_correlate(n_arms):
                kept = "products" if is_one_run and is_tall else "by unit"
                is_large = len(sample.trial.rows) * len(group) > _MOST_RESIDUALS
                is_repeatable = type(sample.options.adjustment) in (TidyFeatures, type(None))
                can_wait = is_large and is_repeatable and self.refers_to_its_frame
                sample = sample.with_options(keep_errors=kept, keep_residuals=not can_wait)

            for together in [[outcome] for outcome in group] if has_learner else [group]:
                derived = {}
                for outcome in together:
                    role = roles[outcome.role]
                    with self._setting_aside([outcome], outcome.title, sample.rows(role)):
                        derived[outcome] = sample.derive(role, outcome.estimand)
                if derived and (run := self._run(sample, derived)):
                    yield run

    def _run(self, sample: Sample, derived: dict[_Outcome, DerivedOutcome]) -> Run:
        """Fit some outcomes together. If any fail, set those aside and fit the rest again."""
        run = {}
        try:
            analysed = results_of(sample, list(derived.values()))
        except SkcarraError:  # Find which, one at a time.
            for outcome, own in derived.items():
                with self._setting_aside([outcome], outcome.title, own.rows):
                    results_of(sample, [own])
            if self.failures.keys().isdisjoint(derived):
                raise
        else:
            for (outcome, own), result in zip(derived.items(), analysed, strict=True):
                with self._setting_aside([outcome], outcome.title, own.rows):
                    run[outcome] = conclude(result, needs_all=False)

        rest = {outcome: own for outcome, own in derived.items() if outcome not in self.failures}
        return run if len(rest) in (0, len(derived)) else self._run(sample, rest)

    def not_estimable(self, outcome: _Outcome, another: Result) -> NotEstimable:
        """Describe an outcome that failed, in the arms of ``another`` that did not."""
        failure = self.failures[outcome]
        if failure.rows is not None:
            described = outcome.estimand.describe_counts(failure.rows)
        else:
            count = partial(_count_outcomes, outcome.role, another.arms)
            described = ArmValues.of_counts(self.rows.reduce(count, partial(np.sum, axis=0)))
        order = another.arm_order
        return NotEstimable(str(failure.error), outcome.estimand, another.arms, order, described)


def _count_outcomes(role: str, arms: list[Any], trial: Trial) -> Array:
    codes = trial.labels["treatment"].codes_among(arms)
    return np.bincount(codes[(codes >= 0) & ~trial.variables[role].missing], minlength=len(arms))


def correlation_of(results: Sequence[Result]) -> Array | None:
    """Correlate all the effects against the control, outcome by outcome, if the variance can.

    On a Dask frame's rows, outcomes that do not share their passes count as independent, which
    can only raise an adjusted p-value.
    """
    if any(result.options.variance == "published" for result in results):
        return None
    estimates = [
        result.estimate(effect, arm, 0)
        for result in results
        for arm, effect in enumerate(result.effects, start=1)
    ]
    return joint_covariance(estimates).correlation
