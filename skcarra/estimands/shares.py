"""Each row's share of its arm, and the change of rows that sampling weights make."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skcarra._cached import cached_property
from skcarra._typing import Array, Mapper
from skcarra.core.matrices import Matrix
from skcarra.core.units import small_strata
from skcarra.inputs.design import Design, per_cluster

_BLOCK_VALUES = 2**16  # A block of the features stays in the cache.
_MOST_TASKS = 16


def shares_of(design: Design, repeats: Array | None = None) -> Array:
    """Give each row its share u, with which every arm has the sample's mix of strata: (n,).

    u ∝ n_s / n_c, counted in assigned units, and Σ u = 1 in each arm.
    """
    sizes = _cell_sizes(design, repeats)
    shares: Array = (sizes.sum(axis=0) / sizes).ravel()[design.cells]
    return summing_to_one(shares if repeats is None else shares * repeats, design)


def _cell_sizes(design: Design, repeats: Array | None = None) -> Array:
    """Count the assigned units n_c: (arms, strata)."""
    n_cells = design.shape[0] * design.shape[1]
    if design.clusters is None:
        return np.bincount(design.cells, repeats, n_cells).reshape(design.shape)
    cells = per_cluster(design.cells, design.clusters)
    return np.bincount(cells, None, n_cells).reshape(design.shape)


def summing_to_one(values: Array, design: Design) -> Array:
    """Scale a value per row to sum to one in each arm."""
    return np.asarray(values / np.bincount(design.arms.codes, values)[design.arms.codes])


@dataclass(frozen=True)
class Weighting:
    """Sampling weights w. Their means over a cell, a stratum and the sample are w̄_c, w̄_s and w̄.

    The target is Σ_s (W_s / W) ȳ_as, for a stratum's total weight W_s and a cell's weighted mean
    ȳ_as. The plain estimator gives it from the rows that ``outcome`` and ``features`` make.
    """

    design: Design
    weights: Array  # (n,), of which the largest is 1.
    cell_totals: Array  # Σ w: (cells,), as are the next two.
    cell_rows: Array
    of_strata: Array  # w̄_s / w̄

    @classmethod
    def of(cls, weights: Array, design: Design) -> "Weighting":
        """Total some positive weights by cell. w̄_s is Σ n_c w̄_c / n_s, in assigned units."""
        weights = weights / weights.max()
        totals = np.bincount(design.cells, weights)
        rows = np.bincount(design.cells)
        sizes = rows.reshape(design.shape) if design.clusters is None else _cell_sizes(design)
        stratum_means = np.average((totals / rows).reshape(design.shape), axis=0, weights=sizes)
        of_strata = np.tile(stratum_means, design.shape[0])
        return cls(design, weights, totals, rows, of_strata / np.average(of_strata, weights=rows))

    @cached_property
    def in_cell(self) -> Array:
        """The ratio w / w̄_c: (n,)."""
        return np.asarray(self.weights * (self.cell_rows / self.cell_totals)[self.design.cells])

    @cached_property
    def factors(self) -> Array:
        """The product (w̄_s / w̄)(w / w̄_c): (n,)."""
        return np.asarray(self.in_cell * self.of_strata[self.design.cells])

    @cached_property
    def shares(self) -> Array:
        """The rows' shares, which are proportional to u w̄_s w / w̄_c: (n,)."""
        return summing_to_one(shares_of(self.design) * self.factors, self.design)

    @property
    def hc3_share(self) -> float:
        """The share f = min(1, 2 × the mean of (w / w̄_c − 1)²) of HC3 in the covariance.

        Uneven weights line leverage up with variance, for which cross-fitting alone is too small.
        """
        deviations = self.in_cell - 1
        return min(1.0, float(2 * (deviations @ deviations) / len(deviations)))

    @cached_property
    def share_noise(self) -> Array:
        """Σ (w / w̄_c)² − n_s for each stratum: what uneven weights add to the variance of W_s.

        With clusters it is Σ [(Σ w / w̄_c)² − N²] / N̄_s² over them, and at least 0.
        """
        strata = self.design.strata.codes
        clusters = self.design.clusters
        if clusters is None:
            return np.bincount(strata, (self.in_cell - 1) ** 2)
        strata = per_cluster(strata, clusters)
        sizes = np.bincount(clusters.codes)
        excess = np.bincount(strata, np.bincount(clusters.codes, self.in_cell) ** 2 - sizes**2)
        mean_sizes = np.bincount(strata, sizes) / np.bincount(strata)
        return np.asarray(np.maximum(excess, 0) / mean_sizes**2)

    @cached_property
    def is_diluted(self) -> bool:
        """Whether small strata undo enough of the weighting to bias the estimate.

        Scaling the weights cell by cell undoes a share d = (cells − S) / n of it, for n units. The
        bias in standard errors grows as d √(n v / (1 + v)), which must not pass 1. The weights'
        relative variance v is within cells. In a matched design it is within strata, once each
        arm's mean weight is divided out among the strata of the same make-up.
        """
        weights = self.weights
        cells = self.design.cells
        if (clusters := self.design.clusters) is not None:
            weights = np.bincount(clusters.codes, weights) / np.bincount(clusters.codes)
            cells = per_cluster(cells, clusters)
        sizes = np.bincount(cells).reshape(self.design.shape)
        reach = (sizes.size - sizes.shape[1]) ** 2 / len(cells)  # d² n
        if reach <= 1:
            return False
        groups = cells
        if small_strata(sizes).any():
            arms, groups = np.divmod(cells, sizes.shape[1])
            patterns = np.unique(sizes, axis=1, return_inverse=True)[1].ravel()
            weights = _over_mean(weights, patterns[groups] * len(sizes) + arms)
        deviations = _over_mean(weights, groups) - 1
        variance = deviations @ deviations / (len(groups) - groups.max() - 1)
        return bool(reach * variance / (1 + variance) > 1)

    @cached_property
    def effective_sizes(self) -> Array:
        """Kish's (Σ w)² / Σ w² for each arm."""
        arms = self.design.arms.codes
        return np.asarray(np.bincount(arms, self.weights) ** 2 / np.bincount(arms, self.weights**2))

    def outcome(self, y: Array) -> Array:
        """Give z = θ_a + (w̄_s / w̄)(ỹ − θ_a), for ỹ = ȳ_as + (w / w̄_c)(y − ȳ_as): (n,).

        θ_a is the mean of ỹ with shares u w̄_s, and so that of ȳ_as with the cells' total shares.
        """
        cells = self.design.cells
        shifted = y - y[0]
        cell_means = np.bincount(cells, self.weights * shifted) / self.cell_totals
        by_arm = (np.bincount(cells, self.shares) * cell_means).reshape(self.design.shape)
        thetas = by_arm.sum(axis=1).repeat(self.design.shape[1])
        levels = y[0] + thetas + self.of_strata * (cell_means - thetas)
        return np.asarray(levels[cells] + self.factors * (shifted - cell_means[cells]))

    def features(self, features: Matrix, mapper: Mapper) -> Array:
        """Give (w̄_s / w̄) x̃, for x̃ = x̄_as + (w / w̄_c)(x − x̄_as), with x about its mean: (n, k)."""
        cells = self.design.cells
        n, k = features.shape
        changed = np.empty((n, k))
        if not k:
            return changed
        # Measuring from one of its own rows leaves exact zeros where a cell has no variation.
        examples = np.empty(len(self.cell_rows), dtype=np.intp)
        examples[cells] = np.arange(n)
        anchors = np.asarray(features[examples], dtype=np.float64)

        def measure(blocks: list[slice]) -> Array:
            for rows in blocks:
                np.subtract(features[rows], anchors.take(cells[rows], axis=0), out=changed[rows])
            rows = slice(blocks[0].start, blocks[-1].stop)
            return _weighted_sums(changed[rows], self.weights[rows], cells[rows], len(anchors))

        tasks = _tasks(n, k)
        offsets = sum(mapper(measure, tasks)) / self.cell_totals[:, None]  # x̄_as less the anchor.
        cell_means = (anchors - anchors[0]) + offsets
        about_mean = cell_means - self.cell_totals @ cell_means / self.cell_totals.sum()
        levels = self.of_strata[:, None] * about_mean
        factors = self.factors[:, None]

        def rescale(blocks: list[slice]) -> None:
            for rows in blocks:
                block = changed[rows]
                block -= offsets.take(cells[rows], axis=0)
                block *= factors[rows]
                block += levels.take(cells[rows], axis=0)

        list(mapper(rescale, tasks))
        return changed


def _over_mean(values: Array, groups: Array) -> Array:
    return np.asarray(values * (np.bincount(groups) / np.bincount(groups, values))[groups])


def _tasks(n: int, k: int) -> list[list[slice]]:
    """Cut n rows into blocks, and those into a few runs, whatever the number of threads."""
    step = max(_BLOCK_VALUES // k, 1)
    blocks = [slice(start, min(start + step, n)) for start in range(0, n, step)]
    per_task = max(-(-len(blocks) // _MOST_TASKS), 4)
    return [blocks[first : first + per_task] for first in range(0, len(blocks), per_task)]


def _weighted_sums(rows: Array, weights: Array, cells: Array, n_cells: int) -> Array:
    """Give Σ w x by cell: (cells, k)."""
    members = sparse.csc_array((weights, cells, np.arange(len(cells) + 1)), (n_cells, len(cells)))
    return np.asarray(members @ rows)
