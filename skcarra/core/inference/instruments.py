"""The effect among compliers, from the fits to several outcomes: see docs/method.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skcarra._typing import Array
from skcarra.core.inference.contrasts import Contrasts
from skcarra.core.results import Effect
from skcarra.exceptions import SkcarraError

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Instrumented:
    """A ratio of two effects with the same weights."""

    effect: Effect
    first_stage: Effect
    intention_to_treat: Effect
    cross: float  # The covariance c of the effects on y − θ d and on d.

    def confidence_set(self, critical: float) -> list[tuple[float, float]]:
        """Solve Anderson and Rubin's f² δ² ≤ t² (v_r − 2 c δ + v_d δ²) for θ + δ."""
        f, theta = self.first_stage.estimate, self.effect.estimate
        a = 1 - (critical * self.first_stage.std_error / f) ** 2
        b, c = (critical / f) ** 2 * self.cross, -((critical * self.effect.std_error) ** 2)
        if (discriminant := b * b - a * c) <= 0:
            return [(-math.inf, math.inf)]
        pivot = -(b + math.copysign(math.sqrt(discriminant), b))  # This root loses no digits.
        other = pivot / a if a else math.copysign(math.inf, pivot)
        low, high = sorted([theta + c / pivot, theta + other])
        return [(low, high)] if a >= 0 else [(-math.inf, low), (high, math.inf)]


def instrument(
    analyse: Callable[[Array], Contrasts], contrast: Array, outcome: Array, received: Array
) -> Instrumented:
    """Divide the effect on the outcome by that on the treatment received."""
    of_y, of_d = analyse(outcome), analyse(received)
    negligible = _ROUNDING * of_d.scaling.divisor
    plain_y, plain_d = (c.by_fit(contrast, c.inference.estimates(contrast)) for c in (of_y, of_d))
    guess = plain_y[0] / plain_d[0] if abs(plain_d[0]) > negligible else 0.0
    weights = analyse(outcome - guess * received).linear(contrast, np.arange(len(plain_y))).weights
    first, reduced = of_d.weighted(contrast, weights), of_y.weighted(contrast, weights)
    if abs(first.estimate) <= negligible:
        raise SkcarraError(
            "The first stage is zero: the two arms received the same treatment on average, so "
            "there are no compliers to learn about."
        )
    theta = reduced.estimate / first.estimate
    residual = outcome - theta * received
    rest, cross = analyse(residual).weighted(contrast, weights), 0.0
    if rest.std_error <= _ROUNDING * of_y.scaling.divisor:
        raise SkcarraError(
            "The estimate has zero variance, so it has no standard error: the outcome is an exact "
            "function of the treatment received and the features. Check y and received."
        )
    if first.std_error <= negligible:
        first = replace(first, std_error=0.0)
    else:
        step = rest.std_error / first.std_error
        up, down = (
            analyse(residual + s * received).weighted(contrast, weights) for s in (step, -step)
        )
        limit = rest.std_error * first.std_error
        cross = min(max((up.std_error**2 - down.std_error**2) / (4 * step), -limit), limit)
    size = abs(first.estimate)
    effect = Effect(theta, rest.std_error / size, rest.df, weights, rest.covariance / size**2)
    return Instrumented(effect, first, reduced, cross)
