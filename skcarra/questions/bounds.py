"""Lee's bounds on the effect, where the arms lose outcomes at different rates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special

from skcarra._messages import about, in_a_sentence
from skcarra._steps import checked, unchecked
from skcarra._typing import Array
from skcarra.core.effects import DIFFERENCE, Effect, Scale, critical_value
from skcarra.diagnostics.checks import check_effects
from skcarra.estimands.base import Estimand, Mean, PairEstimand
from skcarra.estimands.rows import Rows
from skcarra.exceptions import SkcarraError, SkcarraWarning
from skcarra.fitting.options import estimand_of
from skcarra.fitting.result import Result
from skcarra.inputs.trial import by_role
from skcarra.inputs.variables import RawColumns, Variable
from skcarra.questions.common import ask, settings_of, warn_once
from skcarra.summary.arms import Observed
from skcarra.summary.entries import Answer, Entry, Remarks, against
from skcarra.summary.formatting import label, percent, to_precision_of

_PAIR = 1, 0
_ROUNDING = 1e-12
_ASSUMPTION = (
    "The bounds are for those who would be seen in either arm. They assume that treatment only "
    "keeps people in, or only drives them out."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AttritionBounds(Answer):
    """Lee's bounds on an effect. It prints as a table, and converts as tables do.

    Attributes
    ----------
    lower, upper : Effect
        The bounds on the effect among those who would have an outcome in either arm.
    attrition : Effect
        The effect on the share that has no outcome.
    """

    lower: Effect
    upper: Effect
    attrition: Effect

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Compute Imbens and Manski's interval, which covers the effect wherever it lies.

        Parameters
        ----------
        level : float, default=0.95
            The coverage, between 0 and 1.

        Returns
        -------
        tuple of float
            The lower and the upper limit. If the bounds cross, that is the union of their
            own intervals.
        """
        return imbens_manski(self.lower, self.upper, level)

    def _in_words(self, level: float) -> list[str]:
        number = to_precision_of([self.lower.std_error, self.upper.std_error], 2)
        low, high = map(number, self.conf_int(level))
        return [f"The effect's {100 * level:g}% interval is {low} to {high}.", _ASSUMPTION]

    def _tests(self) -> dict[str, float]:
        return dict(zip(("effect_lower", "effect_upper"), self.conf_int(), strict=True))


def attrition_bounds(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    treatment: Any = None,
    strata: Any = None,
    cluster: Any = None,
    sampling_weight: Any = None,
    *,
    arm: Any = None,
    versus: Any = None,
) -> AttritionBounds:
    """Bound the effect on those who would have an outcome in either arm.

    These are Lee's bounds. They assume only that treatment acts on attrition in one direction: it
    keeps some in, or drives some out, but not both. The arm with more outcomes loses its highest or
    its lowest, until the arms' rates are equal. The features make each bound more precise, and do
    not narrow the gap between them. See Lee (2009), and Imbens and Manski (2004).

    Parameters
    ----------
    estimator : CARTreatmentEffect, CARTreatmentEffectCV or Pipeline
        The settings of the fits. It is cloned, and a search is run once, on the lower bound.
    X, y, treatment, strata, cluster, sampling_weight
        As for ``CARTreatmentEffect.fit``. Pass every row that was assigned, with NaN in
        ``y`` where there is no outcome. Those rows are kept, whatever ``missing`` is. A model
        from ``analyze`` needs none of them.
    arm, versus : label, optional
        The comparison, as for ``CARTreatmentEffect.effect``. Other arms' rows count only
        towards the strata's shares.
    """
    settings = settings_of(estimator)
    if not isinstance(mean := estimand_of(settings), Mean):
        raise SkcarraError(
            f"Lee's bounds are for the mean, and not for estimand={settings.estimand!r}. Leave "
            "estimand as None."
        )
    design = by_role(treatment, strata, cluster, sampling_weight)
    sample = ask(estimator, X, y, design, (arm, versus), estimand=LeeBound(mean=mean)).sample

    estimands = LeeBound(), LeeBound(upper=True), Attrition()
    outcomes = [sample.derive("y", estimand) for estimand in estimands]
    results = unchecked(sample, outcomes)
    results[:2] = checked(sample, outcomes[:2], results[:2])
    bounds = []
    met: list[SkcarraWarning] = []
    for result in results[:2]:
        with about(f"The {result.options.estimand.name}"):
            bounds.append(result.effect(*_PAIR))
        met += check_effects(result, {_PAIR: bounds[-1]})
    lower, upper = bounds

    notes = []
    if lower.estimate > upper.estimate + 1e-9 * upper.std_error:
        notes.append(
            "The bounds cross, as adjusted ones can when they are close. The interval is the union "
            "of their own."
        )
    rows = sample.rows()
    seen = rows.arm_sums(~np.isnan(rows.y.values))
    # The arms' values are those of a trimmed outcome, so only their sizes are shown.
    sizes = [Observed(int(rows.counts[arm]), seen=int(seen[arm])) for arm in _PAIR]
    scale = replace(DIFFERENCE, words="bound on the difference")
    entries = [
        replace(
            Entry.of(results[0], _PAIR, scale, {"combined": bound}, bound.name),
            observed=sizes,
            weighting=(),
            seen=int(seen.sum()),
        )
        for bound in bounds
    ]
    contrasts, fits = results[2].contrasts, np.arange(len(results[2].fits))
    attrition = contrasts.or_unweighted(
        contrasts.difference(*_PAIR), fits, results[2].scale("difference")
    )
    remarks = Remarks.of(results[0], warn_once(met), *notes)
    return AttritionBounds(
        lower=lower,
        upper=upper,
        attrition=attrition,
        _title=f"Lee's bounds on the effect of {against(entries[0])}",
        _entries=[*entries, Entry.of_effect(attrition, "attrition", is_aside=True)],
        _remarks=replace(remarks, notes=(_losses(results[2]), *remarks.notes)),
    )


def _losses(of_attrition: Result) -> str:
    rates = zip(of_attrition.arms, of_attrition.observed.values, strict=True)
    losses = " and ".join(f"{percent(rate)} of arm {label(arm)}" for arm, rate in rates)
    by = ["the mix of strata"] * (len(of_attrition.strata) > 1)
    by += ["the sampling weights"] * (of_attrition.effective_sizes is not None)
    weighted = f", weighted by {in_a_sentence(by)}" if by else ""
    return f"There is no outcome for {losses}{weighted}."


class Attrition(Estimand):
    """The share of an arm that has no outcome."""

    name = "share with no outcome"

    def derive_outcome(self, rows: Rows) -> Array:
        return np.asarray(np.isnan(rows.y.values), dtype=np.float64)


class LeeBound(PairEstimand):
    """One bound on the effect among those who would have an outcome in either arm."""

    averages_y = True

    def __init__(self, upper: bool = False, mean: Mean | None = None) -> None:
        self.upper = upper
        self.mean = mean  # It reads y, which for a proportion may be labels.

    @property
    def name(self) -> str:
        return "upper bound" if self.upper else "lower bound"

    def read_outcome(self, raw: RawColumns) -> Variable:
        return replace((self.mean or Mean()).read_outcome(raw), needs="none")

    def _of_pair(self, rows: Rows) -> Array:
        y = rows.y.values
        rates = rows.arm_sums(rows.weights * ~np.isnan(y))
        counts = rows.arm_sums(~np.isnan(y))
        if counts.min() < 2:
            raise SkcarraError(
                f"{rows.title(int(counts.argmin()))}, fewer than two rows have an outcome, so the "
                "bounds have no standard error."
            )
        fuller = int(rates[1] >= rates[0])
        # To trim the arm's highest outcomes lowers the effect, and to trim the control's raises it.
        sign = 1 if (fuller == 1) != self.upper else -1
        return sign * _without_highest(sign * y, rows.weights, rows.arms == fuller, rates.min())

    def scales_by_name(self) -> dict[str, Scale]:
        return {"difference": Scale("difference", self.name)}


def _without_highest(y: Array, weights: Array, in_fuller: Array, rate: float) -> Array:
    """Give z, (n,), where the fuller arm a loses its highest outcomes down to the other's rate p.

    With R for an observed outcome, q is the least of a's at which their cumulative u reaches p.

        in a:  z = q − R max(q − y, 0) / p,  whose Σ u z is L
        in b:  z = μ + [R (y − μ) − (q − L)(R − p)] / p,  with μ = Σ u R y / p
    """
    observed = ~np.isnan(y)
    candidates = np.flatnonzero(in_fuller & observed)
    candidates = candidates[y[candidates].argsort()]
    reached = np.searchsorted(weights[candidates].cumsum(), rate - _ROUNDING)
    cut = y[candidates[min(int(reached), len(candidates) - 1)]]  # q
    below_cut = np.where(observed, cut - y, 0)

    in_a = cut - np.maximum(below_cut, 0) / rate
    trimmed_mean = weights[in_fuller] @ in_a[in_fuller]  # L
    mean = cut - weights[~in_fuller] @ below_cut[~in_fuller] / rate  # μ
    deviations = np.where(observed, y - mean, 0)
    in_b = mean + (deviations - (cut - trimmed_mean) * (observed - rate)) / rate
    return np.where(in_fuller, in_a, in_b)


def imbens_manski(lower: Effect, upper: Effect, level: float) -> tuple[float, float]:
    """Go c standard errors beyond each bound, where T(c + Δ) − T(−c) is the level.

    T is Student's distribution with the lesser df, and Δ the bounds' gap over the larger standard
    error. Bounds that cross get the union of their own intervals.
    """
    if lower.estimate > upper.estimate:
        limits = [*lower.conf_int(level), *upper.conf_int(level)]
        return min(limits), max(limits)
    df = min(lower.df, upper.df)
    two_sided = critical_value(level, df)
    gap = (upper.estimate - lower.estimate) / max(lower.std_error, upper.std_error)

    def excess(c: float) -> float:
        return float(special.stdtr(df, c + gap) - special.stdtr(df, -c) - level)

    c = two_sided if excess(two_sided) <= 0 else optimize.brentq(excess, -gap / 2, two_sided)
    return lower.estimate - c * lower.std_error, upper.estimate + c * upper.std_error
