"""The share of an arm that has an event."""

from dataclasses import replace
from typing import Any

import numpy as np

from skcarra._messages import listed
from skcarra._typing import Array
from skcarra.estimands.base import Mean
from skcarra.estimands.rows import ArmValues, Rows, plain_means
from skcarra.exceptions import SkcarraError
from skcarra.inputs.labels import MISSING, read_labels
from skcarra.inputs.notation import in_any_form
from skcarra.inputs.variables import RawColumns, Variable, read_one_outcome


class Proportion(Mean):
    """The share with an event, with score intervals and tests that hold where events are few.

    The estimate is that of the mean, and all that works for the mean works for it. An effect's
    ``conf_int``, ``pvalue`` and ``test`` are Miettinen and Nurminen's, on any scale, and one arm's
    are Wilson's. The mean of any outcome with two values has them too. This class names the event,
    and gives an interval even where nobody has it. A ratio's may be unbounded. See Miettinen and
    Nurminen (1985), and Wilson (1927).

    Parameters
    ----------
    event : label, optional
        Which of the outcome's two values is the event. Leave it out if they are 0 and 1, or
        booleans.
    """

    def __init__(self, event: Any = None) -> None:
        self.event = event

    name = "proportion"

    def read_outcome(self, raw: RawColumns) -> Variable:
        y = read_one_outcome(self._coded(raw) if len(raw.columns) == 1 else raw)
        if not are_events(y.values):
            found = np.unique(y.values[~y.missing]).tolist()
            remedy = "Make it 0 and 1, as with y > 0, or use WinProbability() for a scale."
            if len(found) <= 2:
                remedy = f"Say which is the event, as in Proportion(event={found[-1]:g})."
            raise SkcarraError(
                f"Proportion needs y to be 0 or 1, but it holds {listed(found)}. {remedy}"
            )
        return y

    def _coded(self, raw: RawColumns) -> RawColumns:
        if self.event is None:
            return raw
        return replace(raw, columns=list(map(self._is_event, raw.columns)))

    def _is_event(self, column: Any) -> Array:
        labels = read_labels(column, "y")
        if len(labels.values) > 2:
            raise SkcarraError(
                f"Proportion needs y to have two values, but it holds {listed(labels.values)}. "
                "Make any that mean no answer missing, and join the rest into two."
            )
        is_event = labels.codes_among([self.event]) == 0
        is_misspelt = in_any_form(self.event) in map(in_any_form, labels.values)
        if (len(labels.values) == 2 or is_misspelt) and not is_event.any():
            raise SkcarraError(
                f"event={self.event!r} is not among y's values, which are {listed(labels.values)}."
            )
        return np.where(labels.codes == MISSING, np.nan, is_event)

    def _two_values(self, rows: Rows) -> tuple[float, float]:
        return 0.0, 1.0

    def describe_columns(self, names: Any) -> str:
        event = "1 or True" if self.event is None else repr(self.event)
        return f"There is an event where {names[0]} is {event}."

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        moments = rows.moments(0)
        events = np.rint(moments.means * moments.counts).astype(np.intp)
        rare_events = np.minimum(events, moments.counts - events).astype(np.intp)
        notes = () if self.event is None else (f"The event is the value {self.event!r}.",)
        described = plain_means(self.name, rows)
        return replace(described, events=events, rare_events=rare_events, notes=notes)


def are_events(values: Array) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())
