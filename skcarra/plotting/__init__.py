"""Figures, drawn with matplotlib. Each function returns its Axes."""

from skcarra.plotting.curves import (
    plot_rejection_rates,
    plot_search,
    plot_variance_inflation,
)
from skcarra.plotting.model import plot_cells, plot_effects, plot_weights

__all__ = [
    "plot_cells",
    "plot_effects",
    "plot_rejection_rates",
    "plot_search",
    "plot_variance_inflation",
    "plot_weights",
]
