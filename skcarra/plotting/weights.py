"""The figure of why the fits are combined."""

from typing import Any

import numpy as np

from skcarra.core.inference.combination import variance_between
from skcarra.core.scales import DIFFERENCE
from skcarra.estimation.result import result_of
from skcarra.plotting import style
from skcarra.summary.formatting import capitalised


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
    chosen = 1 - effect.weights[0]
    least = effect.weights @ relative @ effect.weights
    weights = np.linspace(min(chosen, 0), max(chosen, 1), 101)
    ax = style.axes(ax)
    handles = []
    for fit in range(1, len(result.fits)):
        curve = variance_between(relative, fit, weights)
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
