"""The result of a fit: the core's arrays, joined again with the user's labels."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skcarra._messages import about, listed
from skcarra._typing import Array
from skcarra._validation import check_choice
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.core.effects import UNLIMITED, Effect, JointTest, RatioOfArms, Scale
from skcarra.core.equality import equal_arms_test
from skcarra.core.inference import Analysis, Contrasts, Pair
from skcarra.core.intervals import Intervals
from skcarra.core.joint import Estimate
from skcarra.estimands.rows import SEEN, ArmValues
from skcarra.exceptions import DomainWarning, LikelyMistakeWarning, SkcarraError, SkcarraWarning
from skcarra.fitting.assigned_units import AssignedUnits
from skcarra.fitting.options import Options
from skcarra.fitting.regressors import Regressors
from skcarra.inputs.design import find_arm, find_pair, read_contrast
from skcarra.inputs.trial import Loss

ESTIMATORS = ("unadjusted", "adjusted", "combined")
NO_TREATMENT = (
    "The model was fitted without a treatment, as a one-arm sample, so it has no effect. "
    "Pass it to fit, as in fit(X, y, treatment=arms), or set treatment_column. A search or a "
    "pipeline passes it on only by that name, with scikit-learn's metadata routing turned on."
)


@dataclass(frozen=True)
class Result:
    """All that fit learned. Later changes to the estimator's parameters leave it alone."""

    options: Options
    analysis: Analysis
    regressors: Regressors
    assignment: AssignedUnits
    feature_map: FeatureMap

    arms: list[Any]  # Control first; [None] for a one-arm sample.
    arm_order: list[int]  # The arms' positions, in the order to show them.
    strata: list[Any]
    roles: tuple[str, ...]  # Which of treatment, strata and cluster fit had.
    y_names: list[str]
    covariates: list[str]

    observed: ArmValues  # Of the rows, also where clusters were assigned.
    effective_sizes: Array | None  # By arm, where there are sampling weights.
    rows: Array | None  # The input's positions of the rows used, unless it was partitioned.
    n_input_rows: int
    losses: tuple[Loss, ...]

    intervals: Intervals
    notes: tuple[str, ...] = ()
    paper_notes: tuple[str, ...] = ()  # Those of them that a reader of a table needs.
    warnings: tuple[SkcarraWarning, ...] = ()  # At first, only those about the input.
    of_some_arms: tuple["Result", ...] = ()  # Fits that answer for the arms that they have.
    of_other_pairs: tuple["Result", ...] = ()  # For an estimand of a pair, those with no control.
    feature_balance: Array | None = None  # Where the regressors are scores: (arms − 1, features).
    outcome_centres: Array | None = None  # Beside the regressors' centres: (arms, blocks).
    n_kept: int = 0  # The rows with no outcome that the estimates are standardised to.
    effects: tuple[Effect, ...] = ()  # Combined, of each arm against the control.

    @cached_property
    def contrasts(self) -> Contrasts:
        seen = self.observed.more.get(SEEN, self.observed.counts)
        are_all = (seen == self.observed.counts).all()
        return Contrasts.of(self.analysis, self.options.weight_ridge, None if are_all else seen)

    @property
    def is_pairwise(self) -> bool:
        return bool(self.of_some_arms) and self.options.estimand.is_of_a_pair

    @property
    def parts(self) -> Sequence["Result"]:
        return self.of_some_arms if self.is_pairwise else (*self.of_some_arms, self)

    def part_with(self, arms: Collection[Any]) -> "Result":
        """Find the fit that answers for some arms, given by label."""
        parts = *self.of_some_arms, *self.of_other_pairs
        return next((part for part in parts if all(arm in part.arms for arm in arms)), self)

    def behind(self, arm: int, versus: int) -> tuple["Result", Pair]:
        first, second = self.arms[arm], self.arms[versus]
        part = self.part_with([first, second])
        if part.is_pairwise:
            self.options.estimand.require_arm_values(self.comparison(arm, versus))
        return part, (part.arms.index(first), part.arms.index(second))

    @property
    def pairs_keep_more_rows(self) -> bool:
        """Whether the fits to two arms have other rows, as in a stratum that lacks a third."""
        control, *others = self.observed.counts
        pairs = zip(self.parts, others, strict=True)
        return self.is_pairwise and any(pair.n_rows != control + n for pair, n in pairs)

    @property
    def fits(self) -> tuple[str, ...]:
        return tuple(fit.name for fit in self.regressors.fits)

    @property
    def counts(self) -> dict[str, Array]:
        counts = {"row": self.observed.counts}
        counts[self.assignment.counted_as] = self.analysis.cells.sizes.sum(axis=1)
        return counts

    @property
    def n_rows(self) -> int:
        return int(self.observed.counts.sum())

    @property
    def n_clusters(self) -> int | None:
        labels = self.assignment.cluster_labels
        return None if labels is None else len(labels)

    @property
    def column_names(self) -> list[str]:
        return [*self.assignment.own_features, *self.regressors.names]

    @property
    def unit(self) -> str:
        return self.assignment.noun

    @property
    def can_pool(self) -> bool:
        """Whether sharing slopes across strata would be a new fit."""
        return "pooled" not in self.fits and int((~self.analysis.cells.small).sum()) > 1

    def by_input_unit(self, values: Array | None) -> Array:
        """Align values per unit with the input's rows; those per cluster stay as they are."""
        if values is None:
            raise AttributeError(
                "These values were to be found from the frame when asked for, and a pickle leaves "
                "the frame out. Compute them before pickling, or fit the model again."
            )
        if self.rows is None:
            return values
        return self.assignment.by_input_row(values, self.rows, self.n_input_rows)

    def pair(self, arm: Any, versus: Any) -> tuple[int, int]:
        """Find the two arms of a comparison, filling in what is clear."""
        if len(self.arms) == 1:
            raise SkcarraError(NO_TREATMENT)
        return find_pair(self.arms, arm, versus)

    def comparison(self, arm: int, versus: int) -> str:
        return f"Arm {self.arms[arm]!r} against {self.arms[versus]!r}"

    def effect(
        self, arm: int, versus: int, scale: str = "difference", estimator: str = "combined"
    ) -> Effect:
        """Estimate the effect of one arm against another, given by position."""
        chosen, used = self.scale(scale), self._fits_for(estimator)
        part, pair = self.behind(arm, versus)
        with about(self.comparison(arm, versus)):
            return part._marked(part.intervals.of_pair(part.contrasts, pair, used, chosen), used)

    def scale(self, name: str) -> Scale:
        return self.options.estimand.scale_named(name)

    def usable_fits(self, arm: int, versus: int, scale: str) -> list[str]:
        """Name the fits whose means lie where a scale is defined."""
        part, pair = self.behind(arm, versus)
        usable = part.intervals.usable_fits(part.contrasts, pair, self.scale(scale))
        return list(compress(self.fits, usable))

    def domain_warnings(self, arm: int, versus: int, scale: str) -> list[SkcarraWarning]:
        """Say which fits a valid combined effect leaves out, or that its ratio is one of codes."""
        is_of_codes = self.observed.extremes == (1, 2) and self.intervals.span == 1
        if is_of_codes and isinstance(self.scale(scale), RatioOfArms):
            message = (
                "The outcome is coded 1 and 2, so this is a ratio of mean codes. For a risk ratio, "
                "name the event, as in estimand=Proportion(event=2)."
            )
            return [LikelyMistakeWarning(message)]
        usable = self.usable_fits(arm, versus, scale)
        outside = [name for name in self.fits if name not in usable]
        message = (
            f"The {self.scale(scale).words} of arm {self.arms[arm]!r} to "
            f"{self.arms[versus]!r} leaves out the fit {listed(outside)}, which puts an "
            "arm's mean outside the range where it is defined."
        )
        return [DomainWarning(message)] if outside else []

    def mean(self, arm: Any, estimator: str) -> Effect:
        estimand = self.options.estimand
        estimand.require_arm_values("An arm's own value")
        used = self._fits_for(estimator)
        part = self.part_with([arm])
        position = find_arm(part.arms, arm, "arm")
        with about(f"The {estimand.name} of {'the sample' if arm is None else f'arm {arm!r}'}"):
            part.analysis.inference.require("An arm's mean")
            return part.intervals.of_arm(part.contrasts, position, used, estimand.value_scale())

    def contrast(self, weights: Any, estimator: str, scale_name: str = "difference") -> Effect:
        """Estimate a weighted sum of the means of arms, given by label."""
        self.options.estimand.require_arm_values("A contrast")
        used = self._fits_for(estimator)
        contrast = read_contrast(self.arms, weights)
        part = self.part_with(list(compress(self.arms, contrast)))
        contrast = contrast[[self.arms.index(arm) for arm in part.arms]]
        if contrast.sum():
            part.analysis.inference.require("A contrast whose weights do not sum to zero")
        scale = replace(self.scale(scale_name), limits=UNLIMITED)
        if scale.is_logarithmic and abs(contrast.sum()) > 1e-12 * np.abs(contrast).sum():
            raise SkcarraError(f"On the scale {scale_name!r}, a contrast's weights must sum to 0.")
        with about("The contrast"):
            return part._marked(
                part.intervals.of_contrast(part.contrasts, contrast, used, scale), used
            )

    def estimate(
        self, effect: Effect, arm: int, versus: int, scale: str = "difference"
    ) -> Estimate:
        """Join one of this result's effects with its source, for ``joint_covariance``."""
        part, pair = self.behind(arm, versus)
        contrast = part.contrasts.difference(*pair)
        if isinstance(chosen := self.scale(scale), RatioOfArms):
            contrast = part.contrasts.ratio(contrast, chosen).gradient
        units = part.assignment.identifiers(part.rows)
        return Estimate(effect, part.analysis, contrast, part.strata, units)

    def without_errors(self) -> "Result":
        """Let go of what only the joint covariance needs."""
        parts = tuple(part.without_errors() for part in self.of_some_arms)
        others = tuple(part.without_errors() for part in self.of_other_pairs)
        analysis = self.analysis.without_errors()
        return replace(self, analysis=analysis, of_some_arms=parts, of_other_pairs=others)

    def joint_test(self) -> JointTest:
        if len(self.arms) == 1:
            raise SkcarraError(NO_TREATMENT)
        self.options.estimand.require_arm_values("The joint test")
        self.analysis.inference.require("The joint test")
        return equal_arms_test(self.contrasts, self.intervals)

    def _fits_for(self, estimator: str) -> Array:
        fits = np.arange(len(self.fits))
        choices = {"combined": fits, "adjusted": fits[-1:]}
        choices |= {name: fits[d : d + 1] for d, name in enumerate(self.fits)}
        check_choice("estimator", estimator, choices)
        return choices[estimator]

    def _marked(self, effect: Effect, used: Array) -> Effect:
        is_adjusted = bool(self.regressors.names and used[-1])
        return replace(effect, _n_rows=self.n_rows, _is_adjusted=is_adjusted)


def innermost(model: Any) -> Any:
    """Give the estimator that a pipeline ends in or a search has chosen, or else the model."""
    if hasattr(type(model), "_result"):
        return model
    if isinstance(model, Pipeline) and model.steps:
        return innermost(model.steps[-1][1])
    return innermost(model.best_estimator_) if hasattr(model, "best_estimator_") else model


def result_of(model: Any) -> Result:
    """Find the result in an estimator, or at the end of a pipeline or a search."""
    if not hasattr(type(model := innermost(model)), "_result"):
        raise SkcarraError(
            "Expected a fitted CARTreatmentEffect, or a fitted search or pipeline that ends in "
            f"one; got a {type(model).__name__}."
        )
    result: Result = model._result
    return result
