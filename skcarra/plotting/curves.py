"""Figures of a search, of studies, and of the theory."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from skcarra._optional import require
from skcarra.exceptions import SkcarraError
from skcarra.planning import variance_inflation
from skcarra.plotting import style
from skcarra.simulation import Study


def plot_search(search: Any, ax: Any = None) -> Any:
    """Draw each candidate's prediction error against its number of features.

    Parameters
    ----------
    search : CARTreatmentEffectCV or GridSearchCV
        A fitted search. ``GridSearchCV`` does not record the number of features, so
        its score is drawn against the parameters instead.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes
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
        y = -y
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

    Returns
    -------
    matplotlib Axes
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

    Returns
    -------
    matplotlib Axes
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
