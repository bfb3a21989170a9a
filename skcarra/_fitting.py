"""The steps of a fit: check options, settle the rows, make features, analyse."""

from collections.abc import Iterable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from skcarra._diagnosis import diagnose
from skcarra._fitted import Fitted, describe_clusters
from skcarra._parallel import thread_map
from skcarra._typing import Array
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.missing import without_unusable_rows
from skcarra.core.analysis import analyse, analyse_as_published, plan_fits
from skcarra.exceptions import SkcarraError
from skcarra.inputs.design import (
    check_arm_count,
    check_clusters,
    read_design,
    with_complete_strata,
)
from skcarra.inputs.options import check_choice, check_number, counted, listed
from skcarra.inputs.trial import Trial, named_columns


def fit_trial(options: Any, original: Trial) -> Fitted:
    """Analyse a trial with the parameters of a ``CARTreatmentEffect``."""
    _check_options(options)
    trial, feature_map, matrix = _rows_and_features(options, original)
    design, outcome = read_design(trial, options.control), trial.outcome
    assert outcome is not None
    plans = plan_fits(options.slopes, _prior_columns(options.prior, feature_map.names))
    clusters = design.clusters
    if options.variance == "published":
        _check_published(options, len(design.arms.values), clusters is not None)
        analysis = analyse_as_published(matrix, outcome, design.cells, options.weight_ridge)
    else:
        analysis = analyse(
            matrix,
            outcome,
            design.cells,
            plans,
            variance=options.variance,
            weight_ridge=options.weight_ridge,
            clusters=None if clusters is None else clusters.codes,
            mapper=thread_map(options.n_jobs),
        )
    fitted = Fitted(
        analysis=analysis,
        feature_map=feature_map,
        arms=design.arms.values,
        strata=design.strata.values,
        clusters=None
        if clusters is None
        else describe_clusters(clusters, matrix, original.labels["cluster"]),
        roles=tuple(trial.labels),
        fits=tuple(plan.name for plan in plans),
        variance=options.variance,
        named_columns=named_columns(options),
        missing=options.missing,
        incomplete_strata=options.incomplete_strata,
        rows=trial.rows,
        n_input_rows=trial.n_input_rows,
        outcome_range=(outcome.min(), outcome.max()),
        notes=list(trial.dropped),
    )
    fitted.warnings.extend(diagnose(fitted))
    _ = fitted.effects  # An effect without a standard error is an error now, not later.
    return fitted


def analysable_rows(options: Any, trial: Trial, original: Trial) -> Trial:
    """Apply the policies on missing values and incomplete strata."""
    trial = trial.complete(options.missing)
    check_arm_count(trial, original)
    check_clusters(trial)
    return with_complete_strata(trial, options.incomplete_strata)


def _rows_and_features(options: Any, original: Trial) -> tuple[Trial, FeatureMap, Array]:
    make_features = partial(FeatureMap.fit, options.adjustment)
    trial = analysable_rows(options, original, original)
    try:
        return trial, *make_features(trial)
    except ValueError as error:
        trial = without_unusable_rows(trial, make_features, error, options.missing)
    trial = analysable_rows(options, trial, original)
    return trial, *make_features(trial)


def _check_options(options: Any) -> None:
    variances = "crossfit", "published", "hc3", "homoskedastic", "cjn"
    check_choice("slopes", options.slopes, ("stratum", "pooled", "both"))
    check_choice("variance", options.variance, variances)
    check_choice("missing", options.missing, ("raise", "drop"))
    check_choice("incomplete_strata", options.incomplete_strata, ("raise", "drop"))
    check_number("weight_ridge", options.weight_ridge, low=0, ends="[)")
    adjustment, n_jobs = options.adjustment, options.n_jobs
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise SkcarraError(f"n_jobs must be None or a nonzero integer; got {n_jobs!r}.")
    is_transformer = all(hasattr(adjustment, name) for name in ("fit", "transform", "get_params"))
    if adjustment is not None and (isinstance(adjustment, type) or not is_transformer):
        raise SkcarraError(
            "adjustment must be None or an instance of a scikit-learn transformer, such as "
            f"SplineSieve(); got {adjustment!r}."
        )


def _check_published(options: Any, n_arms: int, clustered: bool) -> None:
    conflicts = {
        f"slopes={options.slopes!r}": options.slopes != "stratum",
        "prior": options.prior is not None,
        "clusters": clustered,
        counted(n_arms, "arm"): n_arms != 2,
    }
    if found := [name for name, present in conflicts.items() if present]:
        raise SkcarraError(
            f'variance="published" cannot go with {" or ".join(found)}: the paper\'s formulas '
            "are for two arms of individually assigned units, and combine the unadjusted fit "
            "with slopes per stratum. Use the default variance."
        )


def _prior_columns(prior: Any, names: list[str]) -> tuple[int, ...] | None:
    if prior is None:
        return None
    chosen = list(prior) if isinstance(prior, Iterable) and not isinstance(prior, str) else [prior]
    positions = set()
    for feature in chosen:
        is_position = isinstance(feature, int | np.integer) and not isinstance(feature, bool)
        if is_position and -len(names) <= feature < len(names):
            positions.add(int(feature) % len(names))
        elif isinstance(feature, str) and feature in names:
            positions.update(i for i, name in enumerate(names) if name == feature)
        else:
            raise SkcarraError(
                f"prior lists {feature!r}, which is neither a name nor a position among the "
                f"adjustment's {counted(len(names), 'feature')}: {listed(names, 12) or 'none'}."
            )
    if not positions:
        raise SkcarraError("prior lists no features. Name some, or leave it as None.")
    return tuple(sorted(positions))
