"""One index of several outcomes, each in the control's standard deviations."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from skcarra._messages import to_the_scale_of
from skcarra._typing import Array
from skcarra.core.effects import DIFFERENCE
from skcarra.estimands.base import Estimand
from skcarra.estimands.rows import ArmValues, Rows, plain_means
from skcarra.exceptions import SkcarraError
from skcarra.inputs.selection import as_list, positions_among
from skcarra.inputs.variables import RawColumns, Variable, read_numbers


class SummaryIndex(Estimand):
    """The mean of several outcomes, each less the control's mean, over its standard deviation.

    ``y`` has a column for each outcome. A row's index is the mean of those that it has, and only a
    row with none is missing. The control's means and standard deviations count as fixed. So the
    interval is for the effect in this sample's units, which the summary prints. For the effect in
    the population's, it is too short where the effect is large. See Kling, Liebman and Katz (2007).

    Parameters
    ----------
    negate : list of str or int, default=()
        The names or positions of the columns in which less is better.
    """

    _comparisons = (DIFFERENCE,)
    is_an_average = averages_y = True
    _held: list[tuple[float, float]] | None = None

    def __init__(self, negate: Any = ()) -> None:
        self.negate = negate

    name = "summary index"

    def read_outcome(self, raw: RawColumns) -> Variable:
        return replace(read_numbers(raw), needs="any")

    def describe_columns(self, names: Sequence[str]) -> str:
        return f"The index is made of {', '.join(names)}."

    def derive_outcome(self, rows: Rows) -> Array:
        total = np.zeros(len(rows.arms))
        count = np.zeros(len(rows.arms))
        for column, name in enumerate(rows.y.names):
            for arm in np.flatnonzero(rows.moments(column).counts == 0).tolist():
                raise SkcarraError(
                    f"{rows.title(arm)}, {name} is missing in every row, so the arms' indices "
                    "would be of different outcomes. Leave it out of the index."
                )
        for values, (mean, sd) in zip(rows.y.columns, self._units(rows), strict=True):
            known = ~np.isnan(values)
            total += np.where(known, (values - mean) / sd, 0)
            count += known
        return total / count

    def _units(self, rows: Rows) -> list[tuple[float, float]]:
        if self._held is not None:
            return self._held
        negated = positions_among(rows.y.keys, as_list(self.negate), "negate", "columns of y")
        units = []
        for column, name in enumerate(rows.y.names):
            moments = rows.moments(column)
            sd = float(moments.sds[0])
            in_control = rows.y.columns[column][rows.arms == 0]
            if np.nanmin(in_control) == np.nanmax(in_control):  # Its sd may be rounding.
                raise SkcarraError(
                    f"{rows.title(0)}, {name} does not vary, so it has no standard deviation to "
                    "divide by. Leave it out of the index."
                )
            units.append((float(moments.means[0]), -sd if column in negated else sd))
        return units

    def held_at(self, rows: Rows) -> Estimand:
        held = copy(self)
        held._held = self._units(rows)
        return held

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        parts = []
        for key, (mean, sd) in zip(rows.y.keys, self._units(rows), strict=True):
            write = to_the_scale_of(abs(sd))
            parts.append(f"{key!r} {write(mean)} ({write(abs(sd))}){', negated' if sd < 0 else ''}")
        notes = [
            f"The index standardises by the control's mean (sd), which are treated as known: "
            f"{'; '.join(parts)}."
        ]
        if partial := np.count_nonzero(np.isnan(sum(rows.y.columns))):
            notes.append(f"In {partial:,} of the rows, it is the mean of only some columns.")
        return replace(plain_means(self.name, rows.with_values(z)), notes=tuple(notes))
