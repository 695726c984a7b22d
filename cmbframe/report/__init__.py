"""Figures of a result. Each function returns a Matplotlib figure."""

from cmbframe.report.figures import plot_fit, plot_spectrum

__all__ = ["plot_fit", "plot_spectrum"]
