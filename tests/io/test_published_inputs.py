"""Bandpasses, beams, source lists, noise levels and headers, as experiments publish them."""

import healpy as hp
import numpy as np
import pytest
from astropy import constants, units
from astropy.io import fits
from astropy.table import QTable
from astropy.wcs import WCS
from numpy.testing import assert_allclose

import cmbframe as cf
from cmbframe._utils.frames import frame_of, same_pixels
from cmbframe.interfaces import Samples
from cmbframe.io.map_writer import position_cards
from cmbframe.io.runfile.inputs import Inputs
from cmbframe.model.instrument.bandpass import Bandpass, Passband
from cmbframe.plugins import PluginOption
from cmbframe_beams import TabulatedBeam
from cmbframe_car import CAR
from cmbframe_healpix import Healpix
from cmbframe_noise import StokesNoise, WhiteNoise

BAND, PLACES = ("frequency_ghz", "transmission"), ("longitude_deg", "latitude_deg")
GHZ = np.linspace(50, 250, 401)
CURVE = np.exp(-(((GHZ - 96) / 15) ** 8))
NAMES = ["Cen A", "Crab", "3C 273", "SPT#12", "Source #2", "1E0657", "M 87", "Large Mag Cloud"]
PLACED = np.c_[np.linspace(10.25, 300.25, 8), np.linspace(-70, 70, 8)].round(2)


def foreground(**sed):
    return PluginOption("foreground").resolve(
        {"kind": "gaussian", "spectrum": {"dl": 1}, "sed": sed}, None
    )


@pytest.mark.parametrize("form", ["ipac", "ecsv", "csv", "commented_header"])
@pytest.mark.parametrize(
    "names", [("bandpass_frequency", "bandpass_weight"), ("nu", "frequency_response")]
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_bandpass_s_columns_are_told_apart(tmp_path, form, names, step):
    frequency = 1e3 * GHZ * units.MHz if form in ("ipac", "ecsv") else GHZ
    table = QTable([frequency, CURVE][::step], names=names[::step])
    table.write(tmp_path / "band", format=f"ascii.{form}")
    assert_allclose(Inputs(tmp_path).table("band", BAND), np.c_[GHZ, CURVE], atol=1e-12)


@pytest.mark.parametrize("level", [1e-4, 4e-3, 2e-2])
def test_a_measured_bandpass_s_noise_does_not_bias_it(rng, level):
    measured = CURVE + level * rng.normal(size=GHZ.size)
    found, true = (np.dot(*Bandpass(table=np.c_[GHZ, t]).weights()) for t in (measured, CURVE))
    # The noise in the band's 60 rows moves the mean by 1.2 level GHz; clipping, by 800 level.
    assert found == pytest.approx(true, abs=15 * level)


@pytest.mark.parametrize(("index", "reference"), [(-1, 100), (0, 100), (-1, 90)])
def test_intensities_are_converted_for_the_source_that_they_are_quoted_for(index, reference):
    """Planck 2013 IX, eq. 32: the ratio of the band's integrals of dB/dT and of the source."""
    nu, temperature = GHZ * units.GHz, 2.7255 * units.K
    x = (constants.h * nu / constants.k_B / temperature).to_value("")
    slope = 2 * constants.k_B * nu**2 / constants.c**2 * x**2 * np.exp(x) / np.expm1(x) ** 2
    per_uk = CURVE @ slope.to_value("MJy / uK") / (CURVE @ (GHZ / reference) ** index)
    channel = cf.MapChannel(
        bandpass={"table": np.c_[GHZ, CURVE], "reference_ghz": reference, "reference_index": index},
        map=np.ones(12) * units.MJy / units.sr,
        beam={"kind": "gaussian", "fwhm_arcmin": 0},
        noise={"kind": "white", "rms": 2 * units.MJy / units.sr},
    )
    assert_allclose([channel.map[0], channel.noise.rms], [1 / per_uk, 2 / per_uk], rtol=1e-4)


@pytest.mark.parametrize("tail", [0, 1e-13, 1e-7])
@pytest.mark.parametrize(("kind", "beta"), [("modified_black_body", 1.5), ("power_law", -3)])
def test_a_map_of_indices_takes_few_frequencies_of_a_long_bandpass(monkeypatch, tail, kind, beta):
    ghz, indices = np.linspace(0.5, 6000, 12000), beta + np.linspace(-0.5, 0.5, 12)
    band = Passband(bandpass=np.c_[ghz, np.exp(-(((ghz - 100) / 16) ** 8)) + tail])
    each = [band.brightness(foreground(kind=kind, beta=b, pivot_ghz=100)) for b in indices[::11]]
    varying, calls = foreground(kind=kind, beta=indices, pivot_ghz=100), []
    emission = type(varying).emission
    monkeypatch.setattr(type(varying), "emission", lambda *a: calls.append(1) or emission(*a))
    assert_allclose(band.brightness(varying)[::11], each, rtol=1e-5)
    assert len(calls) <= (82 if tail else 14)


def test_a_law_may_end_before_a_bandpass_s_tails_only_if_they_are_faint():
    ghz, rows = np.linspace(0.5, 1500, 3000), np.geomspace(10, 500, 9)
    law = foreground(kind="table", table=np.c_[rows, rows**1.5], unit="K_RJ", pivot_ghz=100)
    whole = foreground(kind="power_law", beta=1.5, pivot_ghz=100)

    def band(tail):
        return Passband(bandpass=np.c_[ghz, np.exp(-(((ghz - 100) / 16) ** 8)) + tail])

    assert band(1e-10).brightness(law) == pytest.approx(band(1e-10).brightness(whole), 1e-4)
    with pytest.warns(cf.CmbframeWarning, match="could add"):
        band(1e-8).brightness(law)
    with pytest.raises(cf.InputError, match="covers 10 to 500 GHz"):
        band(1e-5).brightness(law)


def test_the_gaps_in_a_map_of_indices_are_filled_from_their_edges():
    z = hp.pix2vec(8, np.arange(768))[2]
    for gappy, filled in [
        (np.where(abs(z) < 0.5, z, hp.UNSEEN), np.clip(z, -5 / 12, 5 / 12)),
        ([[np.nan, 1, 2]] * 7, [[1, 1, 2]] * 7),
    ]:
        laws = (foreground(kind="power_law", beta=b, pivot_ghz=30).sed for b in (gappy, filled))
        assert_allclose(*(law.emission(np.array([90.0])) for law in laws))


def test_a_beam_in_steradians_is_normalised_on_request(tmp_path):
    ell, path = np.arange(200), tmp_path / "beam.txt"
    bl = hp.gauss_beam(np.radians(2), 199)
    np.savetxt(path, np.c_[ell, 7.8e-8 * bl, 7.5e-8 * bl], header="l T E")
    with pytest.raises(cf.InputError, match="normalise = true"):
        TabulatedBeam(file=path)
    beam = TabulatedBeam(file=path, normalise=True)
    assert_allclose([beam.transfer(ell, f) for f in "TE"], [bl, bl * 7.5 / 7.8])
    assert_allclose(TabulatedBeam(bl=1e-7 * bl, normalise=True).transfer(ell, "T"), bl)


@pytest.mark.parametrize("turn", range(8))
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("name glon glat", "{0} {1} {2}"),
        ("# source glon [deg] glat [deg]", "{0}  {1}  {2} # a remark"),
        ("", "{0} {1} {2}"),
        ("glon glat name", "{1} {2} {0}"),
        ("glon glat", "{0} {1} {2}"),
        ("name type glon glat", "{0} radio {1} {2}"),
        ("name,glon,glat", "{0},{1},{2}"),
        ("name\tglon\tglat", "{0}\t{1}\t{2}"),
        ('"name" "glon" "glat"', '"{0}, a" {1} {2}'),
        ('"name","glon","glat"', '"#{0}","{1}","{2}"'),
        ("name;kind;note;glon;glat", "{0};a;b;{1};{2}"),
    ],
)
def test_no_source_is_lost_for_its_name(tmp_path, header, row, turn):
    rows = [
        row.format(name, *place) for name, place in zip(np.roll(NAMES, turn), PLACED, strict=True)
    ]
    (tmp_path / "list").write_text("\n".join([header, *rows, "End of list"]))
    assert_allclose(Inputs(tmp_path).table("list", PLACES), PLACED)


def test_the_numbers_of_a_catalogue_are_not_positions(tmp_path):
    rows = [f"NGC {1000 + n} {lon} {lat}" for n, (lon, lat) in enumerate(PLACED)]
    (tmp_path / "list").write_text("\n".join(["name glon glat", *rows]))
    assert_allclose(Inputs(tmp_path).table("list", PLACES), PLACED)
    QTable([NAMES, *PLACED.T], names=["name", "ra", "dec"]).write(tmp_path / "irsa", format="ipac")
    assert_allclose(Inputs(tmp_path).table("irsa", PLACES), PLACED)


@pytest.mark.parametrize("damaged", ["Cen A 309.5", "Cen A 309.5 n/a", "Cen A 309.5 19.4 3.5"])
@pytest.mark.parametrize("place", [0, 2, 4])
def test_a_damaged_source_is_reported(tmp_path, damaged, place):
    rows = [f"S{n} {lon} {lat}" for n, (lon, lat) in enumerate(PLACED[:4])]
    rows.insert(place, damaged)
    (tmp_path / "list").write_text("\n".join(["name glon glat", *rows]))
    with pytest.raises(cf.InputError, match=f"line {place + 2}"):
        Inputs(tmp_path).table("list", PLACES)


def test_a_name_that_ends_in_a_decimal_needs_quotes(tmp_path):
    rows = [f"S{n} {lon} {lat}" for n, (lon, lat) in enumerate(PLACED)]
    text = "\n".join(["name glon glat", *rows])
    (tmp_path / "list").write_text(text.replace("S2", '"4C 39.25"').replace("S5", '"#5"'))
    assert_allclose(Inputs(tmp_path).table("list", PLACES), PLACED)
    (tmp_path / "list").write_text(text.replace("S2", "4C 39.25"))
    with pytest.raises(cf.InputError, match=r"line 4.*in quotes"):
        Inputs(tmp_path).table("list", PLACES)


@pytest.mark.parametrize("beyond_lmax", ["none", "start"])
def test_a_noise_curve_may_start_at_lmin_in_polarisation_too(rng, beyond_lmax):
    ell, maps = np.arange(2, 200), rng.normal(0, 1, (2, 192))
    curve = np.c_[ell, 0.05 * (1 + (8 / ell) ** 2)]
    sky = Healpix(nside=4, lmax=9, stokes="QU", beyond_lmax=beyond_lmax)

    def fit(table, lmin=5):
        noise, beam = {"kind": "spectrum", "table": table}, {"kind": "gaussian", "fwhm_arcmin": 900}
        channel = cf.MapChannel(map=maps, lmin=lmin, beam=beam, noise=noise)
        like = cf.Likelihood(cf.Model(sky, channel, cf.BandPowers(bands=[5, 10])), seed=1)
        return np.r_[like.gradient(like.start), like.fisher(like.start).ravel()]

    assert_allclose(fit(curve[3:]), fit(curve), rtol=1e-4)
    with pytest.raises(cf.InputError, match="lmin = 5"):
        fit(curve[3:], lmin=4)


def test_white_noise_as_a_depth_or_a_net():
    samples = Samples(np.ones((3, 48), bool), Healpix(nside=2, lmax=2, stokes="IQU"))
    side, hits = hp.nside2resol(2, arcmin=True), np.arange(1.0, 49)

    def rms(samples=samples, **options):
        return np.sqrt(WhiteNoise(**options).covariance(samples).variance).reshape(3, -1)

    assert_allclose(rms(depth_uk_arcmin=[2, 3, 3]).T * side, [[2, 3, 3]] * 48)
    assert_allclose(rms(depth_uk_arcmin=0.002 * units.mK * units.arcmin), 2 / side)
    assert_allclose(rms(depth_uk_arcmin=2, hits=hits)[1], 2 / side * np.sqrt(48 / hits))
    from_net = rms(net=0.05 * units.mK * units.s**0.5, hits=hits, sample_rate_hz=4)
    assert_allclose(from_net, 100 * np.sqrt([[1], [2], [2]] / hits))
    streams = Samples(np.ones((3, 5), bool), sample_rate_hz=25)
    variance = WhiteNoise(net=[1, 2, 3]).joint_covariance(streams).variance
    assert_allclose(variance, np.repeat([25, 100, 225], 5))
    with pytest.raises(cf.InputError, match="sample_rate_hz"):
        rms(net=50)


@pytest.mark.parametrize("stokes", ["I", "QU", "IQU"])
@pytest.mark.parametrize("from_file", [False, True])
def test_pixell_s_weight_matrices_are_inverted_whole(tmp_path, rng, stokes, from_file):
    sky = CAR(shape=(4, 8), step_arcmin=(600, -600), first_deg=(0, 0), lmax=4, stokes=stokes)
    roots = rng.normal(size=(4, 8, 3, 9))
    roots[0, 0, :, 2:] = 0  # seen at two angles
    weights = roots @ roots.swapaxes(2, 3)
    div = given = weights.transpose(2, 3, 0, 1)
    if from_file:
        fits.writeto(tmp_path / "div.fits", div, fits.Header(sky.header() | {"BUNIT": "uK^-2"}))
        given = "div.fits"
    options, context = {"inverse_variance": given}, {"files": Inputs(tmp_path, stokes)}
    noise = StokesNoise.model_validate(options, context=context)
    inside = sky.to_grid(np.ones((len(stokes), 4, 8)), 0) > 0
    samples = Samples(inside & ~noise.unobserved(Samples(inside, sky)), sky)
    rows = ["IQU".index(name) for name in stokes]
    column = np.linalg.pinv(weights)[..., rows, rows[-1]].transpose(2, 0, 1)
    expected = sky.to_grid(column, 0)[samples.observed]
    last = np.repeat(np.eye(len(rows))[-1], 31)
    assert_allclose(noise.covariance(samples).apply(last), expected)
    if stokes == "IQU":
        with pytest.warns(cf.CmbframeWarning, match='kind = "stokes"'):
            white = WhiteNoise.model_validate(options, context=context)
        assert_allclose(white.inverse_variance, div[rows, rows])


@pytest.mark.parametrize(
    "old",
    [
        {"PC001001": 0.8, "PC001002": -0.6, "PC002001": 0.6, "PC002002": 0.8},
        {"CD001001": -0.1, "CD001002": 0.1, "CD002001": 0.1, "CD002002": 0.1},
        {"PC01_01": 0.8, "PC01_02": -0.6, "PC02_01": 0.6, "PC02_02": 0.8},
        {"CTYPE1": "RA---AZP", "CTYPE2": "DEC--AZP", "PROJP1": 2.0, "CDELT1": -5.0},
        {"EPOCH": 1950.0},
        {"RADECSYS": "FK4"},
        {"CROTA2": 30.0},
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_older_cards_place_an_image_as_astropy_does(old):
    plain = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 40.0, "CRVAL2": -30.0}
    plain |= {"CDELT1": -0.2, "CDELT2": 0.2, "CRPIX1": 6.5, "CRPIX2": 6.5, "BUNIT": "uK"}
    kept = position_cards(plain | old)
    before, after = (WCS(fits.Header(c)).pixel_to_world(0, 0).icrs for c in (plain | old, kept))
    assert before.separation(after).arcsec < 1e-3
    alike = same_pixels((12, 12), plain, plain | old) and frame_of(kept, "") == frame_of(plain, "")
    assert not alike
