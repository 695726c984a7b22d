"""Figures of a result, and the page that holds them all.

Each function returns a Matplotlib figure, or raises :class:`~cmbframe.InputError` if the result
has nothing of that kind.
"""

from cmbframe.report.comparison import plot_forecasts
from cmbframe.report.components import plot_foregrounds, plot_residuals
from cmbframe.report.diagnostics import plot_chains, plot_convergence
from cmbframe.report.estimates import plot_correlations, plot_fit, plot_spectrum
from cmbframe.report.maps import plot_maps
from cmbframe.report.page import Report

__all__ = [
    "Report",
    "plot_chains",
    "plot_convergence",
    "plot_correlations",
    "plot_fit",
    "plot_forecasts",
    "plot_foregrounds",
    "plot_maps",
    "plot_residuals",
    "plot_spectrum",
]
