"""Risk sets: Cox's hazard ratio of an arm against the control, and the log-rank test's sums."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcarra._typing import Array
from skcarra._validation import check_choice
from skcarra.core.effects import LogScale, Scale
from skcarra.estimands.base import InfiniteEffectError, PairEstimand, z_of_a_coefficient
from skcarra.estimands.rows import ArmValues, Rows
from skcarra.estimands.times import count_events, curves_of, name_times, read_times
from skcarra.exceptions import SkcarraError
from skcarra.inputs.variables import RawColumns, Variable

_MOST_STEPS = 200
_LAST_STEP = 1e-8  # The error that is left is about its square.


class HazardRatio(PairEstimand):
    """The marginal hazard ratio: Cox's estimate with the arm as its only term.

    ``y`` is as for ``SurvivalProbability``. Features add precision and leave the estimand
    alone. A Cox model with covariates does not: its ratio is a conditional one, which
    changes with the covariates. If hazards are not proportional, this is an average of the
    ratio over time that depends on the censoring, and ``RestrictedMean`` is easier to read.

    Each arm is compared with the control in a fit of its own, for the whole trial's mix of strata.
    See Cox (1972), Efron (1977), and Ye, Shao and Yi (2024).

    Parameters
    ----------
    stratified : bool, default=False
        Whether each stratum has its own baseline hazard, as in a stratified log-rank test.
    """

    def __init__(self, stratified: bool = False) -> None:
        self.stratified = stratified

    @property
    def name(self) -> str:
        return "stratified hazard ratio" if self.stratified else "hazard ratio"

    @property
    def averages_strata(self) -> bool:
        return not self.stratified  # Each stratum then counts by its events.

    def check_parameters(self) -> None:
        check_choice("HazardRatio's stratified", self.stratified, (False, True))

    def read_outcome(self, raw: RawColumns) -> Variable:
        return read_times(raw)

    def describe_columns(self, names: Sequence[str]) -> str:
        return name_times(names)

    def _risk_sets(self, rows: Rows) -> tuple[Array, Array]:
        if self.stratified:
            strata = rows.design.given_strata or rows.design.strata  # Pooling joins no risk sets.
            return strata.codes, rows.case_weights
        return np.zeros_like(rows.arms), rows.weights * rows.counts[rows.arms]

    def _of_pair(self, rows: Rows) -> Array:
        times, events = rows.y.columns
        strata, case_weights = self._risk_sets(rows)
        cox = _Cox.of(times, events > 0, rows.arms == 1, case_weights, strata)
        _refuse_infinite(cox, rows)
        beta = cox.solve()
        return z_of_a_coefficient(rows, beta, case_weights * cox.derivatives(beta))

    def describe_arms(self, rows: Rows, z: Array) -> ArmValues:
        curves = curves_of(rows)
        events = count_events(rows)
        return ArmValues(
            name="median survival",
            counts=rows.counts,
            values=np.array([curve.median for curve in curves]),
            extremes=rows.extremes(0),
            events=events,
            rare_events=events,
            curves=curves,
        )

    def describe_counts(self, rows: Rows) -> ArmValues:
        return ArmValues.of_counts(rows.counts, count_events(rows))

    def scales_by_name(self) -> dict[str, Scale]:
        own = LogScale("ratio", self.name)
        return {"difference": own, "ratio": own}  # The default means the estimand's own scale.


@dataclass(frozen=True)
class _Cox:
    """Cox's partial likelihood for one binary term, with n rows and E events.

    A *time index* stands for one time in one stratum. By Efron's rule, the k-th of its d events
    meets a risk set that has lost the fraction f = k / d of each of them, and counts for their
    mean weight c̄. With weights A₁ and A₀ left in the arm and the control, that event is the
    arm's with chance p = A₁ e^β / (A₀ + A₁ e^β), and β solves Σ c x = Σ c̄ p over the events.
    """

    events: Array  # (n,)
    treated: Array  # x: (n,)
    time_index: Array  # Each row's, in order of stratum and time: (n,)
    strata: Array  # Each time index's.
    event_indices: Array  # (E,)
    fractions: Array  # f: (E,)
    mean_weights: Array  # c̄: (E,)
    at_risk: tuple[Array, Array]  # A₀ and A₁: (E,) each.
    treated_events: float  # Σ c x

    @classmethod
    def of(
        cls, times: Array, events: Array, treated: Array, weights: Array, strata: Array
    ) -> "_Cox":
        time_index, index_strata = time_indices(times, strata)
        n_indices = len(index_strata)

        ties = np.bincount(time_index[events], minlength=n_indices)  # d
        event_indices = np.arange(n_indices).repeat(ties)
        earlier_events = (ties.cumsum() - ties)[event_indices]
        fractions = (np.arange(len(event_indices)) - earlier_events) / ties[event_indices]
        at_risk = []
        failing = []
        for in_arm in (~treated, treated):
            leaving = np.bincount(time_index, weights * in_arm)
            remaining = running_sums(leaving[::-1], index_strata[::-1])[::-1]
            failing.append(np.bincount(time_index, weights * (in_arm & events))[event_indices])
            at_risk.append(remaining[event_indices] - fractions * failing[-1])
        return cls(
            events=events,
            treated=treated,
            time_index=time_index,
            strata=index_strata,
            event_indices=event_indices,
            fractions=fractions,
            mean_weights=(failing[0] + failing[1]) / ties[event_indices],
            at_risk=(at_risk[0], at_risk[1]),
            treated_events=float(weights[treated & events].sum()),
        )

    def chances(self, beta: float) -> tuple[Array, Array]:
        """Give p, and its denominator A₀ + A₁ e^β, for each event."""
        in_control, in_arm = self.at_risk
        risk = in_arm * math.exp(beta)
        total = in_control + risk
        return risk / total, total

    def logrank_statistic(self) -> float:
        """Give the score at β = 0, over the root of the information there."""
        p, _ = self.chances(0.0)
        score = self.treated_events - self.mean_weights @ p
        return float(score / math.sqrt(self.mean_weights @ (p * (1 - p))))

    def solve(self) -> float:
        """Find β by Newton's method. Steps are held to one, so that none overshoots far."""
        beta = 0.0
        for _ in range(_MOST_STEPS):
            p, _ = self.chances(beta)
            score = self.treated_events - self.mean_weights @ p
            step = float(np.clip(score / (self.mean_weights @ (p * (1 - p))), -1, 1))
            beta += step
            if abs(step) < _LAST_STEP:
                return beta
        raise SkcarraError("The hazard ratio's estimate did not converge. Use RestrictedMean.")

    def derivatives(self, beta: float) -> Array:
        """Give ∂β / ∂c for each row: its score residual, over the information Σ c̄ p (1 − p).

        The residual is x − p̄ at a row's own event, for the mean p̄ at that time, less
        Σ c̄ e^(β x) (x − p) / (A₀ + A₁ e^β) over the events that it is at risk for. At the
        time of its own event, each term counts for 1 − f.
        """
        p, total = self.chances(beta)

        def by_time(values: Array | None) -> Array:
            return np.bincount(self.event_indices, values, len(self.strata))

        mean_chances = by_time(p) / np.maximum(by_time(None), 1)
        residuals = self.events * (self.treated - mean_chances[self.time_index])
        for x, in_arm in enumerate((~self.treated, self.treated)):
            terms = self.mean_weights * math.exp(beta * x) * (x - p) / total
            time_index = self.time_index[in_arm]
            residuals[in_arm] -= running_sums(by_time(terms), self.strata)[time_index]
            residuals[in_arm] += self.events[in_arm] * by_time(terms * self.fractions)[time_index]
        return np.asarray(residuals / (self.mean_weights @ (p * (1 - p))))


def time_indices(times: Array, strata: Array) -> tuple[Array, Array]:
    """Give each row a code for its stratum and time, in order, and give each code's stratum."""
    distinct, time_index = np.unique(times, return_inverse=True)
    if not strata.any():
        return time_index, np.zeros(len(distinct), dtype=np.intp)
    keys, time_index = np.unique(strata * len(distinct) + time_index, return_inverse=True)
    return time_index, keys // len(distinct)


def running_sums(values: Array, groups: Array) -> Array:
    """Take cumulative sums that start again with each run of equal ``groups``."""
    sums = values.cumsum()
    starts = np.flatnonzero(np.diff(groups, prepend=groups[0] - 1))
    before = np.append(0, sums)[starts]
    return np.asarray(sums - before.repeat(np.diff(starts, append=len(sums))))


def _refuse_infinite(cox: _Cox, rows: Rows) -> None:
    contested = np.zeros(len(cox.strata), dtype=bool)
    contested[cox.event_indices] = (cox.at_risk[0] > 0) & (cox.at_risk[1] > 0)
    counts = rows.arm_sums(cox.events & contested[cox.time_index])
    if counts.all():
        return
    control, arm = map(repr, rows.labels)
    if not counts.any():
        raise SkcarraError(
            f"Arms {arm} and {control} have no event while both have rows at risk, so there is no "
            "hazard ratio. Check that an event is True or 1, or use RestrictedMean(horizon)."
        )
    without, other = (control, arm) if counts[1] else (arm, control)
    raise InfiniteEffectError(
        f"Arm {without} has no event while arm {other} has rows at risk, so the hazard ratio is "
        f"{'infinite' if counts[1] else 'zero'}. Use estimand=RestrictedMean(horizon). For a "
        "test, give logrank_test an estimator that is not fitted, such as CARTreatmentEffect().",
        statistic=cox.logrank_statistic(),
    )


@dataclass(frozen=True)
class RiskSets:
    """Who is at risk at each of T time indices, for n rows with case weights c of mean 1.

    At each, R is the weight at risk, p each arm's share of it, and D the weight with the event.
    """

    time_index: Array  # (n,)
    index_strata: Array  # (T,)
    events: Array  # dN: (n,)
    arms: Array  # (n,)
    weights: Array  # c: (n,)

    def _at_risk(self, weights: Array | None) -> Array:
        leaving = np.bincount(self.time_index, weights)
        return running_sums(leaving[::-1], self.index_strata[::-1])[::-1]

    @cached_property
    def _terms(self) -> tuple[Array, Array, Array]:
        """Give R, p and D: (T,), (arms, T) and (T,)."""
        at_risk = self._at_risk(self.weights)
        others = [
            self._at_risk(self.weights * (self.arms == a + 1)) for a in range(self.arms.max())
        ]
        shares = np.clip(np.array([at_risk - sum(others), *others]) / at_risk, 0, 1)
        return at_risk, shares, np.bincount(self.time_index, self.weights * self.events)

    def expected_events(self) -> Array:
        """Give Σ D p: (arms,)."""
        _, p, failing = self._terms
        return np.asarray(p @ failing)

    def residuals(self) -> Array:
        """Give each row's part in its arm's Σ (dN − Y D / R), over the arm's weight: (n,).

        With two arms it is ± Σ (A − p)(dN − Y D / R), for the mark A of the second.
        """
        at_risk, p, failing = self._terms
        hazard = running_sums(failing / at_risk, self.index_strata)[self.time_index]
        if len(p) > 2:
            return np.asarray(
                (self.events - hazard) / np.bincount(self.arms, self.weights)[self.arms]
            )
        of_the_arm = running_sums(p[1] * failing / at_risk, self.index_strata)[self.time_index]
        at_own_event = self.events * (self.arms - p[1][self.time_index])
        return np.asarray((2 * self.arms - 1) * (at_own_event - (self.arms * hazard - of_the_arm)))

    def covariance(self) -> Array:
        """Give V = Σ D (diag p − p pᵀ)(1 − D / R) m / (m − 1), for the m rows at risk."""
        at_risk, p, failing = self._terms
        rows = self._at_risk(None)
        counted = p * (
            failing * np.maximum(1 - failing / at_risk, 0) * rows / np.maximum(rows - 1, 1)
        )
        return np.asarray(np.diag(counted.sum(axis=1)) - counted @ p.T)
