"""One call from a trial's data to its analysis. It only chooses the estimator's parameters."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
from narwhals.dependencies import is_dask_dataframe
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skcarra._messages import gathering, listed, warn
from skcarra.adjustment import PolynomialSieve, SaturatedDummies, SplineSieve, TidyFeatures
from skcarra.adjustment.expansion import Expansion
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.estimands.proportion import Proportion, are_events
from skcarra.estimator import CARTreatmentEffect
from skcarra.exceptions import SkcarraError
from skcarra.fitting.options import Options, is_raw_features
from skcarra.inputs.columns import read_outcome
from skcarra.inputs.containers import (
    as_frame_if_columnar,
    as_table,
    columns_of,
    plain_numbers,
    select_columns,
    take_rows,
)
from skcarra.inputs.partitions import reduce_partitions
from skcarra.inputs.selection import as_list, check_names, names_in, refuse_other_roles
from skcarra.inputs.source import Source
from skcarra.inputs.trial import read_trial
from skcarra.questions.outcomes import fit_outcomes

_PARTS = "adjustment", "learner"
_UNITS_PER_FEATURE = 200  # From here on, a linear fit is as precise as the ridge score.
_ROWS_TO_COUNT_FEATURES = 20_000


def analyze(
    data: Any,
    outcome: Any,
    treatment: Any,
    *,
    covariates: Any,
    strata: Any = None,
    cluster: Any = None,
    sampling_weight: Any = None,
    control: Any = None,
    estimand: Any = None,
    **options: Any,
) -> Any:
    """Analyse a trial from its data as it comes, with the recommended options.

    Every row that has an arm, an outcome and any stratum or cluster is analysed, however untidy its
    covariates. The options are ``adjustment=TidyFeatures()``, ``learner="ridge"``,
    ``slopes="pooled"``, ``missing="keep"`` and ``incomplete_strata="pool"``. There is no learner
    for a Dask frame, or with 200 units or more for each feature. An outcome of 0 and 1, or of
    booleans, gets ``Proportion()``. No choice looks at an effect. See Jiang, Li, Miao and Zhang
    (2025).

    Parameters
    ----------
    data : pandas, polars, Arrow or Dask frame
        A row for each person. Only the columns that the other arguments name are read.
    outcome : str, list of str, or mapping
        The outcome's column, or a list for an estimand of several columns. For several outcomes,
        a mapping from their titles to either of those.
    treatment : str or list of str
        The column of the arms, or a factorial's columns, whose arms are then tuples of levels.
    covariates : list of str
        The columns to adjust for, all of which were known before assignment. It may be empty.
    strata : str or list of str, optional
        The columns within whose combinations the arms were assigned.
    cluster : str, optional
        The column of the groups, if whole groups were assigned. If rows were assigned one by one,
        and only sampled in these groups, also pass ``randomized="rows"``.
    sampling_weight : str, optional
        The column that says how many of the population each row stands for.
    control : label, optional
        The control arm. Needed unless the arms are booleans or integers that include 0.
    estimand : estimand or mapping, optional
        What to estimate, from ``skcarra.estimands``; None is the mean, or a proportion. With
        several outcomes it may be a mapping from some of their titles to estimands.
    **options
        Parameters of ``CARTreatmentEffect``, which override the choices above. A sieve, or
        ``SaturatedDummies``, comes after the tidying.

    Returns
    -------
    CARTreatmentEffect or OutcomeModels
        The fitted model, whose parameters show every choice. It refers to the frame, so that
        ``subgroup_effects(model, by="sex")`` is a whole call. A pickle leaves the frame out.
        Several outcomes give what ``fit_outcomes`` gives.

    Examples
    --------
    >>> from skcarra import analyze
    >>> from skcarra.datasets import load_iron_supplements
    >>> data = load_iron_supplements(as_frame=True).columns
    >>> baseline = ["gradesq1", "age_months", "male"]
    >>> model = analyze(
    ...     data, "gradesq34", "treatment", covariates=baseline, strata="class_level", control=3
    ... )
    >>> model.ate_.round(2).tolist()
    [-0.14, 0.12]
    """
    data = as_frame_if_columnar(data)
    design = {
        "treatment": treatment,
        "strata": strata,
        "cluster": cluster,
        "sampling_weight": sampling_weight,
    }
    covariates, of_y = _check_columns(data, outcome, design, covariates)
    has_several = isinstance(outcome, Mapping)
    if estimand is None and not has_several and len(as_list(outcome)) > 1:
        raise SkcarraError(
            f"outcome lists {listed(as_list(outcome))}, but there is no estimand of several "
            "columns. For a time and an event, pass estimand=HazardRatio(), from "
            "skcarra.estimands. For separate outcomes, pass a dict from their titles to their "
            "columns."
        )

    estimands = None
    if has_several and (estimand is None or isinstance(estimand, Mapping)):
        chosen = {title: _estimand_for(data, names) for title, names in outcome.items()}
        estimands = {**chosen, **(estimand or {})}
        estimand = None
    elif estimand is None:
        estimand = _estimand_for(data, outcome)

    model = CARTreatmentEffect(
        TidyFeatures(),
        slopes="pooled",
        missing="keep",
        incomplete_strata="pool",
        control=control,
        estimand=estimand,
        covariate_columns=covariates,
    )
    model.set_params(**{f"{role}_column": names for role, names in design.items()})
    Options.of(model.set_params(**{k: v for k, v in options.items() if k in _PARTS}))
    model = clone(model)  # Or an option would change the user's own objects.
    rest = _checked_options(model, options).items()
    model.set_params(**{name: value for name, value in rest if name not in _PARTS})
    if isinstance(model.adjustment, SplineSieve | PolynomialSieve | SaturatedDummies):
        model.set_params(adjustment=make_pipeline(TidyFeatures(), model.adjustment))
    if model.variance == "published" and "missing" not in options:
        model.set_params(missing="drop")
    if "learner" not in options and _needs_a_learner(model, data):
        model.set_params(learner="ridge")

    with gathering() as met:
        if has_several:
            fitted: Any = fit_outcomes(model, Source(data, of_y, {}), outcome, estimands=estimands)
        else:
            fitted = model.fit(data, outcome)
    shared = [*covariates, *chain(*map(as_list, design.values()))]
    source = Source.of(data, shared, of_y, model.n_jobs)
    models = [(fitted[t], outcome[t]) for t in fitted] if has_several else [(fitted, outcome)]
    for each, y in models:
        each._source = source.with_outcome(y)
    for warning in met:
        warn(warning, stacklevel=2)
    return fitted


def _check_columns(
    data: Any, outcome: Any, design: Mapping[str, Any], covariates: Any
) -> tuple[list[Any], list[Any]]:
    """List the columns of the covariates, and those of all the outcomes."""
    if (available := names_in(data)) is None:
        remedy = "Read the file first, as with pandas.read_csv."
        if hasattr(data, "collect"):
            remedy = "Pass data.collect()."
        raise SkcarraError(
            f"data must be a pandas, polars, Arrow or Dask frame; got a {type(data).__name__}. "
            f"{remedy} For arrays, use CARTreatmentEffect."
        )
    if any(isinstance(name, tuple) for name in available):
        raise SkcarraError(
            "data has several header rows, as a MultiIndex. Join them into one, as with "
            'data.set_axis(data.columns.map(" ".join), axis=1).'
        )
    if covariates is None:
        raise SkcarraError("covariates is None. List the columns to adjust for, or pass [].")
    outcomes = outcome.values() if isinstance(outcome, Mapping) else [outcome]
    by_role = {"outcome": [n for y in outcomes for n in check_names(available, y, "outcome")]}
    by_role |= {role: check_names(available, names, role) for role, names in design.items()}
    for role in "outcome", "treatment":
        if not by_role[role]:
            raise SkcarraError(f"{role} must name a column of the data.")
    for role in design:
        if both := [name for name in by_role[role] if name in by_role["outcome"]]:
            raise SkcarraError(f"{listed(both)} is given as both the outcome and the {role}.")
    listing = check_names(available, covariates, "covariates")
    refuse_other_roles(listing, by_role, "covariates")
    return listing, by_role["outcome"]


def _estimand_for(data: Any, outcome: Any) -> Proportion | None:
    """Choose a proportion for a column of 0 and 1, or of booleans, and otherwise the mean."""
    if len(names := as_list(outcome)) > 1:
        return None
    if is_dask_dataframe(data):
        is_binary = reduce_partitions(data[names], lambda part, _: _holds_events(part), all)
    else:
        is_binary = _holds_events(select_columns(data, names))
    return Proportion() if is_binary else None


def _holds_events(frame: Any) -> bool:
    (column,) = columns_of(as_table(frame))
    if (numbers := plain_numbers(column)) is not None:
        return are_events(numbers[:100]) and are_events(numbers)
    try:
        return are_events(read_outcome(column))
    except SkcarraError:  # The fit will say what is wrong with it.
        return False


def _checked_options(model: CARTreatmentEffect, options: Mapping[str, Any]) -> Mapping[str, Any]:
    known = [name for name in model.get_params(deep=False) if "_column" not in name]
    if unknown := [name for name in options if name.split("__")[0] not in known]:
        raise SkcarraError(
            f"analyze has no option {listed(unknown)}. Beside its own arguments, it takes "
            f"{listed(known, len(known))}."
        )
    parents = model.get_params(deep=False) | dict(options)
    for name in options:
        parent, _, part = name.partition("__")
        if part and not hasattr(parents[parent], "set_params"):
            raise SkcarraError(
                f"{name} has no one {parent} to apply to. Pass {parent}= an object that has "
                f"{part} set."
            )
    return options


def _needs_a_learner(model: CARTreatmentEffect, data: Any) -> bool:
    """Tell whether the data is in memory, with too few units for each feature for a linear fit."""
    names = model.covariate_columns
    if is_dask_dataframe(data) or not names or model.variance == "published":
        return False
    adjustment = None if is_raw_features(model.adjustment) else model.adjustment
    n_units = n_rows = len(data)
    with gathering():  # The fit will give any warnings.
        if model.cluster_column is not None and model.randomized != "rows":
            trial = read_trial(data, None, {}, {"cluster": model.cluster_column}, [])
            n_units = len(trial.labels["cluster"].values)
        rows = np.arange(0, n_rows, 1 + n_rows // _ROWS_TO_COUNT_FEATURES)
        enough = names[: 1 + n_units // _UNITS_PER_FEATURE]  # As a rule, each gives a feature.
        may_settle_it = type(adjustment) is TidyFeatures and len(enough) < len(names)
        for tried in [enough, names] if may_settle_it else [names]:
            some = take_rows(as_table(select_columns(data, tried)) if n_rows else None, rows)
            trial = read_trial(some, None, {}, {})
            try:
                if isinstance(adjustment, Expansion):  # It knows its features before it makes any.
                    n_features = clone(adjustment).fit(trial.covariates).n_features_out_
                else:
                    n_features = len(FeatureMap.fit(adjustment, trial)[0].names)
            except ValueError:  # The user's own adjustment may need some rows to be dropped first.
                return True
            if n_units < _UNITS_PER_FEATURE * n_features:
                return True
    return False
