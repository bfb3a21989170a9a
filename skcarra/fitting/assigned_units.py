"""What was assigned to the arms: the rows themselves, or clusters of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from skcarra._messages import counted, listed, warn
from skcarra._typing import Array
from skcarra.core.balance import pvalue_of_imbalance
from skcarra.core.clusters import cluster_totals, feature_origin, without_rounding
from skcarra.core.groups import group_means
from skcarra.core.units import (
    ColumnMatrix,
    Matrix,
    ScaledColumns,
    Specification,
    Units,
    WorkingScale,
)
from skcarra.exceptions import SplitClusterWarning
from skcarra.inputs.design import Design, per_cluster
from skcarra.inputs.labels import Labels, label_array
from skcarra.inputs.trial import Trial, at_input_rows

_SIZE_PVALUE = 1e-3


@dataclass(frozen=True)
class AssignedUnits:
    """Rows that were assigned one by one, so that each is a unit."""

    noun: ClassVar[str] = "unit"
    counted_as: ClassVar[str] = "row"
    own_features: ClassVar[tuple[str, ...]] = ()  # What comes before the regressors.

    @property
    def cluster_labels(self) -> Array | None:
        return None

    def identifiers(self, rows: Array | None) -> Array | Sequence[Any]:
        """Name each unit so that two analyses can tell which of their errors go together."""
        return () if rows is None else rows

    def fits(self, fits: Sequence[Specification]) -> Sequence[Specification]:
        """Add the ``own_features`` to some fits."""
        return fits

    def outcomes(
        self, design: Design, outcomes: Sequence[Array], scalings: Sequence[WorkingScale]
    ) -> Matrix:
        """Give each unit's outcomes on their working scales: (units, outcomes)."""
        return on_working_scales(outcomes, scalings)

    def units(
        self, design: Design, features: Matrix, outcomes: Matrix, scalings: Sequence[WorkingScale]
    ) -> tuple[Units, Sequence[WorkingScale]]:
        units = Units(features, outcomes, design.arms.codes, design.strata.codes, design.shape)
        return units, scalings

    def by_input_row(self, values: Array, rows: Array, n_input_rows: int) -> Array:
        return at_input_rows(values, rows, n_input_rows)

    def slopes_of_rows(self, slopes: Array, scaling: WorkingScale) -> Array:
        """Turn the units' slopes, (..., k), into those of a row's outcome on its features."""
        return slopes

    def warn_of_split(self, trial: Trial) -> None:
        """Warn if some rows to predict are only a part of a unit that was fitted."""


@dataclass(frozen=True)
class SampledRows(AssignedUnits):
    """Rows that were assigned one by one, and sampled in clusters."""

    clusters: Labels

    @property
    def cluster_labels(self) -> Array:
        return label_array(self.clusters.values)

    def identifiers(self, rows: Array | None) -> Sequence[Any]:
        return [self.clusters.values[code] for code in self.clusters.codes.tolist()]


@dataclass(frozen=True)
class Clusters(AssignedUnits):
    """Whole clusters that were assigned, and whose size N treatment may have changed.

    A unit's outcome is m_a + (T − m_a N) / N̄_a, and its features are made alike from their totals.
    """

    noun = "cluster"
    counted_as = "cluster"

    labels: list[Any]
    arms: Array
    strata: Array
    shape: tuple[int, int]
    sizes: Array
    origin: Array  # Where the features' totals are measured from.
    sizes_with_dropped: Array

    @cached_property
    def cells(self) -> Array:
        """Each cluster's cell, as a position in a flattened array of (arms, strata)."""
        return np.asarray(self.arms * self.shape[1] + self.strata)

    @cached_property
    def weights(self) -> Array:
        """The post-stratification weights u ∝ n_s / n_c, with Σ u = 1 in each arm: (clusters,)."""
        weights = np.bincount(self.strata)[self.strata] / np.bincount(self.cells)[self.cells]
        return np.asarray(weights / np.bincount(self.arms, weights)[self.arms])

    @cached_property
    def mean_sizes(self) -> Array:
        """N̄_a = Σ u N: (arms,)."""
        first = self.sizes[0]  # About it, equal clusters have exactly their own as every N̄_a.
        return np.asarray(first + np.bincount(self.arms, self.weights * (self.sizes - first)))

    @cached_property
    def sizes_follow_the_arm(self) -> bool:
        """Whether the arms' clusters differ in size by more than chance, with any dropped rows."""
        cells = self.cells
        sizes = self.sizes_with_dropped - self.sizes_with_dropped.mean()
        counts, sums, squares = (
            np.bincount(cells, values).reshape(self.shape) for values in (None, sizes, sizes**2)
        )
        return pvalue_of_imbalance(counts, sums, squares) < _SIZE_PVALUE

    @staticmethod
    def of(
        original: Trial, design: Design, totals: Array, origin: Array, is_sized: bool
    ) -> "Clusters":
        """Describe the clusters whose sizes and features' ``totals`` are given."""
        clusters = design.clusters
        assert clusters is not None
        all_rows = original.labels["cluster"].counts(original.repeats)
        return (SizedClusters if is_sized else Clusters)(
            labels=clusters.values,
            arms=per_cluster(design.arms.codes, clusters),
            strata=per_cluster(design.strata.codes, clusters),
            shape=design.shape,
            sizes=totals[:, 0].copy(),
            origin=origin,
            sizes_with_dropped=np.array([all_rows[label] for label in clusters.values]),
        )

    @property
    def cluster_labels(self) -> Array:
        return label_array(self.labels)

    def identifiers(self, rows: Array | None) -> Sequence[Any]:
        return self.labels

    def outcomes(
        self, design: Design, outcomes: Sequence[Array], scalings: Sequence[WorkingScale]
    ) -> Matrix:
        assert design.clusters is not None
        totals = [
            np.bincount(design.clusters.codes, (outcome - scaling.level) / scaling.divisor)
            for outcome, scaling in zip(outcomes, scalings, strict=True)
        ]
        return np.column_stack(totals)

    def units(
        self, design: Design, features: Matrix, outcomes: Matrix, scalings: Sequence[WorkingScale]
    ) -> tuple[Units, Sequence[WorkingScale]]:
        totals = np.asarray(features)[:, 1:]
        baselines, excesses, _ = self._linearised(np.asarray(outcomes))
        if self.sizes_follow_the_arm:  # Then totals are not from before assignment, as means are.
            of_features = totals / self.sizes[:, None]
        else:
            of_features = self._level_where_lacking(self._linearised(totals)[2], totals)
        units = Units(
            features=of_features,
            outcome=ColumnMatrix(list(excesses.T)),
            arms=self.arms,
            strata=self.strata,
            shape=self.shape,
            cluster_sizes=self.sizes,
            holds_baselines=False,
        )
        return units, [
            replace(scaling, baseline=baseline, mean_size=self.sizes.mean())
            for scaling, baseline in zip(scalings, baselines.T, strict=True)
        ]

    def _linearised(self, totals: Array) -> tuple[Array, Array, Array]:
        """Give m_a = Σ u T / N̄_a, (T − m_a N) / N̄_a, and their sum, for totals T, (clusters, k)."""
        u = (self.arms == np.arange(self.shape[0])[:, None]) * self.weights
        means = u @ totals / self.mean_sizes[:, None]
        per_row = totals / self.mean_sizes[self.arms, None]
        relative_sizes = (self.sizes / self.mean_sizes[self.arms])[:, None]
        expected = means[self.arms] * relative_sizes
        excesses = without_rounding(per_row - expected, np.abs(expected))
        return means, excesses, per_row - means[self.arms] * (relative_sizes - 1)

    def _level_where_lacking(self, features: Array, totals: Array) -> Array:
        """Give a feature its cell's mean where only that cell's rows share a value near the centre.

        That is so for a rare category that the cell lacks. What is left of the feature there is a
        tiny multiple of the size, and a slope on that would be extrapolated to the other cells.
        """
        per_row = totals / self.sizes[:, None]
        spreads = per_row.std(axis=0)

        def is_constant(groups: Array) -> Array:
            distances = np.abs(per_row - group_means(per_row, groups))
            return group_means(distances, groups) <= 1e-10 * spreads

        lacking = is_constant(self.cells) & (np.abs(per_row) < spreads / 2)
        if not (lacking.any() and np.ptp(self.sizes)):
            return features
        lacking &= ~is_constant(self.strata)
        return np.where(lacking, group_means(features, self.cells), features)

    def by_input_row(self, values: Array, rows: Array, n_input_rows: int) -> Array:
        return values

    def warn_of_split(self, trial: Trial) -> None:
        """Warn if several clusters have fewer rows, or more, than they had in the fit."""
        if (clusters := trial.labels.get("cluster")) is None:
            return
        fitted = dict(
            zip(self.labels, zip(self.sizes, self.sizes_with_dropped, strict=True), strict=True)
        )
        split = [
            label
            for label, size in clusters.counts().items()
            if label in fitted and not fitted[label][0] <= size <= fitted[label][1]
        ]
        if len(split) > 1:  # The first rows of a frame end in part of one.
            message = (
                f"The model was fitted on other rows of {counted(len(split), 'cluster')} "
                f"({listed(split)}). If this is cross-validation, its folds split clusters and "
                "its scores are wrong: use CellKFold, which keeps them whole."
            )
            warn(SplitClusterWarning(message), stacklevel=5)


@dataclass(frozen=True)
class SizedClusters(Clusters):
    """Clusters whose size was settled before assignment, so that it is a feature of every fit."""

    own_features = ("cluster size",)

    def fits(self, fits: Sequence[Specification]) -> Sequence[Specification]:
        return [fit.after_size() for fit in fits]

    def units(
        self, design: Design, features: Matrix, outcomes: Matrix, scalings: Sequence[WorkingScale]
    ) -> tuple[Units, Sequence[WorkingScale]]:
        """Divide the outcomes' totals by N̄. The core takes m_a N out of them."""
        mean_size = float(self.sizes.mean())
        per_row = np.asarray(outcomes) / mean_size
        units = Units(features, per_row, self.arms, self.strata, self.shape, self.sizes)
        return units, [replace(scaling, mean_size=mean_size) for scaling in scalings]

    def slopes_of_rows(self, slopes: Array, scaling: WorkingScale) -> Array:
        """Leave out the size, and undo the division of the outcome's totals by N̄."""
        return np.asarray(slopes[..., 1:] * scaling.mean_size)


def on_working_scales(outcomes: Sequence[Array], scalings: Sequence[WorkingScale]) -> ColumnMatrix:
    """View outcomes as the columns (y − level) / divisor, without copying them."""
    levels = [scaling.level for scaling in scalings]
    divisors = [scaling.divisor for scaling in scalings]
    return ScaledColumns(outcomes, levels, divisors)


def find_units(
    original: Trial, design: Design, features: Matrix, adjust_for_size: bool
) -> tuple[AssignedUnits, Matrix]:
    if design.sampled is not None:
        return SampledRows(design.sampled), features
    if design.clusters is None:
        return AssignedUnits(), features
    origin = feature_origin(features)
    totals = without_rounding(*cluster_totals(features, design.clusters.codes, origin))
    return Clusters.of(original, design, totals, origin, adjust_for_size), totals
