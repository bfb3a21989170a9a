"""What was assigned to the arms: the rows themselves, or clusters of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from skcarra._compat import Array, cached_property
from skcarra._notices import warn
from skcarra.core.balance import pvalue_of_imbalance
from skcarra.core.clusters import cluster_features, feature_origin, without_rounding
from skcarra.core.solve import OutcomeModel
from skcarra.core.units import (
    ColumnMatrix,
    Matrix,
    ScaledColumns,
    Specification,
    Units,
    WorkingScale,
)
from skcarra.exceptions import SplitClusterWarning
from skcarra.inputs.design import Design, check_clusters, per_cluster
from skcarra.inputs.labels import Labels, label_array
from skcarra.inputs.options import counted, listed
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
        """The clusters' labels, in order of first appearance."""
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
        """Give the core its units, and the scales that their outcomes are on."""
        units = Units(features, outcomes, design.arms.codes, design.strata.codes, design.shape)
        return units, scalings

    def with_outcome(self, outcomes: Matrix, position: int) -> "AssignedUnits":
        """Keep what later checks need of one outcome."""
        return self

    def by_input_row(self, values: Array, rows: Array, n_input_rows: int) -> Array:
        """Align a value per unit with the input's rows, if units are rows."""
        return at_input_rows(values, rows, n_input_rows)

    def predict(
        self, model: OutcomeModel, trial: Trial, features: Matrix, arms: Array, strata: Array
    ) -> Array:
        """Predict the outcome of each of a trial's rows."""
        return model.predict(features, arms, strata)

    def slopes_of_rows(self, model: OutcomeModel) -> Array:
        """Give the slopes of a row's outcome, on the working scale, on its features."""
        return model.slopes


@dataclass(frozen=True)
class SampledRows(AssignedUnits):
    """Rows that were assigned one by one, and sampled in clusters."""

    clusters: Labels

    @property
    def cluster_labels(self) -> Array:
        """The clusters' labels, in order of first appearance."""
        return label_array(self.clusters.values)

    def identifiers(self, rows: Array | None) -> Sequence[Any]:
        """Give each row its cluster's label."""
        return [self.clusters.values[code] for code in self.clusters.codes.tolist()]


@dataclass(frozen=True)
class Clusters(AssignedUnits):
    """Whole clusters that were assigned. A unit has its size N, then its features' totals."""

    noun = "cluster"
    counted_as = "cluster"
    own_features: ClassVar[tuple[str, ...]] = ("cluster size",)

    labels: list[Any]
    arms: Array
    strata: Array
    shape: tuple[int, int]
    sizes: Array
    origin: Array  # Where the features' totals are measured from.
    # Enough about their rows to tell them from other rows of the same clusters.
    sizes_with_dropped: Array
    checksums: Array
    outcome_totals: Array = field(default_factory=lambda: np.empty(0))  # T, on its working scale.

    @cached_property
    def weights(self) -> Array:
        """The post-stratification weights u ∝ n_s / n_c, with Σ u = 1 in each arm: (clusters,)."""
        cells = self.arms * self.shape[1] + self.strata
        weights = np.bincount(self.strata)[self.strata] / np.bincount(cells)[cells]
        return np.asarray(weights / np.bincount(self.arms, weights)[self.arms])

    @cached_property
    def mean_sizes(self) -> Array:
        """N̄_a = Σ u N: (arms,)."""
        return np.bincount(self.arms, self.weights * self.sizes)

    def row_means(self, totals: Array) -> Array:
        """Give m_a = Σ u T / N̄_a, the mean of an arm's rows, from their ``totals``: (arms,)."""
        return np.bincount(self.arms, self.weights * totals) / self.mean_sizes

    @classmethod
    def of(cls, original: Trial, design: Design, totals: Array, origin: Array) -> "Clusters":
        """Describe the clusters whose sizes and features' ``totals`` are given."""
        clusters = design.clusters
        assert clusters is not None
        all_rows = original.labels["cluster"].counts(original.repeats)
        return cls(
            labels=clusters.values,
            arms=per_cluster(design.arms.codes, clusters),
            strata=per_cluster(design.strata.codes, clusters),
            shape=design.shape,
            sizes=totals[:, 0].copy(),
            origin=origin,
            sizes_with_dropped=np.array([all_rows[label] for label in clusters.values]),
            checksums=totals.sum(axis=1),
        )

    @property
    def cluster_labels(self) -> Array:
        """The clusters' labels, in order of first appearance."""
        return label_array(self.labels)

    def identifiers(self, rows: Array | None) -> Sequence[Any]:
        """Give the clusters' labels."""
        return self.labels

    def fits(self, fits: Sequence[Specification]) -> Sequence[Specification]:
        """Let every fit adjust for size."""
        return [fit.after_size() for fit in fits]

    def outcomes(
        self, design: Design, outcomes: Sequence[Array], scalings: Sequence[WorkingScale]
    ) -> Matrix:
        """Total the outcomes by cluster, on their working scales."""
        assert design.clusters is not None
        totals = [
            np.bincount(design.clusters.codes, (outcome - scaling.level) / scaling.divisor)
            for outcome, scaling in zip(outcomes, scalings, strict=True)
        ]
        return np.column_stack(totals)

    def units(
        self, design: Design, features: Matrix, outcomes: Matrix, scalings: Sequence[WorkingScale]
    ) -> tuple[Units, Sequence[WorkingScale]]:
        """Give the core a unit for each cluster."""
        return self._units(features, outcomes, scalings)

    def without_features(self, scaling: WorkingScale) -> tuple[Units, Sequence[WorkingScale]]:
        """Give the core the outcome that was kept, with no features but the ``own_features``."""
        scaling = replace(scaling, baseline=np.zeros(self.shape[0]))
        return self._units(self.sizes[:, None], self.outcome_totals[:, None], [scaling])

    def _units(
        self, features: Matrix, outcomes: Matrix, scalings: Sequence[WorkingScale]
    ) -> tuple[Units, Sequence[WorkingScale]]:
        """Divide the outcomes' totals by N̄. The core takes m_a N out of them."""
        mean_size = float(self.sizes.mean())
        per_row = np.asarray(outcomes) / mean_size
        units = Units(features, per_row, self.arms, self.strata, self.shape, self.sizes)
        return units, [replace(scaling, mean_size=mean_size) for scaling in scalings]

    def with_outcome(self, outcomes: Matrix, position: int) -> "Clusters":
        """Keep one outcome's totals."""
        return replace(self, outcome_totals=np.array(outcomes[:, position]))

    def by_input_row(self, values: Array, rows: Array, n_input_rows: int) -> Array:
        """Leave a value per cluster as it is."""
        return values

    def predict(
        self, model: OutcomeModel, trial: Trial, features: Matrix, arms: Array, strata: Array
    ) -> Array:
        """Give each row its cluster's fitted mean."""
        check_clusters(trial)
        clusters = trial.labels["cluster"]
        totals = cluster_features(features, clusters.codes, self.origin)
        self._warn_of_split(clusters, totals)
        cells = per_cluster(arms, clusters), per_cluster(strata, clusters)
        return np.asarray(self._predict_means(model, totals, *cells)[clusters.codes])

    def slopes_of_rows(self, model: OutcomeModel) -> Array:
        """Leave out the size, and undo the division of the outcome's totals by N̄."""
        return np.asarray(model.slopes[..., 1:] * model.scaling.mean_size)

    def _predict_means(
        self, model: OutcomeModel, totals: Array, arms: Array, strata: Array
    ) -> Array:
        return model.predict(totals, arms, strata, sizes=totals[:, 0])

    def _warn_of_split(self, clusters: Labels, totals: Array) -> None:
        """Warn if the given clusters include other rows of those that were fitted."""

        def differs(row: Array, seen: int) -> bool:
            if row[0] != self.sizes[seen]:
                return not self.sizes[seen] < row[0] <= self.sizes_with_dropped[seen]
            return not math.isclose(row.sum(), self.checksums[seen], rel_tol=1e-6, abs_tol=1e-9)

        known = {label: position for position, label in enumerate(self.labels)}
        given = zip(clusters.values, totals, strict=True)
        split = [label for label, row in given if label in known and differs(row, known[label])]
        if split:
            message = (
                f"The model was fitted on other rows of {counted(len(split), 'cluster')} "
                f"({listed(split)}). If this is cross-validation, its folds split clusters and "
                "its scores are wrong: use CellKFold, which keeps them whole."
            )
            warn(SplitClusterWarning(message), stacklevel=6)


@dataclass(frozen=True)
class ClustersOfFreeSize(Clusters):
    """Clusters whose size treatment may have changed, so that no fit adjusts for it.

    A unit's outcome is m_a + (T − m_a N) / N̄_a, and its features are made alike from their totals.
    """

    own_features = ()

    is_standardised: bool = False  # If so, each cell's rows stand for those that it lost as well.

    @cached_property
    def sizes_follow_the_arm(self) -> bool:
        """Whether the arms' clusters differ in size by more than chance, with any dropped rows."""
        cells = self.arms * self.shape[1] + self.strata
        sizes = self.sizes_with_dropped - self.sizes_with_dropped.mean()
        counts, sums, squares = (
            np.bincount(cells, values).reshape(self.shape) for values in (None, sizes, sizes**2)
        )
        return pvalue_of_imbalance(counts, sums, squares) < _SIZE_PVALUE

    def fits(self, fits: Sequence[Specification]) -> Sequence[Specification]:
        """Leave the fits as they are."""
        return fits

    def _units(
        self, features: Matrix, outcomes: Matrix, scalings: Sequence[WorkingScale]
    ) -> tuple[Units, Sequence[WorkingScale]]:
        totals = np.asarray(features)[:, 1:]
        means, excesses = self._linearised(np.column_stack([outcomes, totals]))
        m = len(scalings)
        of_features = excesses[:, m:] + means[self.arms, m:]
        if self.sizes_follow_the_arm:  # Then totals are not from before assignment, as means are.
            of_features = totals / self.sizes[:, None]
        units = Units(
            features=self._level_where_lacking(of_features, totals),
            outcome=ColumnMatrix(list(excesses[:, :m].T)),
            arms=self.arms,
            strata=self.strata,
            shape=self.shape,
            cluster_sizes=self.sizes,
            holds_baselines=False,
        )
        return units, [
            replace(scaling, baseline=baseline, mean_size=self.sizes.mean())
            for scaling, baseline in zip(scalings, means.T, strict=False)
        ]

    def _linearised(self, totals: Array) -> tuple[Array, Array]:
        """Give m_a = Σ u T / N̄_a, (arms, k), and (T − m_a N) / N̄_a, for totals T, (clusters, k)."""
        cells = self.arms * self.shape[1] + self.strata
        factors = np.ones(len(cells))
        if self.is_standardised:
            before, after = (np.bincount(cells, n) for n in (self.sizes_with_dropped, self.sizes))
            factors = (before / after)[cells]
        u = (self.arms == np.arange(self.shape[0])[:, None]) * self.weights * factors
        mean_sizes = u @ self.sizes
        means = u @ totals / mean_sizes[:, None]
        expected = means[self.arms] * self.sizes[:, None]
        excesses = without_rounding(totals - expected, np.abs(expected))
        return means, excesses * (factors / mean_sizes[self.arms])[:, None]

    def _level_where_lacking(self, features: Array, totals: Array) -> Array:
        """Give a feature its cell's mean where the cell's rows all share a value near the centre.

        That is so for a rare category that the cell lacks. What is left of the feature there is a
        tiny multiple of the size, and a slope on that would be extrapolated to the other cells.
        """
        cells = self.arms * self.shape[1] + self.strata
        members = sparse.csr_array((np.ones(len(cells)), (cells, np.arange(len(cells)))))
        counts = np.bincount(cells)[:, None]
        per_row = totals / self.sizes[:, None]
        levels = members @ per_row / counts
        spreads = per_row.std(axis=0)
        is_constant = members @ np.abs(per_row - levels[cells]) <= 1e-10 * counts * spreads
        lacking = is_constant & (np.abs(levels) < spreads / 2)
        if not lacking.any():
            return features
        return np.where(lacking[cells], (members @ features / counts)[cells], features)

    def slopes_of_rows(self, model: OutcomeModel) -> Array:
        """Leave the slopes as they are, since N̄_a divides the outcome and the features alike."""
        return model.slopes

    def _predict_means(
        self, model: OutcomeModel, totals: Array, arms: Array, strata: Array
    ) -> Array:
        mean_sizes = self.mean_sizes[arms]
        features = totals[:, 1:] / mean_sizes[:, None]
        relative_sizes = totals[:, 0] / mean_sizes
        return model.predict(features, arms, strata, relative_sizes * model.scaling.mean_size)


def kind_of_clusters(adjust_for_size: bool) -> type[Clusters]:
    """Choose how to treat the clusters' sizes."""
    return Clusters if adjust_for_size else ClustersOfFreeSize


def on_working_scales(outcomes: Sequence[Array], scalings: Sequence[WorkingScale]) -> ColumnMatrix:
    """View outcomes as the columns (y − level) / divisor, without copying them."""
    levels = [scaling.level for scaling in scalings]
    divisors = [scaling.divisor for scaling in scalings]
    return ScaledColumns(outcomes, levels, divisors)


def find_units(
    original: Trial, design: Design, features: Matrix, adjust_for_size: bool
) -> tuple[AssignedUnits, Matrix]:
    """Find what was assigned, and give it a row of features."""
    if design.sampled is not None:
        return SampledRows(design.sampled), features
    if design.clusters is None:
        return AssignedUnits(), features
    origin = feature_origin(features)
    totals = cluster_features(features, design.clusters.codes, origin)
    return kind_of_clusters(adjust_for_size).of(original, design, totals, origin), totals
