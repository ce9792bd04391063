"""A fit's plots."""

from bqr_models.results.plots.methods import Plots, plot_forest

__all__ = ["Plots", "plot_forest"]
