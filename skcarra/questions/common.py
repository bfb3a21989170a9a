"""What the questions share: reading their arguments, and giving each warning once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skcarra._base import EffectEstimator, Refit, without_pipeline
from skcarra._messages import warn
from skcarra.core.inference import Pair
from skcarra.diagnostics.findings import one_per_class
from skcarra.exceptions import SkcarraError, SkcarraWarning
from skcarra.fitting.options import estimand_of
from skcarra.fitting.pairwise import of_arms
from skcarra.fitting.result import innermost
from skcarra.fitting.sample import Sample
from skcarra.inputs.design import check_arm_count, control_first, find_pair
from skcarra.inputs.source import source_of
from skcarra.inputs.trial import SAMPLED, WEIGHT, Trial
from skcarra.model_selection.search import CARTreatmentEffectCV
from skcarra.sources.reading import outcome_argument, read_rows
from skcarra.sources.row_source import RowSource


@dataclass(frozen=True)
class Question:
    """A trial that is ready to be asked."""

    sample: Sample
    pair: Pair  # The arms to compare, by their positions in it.
    refit: Refit
    is_a_search: bool  # If so, a refit may choose other features.
    data: Any = None  # X, as it was given.


def ask(
    model: Any,
    X: Any,
    y: Any,
    given: Mapping[str, Any],
    arms: tuple[Any, Any] | None,
    **changes: Any,
) -> Question:
    """Read the data, make the features, run the search if there is one, and find the two ``arms``.

    ``changes`` replace the model's own parameters. An estimand that belongs to a pair of arms gets
    only their rows. A question about all the arms passes None, and gets the first two.
    """
    estimator, trial, X = read_question(model, X, y, given, **changes)
    settings = estimator._settings()
    names = control_first(trial.labels["treatment"], settings.control).values
    pair = (1, 0) if arms is None else find_pair(names, *arms)
    if arms is not None and estimand_of(settings).is_of_a_pair:
        trial = of_arms(trial, [names[arm] for arm in pair])
        settings.control, pair = names[pair[1]], (1, 0)
    sample, refit = estimator._sample_to_refit(trial)
    return Question(sample, pair, refit, isinstance(estimator, CARTreatmentEffectCV), X)


def read_question(
    model: Any, X: Any, y: Any, given: Mapping[str, Any], needs_y: bool = True, **changes: Any
) -> tuple[EffectEstimator, Trial, Any]:
    """Give a clone with some ``changes``, the trial, and X. A model's own frame fills in for X."""
    estimator = unfitted(model)
    model = innermost(model)
    settings = estimator._settings().set_params(**changes)
    if X is None and (y is None or settings.treatment_column is not None):
        source = source_of(model)
        X, y = source.frame, source.outcome if y is None else y
    elif y is None and hasattr(model, "_source"):
        y = model._source.outcome
    for role in given.keys() & {"received", "by"}:
        if given[role] is None:
            raise SkcarraError(f"{role} is missing: give one value per row, or name a column of X.")
    has_y = needs_y or y is not None
    outcomes = {"y": outcome_argument(estimand_of(settings), y)} if has_y else {}
    rows = read_rows(settings, X, outcomes, given)
    # A family's other outcomes are no covariates, as they were not when it was fitted.
    family = getattr(model, "_outcome_columns", ())
    if not has_y or any(key in family for key in rows.whole().variables["y"].keys):
        rows = rows.without_columns(family)
    require_treatment(rows)
    trial = rows.whole()
    _refuse_design_left_out(model, trial)
    check_arm_count(trial, trial)
    return estimator, trial, X


def complete_cases(model: Any) -> dict[str, str]:
    """Give the change of parameters with which rows that have no outcome are left out."""
    return {"missing": "drop"} if settings_of(model).missing == "keep" else {}


def require_treatment(rows: RowSource) -> None:
    if not rows.header.has_treatment:
        raise SkcarraError("This needs a treatment. Pass treatment, or set treatment_column.")


def _refuse_design_left_out(model: EffectEstimator, trial: Trial) -> None:
    if not model.__sklearn_is_fitted__():
        return
    fitted = model._result
    roles = {"strata": "strata", "cluster": "cluster", SAMPLED: "cluster"}
    absent = [name for role, name in roles.items() if role in set(fitted.roles) - set(trial.labels)]
    if fitted.effective_sizes is not None and trial.weights is None:
        absent.append(WEIGHT)
    if absent:
        raise SkcarraError(
            f"The model was fitted with {' and '.join(absent)}, but this call has none. Pass all "
            "that you passed to fit. If you mean to ignore that part of the design, pass a model "
            "that is not fitted, such as sklearn.clone(model)."
        )


def unfitted(model: Any) -> EffectEstimator:
    settings_of(model)
    cloned: EffectEstimator = without_pipeline(clone(model))
    return cloned


def settings_of(model: Any) -> Any:
    """Find the estimator that holds a model's parameters, or raise if it is no model of ours."""
    if isinstance(model, Mapping) and model:
        raise SkcarraError(
            f"estimator holds several models. Pass one, as in models[{next(iter(model))!r}]."
        )
    if not isinstance(model, EffectEstimator | Pipeline) or not isinstance(
        innermost(model), EffectEstimator
    ):
        raise SkcarraError(
            "estimator must be a CARTreatmentEffect, a CARTreatmentEffectCV, or a pipeline that "
            f"ends in one; got {model!r:.60}."
        )
    return innermost(model)._settings()


def warn_once(found: Iterable[SkcarraWarning], stacklevel: int = 3) -> tuple[SkcarraWarning, ...]:
    joined = one_per_class(found)
    for warning in joined:
        warn(warning, stacklevel=stacklevel)
    return joined
