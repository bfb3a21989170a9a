"""Effects along an axis: a moderator, a ranking, the visits or the looks."""

import textwrap
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from skcarra._messages import capitalised
from skcarra._typing import Array
from skcarra._validation import check_number
from skcarra.core.effects import Effect
from skcarra.exceptions import SkcarraError
from skcarra.fitting.result import Result
from skcarra.plotting import style
from skcarra.questions.conditional import ConditionalEffects
from skcarra.questions.moderators import ModeratorEffects
from skcarra.questions.sensitivity import VisitEffects
from skcarra.sequential import SequentialTest

_MOST_LEVEL_TICKS = 8
_HIGHEST_DRAWN = 8  # An earlier boundary can be far higher, and would flatten the rest.
_SIGNS = {"two-sided": (1, -1), "greater": (1,), "less": (-1,)}


def plot_moderator(
    result: ModeratorEffects, name: Any, ax: Any = None, *, level: float = 0.95
) -> Any:
    """Draw the effect's line in one moderator, with its band, over the effects in a few bins.

    Parameters
    ----------
    result : ModeratorEffects
        What ``moderator_effects`` returned.
    name : str
        The moderator. A category has an effect at each level, and no line.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    level : float, default=0.95
        The coverage of the intervals, and of the band at each point.
    """
    if not isinstance(result, ModeratorEffects):
        raise SkcarraError(f"Expected what moderator_effects returns; got {result!r:.60}.")
    bins, line = result._curve(name)
    ax = style.axes(ax, height=4.2)
    places = list(bins) if line else range(len(bins))
    handles = {"effect in a bin": style.intervals(ax, places, list(bins.values()), level, 1)}
    if line:
        handles["best line"] = _band(ax, line, level)
        style.legend(ax, list(handles.values()), list(handles), handletextpad=0.6)
    else:
        ticks = [style.wrapped(place, 16) for place in bins]
        ax.set_xticks(places, ticks, rotation=90 * (len(bins) > 6), **style.PLAIN_TEXT)
        ax.set_xlim(-0.5, len(bins) - 0.5)
    ax.axhline(0, **style.GUIDE)
    ax.set_xlabel(style.shortened(name, 70), **style.PLAIN_TEXT)
    what = f"{capitalised(result._effect_of)}, with {100 * level:g}% interval"
    ax.set_ylabel(textwrap.fill(what, 42), **style.PLAIN_TEXT)
    return ax


def plot_targeting(result: ConditionalEffects, ax: Any = None, *, level: float = 0.95) -> Any:
    """Draw what is gained by treating only the top share of the ranking, with its band.

    Parameters
    ----------
    result : ConditionalEffects
        What ``conditional_effects`` returned.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    level : float, default=0.95
        The coverage of the band at each share.
    """
    if not isinstance(result, ConditionalEffects):
        raise SkcarraError(f"Expected what conditional_effects returns; got {result!r:.60}.")
    ax = style.axes(ax, height=4.2)
    _band(ax, result._gains, level)
    ax.axhline(0, **style.GUIDE)
    ax.set(xlim=(0, 1), xlabel="Share treated, from the top of the ranking")
    ax.set_ylabel(f"Their effect less everyone's,\nwith {100 * level:g}% interval")
    ax.set_title(textwrap.fill(result._lead[0], 85), loc="left", size="small", **style.PLAIN_TEXT)
    style.percent_axis(ax.xaxis)
    return ax


def _band(ax: Any, effects: Mapping[float, Effect], level: float) -> Any:
    colour = style.series(0)["color"]
    limits = np.transpose([effect.conf_int(level) for effect in effects.values()])
    ax.fill_between(list(effects), *limits, color=colour, alpha=0.18, linewidth=0)
    return ax.plot(list(effects), [effect.estimate for effect in effects.values()], color=colour)[0]


def plot_visits(result: VisitEffects, ax: Any = None, *, level: float = 0.95) -> Any:
    """Draw the arms' means at each visit, and beneath them the effects with their intervals.

    The means allow for those who left, as the effects do. Each has its own weights on the fits,
    so an effect need not be exactly the gap between two of them.

    Parameters
    ----------
    result : VisitEffects
        What ``visit_effects`` returned. Visits whose names are numbers are placed at those.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    level : float, default=0.95
        The coverage of the intervals.

    Returns
    -------
    matplotlib Axes
        That of the means. The effects' panel shares the room of ``ax``, and follows it in
        ``ax.figure.axes``.
    """
    if not isinstance(result, VisitEffects):
        raise SkcarraError(f"Expected what visit_effects returns; got {result!r:.60}.")
    check_number("level", level, 0, 1)
    above, below = style.panels(style.axes(ax, height=5.6), [1, 1])
    times = _times(list(result))
    entries = result._entries[:-1]
    arm, control = entries[0].arms

    handles = []
    for place, position in enumerate(result._pair[::-1]):
        means = [_arm_mean(fit, position) for fit in result._results]
        handles += above.plot(times, means, **style.series(place))
    style.legend(above, handles, [style.shortened(control), style.shortened(arm)])
    above.set_ylabel("Mean, allowing for drop-out")

    style.intervals(below, times, list(result.values()), level, 2).set_linewidth(0.8)
    below.axhline(0, **style.GUIDE)
    below.set_ylabel(f"Difference, with {100 * level:g}% interval")
    seen = f"Visit, and the numbers seen in {style.shortened(arm)} / {style.shortened(control)}"
    below.set_xlabel(textwrap.fill(seen, 80), **style.PLAIN_TEXT)

    is_crowded = np.diff(times).min(initial=np.inf) * _MOST_LEVEL_TICKS <= np.ptp(times)
    ticks = [
        "{}{}{:,} / {:,}".format(
            style.shortened(entry.part, 20) if is_crowded else style.wrapped(entry.part, 12),
            ",  " if is_crowded else "\n",
            *(side.seen for side in entry.observed),
        )
        for entry in entries
    ]
    below.set_xticks(times, ticks, rotation=90 * is_crowded, **style.PLAIN_TEXT)
    above.set_xticks(times, [""] * len(times))
    above.set_xlim(below.get_xlim())
    return above


def _arm_mean(fit: Result, position: int) -> float:
    """Give an arm's combined estimate, or its plain mean where all its outcomes are equal."""
    try:
        return float(fit.mean(fit.arms[position], "combined").estimate)
    except SkcarraError:
        return float(fit.observed.values[position])


def _times(visits: list[Any]) -> Array:
    are_numbers = all(isinstance(visit, Real) for visit in visits)
    if are_numbers and (np.diff(visits) > 0).all():
        return np.array(visits, dtype=np.float64)
    return np.arange(len(visits), dtype=np.float64)


def plot_looks(result: SequentialTest, ax: Any = None) -> Any:
    """Draw each look's z against the boundaries, including those of looks still to come.

    Parameters
    ----------
    result : SequentialTest
        What ``GroupSequential.test`` returned.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    """
    if not isinstance(result, SequentialTest):
        raise SkcarraError(f"Expected what GroupSequential.test returns; got {result!r:.60}.")
    ax = style.axes(ax)
    fractions = result.fractions
    signs = _SIGNS[result._plan.alternative]
    for sign in signs:
        (boundary,) = ax.plot(fractions, sign * result.boundaries, **style.series(1))
    so_far = fractions[: len(result.statistics)]
    (statistic,) = ax.plot(so_far, result.statistics, **style.series(0))
    handles = {"z": statistic, "boundary": boundary}
    if result.stopped_at is not None:
        look = result.stopped_at - 1
        ring = {"color": "k", "fillstyle": "none", "markersize": 14}
        (handles["crossed"],) = ax.plot(so_far[look], result.statistics[look], "o", **ring)

    heights = [0.0, *result.statistics[np.isfinite(result.statistics)]]
    heights += [sign * min(result.boundaries.max(), _HIGHEST_DRAWN) for sign in signs]
    ax.axhline(0, **style.GUIDE)
    ax.set(xlim=(0, 1.04 * max(fractions[-1], 1)), ylim=(min(heights) - 0.5, max(heights) + 0.5))
    ax.set(xlabel="Share of the planned information", ylabel="z")
    style.percent_axis(ax.xaxis)
    style.legend(ax, list(handles.values()), list(handles), handletextpad=0.6)
    return ax
