"""The steps of a fit, from a sample to its result, for rows in memory and in partitions alike."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from skcarra.core.effects import Effect, not_estimable
from skcarra.core.inference import Pair
from skcarra.core.intervals import Intervals
from skcarra.diagnostics.attrition import unequal_attrition
from skcarra.diagnostics.checks import check_effects, check_rows
from skcarra.diagnostics.findings import Fit, one_per_class
from skcarra.estimands.base import DerivedOutcome, Mean
from skcarra.exceptions import NotEstimableWarning, SkcarraError
from skcarra.fitting.pairwise import with_any_parts
from skcarra.fitting.regression import Regressed
from skcarra.fitting.result import Result
from skcarra.fitting.sample import Sample
from skcarra.inputs.columns import covariate_names
from skcarra.inputs.trial import Trial
from skcarra.sources.memory import InMemory


def results_of(sample: Sample, outcomes: Sequence[DerivedOutcome] | None = None) -> list[Result]:
    """Regress some derived outcomes, and check their rows. The default is y alone."""
    outcomes = [sample.derive()] if outcomes is None else outcomes
    return checked(sample, outcomes, unchecked(sample, outcomes))


def unchecked(sample: Sample, outcomes: Sequence[DerivedOutcome]) -> list[Result]:
    return list(map(partial(labelled, sample), outcomes, sample.regress(outcomes)))


def labelled(sample: Sample, outcome: DerivedOutcome, regressed: Regressed) -> Result:
    analysis, regressors, assignment, n_kept = regressed
    options, estimand, design = sample.options, outcome.estimand, sample.design
    observed = estimand.describe_arms(outcome.rows, outcome.z)
    small = analysis.cells.small
    intervals = Intervals(observed.extremes, observed.events)
    if options.variance != "published" or type(estimand) is not Mean:  # The paper has its own test.
        has_few_units = design.any_clusters is not None or bool(small.any())
        intervals = estimand.intervals(outcome.rows, observed, has_few_units)
    covariates = sample.examples.covariates
    return Result(
        options=options if options.estimand is estimand else replace(options, estimand=estimand),
        analysis=analysis,
        regressors=regressors,
        assignment=assignment,
        feature_map=sample.feature_map,
        arms=design.arms.values,
        arm_order=design.arms.shown_order(),
        strata=design.strata.values,
        roles=tuple(sample.trial.labels),
        y_names=sample.examples.variables[outcome.role].titles,
        covariates=[] if covariates is None else covariate_names(covariates),
        observed=observed,
        effective_sizes=outcome.rows.effective_sizes,
        rows=sample.trial.rows if sample.passes.in_memory else None,
        n_input_rows=sample.trial.n_input_rows,
        losses=sample.trial.losses,
        intervals=intervals,
        outcome_centres=None if regressors.centres is None else sample.centres_of(outcome.z, small),
        n_kept=n_kept,
        feature_balance=sample.feature_balance,
    )


def checked(
    sample: Sample, outcomes: Sequence[DerivedOutcome], results: Sequence[Result]
) -> list[Result]:
    attrition = unequal_attrition(sample.options, sample.original)
    found = []
    for outcome, result in zip(outcomes, results, strict=True):
        result = check_rows(Fit(sample, outcome, result, attrition))
        found.append(with_any_parts(result, sample.original, partial(_anew, sample, outcome)))
    return found


def _anew(whole: Sample, outcome: DerivedOutcome, rows: Trial, control: Any) -> Result:
    sample = InMemory(rows).sample(
        replace(whole.options, control=control, estimand=outcome.estimand)
    )
    return results_of(sample, [sample.derive(outcome.role)])[0]


def conclude(result: Result, *, needs_all: bool = True) -> Result:
    """Estimate the effects against the control, with their standard errors, and check them.

    An effect with no standard error is an error. Unless the caller ``needs_all``, it is NaN
    instead, provided that another arm has one.
    """
    effects: list[Effect] = []
    failures = []
    of_parts: dict[int, dict[Pair, Effect]] = {id(part): {} for part in result.parts}
    for arm in range(1, len(result.arms)):
        part, pair = result.behind(arm, 0)
        try:
            of_parts[id(part)][pair] = effect = part.effect(*pair)
        except SkcarraError as error:
            if len(part.arms) == 2:
                raise
            failures.append(error)
            effect = not_estimable(part.scale("difference"), len(part.fits))
        effects.append(effect)

    if failures and (needs_all or len(failures) == len(effects)):
        remedy = "To compare other arms, make one whose outcome varies the control."
        raise SkcarraError(f"{failures[0]} {remedy}")
    warnings = [*result.warnings, *map(NotEstimableWarning, map(str, failures))]
    for part in result.parts:
        warnings += check_effects(part, of_parts[id(part)])
    return replace(result, effects=tuple(effects), warnings=one_per_class(warnings))
