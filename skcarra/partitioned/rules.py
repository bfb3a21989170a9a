"""Which rows of a partition a fit uses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skcarra._typing import Array
from skcarra.inputs.columns import missing_by_column
from skcarra.inputs.partitions import OUTCOME
from skcarra.inputs.trial import Trial, read_trial


@dataclass(frozen=True)
class Rules:
    """What the whole trial has shown that one partition could not know."""

    named: dict[str, Any]
    needed: tuple[int, ...] = ()  # The covariates in which a hole costs its row.
    strata: list[Any] | None = None  # Those to keep, if not all.

    @property
    def design_columns(self) -> list[Any]:
        """The names of the columns that hold arms, strata and clusters."""
        given = (names for names in self.named.values() if names is not None)
        return list(dict.fromkeys(n for names in given for n in np.array(names, object).ravel()))

    def read(self, part: Any) -> Trial:
        """Read some rows, with y as their last column."""
        X = part.iloc[:, :-1]
        X.columns = X.columns.infer_objects()
        return read_trial(X, part[OUTCOME], {}, self.named)

    def holes(self, trial: Trial) -> Array:
        """Mark the holes in each covariate that is needed: (columns, rows)."""
        marks = np.zeros((len(self.needed), len(trial.rows)), dtype=bool)
        if self.needed:
            for c, rows in missing_by_column(trial.covariates.iloc[:, list(self.needed)]).items():
                marks[c] = rows
        return marks

    def usable(self, trial: Trial, holes: Array) -> Array:
        """Find the rows that nothing rules out."""
        unwanted = np.any([*trial.missing().values(), *holes], axis=0)
        if self.strata is not None:
            unwanted |= trial.group("strata").codes_among(self.strata) < 0
        return np.flatnonzero(~unwanted)

    def rows_of(self, part: Any) -> Trial | None:
        """Read the usable rows of a partition; None if it has none."""
        if not len(part):
            return None
        trial = self.read(part)
        if len(rows := self.usable(trial, self.holes(trial))) == len(part):
            return trial
        return trial.take(rows) if len(rows) else None
