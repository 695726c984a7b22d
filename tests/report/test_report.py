import base64
import io
import json
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread

import cmbframe as cf
from cmbframe import report
from cmbframe.results.summary import summarise
from stored import HOSTILE, model_of, result_of


class Page(HTMLParser):
    """What a browser would make of some HTML."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def values(self, *names):
        return [attrs[name] for _, attrs in self.tags for name in names if name in attrs]


@pytest.mark.parametrize(
    ("kind", "sections"),
    [
        ("flat", "Spectrum Summary Maps Correlations Convergence Settings"),
        (
            "parametric chains",
            "Warnings Spectrum Summary Maps Correlations Chains Convergence Settings",
        ),
    ],
)
def test_the_command_writes_one_page_that_needs_nothing_else(kind, sections, cli, tmp_path):
    cf.save_result(result_of(kind), tmp_path / "result.nc")
    assert cli("report", tmp_path / "result.nc")[0] == 0
    page = Page((tmp_path / "result.html").read_text(encoding="utf-8"))
    assert page.values("id") == sections.split()
    assert page.values("href") == [f"#{name}" for name in sections.split()]
    for source in page.values("src"):
        picture = base64.b64decode(source.removeprefix("data:image/png;base64,"), validate=True)
        assert imread(io.BytesIO(picture)).std() > 0
    assert "GaussianBeam: " in page.text
    assert "the test of the fit" in page.text and "another chi-square" in page.text
    assert ("r_hat" in page.text) == ("Chains" in sections)


def test_the_command_replaces_neither_a_page_unasked_nor_the_result(cli, tmp_path):
    cf.save_result(result_of("flat"), result := tmp_path / "result.nc")
    (tmp_path / "result.html").write_text("mine")
    for extra, message in [((), "exists already"), (("--out", result, "--overwrite"), "itself")]:
        status, _, errors = cli("report", result, *extra)
        assert status == 2 and message in errors
    assert (tmp_path / "result.html").read_text() == "mine"


def test_the_runs_warnings_are_shown_by_the_page_the_summary_and_the_commands(cli, tmp_path):
    result, message = result_of("parametric chains"), "the chains are too short"
    cf.save_result(result, tmp_path / "result.nc")
    assert message in cli("report", tmp_path / "result.nc")[2]
    assert message in cli("export", tmp_path / "result.nc", "--format", "text")[2]
    assert message in Page((tmp_path / "result.html").read_text(encoding="utf-8")).text
    assert any(message in part for part in summarise(result) if isinstance(part, str))
    assert not any("Warning" in part for part in summarise(result_of("flat")))


@pytest.mark.parametrize("text", ["[", "{}"])
def test_damaged_warnings_are_refused(text):
    result = result_of("flat").copy()
    result.attrs["warnings"] = text
    with pytest.raises(cf.InputError, match="'warnings' is damaged"):
        list(summarise(result))


def test_correlations_include_the_foregrounds_parameters():
    result = result_of("bands and dust")
    covariance, axes = (
        result["estimate"]["joint_covariance"].values,
        report.plot_correlations(result).axes,
    )
    error = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(
        axes[0].images[0].get_array().filled(1), covariance / np.outer(error, error)
    )
    assert [label.get_text() for label in axes[0].get_yticklabels()] == model_of(
        "bands and dust"
    ).parameters.names


def test_users_names_come_out_as_text():
    result = result_of("foreground").copy()
    result.attrs |= {"run_file": HOSTILE, "input_checksums": json.dumps({HOSTILE: HOSTILE})}
    result.attrs["warnings"] = json.dumps([HOSTILE])
    for html in (report.Report(result, HOSTILE).html, model_of("foreground")._repr_html_()):
        page = Page(html)
        assert "script" not in {tag for tag, _ in page.tags}
        assert HOSTILE in page.text
    titles = [axes.get_title() for axes in report.plot_maps(result).axes]
    assert any(HOSTILE in title for title in titles)


def test_the_spectrum_shows_each_estimate_its_error_and_its_pull():
    result = result_of("polarised")
    estimate, axes = result["estimate"], report.plot_spectrum(result).axes
    assert [top.get_title() for top in axes[::2]] == list(estimate["spectrum"].values)
    for row, (top, bottom) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
        dl, error, start = (estimate[name].values[row] for name in ("dl", "dl_error", "dl_start"))
        points, _, (_, bars) = top.containers[0].lines
        np.testing.assert_allclose(points.get_ydata(), dl)
        np.testing.assert_allclose(
            [bar[:, 1] for bar in bars.get_segments()], np.c_[dl - error, dl + error]
        )
        np.testing.assert_allclose(bottom.lines[-1].get_ydata(), (dl - start) / error)


def test_a_chains_error_bars_are_its_quantiles():
    result = result_of("chains")
    _, _, (_, bars) = report.plot_spectrum(result).axes[0].containers[0].lines
    expected = result["intervals"]["dl"].sel(quantile=[0.16, 0.84], spectrum="TT").values.T
    np.testing.assert_allclose([bar[:, 1] for bar in bars.get_segments()], expected, rtol=0.02)


def test_traces_are_the_chains():
    result = result_of("chains")
    trace, _ = report.plot_chains(result, ["TT 5-7"]).axes
    expected = result["posterior"]["amplitude"].values[..., 0, 1]
    np.testing.assert_array_equal([line.get_ydata() for line in trace.lines], expected)
    with pytest.raises(cf.InputError, match="did you mean 'TT 5-7'"):
        report.plot_chains(result, ["TT 5-8"])


def test_correlations_are_those_of_the_covariance():
    estimate = result_of("flat")["estimate"]
    error = estimate["amplitude_error"].values[0]
    expected = estimate["covariance"].values[0, :, 0] / np.outer(error, error)
    shown = report.plot_correlations(result_of("flat")).axes[0].images[0].get_array()
    np.testing.assert_allclose(shown.filled(1), expected)


def test_maps_have_a_panel_for_each_stokes_parameter_or_field():
    result = result_of("cut-out")
    for name in ("mean", "mean_eb"):
        shown = [
            axes.images[0].get_array()
            for axes in report.plot_maps(result, name).axes
            if axes.images
        ]
        np.testing.assert_array_equal(shown, result["maps"][name].values[0])


def test_maps_of_a_geometry_that_is_not_installed_need_it_passed():
    result = result_of("flat").copy()
    result.attrs["settings"] = result.attrs["settings"].replace("FlatSky", "Torus")
    with pytest.raises(cf.InputError, match=r"\(Torus\).*pass `geometry`"):
        report.plot_maps(result)
    assert report.plot_maps(result, geometry=model_of("flat").geometry).axes[0].images


@pytest.mark.parametrize(
    "plot", [report.plot_spectrum, report.plot_correlations, report.plot_chains]
)
def test_a_figure_of_what_a_result_lacks_is_refused(plot):
    with pytest.raises(cf.InputError, match="this result has no"):
        plot(result_of("cut-out"))


def test_a_notebook_can_show_a_figure():
    assert report.plot_fit(result_of("flat"))._repr_png_().startswith(b"\x89PNG")
