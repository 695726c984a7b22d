"""The report: one HTML page that needs no other file, and no network."""

import base64
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from html import escape
from importlib.resources import files

import xarray as xr
from matplotlib.figure import Figure

from cmbframe._utils.atomic import PathLike, atomic_path
from cmbframe._utils.markup import Table, html_table, settings_rows
from cmbframe.errors import InputError
from cmbframe.interfaces import Geometry
from cmbframe.report.canvas import png
from cmbframe.report.components import plot_foregrounds, plot_residuals
from cmbframe.report.diagnostics import plot_chains, plot_convergence
from cmbframe.report.estimates import plot_correlations, plot_fit, plot_spectrum
from cmbframe.report.maps import plot_maps
from cmbframe.results.contents import (
    columns,
    group,
    method_of,
    recorded,
    require_geometry,
    sky_maps,
    stored_warnings,
)
from cmbframe.results.summary import numbers

# Should an escape ever be missed, the browser still runs no script and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_FIT = (
    "This chi-square is the test of the fit. It compares the data with the covariance of sky plus "
    "noise, so a right model gives about 1 per degree of freedom. Those are the samples less the "
    "templates."
)
_FIT_OF_MAP = "This chi-square compares the time streams less the map with their noise."
_CHANNELS = (
    "A channel's chi2 is another chi-square: that of its residual, the data less the fitted sky, "
    "under the noise alone. The fitted sky absorbs some noise, so it should be below the number of "
    "samples, and it has no p-value. A value well above points to the channel that fits badly."
)
_RESIDUALS = (
    "The power of each residual, over that of the channel's noise. It is below 1 where the sky is "
    "bright enough to absorb the noise. Above the grey range, the data hold power that the model "
    "lacks."
)
_FOREGROUNDS = (
    "The Gaussian foregrounds beside the CMB, in CMB units: their spectra in the channel where "
    "they are faintest, and their power in every channel."
)
_OUTLINE = (
    "The black line is the edge of the mask. Where there are no data, a map is inferred from the "
    "pixels around and from the spectrum."
)


class Report:
    """A result's warnings, figures, tables and settings, as one page.

    A notebook shows it, and :meth:`save` writes it.

    Parameters
    ----------
    result
        From :func:`~cmbframe.infer` or :func:`~cmbframe.open_result`.
    title
        The page's heading.
    geometry
        That of the run. It is needed only if it does not come from an installed plugin.

    Examples
    --------
    >>> import numpy as np
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> result = cf.infer(model, "ml", seed=1)
    >>> report = Report(result)  # a notebook shows it; report.save("result.html") writes it
    """

    def __init__(
        self, result: xr.DataTree, title: str = "cmbframe result", geometry: Geometry | None = None
    ) -> None:
        self._result, self._title, self._geometry = result, title, geometry

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the page."""
        with atomic_path(path, overwrite=overwrite) as temporary:
            temporary.write_text(self.html, encoding="utf-8", errors="replace")

    @property
    def html(self) -> str:
        """The whole page."""
        links = "".join(f'<a href="#{_anchor(name)}">{name}</a> ' for name in self._sections)
        return (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{escape(self._title)}</title></head>\n"
            f"<body>{self._article(f'<nav>{links}</nav>')}</body></html>\n"
        )

    def _repr_html_(self) -> str:
        return self._article("")

    def _article(self, navigation: str) -> str:
        style = files("cmbframe.report").joinpath("page.css").read_text(encoding="utf-8")
        attrs = self._result.attrs
        facts = ", ".join(f"{key} {attrs[key]}" for key in ("method", "seed") if key in attrs)
        sections = "\n".join(
            f'<section id="{_anchor(name)}"><h2>{name}</h2>\n{body}</section>'
            for name, body in self._sections.items()
        )
        return (
            f'<article class="cmbframe"><style>\n{style}</style>\n<h1>{escape(self._title)}</h1>'
            f"<p>{escape(facts)}</p>{navigation}\n{sections}</article>"
        )

    @cached_property
    def _sections(self) -> dict[str, str]:
        """Those that the result has anything for."""
        of_sky = self._result.attrs.get("method") != "gls"
        sections = {
            "Warnings": [
                f'<p class="warning">{escape(message)}</p>'
                for message in stored_warnings(self._result)
            ],
            "Spectrum": [
                self._figure(plot_spectrum, "The power spectrum"),
                self._figure(plot_foregrounds, "The foregrounds' spectra", _FOREGROUNDS),
            ],
            "Summary": [
                *self._summary(),
                self._figure(plot_fit, "Goodness of fit", _FIT if of_sky else _FIT_OF_MAP),
                *self._tables("channels", "Channels", "channel"),
                _note(_CHANNELS) * ("chi2" in group(self._result, "channels")),
                self._figure(plot_residuals, "The residuals' spectra", _RESIDUALS),
            ],
            **{
                escape(title): [_image(figure, title)]
                for title, figure in method_of(self._result).figures(self._result).items()
            },
            "Maps": list(self._maps()),
            "Correlations": [self._figure(plot_correlations, "Correlation matrix")],
            "Chains": [
                self._figure(plot_chains, "Traces of the chains that mix most slowly"),
                *self._tables("diagnostics", "Diagnostics", "parameter"),
                *self._tables(
                    "intervals", "Quantiles of amplitudes and parameters", "quantile", across=True
                ),
            ],
            "Convergence": [self._figure(plot_convergence, "Convergence of the solves")],
            "Settings": list(self._settings()),
        }
        return {name: "\n".join(parts) for name, parts in sections.items() if any(parts)}

    def _figure(
        self, plot: Callable[[xr.DataTree], Figure], description: str, note: str = ""
    ) -> str:
        try:
            return _image(plot(self._result), description) + _note(note)
        except InputError:  # this method has no such figure
            return ""

    def _summary(self) -> Iterator[str]:
        """What the terminal shows after a run."""
        for part in numbers(self._result):
            yield _numbers(part) if isinstance(part, Table) else f"<p>{escape(part)}</p>"

    def _tables(self, name: str, title: str, dim: str, across: bool = False) -> Iterator[str]:
        """A group's numbers, with a dimension running down the page or across it."""
        dataset = group(self._result, name)
        if found := columns(dataset, (dim,)):
            lines = [[dim, *dataset[dim].values], *([key, *row] for key, row in found.items())]
            headings, *rows = lines if across else zip(*lines, strict=True)
            yield _numbers(Table(title, headings, rows))

    def _maps(self) -> Iterator[str]:
        if not group(self._result, "maps"):
            return
        try:
            geometry = require_geometry(self._result, self._geometry)
        except InputError as error:
            yield f"<p>Not drawn: {escape(str(error))}.</p>"
            return
        if (coverage := group(self._result, "coverage")) and not coverage["observed"].all():
            yield _note(_OUTLINE)
        for name in sky_maps(self._result, geometry):
            yield self._figure(partial(plot_maps, name=name, geometry=geometry), f"Maps: {name}")

    def _settings(self) -> Iterator[str]:
        titles = {"settings": "Options", "input_checksums": "SHA-256", "versions": "Versions"}
        for name, title in titles.items():
            if table := recorded(self._result, name):
                yield html_table(title, (), settings_rows(table))
        if text := self._result.attrs.get("run_file"):
            yield f"<h3>Run file</h3><pre>{escape(str(text))}</pre>"


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>' if text else ""


def _anchor(title: str) -> str:
    return "-".join(title.split())


def _image(figure: Figure, description: str) -> str:
    image = base64.b64encode(png(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{image}">'


def _numbers(table: Table) -> str:
    return f'<div class="numbers">{html_table(*table)}</div>'
