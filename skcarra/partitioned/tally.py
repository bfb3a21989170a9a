"""Sums over the rows that share their labels, which merge from one partition to the next."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcarra._typing import Array
from skcarra.inputs.labels import combinations_of
from skcarra.inputs.partitions import stacked
from skcarra.inputs.reading import read_trial
from skcarra.inputs.trial import Trial


@dataclass(frozen=True)
class Tally:
    """A row for each combination of labels and mark, in order of first appearance."""

    design: Any  # A frame of the labels, with the types that they came in.
    marks: Array  # Small integers that keep rows apart.
    sums: Array  # The first column counts the rows.

    @classmethod
    def of(cls, design: Any, marks: Array, columns: Iterable[Array | None]) -> "Tally":
        """Add up some columns of values, of which None counts the rows."""
        keys = [column.factorize()[0] for _, column in design.items()]
        groups, first = combinations_of([*keys, marks])
        sums = np.column_stack([np.bincount(groups, values) for values in columns])
        order = first.argsort()
        return cls(design.take(first[order]), marks[first[order]], sums[order])

    @classmethod
    def merge(cls, parts: Sequence["Tally | None"]) -> "Tally | None":
        """Tally the rows of several tallies, of which None has none."""
        if not (found := [part for part in parts if part is not None]):
            return None
        marks = np.concatenate([part.marks for part in found])
        sums = np.concatenate([part.sums for part in found])
        return cls.of(stacked([part.design for part in found]), marks, sums.T)

    def as_trial(self, named: dict[str, Any]) -> Trial:
        """Make a trial of labels, whose rows each stand for all that were tallied in them."""
        trial = read_trial(self.design, None, {}, named)
        return replace(trial, repeats=self.sums[:, 0].astype(np.intp))
