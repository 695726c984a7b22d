"""Templates as operators, against dense algebra."""

import healpy as hp
import numpy as np
import pytest
from scipy import linalg, sparse

import cmbframe as cf
from cmbframe.interfaces import Diagonal, Foreground, Linear, Pointing, Sparse, TemplateSet
from cmbframe.linalg.templates import TemplateFit
from cmbframe.testing import DenseReference, check_draw_covariance
from cmbframe_flatsky import FlatSky
from cmbframe_foregrounds import PointSources, Template
from cmbframe_healpix import Healpix
from support import DENSE


def opaque(matrix):
    return Linear(matrix.shape, matrix.__matmul__, matrix.T.__matmul__)


@pytest.mark.parametrize("kinds", [(Sparse, Sparse), (opaque, Sparse), (Sparse, opaque)])
@pytest.mark.parametrize("density", [0.003, 0.05], ids=["small groups", "one large group"])
@pytest.mark.parametrize("diagonal", [True, False])
def test_a_fit_is_that_of_dense_algebra(kinds, density, diagonal, rng):
    templates = sparse.random_array((400, 150), density=density, rng=rng).toarray()
    templates[:, 7], templates[:, 90] = 0, templates[:, 1:6] @ rng.standard_normal(5)
    templates *= 10 ** rng.uniform(-6, 6, 150)
    root = np.diag(rng.uniform(0.1, 10, 400)) + (not diagonal) * 0.05 * np.eye(400, k=1)
    weight, data = root.T @ root, rng.standard_normal(400)
    blocks = [kind(part) for kind, part in zip(kinds, np.hsplit(templates, [60]), strict=True)]
    plain = TemplateFit(blocks, Diagonal(np.ones(400)))
    fit = plain.reweighted(Diagonal(np.diag(weight)) if diagonal else opaque(weight))

    unit = root @ templates / np.maximum(np.linalg.norm(root @ templates, axis=0), 1e-99)
    blind, null = linalg.null_space(unit.T, 1e-9).T @ root, linalg.null_space(unit, 1e-9)
    assert plain.rank == fit.rank == 400 - len(blind)
    np.testing.assert_allclose(fit.weigh(data), blind.T @ blind @ data, atol=1e-9)
    np.testing.assert_array_equal(fit.determined(), np.linalg.norm(null, axis=1) < 1e-6)
    true, free = rng.standard_normal(150), fit.determined()
    true /= np.maximum(np.linalg.norm(templates, axis=0), 1e-99)
    np.testing.assert_allclose(fit.fit(templates @ true)[free], true[free], rtol=1e-7)
    assert fit.estimator(1.0 * free) @ data == pytest.approx(fit.fit(data)[free].sum())


def test_a_rescaled_weight_applies_no_template_again(rng):
    matrix, weights, calls = rng.standard_normal((30, 5)), rng.uniform(1, 2, 30), []
    counted = Linear((30, 5), lambda t: calls.append(1) or matrix @ t, matrix.T.__matmul__)
    plain = TemplateFit([counted], Diagonal(np.ones(30)))
    first, data = plain.reweighted(Diagonal(weights)), rng.standard_normal(30)
    scaled, even = (plain.reweighted(Diagonal(w)) for w in (3 * weights, np.full(30, 2.0)))
    assert len(calls) == 10
    np.testing.assert_allclose(scaled.weigh(data), 3 * first.weigh(data))
    np.testing.assert_allclose(even.weigh(data), 2 * plain.weigh(data))


def test_templates_that_are_all_zero_change_nothing(rng):
    data = rng.standard_normal(6)
    for block in (Sparse(np.zeros((6, 2))), opaque(np.zeros((6, 2)))):
        fit = TemplateFit([block], Diagonal(np.ones(6)))
        assert fit.rank == 0 and not fit.determined().any()
        np.testing.assert_array_equal(fit.weigh(data), data)


def catalogue(count, rng, half_width=None):
    if half_width:
        return rng.uniform(-half_width, half_width, (count, 2))
    return np.c_[rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))]


def map_channel(fwhm_arcmin, **options):
    options = {"noise": {"kind": "white", "rms": 5}} | options
    return cf.MapChannel(beam={"kind": "gaussian", "fwhm_arcmin": fwhm_arcmin}, **options)


def stream_channel(rng):
    theta, phi, psi = rng.uniform(0, [[np.pi], [6.28], [6.28]], (3, 9000))
    stream = cf.Timestream(theta=theta, phi=phi, psi=psi, sample_rate_hz=1.0)
    beam, noise = {"kind": "gaussian", "fwhm_arcmin": 500}, {"kind": "white", "rms": 5}
    return cf.TimestreamChannel(timestream=stream, beam=beam, noise=noise)


@pytest.mark.parametrize("case", ["sphere", "periodic patch", "padded patch", "time stream"])
def test_compact_sources_are_sparse_and_as_if_made_one_by_one(case, rng):
    if "patch" in case:
        padding = 0.5 * (case == "padded patch")
        sky = FlatSky(shape=90, pixel_arcmin=2, lmax=5400, padding=padding, refined=False)
        sky, positions = sky.replace(stokes="IQU"), catalogue(35, rng, half_width=1.49)
        channel = map_channel(8, mask=rng.random(sky.shape) > 0.1)
    else:
        sky, positions = Healpix(nside=32, lmax=95), catalogue(120, rng)
        cut = abs(sky.offsets()["dipole z"]) > 0.3
        channel = map_channel(500, mask=cut) if case == "sphere" else stream_channel(rng)
    sources = PointSources(positions_deg=positions)
    (observation,) = cf.Model(sky, channel, foregrounds=[sources]).observations
    (found,) = observation.template_sets
    assert found.operator.matrix.nnz < 0.1 * np.prod(found.operator.shape)
    skies = sources.sky_templates(sky)
    expected = np.array([observation.response @ skies[name] for name in found.names]).T
    errors, norms = (
        np.linalg.norm(m, axis=0) for m in (found.operator.matrix - expected, expected)
    )
    assert errors.max() < 2e-5 * np.median(norms)


def test_sources_that_ring_at_lmax_stay_an_exact_operator(rng):
    sky, sources = Healpix(nside=8, lmax=20), PointSources(positions_deg=catalogue(101, rng))
    (observation,) = cf.Model(sky, map_channel(500), foregrounds=[sources]).observations
    assert not isinstance(observation.template_sets[0].operator, Sparse)
    fluxes = rng.standard_normal(101)
    image = observation.response @ (fluxes @ np.array([*sources.sky_templates(sky).values()]))
    assert np.linalg.norm(observation.weigh(image)) < 1e-8 * np.linalg.norm(image) / 25


@pytest.mark.filterwarnings("ignore:.*the data's power is")  # the map holds the sources alone
@pytest.mark.parametrize("count", [3, 150])
def test_where_the_sky_goes_on_above_lmax_so_do_sources(count, rng):
    """Their images are healpy's, to where the beam ends."""
    positions, fluxes = catalogue(count, rng), rng.uniform(1e3, 1e4, count)
    cosine = hp.ang2vec(*positions.T, lonlat=True) @ np.array(hp.pix2vec(16, np.arange(3072)))
    beam = hp.gauss_beam(np.radians(7), 130) * (2 * np.arange(131) + 1) / (4 * np.pi)
    image = fluxes @ np.polynomial.legendre.legval(cosine, beam)
    channel = map_channel(420, map=image)
    channel = channel.replace(beam=channel.beam.replace(pixel_window=False))
    sky = Healpix(nside=16, lmax=20, beyond_lmax="start")
    model = cf.Model(sky, channel, foregrounds=[PointSources(positions_deg=positions)])
    with pytest.warns(cf.CmbframeWarning, match="chi-square"):
        channels = cf.infer(model, "wiener", seed=1)["channels"]
    found = channels["template_amplitude"].sel(template=[f"source {k}" for k in range(count)])
    np.testing.assert_allclose(found[0], fluxes, rtol=1e-3)


class Stripes(Foreground):
    """A third party's: a level for each run of three pixels, on the first 360."""

    name: str = "stripe"
    dense: bool = False

    def template_set(self, geometry):
        matrix = np.eye(geometry.n_pixels // 3, 120).repeat(3, axis=0)
        names = [f"stripe {k}" for k in range(120)]
        return TemplateSet(opaque(matrix) if self.dense else Sparse(matrix), names)


def crowded(rng, foreground):
    sky = Healpix(nside=8, lmax=16)
    noise = {"kind": "white", "rms": rng.uniform(3, 9, 768)}
    channel = map_channel(600, mask=np.arange(768) >= 6, noise=noise)
    foregrounds = [foreground, Template(name="dust", map=rng.standard_normal(768))]
    return cf.Model(sky, channel, cf.BandPowers(bands=[2, 17]), foregrounds).simulate(rng).model


@pytest.mark.parametrize("kind", ["sparse", "opaque", "sources"])
def test_amplitudes_and_their_errors_are_those_of_dense_algebra(kind, rng):
    sources = PointSources(positions_deg=catalogue(101, rng))
    model = crowded(rng, sources if kind == "sources" else Stripes(dense=kind == "opaque"))
    (observation,), system = model.observations, model.system()
    (many,) = observation.template_sets
    columns = dict(zip(many.names, many.operator.as_matrix().T, strict=True))
    columns = {name: t for name, t in (observation.templates | columns).items() if t.any()}
    templates, gain = np.array([*columns.values()]).T, system.gain.as_matrix()
    weighted = np.linalg.solve(gain @ gain.T + system.noise.as_matrix(), templates)
    covariance = np.linalg.inv(templates.T @ weighted)
    mean, error = (covariance @ weighted.T @ model.data)[4:], np.sqrt(np.diag(covariance))[4:]

    result = cf.infer(model, cf.Wiener(template_errors=True), seed=1, solver=DENSE)
    found = result["channels"].dataset.isel(channel=0).sel(template=list(columns)[4:])
    assert np.max(abs(found["template_amplitude"] - mean) / error) < 0.1
    np.testing.assert_allclose(found["template_error"], error, rtol=0.01)
    assert observation.dof == model.data.size - len(columns)
    assert result["fit"]["chi2"] == pytest.approx(DenseReference(model).chi2(), abs=0.1)


def test_by_default_only_a_few_templates_get_errors_and_masked_ones_get_nothing(rng):
    model = crowded(rng, Stripes())
    found = cf.infer(model, "wiener", seed=1)["channels"].dataset.isel(channel=0)
    assert list(found["template"][found["template_error"].notnull()]) == ["dust"]
    assert list(found["template"][found["template_amplitude"].isnull()]) == ["stripe 0", "stripe 1"]
    assert (
        "template_error"
        not in cf.infer(model, cf.Wiener(template_errors=False), seed=1)["channels"]
    )


def test_a_template_that_a_set_absorbs_has_no_amplitude_and_nor_have_its_parts(rng):
    model = crowded(rng, Stripes())
    twin = Template(name="twin", map=1.0 * (np.arange(768) // 6 == 5))
    model = cf.Model(model.geometry, model.channels, model.spectrum, [*model.foregrounds, twin])
    found = cf.infer(model, "wiener", seed=1)["channels"]["template_amplitude"][0]
    lost = ["stripe 0", "stripe 1", "stripe 10", "stripe 11", "twin"]
    assert list(found["template"][found.isnull()]) == lost


@pytest.mark.parametrize("preconditioner", ["auto", "diagonal"])
def test_draws_have_the_posterior_covariance_beside_a_set(preconditioner, rng):
    sky = FlatSky(shape=(6, 9), pixel_arcmin=4, lmax=2000, padding=0)

    class Few(Stripes):
        def template_set(self, geometry):
            return TemplateSet(Sparse(np.eye(18, 7).repeat(3, axis=0)))

    model = cf.Model(sky, map_channel(6), cf.BandPowers(bands=[2, 2001]), [Few()])
    check_draw_covariance(model, cf.Solver(preconditioner=preconditioner))


def test_a_time_stream_reads_a_set_of_maps_at_the_nearest_pixels(rng):
    channel = stream_channel(rng)
    model = cf.Model(Healpix(nside=8, lmax=8), channel, foregrounds=[Stripes()])
    pixels = hp.ang2pix(8, channel.timestream.theta, channel.timestream.phi)
    found = model.observations[0].template_sets[0].operator @ np.arange(1.0, 121)
    np.testing.assert_array_equal(found, np.where(pixels < 360, pixels // 3 + 1, 0))


def test_a_set_of_the_wrong_size_is_refused():
    class Wrong(Foreground):
        def sky_template_set(self, geometry):
            return TemplateSet(Sparse(np.eye(7, 2)))

    with pytest.raises(cf.InputError, match=r"gives 7 numbers a template.* 25 modes"):
        cf.Model(Healpix(nside=2, lmax=4), map_channel(900), foregrounds=[Wrong()])
    with pytest.raises(cf.InputError, match="2 templates needs as many distinct names"):
        TemplateSet(Sparse(np.eye(7, 2)), ["a", "a"])
    with pytest.raises(cf.InputError, match="got 3 centres"):
        TemplateSet(Sparse(np.eye(7, 2)), centres=Pointing(*np.zeros((3, 3))))


def test_on_a_patch_with_long_waves_a_source_is_still_the_beam(rng):
    sky = FlatSky(shape=96, pixel_arcmin=2, lmax=2000, beyond_lmax="start")
    channel, positions = map_channel(5), catalogue(101, rng, half_width=1.5)
    channel = channel.replace(beam=channel.beam.replace(pixel_window=False))
    positions[0] = 0
    model = cf.Model(sky, channel, foregrounds=[PointSources(positions_deg=positions)])
    column = model.observations[0].template_sets[0].operator.matrix[:, [0]].toarray().ravel()
    variance, offsets = np.radians(5 / 60) ** 2 / np.log(256), np.indices((96, 96)) - 47.5
    squared = np.sum((np.radians(2 / 60) * offsets) ** 2, axis=0).ravel()
    expected = np.exp(-squared / (2 * variance)) / (2 * np.pi * variance)
    assert np.linalg.norm(column - expected) < 1e-3 * np.linalg.norm(expected)
