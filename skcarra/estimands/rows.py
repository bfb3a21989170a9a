"""What an estimand is given, and how it describes the arms for tables, figures and warnings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skcarra._typing import Array
from skcarra.core.describe import ArmMoments, weighted_moments
from skcarra.core.units import totals_by_code
from skcarra.estimands.kaplan_meier import AverageCurve, KaplanMeier
from skcarra.estimands.weights import Weighting, effective_counts, poststratification_weights
from skcarra.inputs.design import Design
from skcarra.inputs.variables import Variable

# Among the ``more`` of ArmValues, tables for a paper show these two.
PERSON_TIME = "person-time"
SEEN = "with outcome"


@dataclass(frozen=True)
class Predictors:
    """The features, and the estimator's way to learn from them."""

    features: Callable[[Array], Any]  # Gives those of the rows at some positions.
    learner: Any
    n_folds: int
    seed: int
    n_jobs: int | None


@dataclass(frozen=True)
class Rows:
    """The rows of a trial. Arm 0 is the control."""

    y: Variable
    design: Design
    repeats: Array | None = None  # Where each row is the mean of several.
    weighting: Weighting | None = None  # By any sampling weights, and any other arms' rows.
    predictors: Predictors | None = None
    sampling_weights: Array | None = None  # (n,), of which the largest is 1.
    examples: Variable | None = None  # Beside ``repeats``, some real rows, with the extremes.
    # By column of y, what has been found so far, here or by a pass that read the rows anyway.
    known_moments: dict[int, ArmMoments] = field(default_factory=dict, init=False)

    @property
    def arms(self) -> Array:
        """Each row's arm: (n,)."""
        return self.design.arms.codes

    @property
    def labels(self) -> list[Any]:
        return self.design.arms.values

    def of_arm(self, arm: int) -> Array:
        return np.flatnonzero(self.arms == arm)

    def of_groups(self, arm: int, of_strata: Array) -> list[Array]:
        own = self.of_arm(arm)
        groups = of_strata[self.design.strata.codes[own]]
        return np.split(own[groups.argsort(kind="stable")], np.bincount(groups).cumsum()[:-1])

    def title(self, arm: int) -> str:
        return "In the sample" if self.labels == [None] else f"In arm {self.labels[arm]!r}"

    def take(self, positions: Array) -> "Rows":
        design = self.design.take(positions)
        rows = Rows(self.y.take(positions), design)
        if self.sampling_weights is None:
            return rows
        weights = self.sampling_weights[positions]
        return replace(rows, weighting=Weighting.of(weights, design), sampling_weights=weights)

    def with_values(self, values: Array) -> "Rows":
        return replace(self, y=Variable((values,), ("y",)))

    def arm_sums(self, values: Array | None) -> Array:
        """Add up a value per row, arm by arm. None counts the rows."""
        return totals_by_code(self.arms, values, len(self.labels))

    @cached_property
    def counts(self) -> Array:
        return self.arm_sums(self.repeats).astype(np.intp)

    @cached_property
    def weights(self) -> Array:
        """The post-stratification weights u, times any sampling weights: (n,).

        They sum to one in each arm.
        """
        if self.weighting is not None:
            return self.weighting.estimand_weights
        return poststratification_weights(self.design, self.repeats)

    @property
    def case_weights(self) -> Array:
        """Each row's sampling weight, or 1 without any: (n,)."""
        return np.ones(len(self.arms)) if self.sampling_weights is None else self.sampling_weights

    @cached_property
    def effective_sizes(self) -> Array | None:
        weights = self.sampling_weights
        return None if weights is None else effective_counts(weights, self.arms)

    @property
    def poststratified_sizes(self) -> Array:
        """Each arm's effective number of rows under the weights u, which is 1 / Σ u²."""
        if self.weighting is not None:
            return effective_counts(self.weights, self.arms)
        units = self.design.cell_sizes(self.repeats)
        rows = units
        if self.design.clusters is not None:
            rows = np.bincount(self.design.cells, self.repeats).reshape(units.shape)
        u = units.sum(axis=0) / units
        return np.asarray((rows * u).sum(axis=1) ** 2 / (rows * u**2).sum(axis=1))

    def extremes(self, column: int) -> tuple[float, float]:
        """Give the least and the greatest value of one of y's columns."""
        return (self.examples or self.y).extremes[column]

    def moments(self, column: int) -> ArmMoments:
        column %= len(self.y.columns)
        if column not in self.known_moments:
            values = self.y.columns[column]
            seen = slice(None) if self.y.needs == "all" else ~np.isnan(values)
            found = ArmMoments.of(values[seen], self.arms[seen], len(self.labels))
            self.known_moments[column] = found
        return self.known_moments[column]


@dataclass(frozen=True)
class ArmValues:
    """The arms as observed. Every array has an entry for each arm, control first."""

    name: str  # Of ``values``, such as "mean" or "median".
    counts: Array  # Rows.
    values: Array
    extremes: tuple[float, float]  # Between which any arm's value must lie.
    sds: Array | None = None  # Where the values are plain means.
    events: Array | None = None  # Ones among zeros, or uncensored times.
    rare_events: Array | None = None  # The rarer of two values, or uncensored times.
    more: Mapping[str, Array] = field(default_factory=dict)  # Other values, by heading.
    levels: tuple[Any, ...] = ()  # The ordered categories that ``values`` are positions among.
    curves: tuple[KaplanMeier | AverageCurve, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def of_counts(cls, counts: Array, events: Array | None = None) -> "ArmValues":
        return cls("", counts, np.full(len(counts), np.nan), (np.nan, np.nan), events=events)


def plain_means(name: str, rows: Rows) -> ArmValues:
    """Describe the arms by the mean and the standard deviation of y's only column."""
    moments = rows.moments(0)
    if rows.sampling_weights is not None:
        by_arm = [rows.of_arm(arm) for arm in range(len(rows.labels))]
        moments = weighted_moments(rows.y.values, rows.case_weights, by_arm)
    extremes = rows.extremes(0)
    return ArmValues(
        name=name,
        counts=moments.counts,
        values=moments.means,
        extremes=extremes,
        sds=moments.sds,
        events=count_higher(rows) if extremes == (0, 1) else None,
        rare_events=count_rarer(rows),
    )


def count_higher(rows: Rows, column: int = 0) -> Array | None:
    """Count each arm's rows with the higher value, if a column has just two values.

    Only then does every arm have the most spread that its mean allows: m (1 − m), for a mean m
    on a scale from the lowest value to the highest.
    """
    lowest, highest = rows.extremes(column)
    half_range = highest / 2 - lowest / 2  # The whole can overflow.
    if half_range == 0:
        return None
    moments = rows.moments(column)
    means = (moments.means / 2 - lowest / 2) / half_range
    variances = (moments.spreads / 2 / half_range) ** 2
    if not (np.abs(variances - means * (1 - means)) <= 1e-10).all():
        return None
    return np.asarray(np.rint(means * moments.counts), dtype=np.intp)


def two_values(rows: Rows) -> tuple[float, float] | None:
    columns = range(len(rows.y.columns))
    values = {value for column in columns for value in rows.extremes(column)}
    if len(values) != 2:
        return None
    varying = (column for column in columns if len(set(rows.extremes(column))) > 1)
    if any(count_higher(rows, column) is None for column in varying):
        return None
    return min(values), max(values)


def count_rarer(rows: Rows, column: int = 0) -> Array | None:
    """Count each arm's rows with its rarer value, if a column has just two values."""
    higher = count_higher(rows, column)
    if higher is None:
        return None
    return np.asarray(np.minimum(higher, rows.moments(column).counts - higher))


def count_rare_events(rows: Rows) -> Array | None:
    """Count each arm's events, in y's only column or else in whichever 0-1 column has fewest."""
    n_columns = len(rows.y.columns)
    if n_columns == 1:
        return count_rarer(rows)
    flags = (column for column in range(n_columns) if rows.extremes(column) == (0, 1))
    counts = (count_higher(rows, column) for column in flags)
    return min((found for found in counts if found is not None), key=np.min, default=None)
