"""Figures, drawn with matplotlib. Each function returns its Axes."""

from skcarra.plotting.curves import plot_survival
from skcarra.plotting.fits import (
    plot_cells,
    plot_rejection_rates,
    plot_search,
    plot_variance_inflation,
    plot_weights,
)
from skcarra.plotting.flow import plot_flow
from skcarra.plotting.forests import plot_effects, plot_subgroups
from skcarra.plotting.trends import plot_looks, plot_moderator, plot_targeting, plot_visits

__all__ = [
    "plot_cells",
    "plot_effects",
    "plot_flow",
    "plot_looks",
    "plot_moderator",
    "plot_rejection_rates",
    "plot_search",
    "plot_subgroups",
    "plot_survival",
    "plot_targeting",
    "plot_variance_inflation",
    "plot_visits",
    "plot_weights",
]
