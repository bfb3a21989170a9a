"""The assignments that a trial could have had: two arms' labels, swapped within strata."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, combinations, islice, product

import numpy as np
from scipy import special

from skcarra._typing import Array
from skcarra.inputs.design import per_cluster
from skcarra.inputs.folds import deal
from skcarra.inputs.trial import Trial


@dataclass(frozen=True)
class Assignments:
    """The ways to deal two arms to their units, which are rows or clusters."""

    units: Array  # Each row's unit.
    arms: Array  # Each unit's code in the trial.
    movable: Array  # The units of the two arms, by stratum.
    strata: Array  # Their strata.
    first: int  # One of the two arms' codes,
    second: int  # and the other.

    @classmethod
    def of(cls, trial: Trial, first: int, second: int) -> "Assignments":
        """Find the units of two arms, given by their codes."""
        arms = trial.labels["treatment"].codes
        strata = trial.group("strata").codes
        units = np.arange(len(arms))
        if (clusters := trial.labels.get("cluster")) is not None:
            units = clusters.codes
            arms = per_cluster(arms, clusters)
            strata = per_cluster(strata, clusters)
        movable = np.flatnonzero(np.isin(arms, [first, second]))
        movable = movable[strata[movable].argsort(kind="stable")]
        return cls(units, arms, movable, strata[movable], first, second)

    def count(self, limit: int) -> int | None:
        """Count the assignments, Π_s C(n_s, k_s), or give None if they are more than a limit."""
        sizes = np.bincount(self.strata)
        chosen = np.bincount(self.strata, self.arms[self.movable] == self.first)
        log_count = (-np.log(sizes + 1) - special.betaln(chosen + 1, sizes - chosen + 1)).sum()
        count = round(math.exp(min(log_count, math.log(2 * limit))))
        return count if count <= limit else None

    def some(self, numbers: range, seed: int | None) -> Iterator[Array]:
        """Give the rows' arms in some assignments: drawn from a seed, or listed without one."""
        found: Iterator[Array] = islice(self._every(), numbers.start, numbers.stop)
        if seed is not None:
            found = (self._draw(np.random.default_rng([seed, number])) for number in numbers)
        return (arms[self.units] for arms in found)

    def _every(self) -> Iterator[Array]:
        by_stratum = np.split(self.movable, np.bincount(self.strata).cumsum()[:-1])
        ways = (combinations(units, (self.arms[units] == self.first).sum()) for units in by_stratum)
        for chosen in product(*ways):
            arms = self.arms.copy()
            arms[self.movable] = self.second
            arms[list(chain(*chosen))] = self.first
            yield arms

    def _draw(self, rng: np.random.Generator) -> Array:
        arms = self.arms.copy()
        arms[self.movable] = self.arms[self.movable[deal(self.strata, rng)]]
        return arms
