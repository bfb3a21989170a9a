"""The effect among compliers, from the fits to several outcomes: see docs/method.md."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcarra._messages import about, listed
from skcarra._steps import checked, labelled
from skcarra._typing import Array
from skcarra.core.effects import DIFFERENCE, UNLIMITED, Effect, Scale, critical_value, not_estimable
from skcarra.core.inference import Contrasts, Pair
from skcarra.diagnostics.checks import check_effects
from skcarra.diagnostics.outliers import codes_for_missing
from skcarra.estimands.base import Mean
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError, WeakInstrumentWarning
from skcarra.fitting.options import estimand_of
from skcarra.inputs.trial import by_role
from skcarra.inputs.variables import Variable
from skcarra.questions.common import ask, settings_of, warn_once
from skcarra.sources.memory import regression_on
from skcarra.summary.entries import Answer, Entry, Remarks, against
from skcarra.summary.formatting import to_precision_of

_ROUNDING = 1e-12
_CLEAR_FIRST_STAGE = 3  # In standard errors. A weaker one has the wrong sign by chance.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Instrumented(Effect):
    """A ratio of two effects with the same weights, whose tests are Anderson and Rubin's."""

    first_stage: Effect
    intention_to_treat: Effect
    _origin: float  # θ, or 0 if the first stage is zero.
    _rest: Effect  # On r = y − origin × d.
    _cross: float  # The covariance c of the effects on r and on d.

    def _statistic_for(self, null: float, scale: Scale) -> float:
        """Give Anderson and Rubin's t, of the effect on y − null × d, signed as θ − null is."""
        delta = null - self._origin
        first = self.first_stage
        variance = (
            self._rest.std_error**2 - 2 * self._cross * delta + (first.std_error * delta) ** 2
        )
        estimate = self._rest.estimate - first.estimate * delta
        of_null = replace(self._rest, estimate=estimate, std_error=math.sqrt(max(variance, 0)))
        return math.copysign(1, first.estimate) * of_null.statistic

    def _limits_at(self, critical: float) -> tuple[float, float]:
        parts = self._set_at(critical)
        return parts[0][0], parts[-1][1]

    def _set_at(self, critical: float) -> list[tuple[float, float]]:
        """List the intervals in which that statistic is within a critical value t.

        With τ = τ_r − f δ, their ends solve τ² = t² (v_r − 2 c δ + v_d δ² + max(−b τ, 0)).
        """
        if math.isinf(critical):
            return [UNLIMITED]
        unit = self._rest.std_error
        f, v_d = self.first_stage.estimate, self.first_stage.std_error**2
        tau = np.array([-f, self._rest.estimate / unit])
        plain = np.convolve(tau, tau) - critical**2 * np.array([v_d, -2 * self._cross / unit, 1])
        skewed = plain + critical**2 * self._rest._skew / unit * np.append(0, tau)
        roots = np.append(np.roots(plain), np.roots(skewed))
        steps = np.unique(roots[np.isreal(roots)].real)
        if not len(steps):
            return [UNLIMITED]
        reach = 1 + np.ptp(steps)
        inner = np.convolve([steps[0] - reach, *steps, steps[-1] + reach], [0.5, 0.5], "valid")
        holds = [
            abs(self._statistic_for(self._origin + unit * step, DIFFERENCE)) <= critical
            for step in inner
        ]
        ends = np.array([-math.inf, *(self._origin + unit * steps), math.inf])
        changes = np.flatnonzero(np.diff([False, *holds, False]))
        return [(lower, upper) for lower, upper in ends[changes].reshape(-1, 2).tolist()]


def instrument(
    contrasts: Callable[[Array], Contrasts], contrast: Array, outcome: Array, received: Array
) -> Instrumented:
    """Divide the effect on the outcome by that on the treatment received.

    θ = wᵀ τ(y) / f, for the first stage f = wᵀ τ(d) and the weights w of y − θ̃ d, where θ̃ is
    unadjusted. With r = y − θ d, the standard error is √v(r) / |f|, and c is the covariance
    of the effects on r and on d. y and d are (n,).
    """
    of_y = contrasts(outcome)
    of_d = contrasts(received)
    negligible = _ROUNDING * of_d.scaling.divisor
    plain_y = of_y.by_fit(contrast, of_y.inference.estimates(contrast))
    plain_d = of_d.by_fit(contrast, of_d.inference.estimates(contrast))
    guess = plain_y[0] / plain_d[0] if abs(plain_d[0]) > negligible else 0.0
    fits = np.arange(len(plain_y))
    weights = contrasts(outcome - guess * received).linear(contrast, fits).weights
    first = of_d.weighted(contrast, weights)
    reduced = of_y.weighted(contrast, weights)
    if first.std_error <= negligible:
        first = replace(first, std_error=0.0)
    has_compliers = abs(first.estimate) > negligible
    if not (has_compliers or first.std_error):
        raise SkcarraError(
            "The first stage is zero: the strata or the features decide what each unit received, "
            "so there are no compliers to learn about."
        )
    if not has_compliers:
        first = replace(first, estimate=0.0)
    theta = reduced.estimate / first.estimate if has_compliers else 0.0
    residual = outcome - theta * received
    rest = contrasts(residual).weighted(contrast, weights)
    if rest.std_error <= _ROUNDING * of_y.scaling.divisor:
        raise SkcarraError(
            "The estimate has zero variance, so it has no standard error: the outcome is an exact "
            "function of the treatment received and the features. Check y and received."
        )
    rest = replace(rest, estimate=0.0 if has_compliers else reduced.estimate)

    cross = 0.0
    if first.std_error:  # It is [v(r + d) − v(r − d)] / 4, for a d that is scaled to r's error.
        d = received * (rest.std_error / first.std_error)
        more, less = (contrasts(residual + s * d).weighted(contrast, weights) for s in (1, -1))
        gap = (more.std_error / rest.std_error) ** 2 - (less.std_error / rest.std_error) ** 2
        cross = float(np.clip(gap / 4, -1, 1)) * rest.std_error * first.std_error
    effect = replace(not_estimable(DIFFERENCE, len(weights)), std_error=math.inf, df=rest.df)
    if has_compliers:
        size = abs(first.estimate)
        effect = Effect(theta, rest.std_error / size, rest.df, weights, rest.covariance / size**2)
    return Instrumented(
        **vars(effect),
        first_stage=first,
        intention_to_treat=reduced,
        _origin=theta,
        _rest=rest,
        _cross=cross,
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ComplierEffect(Answer, Instrumented):
    """An ``Effect`` among compliers. It prints as a table, and converts as tables do.

    Its interval and its tests are Anderson and Rubin's, which hold however weak the first stage
    is. Where their set is not one bounded interval, ``conf_int`` gives the whole line. If the first
    stage is zero, the estimate is NaN.

    Attributes
    ----------
    first_stage, intention_to_treat : Effect
        The effects of assignment on the treatment received and on the outcome. They have
        this effect's weights, so it is exactly their ratio.
    """

    def confidence_set(self, level: float = 0.95) -> list[tuple[float, float]]:
        """Compute the Anderson-Rubin set, which holds however weak the first stage is.

        Parameters
        ----------
        level : float, default=0.95
            The coverage, between 0 and 1.

        Returns
        -------
        list of tuple of float
            The (lower, upper) limits of an interval, of two rays, or of the whole line.
        """
        return self._set_at(critical_value(level, self.df))

    def _in_words(self, level: float) -> list[str]:
        parts = self.confidence_set(level)
        sentence = (
            "The effect is per unit received. The interval and the p-value among compliers are "
            "Anderson and Rubin's."
        )
        if len(parts) == 1:
            return [sentence]
        number = to_precision_of([abs(parts[1][0] - parts[0][1])], 2)
        ranges = " and ".join(f"{number(lower)} to {number(upper)}" for lower, upper in parts)
        return [f"{sentence} Their {100 * level:g}% set is {ranges}."]


def complier_effect(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    treatment: Any = None,
    strata: Any = None,
    cluster: Any = None,
    *,
    received: Any,
    arm: Any = None,
    versus: Any = None,
    sampling_weight: Any = None,
) -> ComplierEffect:
    """Estimate the effect of the treatment received, with assignment as its instrument.

    Assignment must act on the outcome only through the treatment received, and must move nobody
    away from the treatment. See Imbens and Angrist (1994), and Anderson and Rubin (1949).

    Parameters
    ----------
    estimator : CARTreatmentEffect, CARTreatmentEffectCV or Pipeline
        The settings of the fits. It is cloned, and a search is run once, on ``y``.
    X, y, treatment, strata, cluster
        As for ``CARTreatmentEffect.fit``. A model from ``analyze`` needs none of them.
    received : array-like of shape (n_rows,), or a column name of X
        The treatment taken: 0 or 1, or an amount. A column named here is no covariate.
    arm, versus : label, optional
        The comparison, as for ``CARTreatmentEffect.effect``.
    sampling_weight : array-like of shape (n_rows,), optional
        As for ``CARTreatmentEffect.fit``.
    """
    if not isinstance(estimand := estimand_of(settings_of(estimator)), Mean):
        raise SkcarraError(
            f"The effect among compliers is for the mean, and estimand={estimand!r} has none: only "
            "a mean's effect is that among compliers times their share. Leave estimand as None."
        )
    given = by_role(treatment, strata, cluster, sampling_weight) | {"received": received}
    question = ask(estimator, X, y, given, (arm, versus))
    pair = question.pair
    sample = question.sample.with_options(estimand=Mean())  # A proportion has no score test here.
    trial = sample.trial
    outcome = sample.derive()
    design = sample.design
    taken = trial.variables["received"].values
    compared = taken[np.isin(design.arms.codes, pair)]
    if not np.ptp(compared):
        raise SkcarraError(
            f"received is constant, {compared[0]:g} for everyone in the two arms, so the first "
            "stage is zero. It must hold the treatment that each unit took."
        )

    regression = regression_on(sample, {"y": outcome.z, "received": taken})
    (regressed,) = regression.run(*regression.by_unit([outcome.z]))
    (of_outcome,) = checked(sample, [outcome], [labelled(sample, outcome, regressed)])
    of_outcome.analysis.inference.require("The effect among compliers")

    def contrasts(z: Array) -> Contrasts:
        found = regressed if z is outcome.z else regression.run(*regression.by_unit([z]))[0]
        return Contrasts.of(found.analysis, sample.options.weight_ridge)

    with about(of_outcome.comparison(*pair)):
        difference = of_outcome.contrasts.difference(*pair)
        found = instrument(contrasts, difference, outcome.z, taken)
    met = [
        *check_effects(of_outcome, {pair: found.intention_to_treat}),
        *codes_for_missing(taken, (taken.min(), taken.max()), trial.rows, "received"),
        *_check_coding(trial.variables["received"], found.first_stage, pair),
    ]
    if abs(found.first_stage.statistic) <= critical_value(0.95, found.df):
        met.append(
            WeakInstrumentWarning(
                f"Assignment hardly moves received: the first stage's F statistic is "
                f"{found.first_stage.statistic**2:.1f}. So the estimate among compliers says "
                "little, and its 95% interval is unbounded."
            )
        )
    scale = replace(DIFFERENCE, words="effect among compliers")
    entry = Entry.of(of_outcome, pair, scale, {"combined": found}, "among compliers")
    asides = {"intention to treat": found.intention_to_treat, "first stage": found.first_stage}
    return ComplierEffect(
        **vars(found),
        _title=f"Effect of the treatment received, from {against(entry)}",
        _entries=[entry, *(Entry.of_effect(e, name, is_aside=True) for name, e in asides.items())],
        _remarks=Remarks.of(of_outcome, warn_once(met)),
    )


def _check_coding(
    received: Variable, first_stage: Effect, pair: Pair
) -> Iterator[LikelyMistakeWarning]:
    """Warn of codes, such as 1 for yes and 2 for no, that are being taken for amounts."""
    if len(received.levels) > 2:
        yield LikelyMistakeWarning(
            f"received has the categories {listed(received.levels)}, which are used as amounts. If "
            "they are codes, pass 1 for those who took the treatment and 0 for the others. If "
            "they are amounts, drop the categorical type."
        )
    arm_is_control = pair[0] == 0
    if first_stage.statistic * (1 if arm_is_control else -1) > _CLEAR_FIRST_STAGE:
        yield LikelyMistakeWarning(
            f"Assignment lowers received, by {abs(first_stage.estimate):.3g}, and the effect is "
            "per unit more of it. If its larger value stands for not taking the treatment, the "
            "sign is reversed: pass 1 for those who took it and 0 for the others."
        )
