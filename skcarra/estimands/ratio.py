"""Ratios of two means: a metric such as clicks per view, and a rate of events."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skcarra._messages import about
from skcarra._typing import Array
from skcarra._validation import check_number
from skcarra.core.effects import Scale
from skcarra.estimands.base import RowWiseEstimand, Rule
from skcarra.estimands.rows import PERSON_TIME, ArmValues, Rows
from skcarra.exceptions import SkcarraError
from skcarra.inputs.columns import refuse_rows
from skcarra.inputs.variables import RawColumns, Variable, read_numbers

_ROUNDING = 1e-12


class RatioOfMeans(RowWiseEstimand):
    """The mean of a numerator over the mean of a denominator, such as clicks per view.

    ``y`` has two columns: the numerator, then the denominator. Treatment may change both. It works
    on a Dask frame. See Deng, Knoblich and Lu (2018).
    """

    n_columns = 2

    @property
    def name(self) -> str:
        return "ratio of means"

    def read_outcome(self, raw: RawColumns) -> Variable:
        order = 'the numerator and then the denominator, as in y=["clicks", "views"]'
        return read_numbers(raw, 2, f"RatioOfMeans needs y to have two columns, {order}.")

    def describe_columns(self, names: Sequence[str]) -> str:
        return f"The numerator is {names[0]}, and the denominator is {names[1]}."

    def estimate(self, y: Array, weights: Array) -> tuple[float, Array]:
        """Return one arm's ratio, and its influence function."""
        numerator, denominator = weights @ y
        _refuse_zero(denominator, np.abs(y[:, 1]).max())
        ratio = float(numerator / denominator)
        return ratio, _influence(y.T, ratio, denominator)

    def row_rule(self, rows: Rows) -> Rule:
        numerators, means = (rows.arm_sums(rows.weights * column) for column in rows.y.columns)
        for arm, spread in enumerate(rows.moments(1).spreads):  # A tally hides what has cancelled.
            with about(rows.title(arm)):
                _refuse_zero(means[arm], spread)
        ratios = numerators / means
        return lambda columns, arms: ratios[arms] + _influence(columns, ratios[arms], means[arms])

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        numerator, denominator = (rows.arm_sums(rows.weights * c) for c in rows.y.columns)
        more = {"mean numerator": numerator, "mean denominator": denominator}
        return replace(super().describe_arms(rows, z), more=more)

    def scales_by_name(self) -> dict[str, Scale]:
        scales = super().scales_by_name()
        return scales | {"ratio": replace(scales["ratio"], words="relative ratio of means")}


class EventRate(RatioOfMeans):
    """The number of events over the time at risk, such as infections per 100 person-years.

    ``y`` has two columns: each row's count of events, then its time at risk. ``scale="ratio"``
    gives the rate ratio. The variance makes no Poisson assumption. It works on a Dask frame. See
    Deng, Knoblich and Lu (2018).

    Parameters
    ----------
    per : float, default=1.0
        The amount of time that the rate is for. With times in days, 36525 is 100 years.
    """

    def __init__(self, per: float = 1.0) -> None:
        self.per = per

    @property
    def name(self) -> str:
        return f"rate{self._per}"

    @property
    def _per(self) -> str:
        return "" if self.per == 1 else f" per {float(self.per):,g}"

    def check_parameters(self) -> None:
        check_number("EventRate's per", self.per, low=0)

    def read_outcome(self, raw: RawColumns) -> Variable:
        order = 'the count of events and then the time at risk, as in y=["infections", "years"]'
        y = read_numbers(raw, 2, f"EventRate needs y to have two columns, {order}.")
        counts, times = y.columns
        for values, name in zip(y.columns, y.names, strict=True):
            refuse_rows(values < 0, values, f"{name} is negative", "Make any code for missing NaN.")
        refuse_rows(counts % 1 > 0, counts, f"{y.names[0]} is not a whole number", f"Pass {order}.")
        remedy = "Give each such row the time for which it was followed, such as half a day."
        are_sudden = (counts > 0) & (times == 0)
        refuse_rows(are_sudden, counts, "There are events with no time at risk", remedy)
        return replace(y, columns=(counts, times / self.per))

    def describe_columns(self, names: Sequence[str]) -> str:
        return f"The count of events is {names[0]}, and the time at risk is {names[1]}."

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        events, times = (rows.moments(column).means * rows.counts for column in (0, 1))
        events = np.rint(events).astype(np.intp)
        described = super().describe_arms(rows, z)
        return replace(
            described, events=events, rare_events=events, more={PERSON_TIME: times * self.per}
        )

    def value_scale(self) -> Scale:
        return replace(super().value_scale(), limits=(0, np.inf))

    def scales_by_name(self) -> dict[str, Scale]:
        words = {"difference": f"rate difference{self._per}", "ratio": "rate ratio"}
        return {scale.name: replace(scale, words=words[scale.name]) for scale in self._comparisons}


def _refuse_zero(mean_denominator: float, size: float) -> None:
    if abs(mean_denominator) <= _ROUNDING * size:
        raise SkcarraError(
            "the denominator sums to zero, so there is no ratio. Pass the numerator first and then "
            "the denominator, or analyse the numerator alone."
        )


def _influence(columns: Any, ratio: Array | float, mean_denominator: Array) -> Array:
    """Give (y − θ d) / Σ u d."""
    y, d = columns
    excess = y - ratio * d
    excess[np.abs(excess) <= _ROUNDING * np.abs(y)] = 0  # As with one fixed price.
    return np.asarray(excess / mean_denominator)
