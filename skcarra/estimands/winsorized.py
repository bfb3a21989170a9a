"""The mean of an outcome whose tails are clipped."""

from copy import copy
from dataclasses import replace
from numbers import Real

import numpy as np

from skcarra._messages import counted, to_the_scale_of, warn
from skcarra._typing import Array
from skcarra._validation import check_number
from skcarra.estimands.base import Estimand
from skcarra.estimands.rows import ArmValues, Rows, plain_means
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError


class WinsorizedMean(Estimand):
    """The mean of the outcome, clipped at quantiles of all the arms together.

    The clip points count as fixed. So the interval is for the effect at this sample's clip points,
    which the summary prints. For the effect at the population's, it is too short where the effect
    is large. See Dixon (1960).

    Parameters
    ----------
    lower : float, default=0.0
        The level of the lower clip point; 0 clips nothing.
    upper : float, default=0.99
        The level of the upper clip point; 1 clips nothing.
    """

    is_an_average = averages_z = True
    _moves_with_y = True
    _held: Array | None = None

    def __init__(self, lower: float = 0.0, upper: float = 0.99) -> None:
        self.lower = lower
        self.upper = upper

    @property
    def name(self) -> str:
        return f"mean winsorized at {float(self.lower):g} and {float(self.upper):g}"

    def check_parameters(self) -> None:
        check_number("WinsorizedMean's lower", self.lower, 0, 1, "[)")
        if isinstance(self.upper, Real) and 0.5 <= self.upper <= self.lower:
            hint = self._on_the_first_argument()
            raise SkcarraError(f"WinsorizedMean's upper must be above its lower. {hint}")
        check_number("WinsorizedMean's upper", self.upper, self.lower, 1, "(]")

    def derive_outcome(self, rows: Rows) -> Array:
        if self.upper <= 0.5:
            message = (
                f"upper={self.upper} clips most of the rows. It is the level of a quantile: to "
                f"clip that share from the top, pass upper={1 - self.upper:g}."
            )
            warn(LikelyMistakeWarning(message))
        if self.lower >= 0.5:
            warn(LikelyMistakeWarning(self._on_the_first_argument()))
        lowest, highest = self._clip_points(rows)
        if lowest == highest:
            raise SkcarraError(
                f"Both clip points of {self!r} are {lowest:g}, which leaves a constant. Move lower "
                "and upper apart, or use the mean."
            )
        return np.asarray(rows.y.values.clip(lowest, highest))

    def _on_the_first_argument(self) -> str:
        return (
            f"lower={self.lower} clips most of the rows from below. It is the first argument: to "
            f"clip from above, pass upper={self.lower}."
        )

    def _clip_points(self, rows: Rows) -> Array:
        if self._held is not None:
            return self._held
        return np.quantile(rows.y.values, [float(self.lower), float(self.upper)])

    def held_at(self, rows: Rows) -> Estimand:
        held = copy(self)
        held._held = self._clip_points(rows)
        return held

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        write = to_the_scale_of(np.ptp(z))
        note = (
            f"The outcome was clipped to lie from {write(z.min())} to {write(z.max())}, changing "
            f"{counted(np.count_nonzero(z != rows.y.values), 'row')}. Intervals treat those "
            "limits as known."
        )
        return replace(plain_means("winsorized mean", rows.with_values(z)), notes=(note,))
