"""``cmbframe demo``: the experiment of Jewell, Levin & Anderson (2004), section 3."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

from cmbframe._utils.arrays import Array
from cmbframe._utils.atomic import atomic_path, claim_output, make_folder
from cmbframe._utils.progress import progress_bars
from cmbframe.errors import CmbframeWarning
from cmbframe.methods.driver import infer
from cmbframe.methods.em import EM
from cmbframe.methods.ml import ML
from cmbframe.model.instrument.channel import MapChannel
from cmbframe.model.model import Model, Simulation
from cmbframe.model.spectra.bandpowers import BandPowers
from cmbframe.model.spectra.spectrum import lcdm
from cmbframe.plugins import Registry
from cmbframe.report.canvas import DL_LABEL, ELL_LABEL, canvas, png
from cmbframe.report.estimates import draw_theory, plot_fit, plot_spectrum
from cmbframe.results.contents import group
from cmbframe.results.storage import save_result

SIZE, PIXEL_ARCMIN, LMAX = 512, 2.0, 5000
BANDS = (2, *range(100, 2000, 70), 2100, 2300, 2600, 3000)


def instrument() -> Model:
    """A periodic 17 degree patch with a hole, and noise that varies ninefold in variance."""
    registry = Registry()
    y, x = np.indices((SIZE, SIZE)) / SIZE
    channel = MapChannel(
        mask=(abs(x - 0.6) > 0.12) | (abs(y - 0.4) > 0.08),
        beam=registry.create("beam", "gaussian", fwhm_arcmin=4),
        noise=registry.create(
            "noise",
            "white",
            variance=900 * (1 + 0.8 * np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y)),
        ),
    )
    patch: dict[str, Any] = {
        "shape": SIZE,
        "pixel_arcmin": PIXEL_ARCMIN,
        "lmax": LMAX,
        "padding": 0,
    }
    patch["beyond_lmax"] = "start"
    return Model(registry.create("geometry", "flatsky", **patch), channel, BandPowers(bands=BANDS))


def run_demo(
    folder: Path, seed: int, figure2: bool, overwrite: bool
) -> tuple[xr.DataTree, list[Path]]:
    """Simulate, analyse and draw. Returns the result, and the files written."""
    make_folder(folder)
    with claim_output(folder / "result.nc", overwrite=overwrite):
        mock = instrument().simulate(np.random.default_rng([seed, 1]))
        result = infer(mock.model, ML(draws=1), seed=seed, progress=True)
        save_result(result, folder / "result.nc", overwrite=overwrite)
        written = [folder / "result.nc"]
        for name, figure in _figures(mock, result, seed, figure2):
            written.append(folder / f"{name}.png")
            with atomic_path(written[-1]) as temporary:
                temporary.write_bytes(png(figure))
    return result, written


def _figures(
    mock: Simulation, result: xr.DataTree, seed: int, figure2: bool
) -> Iterator[tuple[str, Figure]]:
    yield "figure1", _figure1(mock, result)
    yield "spectrum", plot_spectrum(result, lcdm())
    yield "fit", plot_fit(result)
    if figure2:
        yield "figure2", _figure2(seed)


def _figure1(mock: Simulation, result: xr.DataTree) -> Figure:
    depth = mock.model.observations[0].depth.reshape(SIZE, SIZE)
    mean, draw = (group(result, "maps")[name].values.squeeze() for name in ("mean", "draws"))
    sky: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -350, "vmax": 350}
    variance = {"cmap": colormaps["viridis"].with_extremes(bad="black")}
    panels: list[tuple[str, Array, dict[str, Any], str]] = [
        ("Noise variance", 1 / np.where(depth > 0, depth, np.nan), variance, r"$\mu$K$^2$"),
        ("True sky", mock.sky.values.squeeze(), sky, r"$\mu$K"),
        ("Wiener-filtered sky", mean, sky, r"$\mu$K"),
        ("Fluctuation map", draw - mean, sky | {"vmin": -120, "vmax": 120}, r"$\mu$K"),
    ]
    figure, side = canvas(10, 8.4), SIZE * PIXEL_ARCMIN / 60
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, (title, values, style, unit) in zip(grid.flat, panels, strict=True):
        image = axes.imshow(values, origin="lower", extent=(0, side, 0, side), **style)
        axes.set(title=title, xlabel="degrees", ylabel="degrees")
        axes.label_outer()
        figure.colorbar(image, label=unit, shrink=0.9)
    return figure


def _figure2(seed: int, data_sets: int = 10) -> Figure:
    """The paper's figure 2, and beside it ``ml`` on the same data."""
    methods = {
        "em: 20 iterations from a flat start": EM(iterations=20, draws=3, start="flat"),
        "ml": ML(),
    }
    model = instrument()
    model = Model(model.geometry, model.channels, BandPowers(bands=(*BANDS, 3400, 3800)))
    figure = canvas(12, 5)
    panels = figure.subplots(1, 2, sharey=True)
    # That em stops short of the maximum is what the figure shows.
    with progress_bars(True) as progress, catch_warnings(action="ignore", category=CmbframeWarning):
        for index in range(data_sets):
            progress("figure 2", index, data_sets)
            mock = model.simulate(np.random.default_rng([seed, 2, index])).model
            colour = colormaps["Greens"](0.4 + 0.6 * index / data_sets)
            for axes, method in zip(panels, methods.values(), strict=True):
                estimate = group(infer(mock, method, seed=seed + index), "estimate")
                axes.plot(estimate["ell"], estimate["dl"].values[0], ".", color=colour)
        progress("figure 2", data_sets, data_sets)
    ell, noise = model.sensitivity.modes.ell, model.sensitivity.noise_power()[0]
    for axes, title in zip(panels, methods, strict=True):
        draw_theory(axes, lcdm()["TT"], 3800, "truth")
        axes.plot(ell, ell * (ell + 1) * noise / (2 * np.pi), "--", color="0.5", label="noise")
        axes.set_yscale("symlog", linthresh=10)
        axes.set(title=title, xlabel=ELL_LABEL, xlim=(0, 3800), ylim=(-1, 3e4))
    panels[0].set_ylabel(DL_LABEL)
    panels[0].legend(frameon=False, loc="lower left", bbox_to_anchor=(0.1, 0))
    return figure
