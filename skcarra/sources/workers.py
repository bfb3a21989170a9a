"""The later passes: the core's summarise and measure on each partition, or its clusters' totals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skcarra._typing import Array
from skcarra.adjustment.feature_map import FeatureMap
from skcarra.core import balance
from skcarra.core.clusters import cluster_totals
from skcarra.core.measure import UnitSums
from skcarra.core.passes import UnitRecord, add_sums, measure_piece, summarise_piece
from skcarra.core.pieces import Piece
from skcarra.core.reach import Reach
from skcarra.core.solve import Solution
from skcarra.core.summarise import CellMoments, Moments, merge
from skcarra.core.units import Request, Units, WorkingScale
from skcarra.estimands.base import Rule
from skcarra.exceptions import SkcarraError
from skcarra.fitting.assigned_units import on_working_scales
from skcarra.fitting.centres import CellTotals
from skcarra.fitting.leavers import cells_among, features_of, leavers_of
from skcarra.fitting.regressors import Regressors
from skcarra.inputs.design import Design
from skcarra.inputs.labels import combinations_of
from skcarra.inputs.partitions import CHANGED
from skcarra.inputs.trial import Trial
from skcarra.sources.survey import Rules, Tally

PER_ROW = "leverage", "loo_residuals"


class Measured(NamedTuple):
    """What the last pass finds in some partitions. All of it adds."""

    sums: UnitSums | None = None
    differing: Array | int = 0  # The counts behind the check for a leaked treatment.
    error_products: Array | int = 0


@dataclass(frozen=True)
class PartitionReader:
    """Turns a partition into the core's units, coded and scaled as the whole trial is."""

    rules: Rules
    feature_map: FeatureMap
    regressors: Regressors
    design: Design  # Of the tally.
    derive: Mapping[str, Rule]  # By the role of an outcome,
    scalings: Sequence[WorkingScale]  # and in the same order.

    def units(self, trial: Trial) -> Units:
        arms = trial.group("treatment").codes_among(self.design.arms.values)
        strata = trial.group("strata").codes_among(self.design.strata.values)
        if min(arms.min(), strata.min()) < 0:
            raise SkcarraError(CHANGED)
        features = self.regressors.of_new_rows(self.feature_map.transform(trial), strata)
        derived = [rule(trial.variables[role].columns, arms) for role, rule in self.derive.items()]
        outcomes = on_working_scales(derived, self.scalings)
        return Units(features, outcomes, arms, strata, self.design.shape)

    def summarise(self, pooled: bool, part: Any, _: int) -> Moments | None:
        trial = self.rules.rows_of(part)
        return None if trial is None else summarise_piece(Piece.of_all(self.units(trial)), pooled)

    def total_leavers(self, reach: Reach, part: Any, _: int) -> Array:
        """Count the rows with no outcome, and total their clipped features: (cells, 1 + k)."""
        n_cells = self.design.cell_sizes().size
        leavers = leavers_of(self.rules.read(part)) if len(part) else None
        found = leavers and features_of(leavers, self.feature_map)
        if not found:
            return np.zeros((n_cells, 1 + len(reach.means)))
        leavers, features = found
        cells = cells_among(leavers, self.design)
        values = np.asarray(self.regressors.of_new_rows(features, cells), dtype=np.float64)
        known = cells >= 0
        return np.column_stack(
            CellTotals.of(reach.clipped(values[known]), None, cells[known], n_cells)
        )

    def total_clusters(self, origin: Array, part: Any, _: int) -> Tally | None:
        trial = self.rules.rows_of(part)
        if trial is None:
            return None
        units = self.units(trial)
        clusters, first_rows = combinations_of([trial.labels["cluster"].codes])
        totals, magnitudes = cluster_totals(units.features, clusters, origin)
        outcomes = [np.bincount(clusters, units.one_outcome(i)) for i in range(units.n_outcomes)]
        sums = np.column_stack([totals, magnitudes, *outcomes])
        order = first_rows.argsort()
        labels = part[self.rules.design_columns].take(trial.rows[first_rows[order]])
        return Tally(labels, np.zeros_like(order), sums[order])


@dataclass(frozen=True)
class Measurer:
    """The fits of the whole trial, against which any partition can be measured."""

    reader: PartitionReader
    cells: CellMoments
    solutions: Sequence[Solution]
    request: Request

    def measure(self, part: Any, _: int) -> Measured:
        trial = self.reader.rules.rows_of(part)
        if trial is None:
            return Measured()
        units = self.reader.units(trial)
        differing = balance.count_differing(units, balance.lone_constants(self.cells))
        wanted = {"products": len(self.solutions)} if self.request.keep_errors else {}
        record = UnitRecord(units, **wanted)
        return Measured(self._measure(units, record), differing, record.values.get("products", 0))

    def per_row(self, outcome: int, part: Any) -> Array:
        values = np.full((len(PER_ROW), len(part)), np.nan)
        trial = self.reader.rules.rows_of(part)
        if trial is not None:
            units = self.reader.units(trial)
            record = UnitRecord(units, leverage=1, loo_residuals=1)
            self._measure(units, record)
            residuals = record.values["loo_residuals"][-1, outcome]
            values[0, trial.rows] = record.values["leverage"][-1]
            values[1, trial.rows] = self.reader.scalings[outcome].divisor * residuals
        return values

    def _measure(self, units: Units, record: UnitRecord) -> UnitSums | None:
        n = int(self.cells.population_sizes.sum())
        return measure_piece(
            Piece.of_all(units), self.cells, self.solutions, n, self.request, record
        )


def merge_moments(parts: Sequence[Moments | None]) -> Moments | None:
    """Merge partitions' moments, of which None stands for no rows."""
    found = [part for part in parts if part is not None]
    return merge(found) if found else None


def add_measured(parts: Sequence[Measured]) -> Measured:
    return Measured(
        add_sums([part.sums for part in parts]),
        sum(part.differing for part in parts),
        sum(part.error_products for part in parts),
    )
