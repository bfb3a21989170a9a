"""The figure of a time to an event."""

import textwrap
from typing import Any

import numpy as np

from skcarra._messages import capitalised
from skcarra._typing import Array
from skcarra._validation import check_choice, check_number
from skcarra.core.effects import critical_value
from skcarra.estimands.kaplan_meier import AverageCurve, KaplanMeier
from skcarra.estimands.survival import CumulativeIncidence
from skcarra.exceptions import SkcarraError
from skcarra.fitting.result import Result, result_of
from skcarra.plotting import style

_BAND_STEPS = 100  # Each costs a pass over the rows.
_POINTS_PER_ROW = 12
_MOST_MARKS = 500
_DASHES = "-", "--", "-.", ":"


def plot_survival(
    model: Any,
    ax: Any = None,
    *,
    level: float = 0.95,
    cumulative: bool | None = None,
    weighted: bool = True,
    censoring: bool = True,
) -> Any:
    """Draw the arms' Kaplan-Meier curves, with bands, numbers at risk and the fitted effects.

    The curves use no covariates. Each has any sampling weights, and by default is for the whole
    sample's mix of strata. For an estimand at a horizon with ``stratified=True``, it is then the
    average of the strata's curves, and ends where the first of them does. The bands are pointwise,
    from normal limits for log(−log S), and allow for clusters. The effects in the legend are the
    combined estimates.

    Parameters
    ----------
    model : CARTreatmentEffect
        Fitted with ``HazardRatio``, ``SurvivalProbability``, ``RestrictedMean`` or
        ``CumulativeIncidence``. A search or a pipeline that ends in one works too.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default. The numbers at risk need room beneath it.
    level : float, default=0.95
        The coverage of the bands and of the effects' intervals.
    cumulative : bool, optional
        Whether to draw the rising chance of the event, in place of survival. It is the default for
        ``CumulativeIncidence``, whose curves are Aalen and Johansen's.
    weighted : bool, default=True
        Whether each curve is weighted to the sample's mix of strata, as the estimate is. False
        draws the ordinary curves that other programs do. The axis says which was drawn.
    censoring : bool, default=True
        Whether to mark censored times. An arm with over 500 of them has no marks.
    """
    check_number("level", level, 0, 1)
    result = result_of(model)
    curves = result.observed.curves
    if not curves:
        raise SkcarraError(
            "plot_survival needs a model of times and events. Fit one with estimand=HazardRatio(), "
            "SurvivalProbability(horizon) or RestrictedMean(horizon)."
        )
    has_causes = isinstance(result.options.estimand, CumulativeIncidence)
    cumulative = has_causes if cumulative is None else cumulative
    for name, value in ("cumulative", cumulative), ("weighted", weighted), ("censoring", censoring):
        check_choice(name, value, (False, True))

    def height(incidence: Array) -> Array:
        return incidence if cumulative else 1 - incidence

    arms = result.arm_order
    ax = style.axes(ax, height=4.2 + 0.35 * len(arms), width=8)
    handles = []
    for place, arm in enumerate(arms):
        curve = curves[arm] if weighted else curves[arm].ordinary()
        colour = style.series(place)["color"]
        look = {"color": colour, "linestyle": _DASHES[place % len(_DASHES)], "where": "post"}
        handles += ax.step(np.append(0, curve.times), height(np.append(0, curve.incidence)), **look)
        opacity = 0.4 / max(len(arms), 2)
        times, *band = _band(curve, level)
        ax.fill_between(
            times, *map(height, band), step="post", color=colour, alpha=opacity, linewidth=0
        )
        if censoring and 0 < len(censored := curve.censored_times) <= _MOST_MARKS:
            at_marks = height(curve.incidence[np.searchsorted(curve.times, censored)])
            ax.scatter(censored, at_marks, 30, color=colour, marker="|", linewidths=0.8)
    if horizon := getattr(result.options.estimand, "horizon", None):
        ax.axvline(horizon, **style.GUIDE)
    top = min(1.02, 1.1 * ax.get_ylim()[1]) if cumulative else 1.02
    ax.set(
        xlabel="Time", ylabel=_describe(result, cumulative, weighted), xlim=(0, None), ylim=(0, top)
    )
    _numbers_at_risk(ax, result)
    _legend(ax, handles, result, level)
    return ax


def _describe(result: Result, cumulative: bool, weighted: bool) -> str:
    estimand = result.options.estimand
    name = "Cumulative incidence" if cumulative else "Survival probability"
    if isinstance(estimand, CumulativeIncidence):
        name = f"{name if cumulative else 'Chance of no event'} of cause {estimand.cause}"
    if len(result.strata) == 1:
        return name
    return f"{name}\n({'weighted to the mix of strata' if weighted else 'ordinary curves'})"


def _band(curve: KaplanMeier | AverageCurve, level: float) -> tuple[Array, Array, Array]:
    """Give times, and the limits of F = 1 − S from each until the next.

    Those of S are S^exp(±c se / |S log S|). The times are those at which the curve first passes
    each hundredth of its whole fall.
    """
    falls = curve.incidence
    passed = np.searchsorted(falls, np.linspace(0, falls[-1], _BAND_STEPS + 1), side="right")
    last_fall = np.searchsorted(falls, falls[-1])
    steps = np.unique([*passed[:-1].clip(max=last_fall), last_fall, len(falls) - 1])
    times = curve.times[steps]
    survival = 1 - falls[steps]
    inside = (survival > 0) & (survival < 1)
    margins = np.zeros(len(steps))
    margins[inside] = [curve.std_error(time) for time in times[inside]]
    margins[inside] /= -survival[inside] * np.log(survival[inside])
    powers = np.exp(critical_value(level, np.inf) * margins)
    return times, 1 - survival**powers, 1 - survival ** (1 / powers)


def _numbers_at_risk(ax: Any, result: Result) -> None:
    """Write a line of counts for each arm, beneath the ticks."""
    times = [tick for tick in ax.get_xticks() if 0 <= tick <= ax.get_xlim()[1]]
    ax.set_xticks(times)
    look = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points", "size": "small"}
    look |= {"annotation_clip": False, **style.PLAIN_TEXT}
    left = -10 - 3 * len(f"{result.n_rows:,}")  # Clear of the first count.
    down = -42  # Clear of the axis' label.
    ax.annotate("At risk", (0, 0), (left, down), ha="right", weight="bold", **look)
    for place, arm in enumerate(result.arm_order):
        down -= _POINTS_PER_ROW
        name = style.shortened(result.arms[arm], 22)
        colour = style.series(place)["color"]
        ax.annotate(name, (0, 0), (left, down), ha="right", color=colour, **look)
        counts = result.observed.curves[arm].count_at_risk(np.array(times))
        for time, count in zip(times, counts, strict=True):
            ax.annotate(f"{count:,}", (time, 0), (0, down), ha="center", **look)


def _legend(ax: Any, handles: list[Any], result: Result, level: float) -> None:
    names = []
    for arm in result.arm_order:
        name = style.shortened(result.arms[arm], 50)
        if arm:
            effect = result.effects[arm - 1]
            name += f": {style.with_interval(effect, level, *result.effects)}"
        names.append(name)
    title = ""
    if result.effects:
        control = style.shortened(result.arms[0])
        title = (
            f"{capitalised(result.effects[0].name)} against {control} ({100 * level:g}% interval)"
        )
    drawn = style.legend(ax, handles, names, ncols=1, handletextpad=0.6, alignment="left")
    drawn.set_title(textwrap.fill(title, 70))
    drawn.get_title().set(**style.PLAIN_TEXT)
