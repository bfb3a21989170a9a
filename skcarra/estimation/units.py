"""From rows to the units that were assigned: the rows themselves, or clusters of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcarra._notices import warn
from skcarra._typing import Array
from skcarra.core.regression.clusters import cluster_features, feature_origin
from skcarra.core.scaling import Scaling, level_and_divisor
from skcarra.core.units import Units
from skcarra.estimation.rows import Sample
from skcarra.exceptions import SplitClusterWarning
from skcarra.inputs.design import Design, per_cluster
from skcarra.inputs.labels import Labels
from skcarra.inputs.options import counted, listed
from skcarra.inputs.trial import Trial


@dataclass(frozen=True)
class SeenClusters:
    """The clusters of a fit, with enough about their rows to tell them from their other rows."""

    labels: list[Any]
    origin: Array  # Where the features' totals are measured from.
    sizes: Array
    sizes_with_dropped: Array
    checksums: Array

    def warn_of_split(self, clusters: Labels, totals: Array) -> None:
        """Warn if the given clusters include other rows of those that were fitted."""

        def differs(row: Array, seen: int) -> bool:
            if row[0] != self.sizes[seen]:
                return not self.sizes[seen] < row[0] <= self.sizes_with_dropped[seen]
            return not math.isclose(row.sum(), self.checksums[seen], rel_tol=1e-6, abs_tol=1e-9)

        known = {label: position for position, label in enumerate(self.labels)}
        given = zip(clusters.values, totals, strict=True)
        if split := [c for c, row in given if c in known and differs(row, known[c])]:
            message = (
                f"The model was fitted on other rows of {counted(len(split), 'cluster')} "
                f"({listed(split)}). If this is cross-validation, its folds split clusters and "
                "its scores are wrong: use CellKFold, which keeps them whole."
            )
            warn(SplitClusterWarning(message), stacklevel=5)


def assigned_units(
    sample: Sample, design: Design, features: Array, outcome: Array
) -> tuple[Units, Scaling, SeenClusters | None]:
    """Give the core its rows, with the outcome in working units."""
    level, unit = level_and_divisor(outcome.min(), outcome.max())
    outcome = outcome - level
    outcome /= unit
    if design.clusters is None:
        units = Units(features, outcome, design.arms.codes, design.strata.codes, design.shape)
        return units, Scaling(level, unit, np.zeros(design.shape[0])), None
    origin, codes = feature_origin(features), design.clusters.codes
    totals = cluster_features(features, codes, origin), np.bincount(codes, outcome)
    return assigned_clusters(sample.original, design, *totals, origin, (level, unit))


def assigned_clusters(
    original: Trial,
    design: Design,
    totals: Array,
    outcome_totals: Array,
    origin: Array,
    working_units: tuple[float, float],
) -> tuple[Units, Scaling, SeenClusters]:
    """Give the core a row for each cluster, from the totals of its rows."""
    clusters, sizes = design.clusters, totals[:, 0].copy()
    assert clusters is not None
    mean_size = float(sizes.mean())
    arms, strata = (per_cluster(labels.codes, clusters) for labels in (design.arms, design.strata))
    all_rows = original.labels["cluster"].counts(original.repeats)
    with_dropped = np.array([all_rows[label] for label in clusters.values])
    return (
        Units(totals, outcome_totals / mean_size, arms, strata, design.shape, sizes),
        Scaling(*working_units, np.zeros(design.shape[0]), mean_size),
        SeenClusters(clusters.values, origin, sizes, with_dropped, totals.sum(axis=1)),
    )
