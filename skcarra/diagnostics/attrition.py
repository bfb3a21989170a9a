"""Check who has no outcome: "Checks" in docs/method.md."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special, stats

from skcarra._messages import gathering
from skcarra._typing import Array
from skcarra.core.inference import Contrasts, against_control
from skcarra.core.units import WorkingScale, list_fits
from skcarra.diagnostics.findings import Findings, Fit
from skcarra.diagnostics.leaks import are_balanced
from skcarra.estimands.base import Estimand, Mean
from skcarra.exceptions import AttritionWarning, SkcarraError, SkcarraWarning
from skcarra.fitting.assigned_units import Clusters
from skcarra.fitting.leavers import features_of
from skcarra.fitting.options import Options
from skcarra.fitting.regression import Regression, unadjusted
from skcarra.fitting.regressors import Regressors
from skcarra.fitting.sample import Sample
from skcarra.inputs.design import Design, read_design
from skcarra.inputs.strata import with_complete_strata
from skcarra.inputs.trial import Trial
from skcarra.inputs.variables import Variable

_PVALUE = 0.01


def unequal_attrition(options: Options, original: Trial) -> str:
    """Give the arms' rates of missing outcomes, if an unadjusted effect on that has p < 0.01."""
    lacking = original.variables["y"].missing
    if "treatment" not in original.labels or not lacking.any():
        return ""
    variables = {"y": Variable((lacking.astype(np.float64),), ("y",))}
    assigned = replace(original, covariates=None, variables=variables).complete("drop")
    assigned = with_complete_strata(assigned, "drop")
    design = read_design(assigned, options.control)
    rows = np.ones(len(assigned.rows)) if assigned.repeats is None else assigned.repeats
    lost = assigned.variables["y"].values * rows
    try:
        pvalue_of = _test(options, assigned, design, lost, rows)
        if not any(pvalue_of(g) < _PVALUE for g in against_control(design.shape[0])):
            return ""
    except SkcarraError:  # Rows that the fit dropped break the design, so there is no test.
        return ""
    rates = np.bincount(design.arms.codes, lost) / np.bincount(design.arms.codes, rows)
    return ", ".join(
        f"{rate:.1%} in arm {arm!r}" for arm, rate in zip(design.arms.values, rates, strict=True)
    )


def unequal_losses(fit: Fit) -> Findings:
    if not fit.attrition:
        return
    sample = fit.sample
    remedy = (
        'Those who remain may then differ between the arms. For a mean, use missing="keep" if the '
        "covariates explain who leaves, estimand=MeanWithDropout() if earlier visits do, or else"
    )
    if fit.result.n_kept:
        remedy = (
            "The estimate allows for leaving that the covariates explain. If earlier visits "
            "explain it, use estimand=MeanWithDropout(), and if nothing does, use"
        )
    needs = ""
    if not sample.passes.in_memory:
        needs = " The last two need the rows in memory."
    elif sample.original.weights is not None:
        needs = " They need sampling weights from before the attrition."
    yield AttritionWarning(
        f"The arms lose their outcomes at different rates: {fit.attrition}. {remedy} "
        f"attrition_bounds.{needs}"
    )


def those_who_remain_differ(estimand: Estimand) -> SkcarraWarning:
    """Warn that dropping rows, and no leak, has put the features out of balance."""
    remedy = 'Use missing="keep".' if isinstance(estimand, Mean) else "Report a mean beside it."
    return AttritionWarning(
        "The arms were balanced when they were assigned, but those who have an outcome differ in "
        f"their covariates. The {estimand.name} is that of those alone. {remedy}"
    )


def was_balanced(sample: Sample) -> bool:
    """Tell whether the features are balanced once the rows with no outcome are put back."""
    if sample.leavers is None or not sample.passes.in_memory:
        return False
    rows = sample.original.positions(np.union1d(sample.trial.rows, sample.leavers.rows))
    try:
        with gathering():
            found = features_of(sample.original.take(rows), sample.feature_map)
    except SkcarraError:
        return False
    return found is not None and are_balanced(*found)


def lost_rows_dropped(fit: Fit) -> Findings:
    """Warn if an analysis must keep the rows with no outcome, but tends to drop them anyway.

    The test is Fisher's exact one, of having no outcome against being dropped.
    """
    sample, role = fit.sample, fit.outcome.role
    y = sample.original.variables[role]
    n_dropped = len(sample.original.rows) - len(sample.trial.rows)
    if y.needs != "none" or not n_dropped:
        return
    n_lost = np.count_nonzero(np.isnan(y.columns[-1]))
    n_both = n_lost - np.count_nonzero(np.isnan(sample.trial.variables[role].columns[-1]))
    if stats.hypergeom.sf(n_both - 1, len(y.columns[-1]), n_lost, n_dropped) < _PVALUE:
        reasons = ", and ".join(f"those {loss.reason}" for loss in sample.trial.losses)
        yield AttritionWarning(
            f"This analysis must keep the rows with no outcome, but {n_both:,} of the {n_lost:,} "
            f"went with {reasons}. So it does not allow for their attrition. Impute missing "
            "covariates in the adjustment, and pass any sampling weights from before the attrition."
        )


def _test(
    options: Options, assigned: Trial, design: Design, lost: Array, rows: Array
) -> Callable[[Array], float]:
    """Give the function from a contrast to its p-value, from each row's count of the lost."""
    if design.clusters is not None:
        sizes = np.bincount(design.clusters.codes, rows)[:, None]
        clusters = Clusters.of(assigned, design, sizes, np.empty(0), options.adjust_for_size)
        totals = np.bincount(design.clusters.codes, lost)[:, None]
        scaling = WorkingScale(level=0.0, divisor=1.0, baseline=np.zeros(design.shape[0]))
        regressors = Regressors(list_fits("stratum", None), [])
        regression = Regression(options.plain(), design, regressors, clusters, sizes)
        return Contrasts.of(regression.run(totals, [scaling])[0].analysis).unadjusted_pvalue
    if assigned.repeats is None:
        cells = design.arms.codes, design.strata.codes, design.shape
        return unadjusted(options, lost, *cells).unadjusted_pvalue
    return partial(_pvalue_from_counts, design, lost, rows)


def _pvalue_from_counts(design: Design, lost: Array, rows: Array, contrast: Array) -> float:
    """Test Σ_s p_s gᵀ r_s for the cells' rates r, which have variances r (1 − r) / (n_c − 1)."""
    sizes = np.bincount(design.cells, rows).reshape(design.shape)
    rates = np.bincount(design.cells, lost).reshape(design.shape) / sizes
    shares = sizes.sum(axis=0) / sizes.sum()
    estimate = contrast @ rates @ shares
    variance = contrast**2 @ (rates * (1 - rates) / np.maximum(sizes - 1, 1)) @ shares**2
    return float(2 * special.ndtr(-abs(estimate) / np.sqrt(variance))) if variance else 1.0
