"""Figures that need no screen and no pyplot."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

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


def png(figure: Figure) -> bytes:
    """The figure as the bytes of a PNG file."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
