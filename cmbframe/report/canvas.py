"""Figures that need no screen and no pyplot."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

DL_LABEL = r"$\ell(\ell+1)C_\ell/2\pi$  [$\mu$K$^2$]"
ELL_LABEL = r"multipole $\ell$"


class Canvas(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def canvas(width: float, height: float) -> Figure:
    """An empty figure, with its size in inches."""
    return Canvas(figsize=(width, height), layout="constrained")


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    """A figure, and ``count`` places in it to fill row by row, each ``size`` inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = canvas(size[0] * columns, size[1] * rows)
    grid = figure.add_gridspec(rows, columns)
    return figure, [grid[index] for index in range(count)]


def entitle(axes: Axes, title: str) -> None:
    """Set a title that holds a user's names, whose dollar signs are not mathematics."""
    axes.set_title(title, parse_math=False, fontsize="medium")


def as_text(name: object) -> str:
    """A user's name for a legend, which would read mathematics and skip a leading underscore."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def plain_log_ticks(axes: Axes) -> None:
    """Label a logarithmic x axis with plain numbers, as many as its range has room for."""
    decades = np.ptp(np.log10(axes.get_xlim()))
    steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.1 else (1, 2, 5) if decades < 2.5 else (1,)
    axes.xaxis.set_major_locator(LogLocator(subs=steps))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def png(figure: Figure) -> bytes:
    """The figure as the bytes of a PNG file."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
