"""A paragraph for a paper's methods section, true of one fit."""

from collections.abc import Iterator, Sequence

from skcarra import estimands
from skcarra._messages import counted, in_a_sentence
from skcarra._version import __version__
from skcarra.adjustment import RawFeatures, TidyFeatures
from skcarra.adjustment.feature_map import covariates_in_use, has_part
from skcarra.adjustment.ridge import RidgeModel
from skcarra.core.effects import Scale
from skcarra.core.intervals import Proportions
from skcarra.estimands.base import Estimand, Mean
from skcarra.estimands.dropout import AT_RANDOM
from skcarra.fitting.assigned_units import Clusters, SampledRows
from skcarra.fitting.leavers import BY_COVARIATES
from skcarra.fitting.result import Result
from skcarra.inputs.labels import Pooled
from skcarra.summary.formatting import label, one_line

_MOST_COVARIATES_NAMED = 12
_CENSORING = "Censoring was assumed to be independent of the outcome."
_OF_ESTIMANDS = {
    estimands.HazardRatio: f"It is from a Cox model with the arm as its only term. {_CENSORING}",
    estimands.SurvivalProbability: f"It is from Kaplan-Meier curves. {_CENSORING}",
    estimands.RestrictedMean: f"It is from Kaplan-Meier curves. {_CENSORING}",
    estimands.CumulativeIncidence: f"It is from Aalen-Johansen curves. {_CENSORING}",
    estimands.OrdinalOddsRatio: "It is from a proportional odds model with the arm alone.",
    estimands.MeanWithDropout: "It is a sequential doubly robust estimate.",
    estimands.WinsorizedMean: "The clip points were treated as known.",
}
_SLOPES = {
    "stratum": "in each arm of each stratum",
    "pooled": "in each arm, with slopes shared across strata",
    "both": "in each arm, with slopes both shared across strata and separate",
}
_VARIANCES = {
    "crossfit": "a leave-one-out variance that allows for the number of covariates",
    "published": "the published formulas",
    "hc3": "the HC3 variance",
    "homoskedastic": "a variance that is constant within each regression",
    "cjn": "the variance of Cattaneo, Jansson and Newey (2018)",
}


def methods_paragraph(result: Result, scale: Scale, level: float, outcome: str = "") -> str:
    sentences = [
        *_estimand(
            result, scale, outcome or outcome_in_words(result.y_names, result.options.estimand)
        ),
        *_design(result),
        *_adjustment(result),
        *_missing_data(result),
        _inference(result, level),
        f"The analysis used skcarra {__version__}, which implements and extends the method of "
        "Jiang, Li, Miao and Zhang (2025).",
    ]
    return one_line(" ".join(sentences))


def _estimand(result: Result, scale: Scale, outcome: str) -> Iterator[str]:
    estimand = result.options.estimand
    outcome = outcome.replace("'", "")
    if len(result.arms) == 1:
        yield f"We estimated the {estimand.name} of {outcome}."
    else:
        others = in_a_sentence([label(result.arms[arm]) for arm in result.arm_order if arm])
        words = scale.words
        if words in ("difference", "ratio") and isinstance(estimand, Mean):
            words = f"{words} {scale.preposition} {estimand.name}s"
        yield (
            f"We estimated the effect on {outcome} of assignment to {others}, against "
            f"{label(result.arms[0])}, as the {words}."
        )
    yield from (text for kind, text in _OF_ESTIMANDS.items() if isinstance(estimand, kind))
    if isinstance(estimand, estimands.Proportion | estimands.SummaryIndex):
        yield from result.observed.notes  # They name the event, or any columns that were negated.
    if getattr(estimand, "stratified", False):
        yield "Risk sets were formed within strata."


def outcome_in_words(names: Sequence[str], estimand: Estimand) -> str:
    """Name the outcome by its columns. Of several visits, it is the last."""
    if names[0] in ("y", "column 0 of y"):
        return "the outcome"
    if isinstance(estimand, estimands.MeanWithDropout):
        return names[-1]
    return in_a_sentence(names)


def _design(result: Result) -> Iterator[str]:
    assignment = result.assignment
    units = counted(result.n_rows, "unit")
    if isinstance(assignment, Clusters):
        units += f" in {result.n_clusters:,} randomized clusters"
    elif isinstance(assignment, SampledRows):
        units += f", randomized individually and sampled in {result.n_clusters:,} clusters"
    n_small = int(result.analysis.cells.small.sum())
    n_large = len(result.strata) - n_small
    groups = [counted(n_small, "matched set")] if n_small else []
    if n_large > 1 or (n_small and n_large):
        groups.append(counted(n_large, "stratum"))
    subject = "regressions" if result.n_kept else "analysis"
    yield f"The {subject} had {units}{', in ' if groups else ''}{in_a_sentence(groups)}."
    if any(isinstance(stratum, Pooled) for stratum in result.strata):
        yield "Strata that lacked an arm were pooled."
    if len(result.strata) > 1 and result.options.estimand.averages_strata and len(result.arms) > 1:
        yield "Each arm was weighted to the whole sample's mix of strata."
    if result.effective_sizes is not None:
        yield "Units were weighted by their sampling weights."
    if assignment.own_features:
        yield "The estimate was adjusted for cluster size."


def _adjustment(result: Result) -> Iterator[str]:
    options = result.options
    covariates = list(map(label, covariates_in_use(result.feature_map, result.covariates)))
    fell_back = result.analysis.caveats.fell_back
    adjusted = [marked for fit, marked in fell_back.items() if fit != "unadjusted"]
    if not covariates:
        yield "No covariates were used."
        return
    names = in_a_sentence(covariates)
    if len(covariates) > _MOST_COVARIATES_NAMED:
        names = counted(len(covariates), "baseline covariate")
    if not result.regressors.names:
        yield f"A score made from {names} did not predict the outcome, so it was not used."
        return
    if adjusted and all(marked.all() for marked in adjusted):
        yield f"There were too few units to adjust for {names}."
        return

    how = "by linear regression"
    if not isinstance(options.estimand, Mean):
        how += " of the estimate's influence function"
    if result.analysis.cells.small.all():
        how += " across the matched sets"
    else:
        how += f" {_SLOPES[options.slopes]}" if len(result.strata) > 1 else " in each arm"
    yield f"We adjusted for {names}, {how}."
    adjustment = result.feature_map.adjustment
    if not isinstance(adjustment, RawFeatures | TidyFeatures):
        features = counted(len(result.feature_map.names), "feature")
        yield f"The covariates were first turned into {features}."
    for score in result.regressors.scores or ():
        model = f"cross-fitted {type(options.learner).__name__} model"
        if isinstance(score.model, RidgeModel):
            model = "leave-one-out ridge regression"
        if score.check.positive:
            yield f"The covariates entered as one prognostic score, from a {model}."
    if options.prior is not None:
        yield "A further regression used only the features that were chosen in advance."
    if adjusted and all(marked.any() for marked in adjusted):
        yield "Strata that were too small for this were left unadjusted."
    yield "The adjusted and unadjusted estimates were combined with the weights of least variance."


def _missing_data(result: Result) -> Iterator[str]:
    adjustment = result.feature_map.adjustment
    is_tidied = adjustment is not None and has_part(adjustment, TidyFeatures)
    if is_tidied and any(note.startswith("Missing") for note in result.feature_map.notes(False)):
        yield "Missing covariate values were kept, with an indicator and, for numbers, the mean."
    if lost := sum(loss.count for loss in result.losses):
        reasons = in_a_sentence([f"{loss.count:,} {loss.reason}" for loss in result.losses])
        where = " of the regressions" if result.n_kept else ""
        yield f"Of {result.n_rows + lost:,} units, we left out{where} {reasons}."
    if result.n_kept:
        yield (
            f"The estimates were standardised to all {result.n_rows + result.n_kept:,}, on the "
            f"assumption that {BY_COVARIATES}."
        )
    if isinstance(result.options.estimand, estimands.MeanWithDropout):
        yield f"Units with no outcome were kept, on the assumption that {AT_RANDOM}."


def _inference(result: Result, level: float) -> str:
    options = result.options
    small = result.analysis.cells.small
    variance = _VARIANCES[options.variance]
    if isinstance(result.assignment, SampledRows):
        variance = "a cluster-robust variance"
    elif small.any():
        of_sets = "the variation between matched sets"
        variance = of_sets if small.all() else f"{of_sets}, and elsewhere {variance}"
    elif not result.regressors.names and options.variance == "crossfit":
        variance = "a heteroskedasticity-robust variance"
    if isinstance(result.assignment, Clusters):
        variance += ", with clusters as the units"

    percent = f"{100 * level:g}%"
    if isinstance(result.intervals, Proportions):
        whose = "Wilson" if len(result.arms) == 1 else "Miettinen-Nurminen"
        return (
            f"Tests and {percent} intervals use the {whose} score method, with a design effect "
            f"from {variance}."
        )
    distribution = "the normal distribution" if options.variance == "published" else "Student's t"
    sentence = (
        f"Tests and {percent} intervals use {distribution}, with standard errors from {variance}."
    )
    if any(effect._skew for effect in result.effects):
        sentence += " They allow for the estimate's skewness, so an interval is longer on one side."
    return sentence
