"""Estimates with their intervals: by arm and outcome, or by subgroup."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from skcarra._optional import require
from skcarra.core.results import Effect
from skcarra.core.scales import Scale, scale_named
from skcarra.estimation.comparisons import compare
from skcarra.estimation.result import NO_TREATMENT, Result, named_results, result_of
from skcarra.exceptions import SkcarraError
from skcarra.inputs.options import check_choice, check_number
from skcarra.plotting import style
from skcarra.summary.formatting import to_precision_of
from skcarra.summary.subgroups import SubgroupEffects

# Each estimate keeps its colour from one figure to the next.
_SERIES = {"unadjusted": 2, "prior": 4, "pooled": 3, "stratum": 1, "adjusted": 1, "combined": 0}


def plot_effects(
    model: Any,
    ax: Any = None,
    *,
    level: float = 0.95,
    scale: str = "difference",
    comparisons: str = "control",
    estimator: str | None = None,
) -> Any:
    """Draw the estimates of each comparison with their intervals.

    Parameters
    ----------
    model : CARTreatmentEffect or mapping
        A fitted model, or a search or a pipeline that ends in one. Or several by name,
        such as one for each outcome; they share an axis, so their units should agree.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    level, scale, comparisons
        As for ``CARTreatmentEffect.summary``.
    estimator : str, optional
        Draw only this one, such as "combined". By default, all that the summary prints.

    Returns
    -------
    matplotlib Axes
    """
    check_number("level", level, 0, 1)
    several = isinstance(model, Mapping)
    results = named_results(model) if several else {None: result_of(model)}
    rows = [
        (name, result.arms[arm], result.arms[versus], found)
        for name, result in results.items()
        for (arm, versus), found in _estimates(result, scale, comparisons, estimator).items()
    ]
    same_arms = len({row[1:3] for row in rows}) == 1
    ticks = [
        "\n".join(
            [style.wrapped(name)] * several + [_versus(*arms)] * (not (several and same_arms))
        )
        for name, *arms, _ in rows
    ]
    names = [name for name in _SERIES if any(name in row[-1] for row in rows)]
    per_row = max(0.25 * len(names), 0.17 * (2 + max(tick.count("\n") for tick in ticks)))
    ax, handles = style.axes(ax, height=1.3 + per_row * len(rows)), {}
    for row, (*_, found) in enumerate(rows):
        if not found:
            style.note(ax, row, "cannot be computed; the summary says why")
        for name, effect in found.items():
            y = row + 0.72 * ((names.index(name) + 0.5) / len(names) - 0.5)
            look = style.series(_SERIES[name])
            handles[name] = _draw(ax, y, effect, level, look, name == "combined")
    of = f" of {_versus(*rows[0][1:3])}".replace("\n", " ") * (several and same_arms)
    _finish(ax, ticks, next(iter(results.values())).scale(scale), level, of)
    if names != ["combined"]:
        style.legend(ax, [handles[name] for name in names], names)
    return ax


def plot_subgroups(subgroups: SubgroupEffects, ax: Any = None, *, level: float = 0.95) -> Any:
    """Draw a forest plot of subgroups, with the overall effect and the test of heterogeneity.

    Parameters
    ----------
    subgroups : mapping
        What ``subgroup_effects`` returned.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    level : float, default=0.95
        The coverage of the intervals.

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(subgroups, SubgroupEffects):
        raise SkcarraError(f"Expected what subgroup_effects returns; got {subgroups!r:.60}.")
    check_number("level", level, 0, 1)
    overall = subgroups.overall
    lines = [*subgroups._lines, ("Overall", subgroups.overall_size, overall)]
    names = [style.wrapped(name, 24) for name, _, _ in lines]
    ticks = [f"{name} (n = {line[1].rows:,})" for name, line in zip(names, lines, strict=True)]
    effects = [effect for _, _, effect in lines]
    per_row = 0.17 * (2 + max(name.count("\n") for name in names))
    ax = style.axes(ax, height=1.3 + per_row * len(effects), width=8)
    scale = replace(scale_named(overall.scale), words=overall.name)
    write = to_precision_of([scale.spread(overall.estimate, overall.std_error)], 2)
    for row, effect in enumerate(effects):
        if effect is None:
            style.note(ax, row, "not estimable")
            continue
        _draw(ax, row, effect, level, style.series(2 * (effect is overall)), effect is overall)
        low, high = map(write, effect.conf_int(level))
        text = f"{write(effect.estimate)} ({low} to {high})".replace("-", "\N{MINUS SIGN}")
        style.beside(ax, row, text)
    ax.axvline(overall.estimate, color=style.series(2)["color"], linewidth=0.8, linestyle=":")
    _finish(ax, ticks, scale, level, f" of {_versus(*subgroups.arms)}".replace("\n", " "))
    ax.set_title(subgroups._test_text, loc="left", fontsize="medium", **style.PLAIN_TEXT)
    return ax


def _estimates(
    result: Result, scale: str, comparisons: str, estimator: str | None
) -> dict[tuple[int, int], dict[str, Effect]]:
    """Give each comparison's estimates to draw, which are none if it cannot be computed."""
    if len(result.arms) == 1:
        raise SkcarraError(NO_TREATMENT)
    found = compare(result, scale, comparisons)
    if estimator is None:
        return {pair: found.shown.get(pair, {}) for pair in found.pairs}
    check_choice("estimator", estimator, dict.fromkeys(["combined", "adjusted", *result.fits]))
    key = "adjusted" if estimator == result.fits[-1] else estimator
    known = {p: found.shown.get(p, {}) | found.effects.get(p, {}) for p in found.pairs}
    return {pair: {estimator: e[key]} if key in e else {} for pair, e in known.items()}


def _versus(arm: Any, versus: Any) -> str:
    text = f"{style.wrapped(arm)}\nvs {style.shortened(versus, 26)}"
    return text.replace("\n", " ") if len(text) < 28 else text


def _draw(ax: Any, y: float, effect: Effect, level: float, look: dict[str, Any], bold: bool) -> Any:
    ax.plot(effect.conf_int(level), [y, y], color=look["color"], linewidth=2.4 if bold else 1.4)
    return ax.plot(effect.estimate, y, linestyle="none", **look)[0]


def _finish(ax: Any, ticks: list[str], scale: Scale, level: float, of: str) -> None:
    ax.set_yticks(range(len(ticks)), ticks, **style.PLAIN_TEXT)
    ax.set_ylim(len(ticks) - 0.5, -0.5)
    ax.axvline(scale.null, **style.GUIDE)
    if scale.is_logarithmic:
        _ratio_axis(ax)
    name = f"{scale.words[0].upper()}{scale.words[1:]}{of}, with {100 * level:g}% interval"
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
