"""What ``visit_effects`` returns: the visits' effects, their average, and sensitivity analyses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from skcarra._messages import counted, in_a_sentence, listed
from skcarra._typing import Array
from skcarra._validation import check_number
from skcarra.core.effects import DIFFERENCE, Effect, critical_value
from skcarra.core.inference import Pair
from skcarra.estimands.dropout import AT_RANDOM
from skcarra.exceptions import SkcarraError
from skcarra.fitting.result import Result
from skcarra.summary.arms import Observed
from skcarra.summary.effect_cells import COUNT
from skcarra.summary.entries import Answer, Entry, Remarks, Section, against
from skcarra.summary.formatting import label
from skcarra.summary.methods import methods_paragraph
from skcarra.summary.table import Column, Named, wrap

_AT_RANDOM = f"It assumes that {AT_RANDOM}."


@dataclass(frozen=True)
class LastVisit:
    """The last visit's effect θ, the arm's share who left p, and minus the control's share."""

    estimates: Array  # (3,)
    covariance: Array  # (3, 3)

    def tipping_point(self, critical: float, skew: float) -> float:
        """Solve τ² = c² (v_θ + 2 δ v_θp + δ² v_p + max(−b τ, 0)), for τ = θ + δ p, near 0."""
        theta, p, _ = self.estimates
        V = critical**2 * self.covariance
        plain = np.array([p**2 - V[1, 1], 2 * (theta * p - V[0, 1]), theta**2 - V[0, 0]])
        found = []
        for b in 0.0, skew:
            roots = np.roots(plain + critical**2 * b * np.array([0, p, theta]))
            for delta in roots[np.isreal(roots)].real.tolist():
                if (skew * (theta + delta * p) < 0) == bool(b):
                    found.append(delta)
        return float(min(found, key=abs, default=math.inf))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AssumedEffect(Answer, Effect):
    """An ``Effect`` that prints with what it assumes of those who left."""

    assumption: str

    def _in_words(self, level: float) -> list[str]:
        return [self.assumption]


class TippingPoint(float):
    """A shift δ, as a float that prints with its meaning. ``effect`` is the effect at it."""

    effect: AssumedEffect

    @classmethod
    def _of(cls, delta: float, effect: AssumedEffect) -> Self:
        point = cls(delta)
        point.effect = effect
        return point

    def __str__(self) -> str:
        return wrap(self.effect.assumption)

    def __format__(self, spec: str) -> str:
        return format(float(self), spec)

    def _section(self, level: float) -> Section:
        return self.effect._section(level)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VisitEffects(Answer, Named[Effect]):
    """Each visit's ``Effect``, by name. It prints as a table, and converts as tables do.

    It goes in ``results_table``, and so does what each of its methods returns.

    Attributes
    ----------
    covariance : ndarray of shape (n_visits, n_visits)
        The covariance of the visits' estimates.
    """

    covariance: Array
    _by_name: dict[Any, Effect]
    _last: LastVisit
    _results: Sequence[Result]
    _pair: Pair
    _part = "visit"

    @property
    def methods(self) -> str:
        """A paragraph for a paper's methods section."""
        last = self._results[-1]
        visits = f"each of {counted(len(self), 'visit')}"
        if all(isinstance(visit, str) for visit in self):
            visits = in_a_sentence(list(self))
        return methods_paragraph(last, last.scale(DIFFERENCE.name), 0.95, visits)

    def average(self, weights: Any = None) -> Effect:
        """Average the visits' effects.

        Parameters
        ----------
        weights : sequence or mapping, optional
            A weight for each visit, or for some by name. They are equal by default, and are scaled
            to sum to one. If any is negative they are taken as they are, as a contrast of visits.
        """
        w = self._read_weights(weights)
        is_an_average = w.min() >= 0
        if is_an_average:
            w /= w.sum()
        effects = list(self.values())
        return self._assuming(
            "average over visits" if is_an_average else "contrast of visits",
            _AT_RANDOM,
            estimate=float(w @ [effect.estimate for effect in effects]),
            variance=w @ self.covariance @ w,
            weights=w,
        )

    def shifted(self, delta: float, control_delta: float = 0) -> Effect:
        """Estimate the last visit's effect, if those who missed it differ from their prediction.

        Parameters
        ----------
        delta : float
            What to add to the predicted outcome of each patient in the arm who has none.
        control_delta : float, default=0
            The same for the control.
        """
        for name, shift in ("delta", delta), ("control_delta", control_delta):
            check_number(name, shift)
            if abs(shift) > self._span:
                raise SkcarraError(
                    f"{name}={shift:g} is impossible, since the outcome's two values are only "
                    f"{self._span:g} apart. Give a shift in percentage points as a fraction."
                )
        arm, control = self._arms
        of_control = ""
        if control_delta:
            of_control = f", and those in {control} {_differently(control_delta)} theirs"
        assumption = (
            f"It assumes that those in {arm} who missed {self._last_name} would have been "
            f"{_differently(delta)} similar patients who stayed{of_control}."
        )
        return self._shift(f"shift of {delta:.4g}", assumption, delta, control_delta)

    def tipping_point(self, level: float = 0.95) -> float:
        """Find the shift, nearest to zero, at which the last visit's test changes its verdict.

        Parameters
        ----------
        level : float, default=0.95
            The p-value of ``shifted`` is 1 − ``level`` at the tipping point.

        Returns
        -------
        float
            The shift in the arm, or infinity if none changes the verdict. ``print`` gives it in a
            sentence, and in ``results_table`` it shows the effect at that shift.
        """
        delta = self._last.tipping_point(
            critical_value(level, self._plain_effects[-1].df), self._plain_effects[-1]._skew
        )
        leavers = f"those in {self._arms[0]} who missed {self._last_name}"
        if abs(delta) > self._span or math.isinf(delta):
            sentence = f"No shift for {leavers} brings the p-value to {1 - level:.3g}."
            return TippingPoint._of(math.inf, self._shift("no shift", sentence, 0, 0))
        sentence = (
            f"The p-value would be {1 - level:.3g} if {leavers} had been {_differently(delta)} "
            "similar patients who stayed."
        )
        return TippingPoint._of(delta, self._shift(f"shift of {delta:.4g}", sentence, delta, 0))

    def jump_to_reference(self) -> Effect:
        """Estimate the last visit's effect, if those who left the arm lose all of its benefit.

        It is the effect times the arm's share who stayed. Its variance is the frequentist one,
        from the delta method, which is smaller than Rubin's rules give.
        """
        theta, p, _ = self._last.estimates
        gradient = np.array([1 - p, -theta, 0])
        assumption = (
            f"It assumes that those in {self._arms[0]} who missed {self._last_name} would have had "
            "the average effect had they stayed, and lost all of it. The standard error is the "
            "frequentist one, which is smaller than Rubin's rules give."
        )
        variance = gradient @ self._last.covariance @ gradient
        return self._assuming(
            "jump to reference",
            assumption,
            theta * (1 - p),
            variance,
            (1 - p) * np.eye(len(self))[-1],
        )

    def _shift(self, title: str, assumption: str, delta: float, of_control: float) -> AssumedEffect:
        last = self._last
        g = np.array([1, delta, of_control])
        return self._assuming(
            title, assumption, g @ last.estimates, g @ last.covariance @ g, np.eye(len(self))[-1]
        )

    def _assuming(
        self, title: str, assumption: str, estimate: float, variance: float, weights: Array
    ) -> AssumedEffect:
        """Make an effect that is mostly a sum of the visits' effects, with some ``weights``."""
        used = np.flatnonzero(weights).tolist()
        effects = [self._plain_effects[visit] for visit in used]
        variance = max(float(variance), 0.0)
        span = self._span * max(np.abs(weights).sum(), 1)
        effect = Effect(
            estimate=float(np.clip(estimate, -span, span)),
            std_error=math.sqrt(variance),
            df=min(effect.df for effect in effects),
            weights=np.ones(1),
            covariance=np.full((1, 1), variance),
            _limits=(-span, span),
            _skew=float(weights[used] @ [effect._skew for effect in effects]),
        )
        # The arms' values are those of one visit under one assumption, so only sizes are shown.
        entry = self._entries[len(self) - 1]
        sizes = [Observed(arm.rows, seen=arm.seen) for arm in entry.observed]
        entry = replace(entry, observed=sizes, weighting=())
        return AssumedEffect(
            **vars(effect),
            assumption=assumption,
            _title=f"Effect of {against(entry)}",
            _entries=[replace(entry, effects={"combined": effect}, part=title)],
            _remarks=Remarks((), (), self._remarks.warnings),
        )

    @cached_property
    def _plain_effects(self) -> list[Effect]:
        """Each visit's effect with its own df and skew, which a score test does without."""
        return [
            result.contrasts.weighted(result.contrasts.difference(*self._pair), effect.weights)
            for result, effect in zip(self._results, self.values(), strict=True)
        ]

    def _read_weights(self, weights: Any) -> Array:
        if weights is None:
            return np.ones(len(self))
        if hasattr(weights, "items"):
            by_name = dict(weights.items())
            if unknown := [visit for visit in by_name if visit not in self]:
                raise SkcarraError(
                    f"weights names {listed(unknown)}, but the visits are {listed(self, 12)}."
                )
            weights = [by_name.get(visit, 0) for visit in self]
        if np.shape(weights) != (len(self),):
            raise SkcarraError(
                f"weights needs one number for each of {counted(len(self), 'visit')}; got "
                f"{weights!r:.60}."
            )
        for weight in weights:
            check_number("Each visit's weight", weight)
        if not np.any(weights):
            raise SkcarraError("The weights are all zero, so there is nothing to average.")
        return np.array(weights, dtype=np.float64)

    @property
    def _span(self) -> float:
        """The largest difference that an outcome with two values can have."""
        return self._results[-1].intervals.span

    @property
    def _arms(self) -> list[str]:
        return [f"arm {self._results[-1].arms[arm]!r}" for arm in self._pair]

    @property
    def _last_name(self) -> str:
        return f"the last visit, {self._results[-1].y_names[-1]},"

    def _with_average(self) -> Self:
        average = self.average()
        assert isinstance(average, AssumedEffect)
        (entry,) = average._entries
        sizes = [Observed(arm.rows) for arm in entry.observed]
        return replace(
            self,
            _entries=[*self._entries, replace(entry, part="average", observed=sizes, seen=None)],
        )

    def _in_words(self, level: float) -> list[str]:
        first = self._entries[0]
        sizes = (
            f"{side.rows:,} in {label(arm)}"
            for side, arm in zip(first.observed, first.arms, strict=True)
        )
        return [f"Every estimate is for all {' and '.join(sizes)}. {_AT_RANDOM}"]

    def _counts(self, entry: Entry) -> dict[Column, Any]:
        sides = zip(("arm_seen", "control_seen"), entry.arms, entry.observed, strict=True)
        return {Column(key, f"seen, {label(arm)}", COUNT): side.seen for key, arm, side in sides}


def _differently(delta: float) -> str:
    return f"{abs(delta):.4g} {'lower' if delta < 0 else 'higher'} than"
