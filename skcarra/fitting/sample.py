"""A trial that is ready for any outcome: its rows are settled, and its features are made."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from skcarra._messages import gathering
from skcarra._typing import Array
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.core.balance import differences_within_strata
from skcarra.core.units import ColumnMatrix
from skcarra.estimands.base import DerivedOutcome, Estimand, Mean
from skcarra.estimands.dropout import MeanAtAVisit
from skcarra.estimands.rows import Rows
from skcarra.estimands.weights import Weighting, whole_trial_factors
from skcarra.exceptions import SkcarraError, SkcarraWarning
from skcarra.fitting.centres import CellTotals
from skcarra.fitting.options import Options
from skcarra.fitting.regression import Regressed
from skcarra.inputs.design import Design, read_design
from skcarra.inputs.trial import Trial
from skcarra.inputs.variables import Variable


class Passes(Protocol):
    """The way over a sample's rows, which its source in ``sources`` supplies."""

    in_memory: ClassVar[bool]

    def rows(self, sample: "Sample", role: str) -> Rows:
        """Give an estimand one of the trial's variables, with the design."""

    def regress(self, sample: "Sample", outcomes: Sequence[DerivedOutcome]) -> list[Regressed]:
        """Regress some outcomes in the same passes."""


@dataclass(frozen=True)
class Sample:
    """The rows to analyse, with a row of features for each. Neither depends on y's values."""

    options: Options
    passes: Passes
    trial: Trial  # Of rows in partitions, it is a tally, whose rows each stand for many.
    original: Trial  # Before any row was dropped.
    examples: Trial  # The rows that there are features for. In memory, that is all of them.
    feature_map: FeatureMap
    features: Any  # An array or, for a learner, perhaps a sparse matrix.
    warnings: tuple[SkcarraWarning, ...] = ()
    notes: tuple[str, ...] = ()
    sizes_may_vary: str | None = None  # Why treatment may have changed clusters' counts of rows.
    leavers: Trial | None = None  # The rows that lack only their outcome.

    def with_options(self, **changes: Any) -> "Sample":
        return replace(self, options=replace(self.options, **changes))

    def with_outcome(self, role: str, of: Callable[[Trial], Variable]) -> "Sample":
        """Add a variable that is made from the others, for rows in memory."""
        trial, original = (t.with_variable(role, of(t)) for t in (self.trial, self.original))
        return replace(self, trial=trial, examples=trial, original=original)

    def without_features(self) -> "Sample":
        """Keep the same rows, for the unadjusted fit alone."""
        names = "trial", "original", "examples"
        bare: dict[str, Any] = {n: replace(getattr(self, n), covariates=None) for n in names}
        bare["feature_map"], bare["features"] = FeatureMap.fit(None, bare["examples"])
        return replace(self, **bare, options=self.options.plain(), leavers=None)

    @property
    def adjusts_for_size(self) -> bool:
        return bool(self.options.adjust_for_size) and self.sizes_may_vary is None

    @property
    def keeps_leavers(self) -> bool:
        """Whether means are standardised to some rows with no outcome as well."""
        has_leavers = self.leavers is not None and "cluster" not in self.trial.labels
        return self.options.missing == "keep" and has_leavers

    def for_estimand(self, estimand: Estimand) -> "Sample":
        """Leave out the rows with no outcome, unless the estimand is a mean."""
        is_dropped = self.keeps_leavers and not isinstance(estimand, Mean)
        return self.with_options(missing="drop") if is_dropped else self

    @cached_property
    def design(self) -> Design:
        """Each row's arm, with the control first, its stratum and any cluster."""
        return read_design(self.trial, self.options.control)

    @cached_property
    def sampling_weights(self) -> Array | None:
        weights = self.trial.weights
        return None if weights is None else weights / weights.max()

    @cached_property
    def weighting(self) -> Weighting | None:
        weights = self.sampling_weights
        factors = None
        if self.original.other_arms is not None and self.options.estimand.averages_strata:
            factors = whole_trial_factors(self.original, self.design.strata.values)
        if factors is not None:
            weights = factors[self.design.strata.codes] * (1 if weights is None else weights)
        return None if weights is None else Weighting.of(weights, self.design)

    @cached_property
    def feature_balance(self) -> Array | None:
        """The features' standardised differences, where a learner's score takes their place."""
        if self.options.learner is None or not isinstance(self.features, np.ndarray | ColumnMatrix):
            return None
        features = np.asarray(self.features, dtype=np.float64)
        return differences_within_strata(features, self.design.arms.codes, self.design.strata.codes)

    def rows(self, role: str = "y") -> Rows:
        """Give an estimand one of the trial's variables, with the design."""
        return self.passes.rows(self, role)

    def usable_features(self, positions: Array | slice) -> Any:
        """Give some rows' features, but for any that no fit may use."""
        return self.feature_map.usable(self.features[positions])

    def derive(self, role: str = "y", estimand: Estimand | None = None) -> DerivedOutcome:
        """Turn a variable into the z that the fits run on. The default estimand is the options'."""
        estimand = self.options.estimand if estimand is None else estimand
        rows = self.rows(role)
        if isinstance(estimand, Mean) and rows.y.needs == "none":  # Its leavers are among the rows.
            estimand = MeanAtAVisit(estimand)
        with gathering() as warnings:
            estimand = estimand.chosen_for(rows)
            z = estimand.derive_outcome(rows)
        if z is not rows.y.columns[0] and not np.isfinite(z).all():
            raise SkcarraError(
                f"{estimand!r} gives some rows an influence that is not finite. Check y for values "
                "that are too large."
            )
        return DerivedOutcome(role, estimand, rows, z, tuple(warnings))

    def centres_of(self, z: Array, small: Array) -> Array:
        """Give the outcome's means beside the regressors' ``centres``: (arms, blocks)."""
        design = self.design
        if (weighting := self.weighting) is not None:
            weights = weighting.cell_totals
            by_cell = CellTotals(weights, (weights * weighting.centres(z))[:, None])
        else:
            by_cell = CellTotals.of(
                z[:, None], self.trial.repeats, design.cells, math.prod(design.shape)
            )
        return by_cell.centres(small)[..., 0]

    def regress(self, outcomes: Sequence[DerivedOutcome]) -> list[Regressed]:
        """Regress the outcomes together, but for those that differ in their score or their rows."""
        runs: dict[Any, list[int]] = {}
        for position, outcome in enumerate(outcomes):
            key = self.for_estimand(outcome.estimand).keeps_leavers
            runs.setdefault(key if self.options.learner is None else position, []).append(position)
        regressed: dict[int, Regressed] = {}
        for positions in runs.values():
            run = [outcomes[position] for position in positions]
            found = self.passes.regress(self.for_estimand(run[0].estimand), run)
            regressed |= zip(positions, found, strict=True)
        return [regressed[position] for position in range(len(outcomes))]
