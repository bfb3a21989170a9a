"""What the core is given: the assigned units, their working scales, and the fits to make."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from skcarra._typing import Array, Mapper

# What an analysis keeps for the joint covariance. "by unit" costs n numbers for each fit, arm and
# outcome. "products" costs nothing that grows with n, but serves only the outcomes of one run.
KeptErrors = Literal["by unit", "products"] | None
# A total's variance grows as N with no correlation in clusters, and as N² with a perfect one.
_SIZE_EXPONENT = 1.5
_FEW_CODES = 6  # Up to here, comparing with each code is quicker than bincount.


@dataclass(frozen=True)
class ColumnMatrix:
    """Columns of any numeric types. Taking rows gives a float64 array, as indexing one would."""

    columns: Sequence[Array]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns[0]), len(self.columns)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return np.stack([column[key] for column in self.columns], axis=-1, dtype=np.float64)
        rows, chosen = key
        if not isinstance(chosen, list):
            return self.columns[chosen][rows].astype(np.float64, copy=False)
        if not chosen:
            return np.empty((self.shape[0], 0))[rows]
        return ColumnMatrix([self.columns[position][rows] for position in chosen])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def as_read(self, stored: Array, out: Array) -> Array:
        """Turn rows of the stored values, (..., columns), into this matrix's, perhaps in place."""
        np.copyto(out, stored)
        return out


@dataclass(frozen=True)
class ScaledColumns(ColumnMatrix):
    """Columns that are read as (column − level) / divisor, so that no scaled copy is held."""

    levels: Sequence[float]
    divisors: Sequence[float]

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return self.as_read(rows := super().__getitem__(key), rows)
        rows, chosen = key
        if isinstance(chosen, list):
            return self[rows][..., chosen]
        return (super().__getitem__(key) - self.levels[chosen]) / self.divisors[chosen]

    def as_read(self, stored: Array, out: Array) -> Array:
        np.subtract(stored, self.levels, out=out)
        return np.asarray(np.multiply(out, np.reciprocal(self.divisors), out=out))


Matrix = Array | ColumnMatrix


@dataclass(frozen=True)
class WorkingScale:
    """An outcome is held as (y − level) / divisor, less ``baseline`` in each arm."""

    level: float
    divisor: float
    baseline: Array  # With clusters, m_a on the working scale; otherwise zeros.
    mean_size: float = 1.0  # A cluster's total is divided by this as well.

    @property
    def arm_levels(self) -> Array:
        return self.level + self.divisor * self.baseline


def level_and_divisor(lowest: float, highest: float) -> tuple[float, float]:
    level = float(lowest / 2 + highest / 2)
    return level, power_of_two(highest - level)


def power_of_two(size: float) -> float:
    """Choose a divisor near ``size`` that divides without rounding, and has a reciprocal."""
    return math.ldexp(1.0, max(math.frexp(size)[1], sys.float_info.min_exp) - 1)


def totals_by_code(codes: Array, values: Array | None, n_codes: int) -> Array:
    """Total some values, or else count the rows, for each code from 0. Rows of −1 are left out."""
    if values is None and 0 < n_codes <= _FEW_CODES:
        return np.array([np.count_nonzero(codes == code) for code in range(n_codes)])
    if codes.min(initial=0) < 0:
        return np.bincount(codes + 1, values, n_codes + 1)[1:]
    return np.bincount(codes, values, n_codes)


class Absent(NamedTuple):
    """What the units with no outcome add to the population that the estimates are for."""

    counts: Array  # To each n_s: (strata,)
    shifts: Array  # To each stratum's mean of the features: (strata, k)

    def of_strata(self, strata: slice | Array) -> "Absent":
        """Keep, or reorder, some strata."""
        return Absent(self.counts[strata], self.shifts[strata])


@dataclass(frozen=True)
class Units:
    """A row for each unit that was assigned. Arms and strata are integer codes.

    Here and throughout the core, an array with a value per cell has the shape
    (arms, strata), and one with a value per regression has the shape (arms, blocks).

    With ``cluster_sizes``, each unit is a cluster. If it ``holds_baselines``, the first feature
    is N, an outcome is T / N̄, and m_a N / N̄ is taken out before the fits. If not, the rows are
    analysed as they are, and the sizes only lower the df.
    """

    features: Matrix  # (n, k)
    outcome: Matrix  # (n,), or (n, m) for several.
    arms: Array
    strata: Array
    shape: tuple[int, int]
    cluster_sizes: Array | None = None  # N: (n,)
    holds_baselines: bool = True
    relative_weights: Array | None = None  # With sampling weights, w / w̄_c: (n,)
    inflations: Array | None = None  # On σ², for a unit's pull on the centre of its cell: (n,)
    absent: Absent | None = None

    def __len__(self) -> int:
        return len(self.arms)

    @cached_property
    def outcome_columns(self) -> ColumnMatrix:
        if isinstance(self.outcome, ColumnMatrix):
            return self.outcome
        return ColumnMatrix(list(np.atleast_2d(self.outcome.T)))

    @cached_property
    def n_outcomes(self) -> int:
        return len(self.outcome_columns.columns)

    @property
    def has_baselines(self) -> bool:
        """Whether the outcomes are clusters' totals, with m_a N yet to be taken out."""
        return self.cluster_sizes is not None and self.holds_baselines

    @property
    def population_size(self) -> int:
        return len(self) + (0 if self.absent is None else int(self.absent.counts.sum()))

    @cached_property
    def variance_ratios(self) -> Array | None:
        """What sizes and weights alone say of the units' variances, N^1.5 (w / w̄_c)²: (n,)."""
        of_weights = None if self.relative_weights is None else self.relative_weights**2
        if self.cluster_sizes is None:
            return of_weights
        return self.cluster_sizes**_SIZE_EXPONENT * (1 if of_weights is None else of_weights)

    def one_outcome(self, position: int) -> Array:
        """Give one outcome's values: (n,)."""
        return np.asarray(self.outcome_columns[:, position])

    @cached_property
    def sizes(self) -> Array:
        return self.cell_sums(None)

    def cell_sums(self, values: Array | None) -> Array:
        cells = self.arms * self.shape[1] + self.strata if self.shape[1] > 1 else self.arms
        return totals_by_code(cells, values, self.shape[0] * self.shape[1]).reshape(self.shape)

    def cell_rows(self) -> list[Array]:
        return np.split(np.lexsort((self.strata, self.arms)), self.sizes.cumsum()[:-1])

    def in_strata(self, marked: Array) -> "Units":
        if marked.all():
            return self
        rows = np.flatnonzero(marked[self.strata])

        def kept(values: Array | None) -> Array | None:
            return None if values is None else values[rows]

        return replace(
            self,
            features=self.features[rows],
            outcome=self.outcome[rows],
            arms=self.arms[rows],
            strata=(marked.cumsum() - 1)[self.strata[rows]],
            shape=(self.shape[0], int(marked.sum())),
            cluster_sizes=kept(self.cluster_sizes),
            relative_weights=kept(self.relative_weights),
            inflations=kept(self.inflations),
            absent=self.absent and self.absent.of_strata(marked),
        )

    def arm_sums(self, values: Array) -> Array:
        return np.bincount(self.arms, values, self.shape[0])


def small_strata(sizes: Array) -> Array:
    """Mark strata with a cell of one unit, if some arm has such a cell in most strata."""
    single = sizes == 1
    is_matched = 2 * single.sum(axis=1).max() > sizes.shape[1]
    return np.asarray(single.any(axis=0) & is_matched)


@dataclass(frozen=True)
class Specification:
    """One fit: a set of features, and a way of sharing slopes."""

    name: str
    columns: tuple[int, ...] | None  # None is every feature.
    pooled: bool = False

    def after_size(self) -> "Specification":
        if self.columns is None:
            return self
        return replace(self, columns=(0, *(column + 1 for column in self.columns)))


def list_fits(slopes: str, prior: tuple[int, ...] | None) -> tuple[Specification, ...]:
    names = ["pooled", "stratum"] if slopes == "both" else [slopes]
    fits = [Specification(name, None, pooled=name == "pooled") for name in names]
    if prior is not None:
        fits.insert(0, Specification("prior", prior, fits[0].pooled))
    return Specification("unadjusted", ()), *fits


@dataclass(frozen=True)
class Request:
    """The fits to make, and how."""

    fits: Sequence[Specification]
    variance: str
    mapper: Mapper
    keep_errors: KeptErrors = None
    keep_residuals: bool = True  # And the leverages.
    hc3_share: float = 0.0  # f, for the covariance (1 − f) V + f V_hc3.
    share_noise: Array | None = None  # What sampling weights add to each n_s in H: (strata,)
