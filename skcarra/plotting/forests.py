"""Estimates with their intervals: by arm and outcome, or by subgroup."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skcarra._compat import require
from skcarra._messages import capitalised, listed
from skcarra._validation import check_choice, check_number
from skcarra.core.effects import Effect, Scale, scale_named
from skcarra.exceptions import SkcarraError
from skcarra.plotting import style
from skcarra.questions.subgroups import SubgroupEffects
from skcarra.summary.entries import NO_ARMS, Answer, Entry
from skcarra.summary.formatting import pvalue
from skcarra.summary.sections import sections_of

# Each estimate keeps its colour from one figure to the next.
_SERIES = {"unadjusted": 2, "prior": 4, "pooled": 3, "stratum": 1, "adjusted": 1, "combined": 0}
_INCHES_PER_LINE = 0.17
_ALIKE = 2  # Outcomes whose spreads are within this factor are taken to share a unit.
_OPEN_END = 10  # How far past 1 an unbounded interval is drawn, as a factor.


def plot_effects(
    model: Any,
    ax: Any = None,
    *,
    level: float = 0.95,
    scale: str | Mapping[Any, str] = "difference",
    comparisons: str = "control",
    estimator: str | None = None,
    share_axis: bool | None = None,
) -> Any:
    """Draw the estimates of each comparison with their intervals.

    Parameters
    ----------
    model : CARTreatmentEffect or mapping
        A fitted model, or a search or a pipeline that ends in one. Or several by name,
        which may be all that ``results_table`` takes: models, effects and the questions' results.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    level, scale, comparisons
        As for ``CARTreatmentEffect.summary``. ``scale`` may also map some names to scales.
    estimator : str, optional
        Draw only this one, such as "combined". By default, all that the summary prints.
    share_axis : bool, optional
        Whether neighbouring outcomes on one scale share an axis. By default they do if they seem
        to share a unit: if the scale has none, if they are binary, or if their standard deviations
        are within a factor of two.

    Returns
    -------
    matplotlib Axes
        With several panels, which share the room of ``ax``, it is the first.
    """
    check_number("level", level, 0, 1)
    several = isinstance(model, Mapping) and not isinstance(model, Answer)
    sections = sections_of(
        model if several else {None: model}, scale, level, estimator or "combined", comparisons
    )
    entries = [entry for section in sections.values() for entry in section.entries]
    pairs = list(dict.fromkeys(entry.arms for entry in entries if entry.arms != NO_ARMS))
    names_arms = len(pairs) > 1 or (not several and len(entries) == 1 and bool(pairs))

    def tick(entry: Entry) -> str:
        lines = [style.wrapped(name) for name in (entry.outcome, entry.part) if name is not None]
        return "\n".join(
            [*lines, _versus(*entry.arms)] if names_arms and entry.arms in pairs else lines
        )

    def estimates(entry: Entry) -> dict[str, Effect]:
        return entry.shown if estimator is None else {estimator: entry.effect}

    drawn = [entry for entry in entries if not math.isnan(entry.effect.df)]
    names = [name for name in _SERIES if any(name in estimates(entry) for entry in drawn)]
    per_row = max(0.25 * len(names), _height_of_a_row(list(map(tick, entries))))
    groups = _panels(entries, share_axis)
    ax = style.axes(ax, height=0.55 + 0.75 * len(groups) + per_row * len(entries))
    handles = {}
    for panel, group in zip(style.panels(ax, list(map(len, groups))), groups, strict=True):
        for position, entry in enumerate(group):
            if math.isnan(entry.effect.df):
                style.note(panel, position, "not estimable")
                continue
            for name, effect in estimates(entry).items():
                y = position + 0.72 * ((names.index(name) + 0.5) / len(names) - 0.5)
                look = style.series(_SERIES[name])
                handles[name] = _draw(panel, y, effect, level, look, name == "combined")
        scales = [entry.scale for entry in group if entry.is_estimable] or [group[0].scale]
        arms = pairs[0] if pairs and not names_arms else None
        _finish(panel, list(map(tick, group)), min(scales, key=lambda s: len(s.words)), level, arms)
    if names and names != ["combined"]:
        style.legend(ax, [handles[name] for name in names], names)
    return ax


def _panels(entries: Sequence[Entry], share_axis: bool | None) -> list[list[Entry]]:
    panels = [[entries[0]]]
    for entry in entries[1:]:
        others = [other for other in panels[-1] if other.is_estimable]
        shares = not (others and entry.is_estimable) or entry.outcome == others[-1].outcome
        if not shares and entry.scale_words == others[-1].scale_words:
            kinds, spreads = zip(*map(_units, [*others, entry]), strict=True)
            are_alike = len(set(kinds)) == 1 and max(spreads) <= _ALIKE * min(spreads)
            shares = are_alike if share_axis is None else share_axis
        if shares:
            panels[-1].append(entry)
        else:
            panels.append([entry])
    return panels


def _units(entry: Entry) -> tuple[bool, float]:
    """Tell whether an effect is in points of a share, and give about the outcome's deviation."""
    arms = entry.observed
    is_a_share = bool(arms) and arms[0].sd is not None and arms[0].events is not None
    if entry.scale.null or is_a_share:
        return not entry.scale.null, 1.0
    error = entry.effects.get("unadjusted", entry.effect).std_error
    sds = [arm.sd for arm in arms if arm.sd is not None]
    return False, max(sds, default=error * math.sqrt(entry.counts["rows"] or 4) / 2)


def plot_subgroups(
    subgroups: SubgroupEffects | Mapping[Any, SubgroupEffects],
    ax: Any = None,
    *,
    level: float = 0.95,
    better: str | None = None,
) -> Any:
    """Draw a forest plot of subgroups, with the overall effect and the test of heterogeneity.

    Parameters
    ----------
    subgroups : SubgroupEffects or mapping
        What ``subgroup_effects`` returned. Or several such by the names of their factors,
        all for one outcome, comparison and scale.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    level : float, default=0.95
        The coverage of the intervals.
    better : {"lower", "higher"}, optional
        Which way is good for the outcome, so that each side can name the arm that it favours.
    """
    check_choice("better", better, (None, "lower", "higher"))
    factors = _factors(subgroups)
    check_number("level", level, 0, 1)
    several = not isinstance(subgroups, SubgroupEffects)
    first = next(iter(factors.values()))
    overall = first.overall
    one_overall = all(
        np.allclose(found.overall.conf_int(), overall.conf_int(), rtol=1e-9, atol=0)
        for found in factors.values()
    )
    lines: list[tuple[str, Entry | str]] = []  # A factor's heading has its test.
    for position, (factor, found) in enumerate(factors.items(), start=1):
        if several:
            test = f"equal effects: p-value {pvalue(found.heterogeneity.pvalue)}"
            lines.append((style.wrapped(factor), test))
        *entries, whole = found._entries
        lines += [(_sized(entry.part, entry), entry) for entry in entries]
        if not one_overall or position == len(factors):
            lines.append((_sized("Overall", whole), whole))
    ticks = [tick for tick, _ in lines]
    ax = style.axes(ax, height=1.3 + _height_of_a_row(ticks) * len(lines), width=8.5)
    for row, (_, line) in enumerate(lines):
        if isinstance(line, str):
            style.beside(ax, row, line)
        elif math.isnan(line.effect.df):
            style.note(ax, row, "not estimable")
        else:
            is_overall = any(line is found._entries[-1] for found in factors.values())
            _draw(ax, row, line.effect, level, style.series(2 * is_overall), is_overall)
            style.beside(ax, row, style.with_interval(line.effect, level, overall))
    if one_overall:
        ax.axvline(overall.estimate, color=style.series(2)["color"], linewidth=0.8, linestyle=":")
    _finish(ax, ticks, whole.scale, level, whole.arms)
    ax.tick_params(axis="y", length=0)
    if better is not None:
        _say_sides(ax, whole.scale.null, whole.arms if better == "lower" else whole.arms[::-1])
    if whole.observed[0].events is not None:
        ax.set_ylabel(f"Events/patients, {_versus(*whole.arms)}", **style.PLAIN_TEXT)
    for (_, line), text in zip(lines, ax.get_yticklabels(), strict=True):
        if isinstance(line, str):
            text.set_weight("bold")
    if not several:
        ax.set_title(
            first._in_words(level)[0].rstrip("."), loc="left", fontsize="medium", **style.PLAIN_TEXT
        )
    return ax


def _say_sides(ax: Any, null: float, arms: tuple[Any, Any]) -> None:
    left, right = (f"favours {style.shortened(arm, 24)}" for arm in arms)
    look = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points", "size": "small"}
    look |= {"va": "top", **style.PLAIN_TEXT}
    ax.annotate(f"\N{LEFTWARDS ARROW} {left}", (null, 0), (-5, -20), ha="right", **look)
    ax.annotate(f"{right} \N{RIGHTWARDS ARROW}", (null, 0), (5, -20), ha="left", **look)
    ax.xaxis.labelpad = 20


def _factors(subgroups: Any) -> Mapping[Any, SubgroupEffects]:
    """Check that there are results which can share an axis."""
    if isinstance(subgroups, SubgroupEffects):
        return {None: subgroups}
    values = list(subgroups.values()) if isinstance(subgroups, Mapping) else []
    if not values or not all(isinstance(found, SubgroupEffects) for found in values):
        raise SkcarraError(
            "Expected what subgroup_effects returns, or a mapping from names to such results; "
            f"got {subgroups!r:.60}."
        )
    kinds = dict.fromkeys((found.overall.name, *found._entries[-1].arms) for found in values)
    if len(kinds) > 1:
        raise SkcarraError(
            f"One forest needs one scale and one pair of arms, but these have {listed(kinds)}. "
            "Give subgroup_effects the same estimand, scale, arm and versus for every factor."
        )
    return dict(subgroups)


def _sized(name: Any, entry: Entry) -> str:
    size = f"n = {sum(arm.rows for arm in entry.observed):,}"
    if entry.observed[0].events is not None:
        size = " vs ".join(f"{arm.events:,}/{arm.rows:,}" for arm in entry.observed)
    return f"{style.wrapped(name, 24)} ({size})"


def _height_of_a_row(ticks: Sequence[str]) -> float:
    return _INCHES_PER_LINE * (2 + max(tick.count("\n") for tick in ticks))


def _versus(arm: Any, versus: Any) -> str:
    text = f"{style.wrapped(arm)}\nvs {style.shortened(versus, 26)}"
    return text.replace("\n", " ") if len(text) < 28 else text


def _draw(ax: Any, y: float, effect: Effect, level: float, look: dict[str, Any], bold: bool) -> Any:
    limits = np.array(effect.conf_int(level))
    estimate = effect.estimate
    if scale_named(effect.scale).is_logarithmic and not 0 < estimate < math.inf:
        # With no event in an arm the interval is open, which an arrow shows in place of a point.
        limits = np.where(limits == 0, min(limits[1], 1) / _OPEN_END, limits)
        limits = np.where(limits == math.inf, max(limits[0], 1) * _OPEN_END, limits)
        look = look | {"marker": ">" if estimate else "<"}
        estimate = limits[int(estimate > 0)] if estimate >= 0 else estimate
    ax.plot(limits, [y, y], color=look["color"], linewidth=2.4 if bold else 1.4)
    return ax.plot(estimate, y, linestyle="none", **look)[0]


def _finish(
    ax: Any, ticks: list[str], scale: Scale, level: float, arms: tuple[Any, Any] | None
) -> None:
    ax.set_yticks(range(len(ticks)), ticks, **style.PLAIN_TEXT)
    ax.set_ylim(len(ticks) - 0.5, -0.5)
    ax.axvline(scale.null, **style.GUIDE)
    if scale.is_logarithmic:
        _ratio_axis(ax)
    of = "" if arms is None else f" of {_versus(*arms)}"
    name = f"{capitalised(scale.words)}{of}, with {100 * level:g}% interval"
    ax.set_xlabel(textwrap.fill(name, 55), **style.PLAIN_TEXT)


def _ratio_axis(ax: Any) -> None:
    """Use a logarithmic axis with round ticks, of which one is at 1."""
    ticker = require("matplotlib.ticker", "plot")
    ax.set_xscale("log")
    ax.autoscale_view()
    low, high = ax.get_xlim()
    if high / low < 5:  # Steps that divide 1.
        ticks = ticker.MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)
    elif high / low < 300:
        ticks = ticker.LogLocator(subs=(1, 2, 5)).tick_values(low, high)
    else:
        step = math.ceil(math.log10(high / low) / 7)
        ticks = [10.0 ** (step * power) for power in range(-8, 9)]
    ax.set_xticks([tick for tick in ticks if low <= tick <= high])
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()
