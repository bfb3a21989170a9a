"""Figures of one fitted model."""

from typing import Any

import numpy as np

from skcarra._optional import require
from skcarra.core.combination import variance_between
from skcarra.estimation.comparisons import compare
from skcarra.estimation.result import ESTIMATORS, NO_TREATMENT, result_of
from skcarra.exceptions import SkcarraError
from skcarra.inputs.options import check_number
from skcarra.plotting import style

_INCHES_PER_STRATUM = 0.17
_MOST_STRATA = 100


def plot_effects(
    model: Any,
    ax: Any = None,
    *,
    level: float = 0.95,
    scale: str = "difference",
    comparisons: str = "control",
) -> Any:
    """Draw the unadjusted, adjusted and combined estimates with their intervals.

    Parameters
    ----------
    model : CARTreatmentEffect
        A fitted model, or a search or a pipeline that ends in one.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    level, scale, comparisons
        As for ``CARTreatmentEffect.summary``.

    Returns
    -------
    matplotlib Axes
    """
    result = result_of(model)
    if len(result.arms) == 1:
        raise SkcarraError(NO_TREATMENT)
    check_number("level", level, 0, 1)
    compared = compare(result, scale, comparisons)
    pairs = sorted([*compared.effects, *compared.failures], key=lambda pair: pair[::-1])
    estimates = {pair: compared.effects.get(pair, {}) for pair in pairs}
    ax = style.axes(ax, height=1.3 + 0.75 * len(estimates))
    handles = {}
    for row, found in enumerate(estimates.values()):
        if not found:
            style.note(ax, row, "cannot be computed; the summary says why")
        for name, effect in found.items():
            place = ESTIMATORS.index(name)
            y, look = row + 0.24 * (place - 1), style.series(2 - place)
            width = 2.4 if name == "combined" else 1.4
            ax.plot(effect.conf_int(level), [y, y], color=look["color"], linewidth=width)
            (handles[name],) = ax.plot(effect.estimate, y, linestyle="none", **look)
    ticks = [
        f"{style.wrapped(result.arms[arm])}\nvs {style.shortened(result.arms[versus], 26)}"
        for arm, versus in estimates
    ]
    ticks = [tick.replace("\n", " ") if len(tick) < 20 else tick for tick in ticks]
    ax.set_yticks(range(len(ticks)), ticks, **style.PLAIN_TEXT)
    ax.set_ylim(len(ticks) - 0.5, -0.5)
    ax.axvline(float(scale != "difference"), **style.GUIDE)
    if scale != "difference":
        _ratio_axis(ax)
    ax.set_xlabel(
        f"{scale.replace('_', ' ').capitalize()}, with {100 * level:g}% interval",
        **style.PLAIN_TEXT,
    )
    style.legend(ax, list(handles.values()), list(handles))
    return ax


def _ratio_axis(ax: Any) -> None:
    ticker = require("matplotlib.ticker", "plot")
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 5:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7))
    elif high / low < 1000:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()


def plot_weights(model: Any, ax: Any = None, *, arm: Any = None, versus: Any = None) -> Any:
    """Draw an effect's variance against the weight on each adjusted fit.

    Weight 0 is the unadjusted estimate, which ignores the features. Weight 1 is the
    adjusted one, which pays for its slopes. The least variance often lies between.

    Parameters
    ----------
    model : CARTreatmentEffect
        A fitted model, or a search or a pipeline that ends in one.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    arm, versus : label, optional
        The comparison, as for ``CARTreatmentEffect.effect``.

    Returns
    -------
    matplotlib Axes
    """
    result = result_of(model)
    effect = result.effect(*result.pair(arm, versus))
    relative = effect.covariance / effect.covariance[0, 0]
    chosen, least = 1 - effect.weights[0], effect.weights @ relative @ effect.weights
    weights = np.linspace(min(chosen, 0), max(chosen, 1), 101)
    ax, handles = style.axes(ax), []
    for fit in range(1, len(result.fits)):
        curve = variance_between(relative, fit, weights)
        handles += ax.plot(weights, curve, markevery=[-1], **style.series(fit))
    handles += ax.plot(chosen, least, linestyle="none", markersize=8, zorder=3, **style.series(0))
    ax.axhline(1, **style.GUIDE)
    ax.set(xlabel="Weight on the adjusted fit", ylabel="Variance over unadjusted")
    style.percent_axis(ax.yaxis)
    style.legend(
        ax,
        handles,
        [*(f"{name} fit" for name in result.fits[1:]), "combined"],
        beside=True,
    )
    return ax


def plot_cells(model: Any, ax: Any = None) -> Any:
    """Draw each cell's features per unit (open marks) and largest leverage (filled).

    Where the strata do not all fit on the Axes, those with most leverage are shown.

    Parameters
    ----------
    model : CARTreatmentEffect
        A fitted model, or a search or a pipeline that ends in one.
    ax : matplotlib Axes, optional
        Where to draw; by default, a new figure with room for up to 100 strata.

    Returns
    -------
    matplotlib Axes
    """
    result = result_of(model)
    cells, n_strata = result.analysis.cells, len(result.strata)
    room = _MOST_STRATA
    if ax is not None:
        room = max(int(ax.bbox.height / ax.figure.dpi / _INCHES_PER_STRATUM), 1)
    shown = np.sort(np.argsort(-cells.largest_leverage.max(axis=0), kind="stable")[:room])
    ax = style.axes(ax, height=max(0.8 + _INCHES_PER_STRATUM * len(shown), 3.2))

    handles = []
    offsets = np.linspace(-0.35, 0.35, len(result.arms) + 2)[1:-1]
    for arm, offset in enumerate(offsets):
        y = np.arange(len(shown)) + offset
        look = {"linestyle": "none", "markersize": 4.5, **style.series(arm)}
        ax.plot(cells.features_per_unit[arm, shown], y, markerfacecolor="none", **look)
        handles += ax.plot(cells.largest_leverage[arm, shown], y, **look)
    ticks = [style.shortened(result.strata[s]) for s in shown]
    ax.set_yticks(range(len(shown)), ticks, fontsize="small", **style.PLAIN_TEXT)
    ax.set(xlim=(-0.02, 1.02), ylim=(len(shown) - 0.5, -0.5))
    ax.set_xlabel(f"Features per {result.unit} (open) and largest leverage (filled)")
    part = f" ({len(shown)} of {n_strata:,}, with most leverage)" * (len(shown) < n_strata)
    ax.set_ylabel(f"Stratum{part}")
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    style.legend(
        ax,
        handles,
        [f"arm {style.shortened(arm, 16)}" for arm in result.arms],
        beside=True,
    )
    return ax
