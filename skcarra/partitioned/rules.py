"""Which rows of a partition a fit uses."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcarra._typing import Array
from skcarra.inputs.columns import missing_by_column
from skcarra.inputs.reading import read_trial
from skcarra.inputs.trial import Trial
from skcarra.inputs.variables import Outcomes


@dataclass(frozen=True)
class Rules:
    """What the whole trial has shown that one partition could not know."""

    named: dict[str, Any]
    outcomes: Outcomes  # Each is given as a list of the frame's columns.
    needed: tuple[int, ...] = ()  # The covariates in which a hole costs its row.
    strata: list[Any] | None = None  # Those to keep, if not all.

    @property
    def design_columns(self) -> list[Any]:
        """The names of the columns that hold arms, strata and clusters."""
        given = (names for names in self.named.values() if names is not None)
        return list(dict.fromkeys(n for names in given for n in np.array(names, object).ravel()))

    @property
    def outcome_columns(self) -> list[Any]:
        """The names of the columns that hold outcomes."""
        return list(dict.fromkeys(name for y in self.outcomes.values() for name in y.given))

    def read(self, part: Any) -> Trial:
        """Read some rows."""
        X = part.drop(columns=self.outcome_columns)
        X.columns = X.columns.infer_objects()
        outcomes = {role: replace(y, given=part[y.given]) for role, y in self.outcomes.items()}
        return read_trial(X, outcomes, {}, self.named)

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
