"""Figures of a fit's weights and cells, of a search, and of a method's size and cost."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from skcarra._compat import require
from skcarra._messages import capitalised, counted
from skcarra._typing import Array
from skcarra.core.effects import DIFFERENCE
from skcarra.exceptions import SkcarraError
from skcarra.fitting.result import Result, result_of
from skcarra.planning import variance_inflation
from skcarra.plotting import style
from skcarra.simulation import Study

_INCHES_PER_ROW = 0.22
_MOST_ROWS = 18
_GOLDEN = 0.618  # Its multiples spread a crowd of marks evenly.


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
    """
    result = result_of(model)
    effect = result.effect(*result.pair(arm, versus))
    relative = effect.covariance / effect.covariance[0, 0]
    chosen = 1 - effect.weights[0]
    least = effect.weights @ relative @ effect.weights
    weights = np.linspace(min(chosen, 0), max(chosen, 1), 101)
    both = np.stack([1 - weights, weights])
    ax = style.axes(ax)
    handles = []
    for fit in range(1, len(result.fits)):
        curve = np.einsum("dw,de,ew->w", both, relative[np.ix_([0, fit], [0, fit])], both)
        handles += ax.plot(weights, curve, markevery=[-1], **style.series(fit))
    handles += ax.plot(chosen, least, linestyle="none", markersize=8, zorder=3, **style.series(0))
    ax.axhline(1, **style.GUIDE)
    ax.set(xlabel="Weight on the adjusted fit", ylabel="Variance over unadjusted")
    if effect.name != DIFFERENCE.words:
        ax.set_title(capitalised(effect.name), loc="left", fontsize="medium", **style.PLAIN_TEXT)
    style.percent_axis(ax.yaxis)
    style.legend(
        ax, handles, [*(f"{name} fit" for name in result.fits[1:]), "combined"], beside=True
    )
    return ax


def plot_cells(model: Any, ax: Any = None) -> Any:
    """Draw each cell's features per unit (open marks) and largest leverage (filled).

    Strata are sorted with the most leverage on top. Those that do not fit on the Axes
    share a row, and so do those left unadjusted. A unit at leverage one, as in a rare
    category, would hide the others, so such units are counted in the margin instead.

    Parameters
    ----------
    model : CARTreatmentEffect
        A fitted model, or a search or a pipeline that ends in one.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    """
    result = result_of(model)
    cells = result.analysis.cells
    arms = result.arm_order
    per_row = max(_INCHES_PER_ROW, 0.06 * min(len(arms), 8))
    room = _MOST_ROWS
    if ax is not None:
        room = min(int(ax.bbox.height / ax.figure.dpi / _INCHES_PER_ROW), room)
    rows = _rows(result, room)
    heights = np.array([1 if len(strata) == 1 else 2 for _, strata in rows])
    centres = heights.cumsum() - heights / 2
    ax = style.axes(ax, height=max(1 + per_row * heights.sum(), 2.6), width=8)

    strata = np.concatenate([members for _, members in rows])
    row = np.arange(len(rows)).repeat([len(members) for _, members in rows])
    crowded = heights[row] > 1
    handles = []
    for place, arm in enumerate(arms):
        scattered = (strata + place / len(arms)) * _GOLDEN % 1
        within = np.where(crowded, scattered, (place + 0.5) / len(arms))
        y = centres[row] + 0.75 * heights[row] * (within - 0.5)
        look = {"linestyle": "none", **style.series(place)}
        for marked, size in ((crowded, 2), (~crowded, 4.5)):
            where = arm, strata[marked]
            look |= {"markersize": size, "markeredgewidth": size / 4.5}
            ax.plot(cells.features_per_unit[where], y[marked], markerfacecolor="none", **look)
            (filled,) = ax.plot(cells.largest_below_one[where], y[marked], **look)
        handles.append(filled)
    for centre, (_, members) in zip(centres, rows, strict=True):
        if count := cells.interpolated[:, members].sum():
            style.beside(ax, centre, f"{count:,} at leverage 1")
    ax.set_yticks(centres, [name for name, _ in rows], fontsize="small", **style.PLAIN_TEXT)
    ax.set_yticks(heights.cumsum(), minor=True)
    ax.tick_params(axis="y", which="both", length=0)
    ax.set(xlim=(-0.02, 1.02), ylim=(heights.sum(), 0), ylabel="Stratum")
    ax.set_xlabel(f"Features per {result.unit} (open) and largest leverage (filled)")
    ax.grid(axis="y", which="minor", color="0.9")
    ax.set_axisbelow(True)
    style.legend(ax, handles, [f"arm {style.shortened(result.arms[arm], 16)}" for arm in arms])
    return ax


def _rows(result: Result, room: int) -> list[tuple[str, Array]]:
    cells = result.analysis.cells
    unadjusted = result.analysis.caveats.fell_back.get(result.fits[-1], False) & ~cells.small
    order = np.argsort(-cells.largest_below_one.max(axis=0), kind="stable")
    fitted = order[~(unadjusted | cells.small)[order]]
    left = order[unadjusted[order]]
    shared = []  # Rows that several strata share.
    if cells.small.any():  # They are fitted as one, so the first stands for all.
        shared.append((f"{cells.small.sum():,} small strata", order[cells.small[order]][:1]))
    if len(fitted) + len(left) + len(shared) > room:
        room -= len(shared)
        if len(left):
            shared.insert(0, (f"{counted(len(left), 'stratum')} left unadjusted", left))
            left = left[:0]
            room -= 2
        if len(fitted) > max(room, 1):
            fitted, rest = np.split(fitted, [max(room - 2, 1)])
            shared.insert(0, (counted(len(rest), "other stratum"), rest))
    return [
        *((style.shortened(result.strata[s]), np.array([s])) for s in fitted),
        *((f"{style.shortened(result.strata[s], 26)} (unadjusted)", np.array([s])) for s in left),
        *shared,
    ]


def plot_search(search: Any, ax: Any = None) -> Any:
    """Draw each candidate's prediction error against its number of features.

    Parameters
    ----------
    search : CARTreatmentEffectCV or GridSearchCV
        A fitted search. ``GridSearchCV`` does not record the number of features, so
        its score is drawn against the parameters instead.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    """
    results = getattr(search, "cv_results_", {})
    if "mean_test_score" not in results:
        raise SkcarraError("plot_search needs a fitted search with one score.")
    ax = style.axes(ax)
    grid = results["params"]
    y = np.asarray(results["mean_test_score"])
    names = list(dict.fromkeys(name for params in grid for name in params))
    # The most varied numeric parameter runs along a line; the others tell lines apart.
    numeric = [n for n in names if all(isinstance(params.get(n), Real) for params in grid)]
    along = max(numeric, key=lambda n: len({params[n] for params in grid}), default=None)
    if "n_features" in results:
        x = results["n_features"]
        y = results["mean_squared_error"]
        kind = "Leave-one-out" if search.cv is None else "Cross-validated"
        ax.set(xlabel="Number of features", ylabel=f"{kind} mean squared error")
        if np.nanmax(y) > 10 * np.nanmin(y) > 0:
            ax.set_yscale("log")
    else:
        x = np.array([params[along] for params in grid]) if along else np.arange(len(grid))
        ax.set_xlabel(along.split("__")[-1] if along else "Candidate", **style.PLAIN_TEXT)
        ax.set_ylabel("Cross-validated score")
    if x.dtype.kind == "i":
        ax.xaxis.set_major_locator(require("matplotlib.ticker", "plot").MaxNLocator(integer=True))

    lines: dict[str, list[int]] = {}
    for index in np.argsort(x, kind="stable").tolist():
        lines.setdefault(_described(grid[index], along) or "candidates", []).append(index)
    handles = [
        ax.plot(x[line], y[line], **style.series(i))[0] for i, line in enumerate(lines.values())
    ]
    best = search.best_index_
    handles += ax.plot(x[best], y[best], "o", color="black", markerfacecolor="none", markersize=13)
    legend = [*lines, f"chosen: {_described(grid[best], None)}"]
    style.legend(ax, handles, [style.wrapped(name, 24) for name in legend], beside=True)
    return ax


def _described(params: Mapping[str, Any], without: str | None) -> str:
    return ", ".join(f"{n.split('__')[-1]}={v}" for n, v in params.items() if n != without)


def plot_rejection_rates(
    studies: Mapping[float, Study], ax: Any = None, *, xlabel: str = "Features per unit"
) -> Any:
    """Draw size or power curves, with bars of two Monte Carlo standard errors.

    Parameters
    ----------
    studies : mapping
        A study for each value along the horizontal axis. The rates are sizes where
        the studies have no effect, and powers where they have one.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    xlabel : str, default="Features per unit"
        What the keys of ``studies`` measure.
    """
    if not studies or not all(isinstance(study, Study) for study in studies.values()):
        raise SkcarraError("studies must map numbers to studies, as in {0.1: study, 0.2: other}.")
    ax = style.axes(ax)
    handles = []
    names = list(dict.fromkeys(name for study in studies.values() for name in study))
    for position, name in enumerate(names):
        found = {x: studies[x][name] for x in sorted(studies) if name in studies[x]}
        rates = [performance.rejection_rate for performance in found.values()]
        errors = [2 * performance.rejection_rate_error for performance in found.values()]
        look = {"markersize": 4, "elinewidth": 0.7, **style.series(position)}
        handles.append(ax.errorbar(list(found), rates, errors, **look))
    for level in {study.level for study in studies.values()}:
        ax.axhline(1 - level, **style.GUIDE)
    ax.set_xlabel(xlabel, **style.PLAIN_TEXT)
    ax.set_ylabel("Rejection rate")
    ax.set_ylim(bottom=0)
    style.percent_axis(ax.yaxis)
    style.legend(ax, handles, [style.wrapped(name, 22) for name in names], beside=True)
    return ax


def plot_variance_inflation(ax: Any = None, *, treated_share: float = 0.5) -> Any:
    """Draw the noise that estimating slopes adds, against features per unit.

    Parameters
    ----------
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    treated_share : float, default=0.5
        As for ``skcarra.planning.variance_inflation``.
    """
    variance_inflation(0, treated_share)  # Refuse a bad share before making a figure.
    ratios = np.linspace(0, 1.6 * min(treated_share, 1 - treated_share), 161)
    ax = style.axes(ax)
    inflation = [variance_inflation(ratio, treated_share) for ratio in ratios]
    ax.plot(ratios, inflation, color=style.series(0)["color"])
    ax.set(xlabel="Features per unit", ylabel="Variance inflation", xlim=(0, None), ylim=(0, None))
    ax.grid(color="0.92")
    style.percent_axis(ax.yaxis)
    return ax
