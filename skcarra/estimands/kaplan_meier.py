"""One arm's Kaplan-Meier and Aalen-Johansen curves, with each row's influence on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skcarra._typing import Array

COMPETING = 2  # The status of an event of another cause. That of interest has 1, and censoring 0.


@dataclass(frozen=True)
class KaplanMeier:
    """The curve of n rows with weights u, at their T distinct times."""

    times: Array  # (T,), in order.
    codes: Array  # Each row's position among them: (n,)
    status: Array  # (n,)
    weights: Array  # (n,)
    clusters: Array | None = None  # (n,), for the curve's own standard errors.
    sampling_weights: Array | None = None  # (n,), for the ordinary curve.

    @classmethod
    def of(cls, times: Array, status: Array, weights: Array) -> "KaplanMeier":
        distinct, codes = np.unique(times, return_inverse=True)
        return cls(distinct, codes, status.astype(np.int8), weights)

    @cached_property
    def events(self) -> Array:
        """Mark the rows with an event of any cause: (n,)."""
        return np.asarray(self.status > 0)

    @cached_property
    def _has_one_cause(self) -> bool:
        return COMPETING not in self.status

    def ordinary(self) -> "KaplanMeier":
        weights = (
            np.ones(len(self.codes)) if self.sampling_weights is None else self.sampling_weights
        )
        return replace(self, weights=weights / weights.sum())

    @cached_property
    def _steps(self) -> tuple[Array, Array, Array]:
        """At each time, the share at risk R, the share with the event D, and R − D."""
        failing = np.bincount(self.codes, self.weights * self.events)
        censored = np.bincount(self.codes, self.weights * ~self.events)
        at_risk = (failing + censored)[::-1].cumsum()[::-1]
        surviving = np.append(at_risk[1:], 0) + censored  # Exactly zero where none is left.
        return at_risk, failing, surviving

    @cached_property
    def survival(self) -> Array:
        """S = Π (R − D) / R, just after each time: (T,)."""
        _, failing, surviving = self._steps
        return np.asarray((surviving / (surviving + failing)).cumprod())

    @cached_property
    def _risks(self) -> Array:
        """S(t−) / R: what a share with the event at each time adds to its incidence. (T,)."""
        return np.asarray(np.append(1, self.survival[:-1]) / self._steps[0])

    @cached_property
    def _of_the_cause(self) -> Array:
        """The share C with the event of interest, at each time: (T,)."""
        return np.bincount(self.codes, self.weights * (self.status == 1))

    @cached_property
    def incidence(self) -> Array:
        """F = Σ S(t−) C / R, just after each time: (T,). Without competing events it is 1 − S."""
        if self._has_one_cause:
            return 1 - self.survival
        return np.asarray(np.minimum((self._risks * self._of_the_cause).cumsum(), 1))

    def incidence_at(self, horizon: float) -> tuple[float, Array]:
        """Give θ = F(horizon), and each row's influence on it.

        That is Σ_t S(t−) (dN^c_t − Y_t C_t / R_t) / R_t, plus ``_influence`` with M_t = θ − F(t).
        """
        n_times = int(np.searchsorted(self.times, horizon, side="right"))
        theta = float(self.incidence[n_times - 1]) if n_times else 0.0
        risks = np.where(self.times <= horizon, self._risks, 0)
        expected = (risks * self._of_the_cause / self._steps[0]).cumsum()
        direct = (self.status == 1) * risks[self.codes] - expected[self.codes]
        return theta, direct + self._influence(theta - self.incidence[:n_times])

    @property
    def median(self) -> float:
        """The first time at which the curve is at most ½, or NaN if there is none."""
        reached = self.survival <= 0.5 + 1e-12
        return float(self.times[reached.argmax()]) if reached.any() else math.nan

    def median_limits(self, critical: float) -> tuple[float, float]:
        """Give Brookmeyer and Crowley's limits: where the band for log(−log S) first reaches ½.

        A limit that is never reached is NaN. With clusters, the band widens by their design effect
        at the median, or else at the last time.
        """
        inside = (self.survival > 0) & (self.survival < 1)
        if not inside.any():
            return math.nan, math.nan
        survival = self.survival[inside]
        errors = self._relative_errors[inside]  # Of S, and so those of log S.
        if self.clusters is not None:
            middle = np.abs(survival - 0.5).argmin()
            errors *= self.std_error(self.times[inside][middle]) / (survival * errors)[middle]
        powers = np.exp(np.minimum(critical * errors / -np.log(survival), 700))
        reached = (
            self.times[inside][band <= 0.5] for band in (survival**powers, survival ** (1 / powers))
        )
        lower, upper = (float(times[0]) if len(times) else math.nan for times in reached)
        return lower, upper

    @cached_property
    def _relative_errors(self) -> Array:
        """Give √Σ (u × influence)² / S, which for equal u is Greenwood's formula: (T,)."""
        at_risk, failing, surviving = self._steps
        per_event = np.divide(1, surviving, out=np.zeros(len(surviving)), where=surviving > 0)
        expected = (per_event * failing / at_risk).cumsum()
        own = expected[self.codes] - self.events * per_event[self.codes]
        of_ended = np.bincount(self.codes, (self.weights * own) ** 2).cumsum()
        squares = np.bincount(self.codes, self.weights**2)
        return np.asarray(
            np.sqrt(of_ended + np.maximum(squares.sum() - squares.cumsum(), 0) * expected**2)
        )

    @property
    def censored_times(self) -> Array:
        return np.asarray(self.times[np.unique(self.codes[~self.events])])

    @property
    def end(self) -> float:
        """The time past which the curve is unknown: the last, unless the curve falls to 0."""
        return float(self.times[-1]) if self.survival[-1] > 0 else math.inf

    def count_at_risk(self, times: Array) -> Array:
        remaining = np.append(np.bincount(self.codes)[::-1].cumsum()[::-1], 0)
        return np.asarray(remaining[np.searchsorted(self.times, times)])

    def probability(self, horizon: float) -> tuple[float, Array]:
        """Give θ = S(horizon), and each row's influence on it. Every M_t is θ."""
        n_times = int(np.searchsorted(self.times, horizon, side="right"))
        theta = float(self.survival[n_times - 1]) if n_times else 1.0
        return theta, self._influence(np.full(n_times, theta))

    def area(self, horizon: float) -> tuple[float, Array]:
        """Give the area θ under S up to a horizon, and the influences. M_t is the area from t."""
        n_times = int(np.searchsorted(self.times, horizon, side="right"))
        widths = np.diff(self.times[:n_times], prepend=0, append=horizon)
        strips = widths * np.append(1, self.survival[:n_times])
        areas = strips[::-1].cumsum()[::-1]
        return float(areas[0]), self._influence(areas[1:])

    def continued(
        self, other: "KaplanMeier", horizon: float = math.inf
    ) -> tuple["KaplanMeier", Array, Array]:
        """Hand the share that is censored at this curve's end to another curve's later rows.

        Also mark the rows that the new curve has from each, which it holds in that order.
        """
        later = (other.times[other.codes] > self.end) & (self.end < horizon)
        times = self.times[self.codes]
        if not later.any():
            return self, np.ones(len(times), dtype=bool), later
        kept = (times < self.end) | self.events
        handed_on = other.weights[later] * (self.weights[~kept].sum() / other.weights[later].sum())
        curve = KaplanMeier.of(
            np.append(times[kept], other.times[other.codes[later]]),
            np.append(self.status[kept], other.status[later]),
            np.append(self.weights[kept], handed_on),
        )
        return curve, kept, later

    def censoring_residuals(self, horizon: float) -> Array:
        """Give each row's being censored before a horizon, less what its time at risk predicts."""
        at_risk, _, _ = self._steps
        leaving = ~self.events & (self.times[self.codes] < horizon)
        hazards = np.bincount(self.codes, self.weights * leaving) / at_risk
        return np.asarray(leaving - hazards.cumsum()[self.codes])

    def std_error(self, time: float) -> float:
        """Give the standard error of F(time), √Σ (u × influence)², with clusters summed first."""
        if self.clusters is None and self._has_one_cause and time >= self.times[0]:
            last = np.searchsorted(self.times, time, side="right") - 1
            return float(self.survival[last] * self._relative_errors[last])
        at_time = self.probability if self._has_one_cause else self.incidence_at
        errors = self.weights * at_time(time)[1]
        if self.clusters is not None:
            errors = np.bincount(self.clusters, errors)
        return float(np.linalg.norm(errors))

    def _influence(self, multipliers: Array) -> Array:
        """Compute −Σ_t M_t (dN_t − Y_t D_t / R_t) / (R_t − D_t), for M at the first times: (n,)."""
        at_risk, failing, surviving = self._steps
        per_event = np.zeros(len(self.times))  # M / (R − D), or zero past the horizon.
        within = slice(len(multipliers))
        np.divide(
            multipliers, surviving[within], out=per_event[within], where=surviving[within] > 0
        )
        expected = (per_event * failing / at_risk).cumsum()
        return np.asarray(expected[self.codes] - self.events * per_event[self.codes])


@dataclass(frozen=True)
class AverageCurve:
    """The average of the curves of an arm's cells. Past its own end, each follows the whole arm."""

    curves: Sequence[KaplanMeier]
    shares: Array  # Of the cells, which sum to one.
    whole: KaplanMeier

    @property
    def times(self) -> Array:
        """The distinct times: (T,), in order."""
        return self.whole.times

    @cached_property
    def incidence(self) -> Array:
        """Σ p_s F_s, just after each time: (T,)."""
        rises = np.zeros(len(self.times))
        for share, own in zip(self.shares, self.curves, strict=True):
            curve, _, _ = own.continued(self.whole)
            steps = np.diff(curve.incidence, prepend=0)
            rises[np.searchsorted(self.times, curve.times)] += share * steps
        return np.asarray(np.minimum(rises.cumsum(), 1))

    @property
    def censored_times(self) -> Array:
        return self.whole.censored_times

    def ordinary(self) -> KaplanMeier:
        """Give one curve for the rows of all the cells, with no weights for the strata."""
        return self.whole.ordinary()

    def count_at_risk(self, times: Array) -> Array:
        return self.whole.count_at_risk(times)

    def std_error(self, time: float) -> float:
        """Give the standard error of F(time), for these shares of the strata."""
        curves = (curve.continued(self.whole, time)[0] for curve in self.curves)
        return float(np.linalg.norm(self.shares * [curve.std_error(time) for curve in curves]))
