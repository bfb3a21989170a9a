"""Summaries of each arm's Kaplan-Meier curve up to a horizon."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from skcarra._notices import warn
from skcarra._typing import Array
from skcarra.core.scales import DIFFERENCE, ODDS_RATIO, RATIO
from skcarra.estimands.arms import ArmValues
from skcarra.estimands.base import ArmWiseEstimand
from skcarra.estimands.kaplan_meier import KaplanMeier
from skcarra.estimands.rows import Rows
from skcarra.estimands.times import count_events, curves_of, read_times
from skcarra.exceptions import SkcarraError, SmallSampleWarning
from skcarra.inputs.options import check_number, listed
from skcarra.inputs.variables import RawColumns, Variable


class _AtAHorizon(ArmWiseEstimand):
    def __init__(self, horizon: float) -> None:
        self.horizon = horizon

    @property
    @abstractmethod
    def _largest_value(self) -> float:
        """Give θ for an arm with no events."""

    @abstractmethod
    def _summary(self, curve: KaplanMeier) -> tuple[float, Array]:
        """Give θ, and each row's influence on it."""

    def _check_parameters(self) -> None:
        check_number(f"{type(self).__name__}'s horizon", self.horizon, low=0)

    def _read(self, raw: RawColumns) -> Variable:
        return read_times(raw)

    def _derive(self, rows: Rows) -> Array:
        self._refuse_late_horizon(rows)
        z = super()._derive(rows)
        events = count_events(rows, self.horizon)
        if not events.any():
            raise SkcarraError(
                f"There is no event up to the horizon, {float(self.horizon):g}. It is in the units "
                "of the times, and an event is True or 1: check both, or choose a later horizon."
            )
        if without := [rows.labels[arm] for arm in np.flatnonzero(events == 0)]:
            message = (
                f"Arm {listed(without)} has no event up to the horizon, so it adds nothing to the "
                "standard error. Confirm the test with randomization_test."
            )
            warn(SmallSampleWarning(message))
        return z

    def _refuse_late_horizon(self, rows: Rows) -> None:
        """Raise if an arm's last time is censored, and comes before the horizon."""
        times, events = rows.y.columns
        ends = {}
        for arm in np.flatnonzero(rows.arm_sums(times >= self.horizon) == 0).tolist():
            own = rows.of_arm(arm)
            last = float(times[own].max())
            if not events[own][times[own] == last].all():
                ends[last] = arm
        if ends:
            raise SkcarraError(
                f"{rows.title(ends[min(ends)])}, follow-up ends before the horizon of "
                f"{float(self.horizon):g}, so the curve is unknown there. Choose a horizon, in the "
                f"units of the times, of at most {min(ends)!r}."
            )

    def _of_arm(self, columns: Sequence[Array], shares: Array) -> Array:
        times, events = columns
        theta, influence = self._summary(KaplanMeier.of(times, events, shares))
        return theta + influence

    def _describe(self, rows: Rows, z: Array) -> ArmValues:
        events = count_events(rows, self.horizon)
        return ArmValues(
            name=self._name,
            counts=rows.counts,
            values=rows.arm_sums(rows.shares * z),
            extremes=(0, self._largest_value),
            events=events,
            rare_events=events,
            curves=curves_of(rows),
        )


class SurvivalProbability(_AtAHorizon):
    """The chance of no event up to a horizon, from each arm's Kaplan-Meier curve.

    ``y`` has two columns: the time, and then the event, which is True or 1, or else False
    or 0 for a censored time. Censoring must be independent of the outcome within each arm.

    Parameters
    ----------
    horizon : float
        In the units of the times. Every arm must be followed that long.
    """

    _comparisons = DIFFERENCE, RATIO, ODDS_RATIO

    @property
    def _name(self) -> str:
        return f"survival probability at {float(self.horizon):g}"

    @property
    def _largest_value(self) -> float:
        return 1.0

    def _derive(self, rows: Rows) -> Array:
        times, events = rows.y.columns
        surviving = (times > self.horizon) | ((times == self.horizon) & (events == 0))
        remedy = "Choose an earlier horizon, or use RestrictedMean."
        self._warn_of_few(rows, rows.arm_sums(surviving), "outlast the horizon", remedy)
        return super()._derive(rows)

    def _summary(self, curve: KaplanMeier) -> tuple[float, Array]:
        return curve.probability(self.horizon)


class RestrictedMean(_AtAHorizon):
    """The mean time free of the event up to a horizon: the area under the Kaplan-Meier curve.

    ``y`` is as for ``SurvivalProbability``. It does not assume proportional hazards.

    Parameters
    ----------
    horizon : float
        In the units of the times. Every arm must be followed that long.
    """

    @property
    def _name(self) -> str:
        return f"restricted mean survival to {float(self.horizon):g}"

    @property
    def _largest_value(self) -> float:
        return float(self.horizon)

    def _summary(self, curve: KaplanMeier) -> tuple[float, Array]:
        return curve.area(self.horizon)
