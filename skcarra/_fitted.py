"""A fitted trial: the core's arrays, joined again with the user's labels."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skcarra._typing import Array
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.adjustment.missing import without_unusable_rows
from skcarra.core.analysis import Analysis
from skcarra.core.contrasts import Contrasts
from skcarra.core.results import Effect, JointTest
from skcarra.exceptions import (
    DomainWarning,
    NonPositiveVarianceWarning,
    SkcarraError,
    SkcarraWarning,
    SplitClusterWarning,
)
from skcarra.inputs.design import check_clusters, find_arm
from skcarra.inputs.labels import UNSEEN, Labels
from skcarra.inputs.options import check_choice, counted, listed
from skcarra.inputs.trial import ROLES, Trial, at_input_rows

ESTIMATORS = ("unadjusted", "adjusted", "combined")
SCALES = ("difference", "ratio", "odds_ratio")
NO_TREATMENT = (
    "The model was fitted without a treatment, as a one-arm sample, so it has no effect. "
    "Pass treatment to fit, or set treatment_column."
)


class SeenCluster(NamedTuple):
    """Enough about a cluster's rows to tell them from its other rows."""

    size: int
    size_with_dropped: int
    checksum: float


def describe_clusters(clusters: Labels, matrix: Array, original: Labels) -> dict[Any, SeenCluster]:
    """Describe the clusters of some rows, which are among the ``original`` rows."""
    checksums = np.bincount(clusters.codes, matrix.sum(axis=1, dtype=np.float64)).tolist()
    sizes, all_rows = clusters.counts().items(), original.counts()
    return {c: SeenCluster(n, all_rows[c], s) for (c, n), s in zip(sizes, checksums, strict=True)}


@dataclass(frozen=True)
class Fitted:
    """All that fit learned. Later changes to the estimator's parameters leave it alone."""

    analysis: Analysis
    feature_map: FeatureMap
    arms: list[Any]  # Control first; [None] for a one-arm sample.
    strata: list[Any]
    clusters: dict[Any, SeenCluster] | None
    roles: tuple[str, ...]  # Which of treatment, strata and cluster fit had.
    fits: tuple[str, ...]
    variance: str
    named_columns: dict[str, Any]
    missing: str
    incomplete_strata: str
    rows: Array  # The input rows that were used.
    n_input_rows: int
    outcome_range: tuple[float, float]
    notes: list[str]
    warnings: list[SkcarraWarning] = field(default_factory=list)

    @property
    def column_names(self) -> list[str]:
        """Name the regressors: the features, after the size where there are clusters."""
        return ["cluster size"] * (self.clusters is not None) + self.feature_map.names

    @property
    def unit(self) -> str:
        """Name what was assigned to arms."""
        return "unit" if self.clusters is None else "cluster"

    @cached_property
    def effects(self) -> list[Effect]:
        """The combined effect of each arm against the control."""
        try:
            return [self.effect(arm, 0) for arm in range(1, len(self.arms))]
        except SkcarraError as error:
            remedy = " To compare other arms, make one whose outcome varies the control."
            raise SkcarraError(f"{error}{remedy * (len(self.arms) > 2)}") from None

    def by_input_unit(self, values: Array) -> Array:
        """Align values per unit with the input's rows; those per cluster stay as they are."""
        if self.clusters is not None:
            return values
        return at_input_rows(values, self.rows, self.n_input_rows)

    def pair(self, arm: Any, versus: Any) -> tuple[int, int]:
        """Find the two arms of a comparison, filling in what is clear."""
        if len(self.arms) == 1:
            raise SkcarraError(NO_TREATMENT)
        second = 0 if versus is None else find_arm(self.arms, versus, "versus")
        if arm is None and len(self.arms) > 2:
            raise SkcarraError(
                f"Say which arm's effect you want: the arms are {listed(self.arms, 12)}."
            )
        first = 1 - second if arm is None else find_arm(self.arms, arm, "arm")
        if first == second:
            raise SkcarraError(
                f"An effect needs two different arms; arm and versus are both {arm!r}."
            )
        return first, second

    def effect(
        self,
        arm: int,
        versus: int,
        scale: str = "difference",
        estimator: str = "combined",
    ) -> Effect:
        """Estimate the effect of one arm against another, given by position."""
        check_choice("scale", scale, SCALES)
        check_choice("estimator", estimator, ESTIMATORS)
        with about(f"Arm {self.arms[arm]!r} against {self.arms[versus]!r}"):
            if scale == "difference":
                return self.analysis.contrasts.difference(arm, versus, estimator)
            return self._ratio_contrasts(arm, versus, scale, estimator).ratio(
                arm, versus, scale, estimator
            )

    def caveats(self, arm: int, versus: int, scale: str, estimator: str) -> list[SkcarraWarning]:
        """List the warnings that belong to one valid effect."""
        if scale != "difference" and estimator == "combined":
            usable = self._general("A ratio").in_domain(arm, versus, scale)
            outside = [name for name, ok in zip(self.fits, usable, strict=True) if not ok]
            message = (
                f"The {scale.replace('_', ' ')} of arm {self.arms[arm]!r} to "
                f"{self.arms[versus]!r} leaves out the fit {listed(outside)}, which puts an "
                "arm's mean outside the range where it is defined."
            )
            return [DomainWarning(message)] if outside else []
        if self.variance == "published" and math.isnan(
            self.effect(arm, versus, scale, estimator).std_error
        ):
            message = (
                f"The published formula gives the {estimator} estimate a variance that is not "
                "positive, so its standard error is NaN. The default variance avoids this."
            )
            return [NonPositiveVarianceWarning(message)]
        return []

    def mean(self, arm: Any, estimator: str) -> Effect:
        """Estimate the mean of an arm, given by label."""
        check_choice("estimator", estimator, ESTIMATORS)
        position = find_arm(self.arms, arm, "arm")
        with about(f"The mean of {'the sample' if arm is None else f'arm {arm!r}'}"):
            return self._general("An arm's mean").mean(position, estimator)

    def joint_test(self) -> JointTest:
        """Test that all arms are equal."""
        if len(self.arms) == 1:
            raise SkcarraError(NO_TREATMENT)
        return self._general("The joint test").joint_test()

    def predict(self, trial: Trial) -> Array:
        """Predict every input row, with NaN for those that the policies drop."""
        self._check_roles(trial)
        trial = trial.complete(self.missing)
        unseen = trial.group("strata").codes_among(self.strata) == UNSEEN
        if self.incomplete_strata == "drop" and unseen.any():
            trial = trial.without(unseen, "in strata that fit did not use")
        try:
            matrix = self.feature_map.transform(trial)
        except ValueError as error:
            trial = without_unusable_rows(trial, self.feature_map.transform, error, self.missing)
            matrix = self.feature_map.transform(trial)
        arms = _known_codes(trial.group("treatment"), self.arms, "treatment")
        strata = _known_codes(trial.group("strata"), self.strata, "strata")
        clusters = trial.labels.get("cluster")
        if clusters is not None:
            check_clusters(trial)
            self._warn_of_split(clusters, matrix)
        codes = None if clusters is None else clusters.codes
        predicted = self.analysis.model.predict(matrix, arms, strata, codes)
        return at_input_rows(predicted, trial.rows, trial.n_input_rows)

    def _general(self, what: str) -> Contrasts:
        if not isinstance(self.analysis.contrasts, Contrasts):
            raise SkcarraError(
                f'{what} is not available with variance="published", whose formulas cover '
                "only the difference of two arms. Use the default variance."
            )
        return self.analysis.contrasts

    def _ratio_contrasts(self, arm: int, versus: int, scale: str, estimator: str) -> Contrasts:
        contrasts, (lowest, highest) = self._general("A ratio"), self.outcome_range
        if scale == "odds_ratio" and (lowest < 0 or highest > 1):
            raise SkcarraError(
                "An odds ratio needs an outcome between 0 and 1, but y runs from "
                f"{lowest:g} to {highest:g}."
            )
        usable = contrasts.in_domain(arm, versus, scale)
        for fit in (0, -1) if estimator == "adjusted" else (0,):
            if not usable[fit]:
                first, second = contrasts.arm_means([arm, versus])[fit]
                needed = "positive" if scale == "ratio" else "strictly between 0 and 1"
                raise SkcarraError(
                    f"scale={scale!r} needs arm means that are {needed}, but the "
                    f"{self.fits[fit]} fit gives {first:.4g} and {second:.4g}. Use the difference."
                )
        return contrasts

    def _check_roles(self, trial: Trial) -> None:
        if extra := [role for role in trial.labels if role not in self.roles]:
            raise SkcarraError(f"The model was fitted without {extra[0]}, so it cannot use it now.")
        if absent := [role for role in ROLES if role in self.roles and role not in trial.labels]:
            raise SkcarraError(
                f"The model was fitted with {' and '.join(absent)}, which predict and score need "
                "too. Pass the same arguments as to fit. In a search or a cross-validation, keep "
                f"them as columns of X and set {', '.join(f'{role}_column' for role in absent)}, "
                "or use CARTreatmentEffectCV. Metadata routing also works, but only with the "
                "default scoring, and not in cross_val_predict."
            )

    def _warn_of_split(self, clusters: Labels, matrix: Array) -> None:
        def differs(now: SeenCluster, seen: SeenCluster) -> bool:
            if now.size != seen.size:
                return not seen.size < now.size <= seen.size_with_dropped
            return not math.isclose(now.checksum, seen.checksum, rel_tol=1e-6, abs_tol=1e-9)

        known, given = self.clusters or {}, describe_clusters(clusters, matrix, clusters)
        if split := [c for c, now in given.items() if c in known and differs(now, known[c])]:
            message = (
                f"The model was fitted on other rows of {counted(len(split), 'cluster')} "
                f"({listed(split)}). If this is cross-validation, its folds split clusters and "
                "its scores are wrong: use CellKFold, which keeps them whole."
            )
            warnings.warn(SplitClusterWarning(message), stacklevel=4)


def _known_codes(labels: Labels, known: list[Any], role: str) -> Array:
    codes = labels.codes_among(known)
    if (codes == UNSEEN).any():
        unseen = [labels.values[code] for code in np.unique(labels.codes[codes == UNSEEN])]
        raise SkcarraError(
            f"{role} has values that fit did not see: {listed(unseen)}. In cross-validation, "
            "use CellKFold, which keeps every stratum and arm in every training set."
        )
    return codes


def fitted_of(model: Any) -> Fitted:
    """Find the result in an estimator, or at the end of a pipeline or a search."""
    while not isinstance(getattr(type(model), "_fitted", None), property):
        if hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        elif hasattr(model, "steps"):
            model = model.steps[-1][1]
        else:
            raise SkcarraError(
                "Expected a fitted CARTreatmentEffect, or a fitted search or pipeline that ends "
                f"in one; got a {type(model).__name__}."
            )
    result: Fitted = model._fitted
    return result


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Say what an error is about, which the code that raised it could not know."""
    try:
        yield
    except SkcarraError as error:
        raise SkcarraError(f"{subject}: {error}") from None
