"""Post-stratification weights, and the change of rows that sampling weights make."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skcarra._typing import Array, Mapper
from skcarra.core.groups import group_sums
from skcarra.core.pieces import runs_of
from skcarra.core.units import Matrix
from skcarra.inputs.design import Design, per_cluster
from skcarra.inputs.trial import Trial

_LARGEST_BIAS = 0.25  # In standard errors.
_TINY_CELL = 2  # Units.
_LEAST_KEPT = 0.01


def poststratification_weights(design: Design, repeats: Array | None = None) -> Array:
    """Give each row the weight u with which every arm has the sample's mix of strata: (n,).

    u ∝ n_s / n_c, counted in assigned units, and Σ u = 1 in each arm.
    """
    weights = inverse_allocations(design, repeats)
    return summing_to_one(weights if repeats is None else weights * repeats, design)


def inverse_allocations(design: Design, repeats: Array | None = None) -> Array:
    """Give each row n_s / n_c, counted in assigned units: (n,)."""
    sizes = design.cell_sizes(repeats)
    return np.asarray((sizes.sum(axis=0) / sizes).ravel()[design.cells])


def summing_to_one(values: Array, design: Design) -> Array:
    """Scale a value per row to sum to one in each arm."""
    return np.asarray(values / np.bincount(design.arms.codes, values)[design.arms.codes])


def whole_trial_factors(trial: Trial, strata: list[Any]) -> Array | None:
    """Give what turns two arms' shares of some strata into the whole trial's: (strata,).

    None means that they are the same.
    """
    assert trial.other_arms is not None
    factors = 1 + _stratum_totals(trial.other_arms, strata) / _stratum_totals(trial, strata)
    return factors if np.ptp(factors) > 1e-12 else None


def _stratum_totals(trial: Trial, strata: list[Any]) -> Array:
    """Count the assigned units that could be analysed, each for its sampling weight: (strata,)."""
    codes = trial.group("strata").codes_among(strata)
    weights = np.ones(len(codes)) if trial.weights is None else trial.weights
    usable = (codes >= 0) & (weights > 0) & ~np.any(list(trial.missing().values()), axis=0)
    weights = weights[usable]
    if (clusters := trial.labels.get("cluster")) is not None:
        of_rows = clusters.codes[usable]
        weights = weights / np.bincount(of_rows)[of_rows]
    return np.bincount(codes[usable], weights, len(strata))


@dataclass(frozen=True)
class Weighting:
    """Sampling weights w, as a factor g on each row: "Sampling weights" in docs/method.md.

    The target is Σ_s (W_s / W) ȳ_as, for a stratum's total weight W_s and a cell's weighted mean
    ȳ_as. The plain estimator gives it from the rows that ``outcome`` and ``features`` make.
    The means of w over a cell, a stratum and the sample are w̄_c, w̄_s and w̄.
    """

    design: Design
    weights: Array  # (n,), of which the largest is 1.
    relative: Array  # w over the mean that is expected of its cell: (n,), as are the next two.
    factors: Array  # g
    estimand_weights: Array  # They sum to one in each arm, and are positive, as g may not be.
    # Only where cells are too small to scale w in: marks the cells of strata with a tiny one.
    tiny_cells: Array | None = None

    @classmethod
    def of(cls, weights: Array, design: Design) -> "Weighting":
        """Scale some positive weights by cell, g = (w̄_s / w̄)(w / w̄_c), unless cells are small.

        w̄_s is Σ n_c w̄_c / n_s, in assigned units.
        """
        weights = weights / weights.max()
        units = _UnitWeights.of(weights, design)
        if units.bias_bound() > _LARGEST_BIAS:
            return cls._for_small_cells(weights, design, units)

        cell_means = np.bincount(design.cells, weights) / np.bincount(design.cells)
        stratum_means = np.average(cell_means.reshape(design.shape), axis=0, weights=units.sizes)
        of_strata = stratum_means[design.strata.codes]
        relative = weights / cell_means[design.cells]
        factors = relative * of_strata / of_strata.mean()
        for_estimands = summing_to_one(poststratification_weights(design) * factors, design)
        return cls(design, weights, relative, factors, for_estimands)

    @classmethod
    def _for_small_cells(cls, weights: Array, design: Design, units: "_UnitWeights") -> "Weighting":
        """Give the rows their unit's unbiased weight, and an estimand u w / ρ."""
        of_units = units.unbiased() / units.weights
        factors = weights * (
            of_units if design.clusters is None else of_units[design.clusters.codes]
        )
        u = poststratification_weights(design)
        arms = design.arms.codes
        factors /= np.bincount(arms, u * factors)[arms]

        comparable = weights / units.expected_ratios.ravel()[design.cells]
        relative = comparable / units.stratum_means[design.strata.codes]
        for_estimands = summing_to_one(u * comparable, design)
        return cls(
            design,
            weights,
            relative,
            factors,
            for_estimands,
            np.tile(units.is_tiny, design.shape[0]),
        )

    @cached_property
    def cell_totals(self) -> Array:
        """Σ w: (cells,)."""
        return np.bincount(self.design.cells, self.weights)

    @cached_property
    def cell_factors(self) -> Array:
        """The mean ḡ_c of the factors: (cells,)."""
        cells = self.design.cells
        return np.asarray(np.bincount(cells, self.factors) / np.bincount(cells))

    @property
    def hc3_share(self) -> float:
        """The share f = min(1, 2 × the mean of (w / w̄_c − 1)²) of HC3 in the covariance.

        Uneven weights line leverage up with variance, for which cross-fitting alone is too small.
        HC3 doubles the variance of a tiny cell, so the limit of 1 falls to 0.2 as they fill the
        sample.
        """
        deviations = self.relative - 1
        limit = 1.0
        if self.tiny_cells is not None:
            limit -= 0.8 * self.tiny_cells[self.design.cells].mean()
        return min(limit, float(2 * (deviations @ deviations) / len(deviations)))

    @cached_property
    def share_noise(self) -> Array:
        """Σ (w / w̄_c)² − n_s for each stratum: what uneven weights add to the variance of W_s.

        With clusters it is Σ [(Σ w / w̄_c)² − N²] / N̄_s² over them, and at least 0. With a tiny
        cell it is 0, since the rows then carry that variance themselves.
        """
        relative = self.relative
        if self.tiny_cells is not None:
            relative = np.where(self.tiny_cells[self.design.cells], 1, relative)
        strata = self.design.strata.codes
        clusters = self.design.clusters
        if clusters is None:
            return np.bincount(strata, (relative - 1) ** 2)
        strata = per_cluster(strata, clusters)
        sizes = np.bincount(clusters.codes)
        excess = np.bincount(strata, np.bincount(clusters.codes, relative) ** 2 - sizes**2)
        mean_sizes = np.bincount(strata, sizes) / np.bincount(strata)
        return np.asarray(np.maximum(excess, 0) / mean_sizes**2)

    def by_unit(self) -> tuple[Array, Array]:
        """Give each unit's w / w̄_c, and the factor that makes its residual a left-out one.

        A unit with the share s of the weight behind its centre keeps 1 − s of its error, where
        the fits allow only for 1 − 1 / n_c. Small cells are centred by the whole arm's weights.
        """
        design = self.design
        groups = design.cells if self.tiny_cells is None else design.arms.codes
        relative = self.relative
        weights = self.estimand_weights
        plain = poststratification_weights(design)
        if (clusters := design.clusters) is not None:
            groups = per_cluster(groups, clusters)
            relative = np.bincount(clusters.codes, relative) / np.bincount(clusters.codes)
            weights, plain = (np.bincount(clusters.codes, w) for w in (weights, plain))
        kept, allowed = (
            np.maximum(1 - w / np.bincount(groups, w)[groups], _LEAST_KEPT)
            for w in (weights, plain)
        )
        return relative, (allowed / kept) ** 2

    def centres(self, y: Array) -> Array:
        """Give each cell's centre m_c of an outcome: (cells,)."""
        sums = self._cell_sums((y - y[0])[:, None], slice(None))
        return np.asarray(y[0] + self._centres(sums, 0.0)[:, 0])

    def outcome(self, y: Array) -> Array:
        """Give z = θ_a + ḡ_c (m_c − θ_a) + g (y − m_c), for θ_a = Σ u g y / Σ u g: (n,)."""
        cells = self.design.cells
        shifted = y - y[0]
        centres = self._centres(self._cell_sums(shifted[:, None], slice(None)), 0.0)[:, 0]
        thetas = np.bincount(self.design.arms.codes, self._mean_weights * shifted)
        thetas = thetas.repeat(self.design.shape[1])
        levels = y[0] + thetas + self.cell_factors * (centres - thetas)
        return np.asarray(levels[cells] + self.factors * (shifted - centres[cells]))

    def features(self, features: Matrix, mapper: Mapper) -> tuple[Array, Array]:
        """Give ḡ_c m_c + g (x − m_c) for x about its weighted mean, (n, k), and m_c, (cells, k)."""
        cells = self.design.cells
        n, k = features.shape
        changed = np.empty((n, k))
        if not k:
            return changed, np.empty((len(self.cell_totals), 0))

        # Measuring from one of its own rows leaves exact zeros where a cell has no variation.
        examples = np.empty(len(self.cell_totals), dtype=np.intp)
        examples[cells] = np.arange(n)
        anchors = np.asarray(features[examples], dtype=np.float64)

        def measure(rows: slice) -> Array:
            np.subtract(features[rows], anchors.take(cells[rows], axis=0), out=changed[rows])
            return self._cell_sums(changed[rows], rows)

        tasks = runs_of((n, k), chunks=0.5, fewest=8 * len(anchors))
        origins = anchors - anchors[0]
        offsets = self._centres(np.sum(list(mapper(measure, tasks)), axis=0), origins)
        centres = origins + offsets
        about_mean = centres - self.cell_totals @ centres / self.cell_totals.sum()
        levels = self.cell_factors[:, None] * about_mean

        def rescale(rows: slice) -> None:
            block = changed[rows]
            block -= offsets.take(cells[rows], axis=0)
            block *= self.factors[rows, None]
            block += levels.take(cells[rows], axis=0)

        list(mapper(rescale, tasks))
        return changed, anchors + offsets

    @cached_property
    def _mean_weights(self) -> Array:
        """The product u g, scaled to sum to one in each arm: (n,)."""
        if self.tiny_cells is None:
            return self.estimand_weights
        return poststratification_weights(self.design) * self.factors

    def _cell_sums(self, values: Array, rows: slice) -> Array:
        """Total some rows' ``values``, (rows, k), for ``_centres``: (sums, cells, k)."""
        cells = self.design.cells[rows]
        weightings = [self.weights[rows]]
        if self.tiny_cells is not None:
            weightings = [np.ones(len(cells)), self._mean_weights[rows]]
        n_cells = len(self.cell_totals)
        return np.array([group_sums(values, cells, n_cells, w) for w in weightings])

    def _centres(self, sums: Array, origins: Array | float) -> Array:
        """Give each cell's centre m_c, less the origin that its sums are measured from: (cells, k).

        It is the cell's weighted mean. In a small cell that would hug the heaviest row and hide its
        error, so there it is the plain mean, plus all that weighting moves the arm's mean by. In a
        tiny cell it is the arm's weighted mean.
        """
        if self.tiny_cells is None:
            return np.asarray(sums[0] / self.cell_totals[:, None])

        def arm_total(values: Array) -> Array:
            by_arm = values.reshape(*self.design.shape, -1).sum(axis=1)
            return np.asarray(by_arm.repeat(self.design.shape[1], axis=0))

        cells = self.design.cells
        cell_shares = np.bincount(cells, self._mean_weights)[:, None]
        plain_sums, weighted_sums = sums
        plain_means = plain_sums / np.bincount(cells)[:, None]
        of_small = plain_means + arm_total(weighted_sums - cell_shares * plain_means)
        of_tiny = arm_total(weighted_sums + cell_shares * origins) - origins
        return np.where(self.tiny_cells[:, None], of_tiny, of_small)


@dataclass(frozen=True)
class _UnitWeights:
    """The assigned units' weights. That of a cluster is the mean of its rows'."""

    weights: Array  # (units,), as are the cells.
    cells: Array
    sizes: Array  # n_c: (arms, strata), as are the means.
    cell_means: Array  # w̄_c
    stratum_means: Array  # w̄_s: (strata,)

    @classmethod
    def of(cls, weights: Array, design: Design) -> "_UnitWeights":
        cells = design.cells
        if (clusters := design.clusters) is not None:
            weights = np.bincount(clusters.codes, weights) / np.bincount(clusters.codes)
            cells = per_cluster(cells, clusters)
        sizes = np.bincount(cells).reshape(design.shape)
        totals = np.bincount(cells, weights).reshape(design.shape)
        return cls(weights, cells, sizes, totals / sizes, totals.sum(axis=0) / sizes.sum(axis=0))

    @property
    def is_tiny(self) -> Array:
        """Mark the strata that have a tiny cell: (strata,)."""
        return np.asarray(self.sizes.min(axis=0) <= _TINY_CELL)

    @cached_property
    def expected_ratios(self) -> Array:
        """ρ, what w̄_c / w̄_s would be but for chance: (arms, strata).

        Weights may depend on the arm and on its allocation. So ρ is each arm's least-squares line
        of that ratio on n_s / n_c, across the strata by their total weights.
        """
        ratios = self.cell_means / self.stratum_means
        totals = self.sizes.sum(axis=0) * self.stratum_means
        shares = totals / totals.sum()
        x = self.sizes.sum(axis=0) / self.sizes
        x = x - x[:, :1]  # Equal allocations become exactly zero.
        x -= (x @ shares)[:, None]
        variances = x**2 @ shares
        slopes = (x * ratios) @ shares / np.where(variances > 0, variances, 1)
        lines = (ratios @ shares)[:, None] + slopes[:, None] * x
        return np.asarray(lines.clip(ratios.min(axis=1)[:, None], ratios.max(axis=1)[:, None]))

    def bias_bound(self) -> float:
        """Bound the bias that scaling by cell adds to an arm's mean, in its standard errors.

        By Hartley and Ross's argument, that is Σ p_s v_c (1 / n_c − 1 / n_s) / √(Σ p_s² / n_c),
        for the weights' coefficient of variation v_c. The factor 1 − Σ p_s² leaves out what a
        single stratum would have too.
        """
        sizes = self.sizes
        if sizes.shape[1] == 1:
            return 0.0
        deviations = self.weights / self.cell_means.ravel()[self.cells] - 1
        squares = np.bincount(self.cells, deviations**2).reshape(sizes.shape)
        of_single_units = self.cell_means / self.stratum_means / self.expected_ratios - 1
        variation = np.where(
            sizes > 1, np.sqrt(squares / np.maximum(sizes - 1, 1)), np.abs(of_single_units)
        )
        totals = sizes.sum(axis=0) * self.stratum_means
        p = totals / totals.sum()
        bias = (variation * (1 / sizes - 1 / sizes.sum(axis=0))) @ p
        return float((1 - p @ p) * np.max(bias / np.sqrt((1 / sizes) @ p**2)))

    def unbiased(self) -> Array:
        """Give each unit a weight g whose mean of g y in a cell is unbiased: (units,).

        E[w y] = E[w] E[y] + cov(w, y), where the whole stratum tells E[w], and the cell the rest:

            g = w̄_s + (1 / ρ − 1 / n_s) (w − w̄_c) n_c / (n_c − 1)

        A tiny cell cannot tell that covariance's error, so its stratum takes g = w / ρ.
        """
        sizes = self.sizes
        inverse = 1 / self.expected_ratios
        of_covariance = (inverse - 1 / sizes.sum(axis=0)) * sizes / np.maximum(sizes - 1, 1)
        slopes = np.where(self.is_tiny, inverse, of_covariance)
        levels = np.where(self.is_tiny, self.cell_means * inverse, self.stratum_means)
        deviations = self.weights - self.cell_means.ravel()[self.cells]
        return np.asarray(levels.ravel()[self.cells] + slopes.ravel()[self.cells] * deviations)


def effective_counts(weights: Array, arms: Array) -> Array:
    """Give Kish's (Σ w)² / Σ w² for each arm."""
    return np.asarray(np.bincount(arms, weights) ** 2 / np.bincount(arms, weights**2))
