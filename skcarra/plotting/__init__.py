"""Figures, drawn with matplotlib. Each function returns its Axes."""

from skcarra.plotting.cells import plot_cells
from skcarra.plotting.curves import plot_rejection_rates, plot_search, plot_variance_inflation
from skcarra.plotting.effects import plot_effects, plot_subgroups
from skcarra.plotting.survival import plot_survival
from skcarra.plotting.weights import plot_weights

__all__ = [
    "plot_cells",
    "plot_effects",
    "plot_rejection_rates",
    "plot_search",
    "plot_subgroups",
    "plot_survival",
    "plot_variance_inflation",
    "plot_weights",
]
