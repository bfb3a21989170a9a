"""What the core is given: the assigned units, and the fits to make."""

from dataclasses import dataclass, replace

import numpy as np

from skcarra._cached import cached_property
from skcarra._typing import Array
from skcarra.core.matrices import Matrix


@dataclass(frozen=True)
class Units:
    """A row for each unit that was assigned. Arms and strata are integer codes.

    Here and throughout the core, an array with a value per cell has the shape
    (arms, strata), and one with a value per regression has the shape (arms, blocks).
    """

    features: Matrix
    outcome: Array
    arms: Array
    strata: Array
    shape: tuple[int, int]
    cluster_sizes: Array | None = None  # Where each of these units is a cluster.

    def __len__(self) -> int:
        """Count the units."""
        return len(self.outcome)

    @cached_property
    def sizes(self) -> Array:
        """Units in each cell, n_c."""
        return self.cell_sums(None)

    def cell_sums(self, values: Array | None) -> Array:
        """Add up a value per unit, cell by cell."""
        cells = self.arms * self.shape[1]
        cells += self.strata
        return np.bincount(cells, values, self.shape[0] * self.shape[1]).reshape(self.shape)

    def cell_rows(self) -> list[Array]:
        """List the positions of each cell's units, one arm after another."""
        return np.split(np.lexsort((self.strata, self.arms)), self.sizes.cumsum()[:-1])

    def in_strata(self, marked: Array) -> "Units":
        """Keep the marked strata, numbered anew."""
        if marked.all():
            return self
        rows = np.flatnonzero(marked[self.strata])
        return Units(
            features=self.features[rows],
            outcome=self.outcome[rows],
            arms=self.arms[rows],
            strata=(marked.cumsum() - 1)[self.strata[rows]],
            shape=(self.shape[0], int(marked.sum())),
            cluster_sizes=None if self.cluster_sizes is None else self.cluster_sizes[rows],
        )

    def arm_sums(self, values: Array) -> Array:
        """Add up a value per unit, arm by arm."""
        return np.bincount(self.arms, values, self.shape[0])


def small_strata(sizes: Array) -> Array:
    """Mark strata with a cell of one unit, if some arm has such a cell in most strata."""
    single = sizes == 1
    return np.asarray(single.any(axis=0) & (2 * single.sum(axis=1).max() > sizes.shape[1]))


@dataclass(frozen=True)
class Specification:
    """One fit: a set of features, and a way of sharing slopes."""

    name: str
    columns: tuple[int, ...] | None  # None is every feature.
    pooled: bool = False

    def after_size(self) -> "Specification":
        """Add a first feature, the cluster's size."""
        if self.columns is None:
            return self
        return replace(self, columns=(0, *(column + 1 for column in self.columns)))


def list_fits(slopes: str, prior: tuple[int, ...] | None) -> tuple[Specification, ...]:
    """List the fits to combine, smallest first."""
    names = ["pooled", "stratum"] if slopes == "both" else [slopes]
    fits = [Specification(name, None, pooled=name == "pooled") for name in names]
    if prior is not None:
        fits.insert(0, Specification("prior", prior, fits[0].pooled))
    return Specification("unadjusted", ()), *fits
