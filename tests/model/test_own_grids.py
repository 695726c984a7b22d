"""Maps on their own pixels and in their own frames, against likelihoods that share no code."""

import copy
import pickle

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap

import cmbframe as cf
from cmbframe.sphere import from_alm
from cmbframe_car import CAR
from cmbframe_flatsky import FlatSky
from cmbframe_foregrounds import GaussianField, PointSources, Template
from cmbframe_healpix import Healpix
from cmbframe_wcs import WCSImage
from patches import angles, cards, draw_alm, read_sky, smoothed_lcdm
from support import assert_matches
from surveys import Sky

PATHS = {"dense": cf.Solver(dense=True), "probes": cf.Solver(dense=False)}
LMAX, EDGES = 10, [2, 6, 11]
CL = {name: cf.lcdm()[name][: LMAX + 1] for name in ("TT", "EE", "TE")}
CL["BB"] = CL["EE"] / 4
BANDS = cf.BandPowers(bands=EDGES, start=CL)
PENCIL = {"kind": "gaussian", "fwhm_arcmin": 0, "pixel_window": False}
PARTS = {"beam": PENCIL, "noise": {"kind": "white", "rms": 20}}
BOX = [[-60, 80], [10, -60]]


def sky_of(stokes, folder, cl=CL, scale=1.25):
    rng = np.random.default_rng(1)
    return Sky(draw_alm(cl, rng) * scale, stokes, folder, rng)


def two_maps(stokes, folder):
    sky, rms = sky_of(stokes, folder), 25 if stokes == "I" else 0.12
    sky.healpix(4, "G", rms, cut_deg=25)
    sky.car(BOX, 10, rms)
    return sky


def fit(geometry, channels, path, spectrum=BANDS):
    model = cf.Model(geometry, channels, spectrum)
    return cf.infer(model, cf.ML(mc_error=0.04), seed=1, solver=PATHS[path])


def in_frame(values, frame):
    return xr.DataArray(values, attrs={"frame": frame})


def directions(nside, frame, to):
    """Where the pixels of a HEALPix map in one frame lie in another."""
    return hp.Rotator(coord=frame + to)(*hp.pix2ang(nside, np.arange(12 * nside**2)))


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    ("stokes", "rms"), [pytest.param("I", 25, marks=pytest.mark.slow), ("QU", 0.12)]
)
def test_healpix_car_and_tangent_maps_in_three_frames(tmp_path, path, stokes, rms):
    sky = two_maps(stokes, tmp_path)
    sky.healpix(2, "E", rms)
    sky.image(cards("TAN", 6, 60, centre=(200, 40), turn_deg=30), (6, 6), rms)
    result = fit(Healpix(lmax=LMAX, stokes=stokes), sky.channels(), path)
    assert_matches(result, *sky.maximum(CL, EDGES))
    assert result["fit"]["p_value"] > 0.01


@pytest.mark.parametrize(
    ("kind", "options", "frame"),
    [
        (CAR, {}, "C"),
        (WCSImage, {}, "C"),
        (Healpix, {"frame": "ecliptic"}, "E"),
        (Healpix, {}, "G"),
    ],
)
def test_every_map_reads_the_same_sky_whatever_the_geometry(tmp_path, kind, options, frame):
    sky = sky_of("IQU", tmp_path)
    sky.healpix(4, "G", 1e-7)
    sky.healpix(2, "C", 1e-7)
    sky.car(BOX, 10, 1e-7)
    for flat in (False, True):
        sky.image(cards("STG", 4, 30, (10, -30), 30) | {"FLATPOL": flat}, (4, 4), 1e-7)
    model = cf.Model(kind(lmax=LMAX, stokes="IQU", **options), sky.channels(), BANDS)
    alm = sky.alm if frame == "C" else hp.Rotator(coord="C" + frame).rotate_alm(sky.alm)
    for seen in model.observations:
        left = (seen.data - seen.response @ from_alm(alm, LMAX).ravel()).reshape(3, -1)
        assert (abs(left).max(axis=1) < 1e-5 * seen.data.reshape(3, -1).std(axis=1) + 5e-5).all()


def test_one_of_two_maps_on_one_grid_may_refer_q_to_the_grid(tmp_path):
    sky, header = sky_of("QU", tmp_path), cards("STG", 4, 30, turn_deg=30)
    sky.image(header, (4, 4), 1e-7)
    sky.image(header | {"FLATPOL": True}, (4, 4), 1e-7)
    for seen in cf.Model(WCSImage(lmax=LMAX, stokes="QU"), sky.channels(), BANDS).observations:
        assert_allclose(seen.response @ from_alm(sky.alm[1:], LMAX).ravel(), seen.data, atol=1e-5)


def test_fine_maps_in_two_frames_are_averaged_for_their_low_multipoles(tmp_path):
    sky = sky_of("QU", tmp_path)
    unsmoothed, sky.alm = sky.alm, hp.smoothalm(sky.alm, np.radians(4), inplace=False)
    sky.healpix(64, "G", 1e-4)
    sky.healpix(64, "C", 1e-4)
    channels = sky.channels(beam=PENCIL | {"fwhm_arcmin": 240}, noise={"kind": "white", "rms": 20})
    geometry = Healpix(lmax=LMAX, stokes="QU", beyond_lmax="start")
    model = cf.Model(geometry, channels, cf.BandPowers(bands=EDGES))
    alm, top = hp.Rotator(coord="CG").rotate_alm(unsmoothed)[1:], model.modes.lmax
    modes = from_alm(np.array(hp.resize_alm(alm, LMAX, LMAX, top, top)), top)
    for seen in model.observations:
        assert seen.count == 2 * 12 * 16**2
        assert np.std(seen.data - seen.response @ modes.ravel()) < 0.01 * np.std(seen.data)


def overlapping(folder, second):
    cl = smoothed_lcdm(700, 40)
    cl["BB"] = cl["EE"] / 4
    sky, first = sky_of("QU", folder, cl), cards("TAN", 12, 3.6) | {"FLATPOL": False}
    sky.image(first, (12, 12), 0.05)
    others = {
        "cut from one image": first | {"CRPIX1": 0.5, "CRPIX2": 10.5},
        "turned": cards("ZEA", 10, 3.4, (41.6, -29), turn_deg=25) | {"FLATPOL": True},
    }
    sky.image(others[second], (10, 10), 0.05)
    return sky, cl


@pytest.mark.slow
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("second", ["cut from one image", "turned"])
def test_two_overlapping_patches_on_the_flat_sky(tmp_path, second, path):
    """One band, as the plane's lattice of waves resolves an edge between bands only coarsely."""
    (sky, cl), edges = overlapping(tmp_path, second), [2, 701]
    geometry = FlatSky(lmax=700, stokes="QU", padding=2)
    result = fit(geometry, sky.channels(), path, cf.BandPowers(bands=edges, start=cl))
    # The plane reads its table at l = |k|, and a harmonic's wave number is l + 1/2.
    ell = np.arange(701)
    shifted = {name: np.interp(ell + 0.5, ell, table) for name, table in cl.items()}
    assert_matches(result, *sky.maximum(shifted, edges))


@pytest.mark.parametrize("second", ["cut from one image", "turned"])
def test_overlapping_patches_have_the_covariance_of_the_sphere(tmp_path, second):
    sky, cl = overlapping(tmp_path, second)
    spectrum = cf.BandPowers(bands=[2, 701], start=cl)
    gain = (
        cf.Model(FlatSky(lmax=700, stokes="QU", padding=2), sky.channels(), spectrum).system().gain
    )
    expected = sky.covariances([cl], 700)[0][::40]
    found = [gain @ (gain.T @ unit) for unit in np.eye(gain.shape[0])[::40]]
    # A plane misjudges the reionisation bump by 2% of the variance; a wrong axis of Q gives 70%.
    assert abs(found - expected).max() < 0.03 * expected.max()


@pytest.mark.filterwarnings("ignore:the channels cannot tell")
def test_cut_outs_are_the_joined_image_with_masks(tmp_path, rng):
    (sky, _), law = (
        overlapping(tmp_path, "cut from one image"),
        {"kind": "power_law", "pivot_ghz": 90},
    )
    channels = sky.channels(frequency_ghz=90, beam={"kind": "gaussian", "fwhm_arcmin": 25})
    geometry = FlatSky(lmax=400, stokes="QU", beyond_lmax="start")
    envelope = 1 + np.indices((16, 16)).sum(axis=0) / 8
    dust = GaussianField(sed=law, spectrum={"ee": 1, "bb": 1}, modulation=envelope)
    cut = cf.Model(geometry, channels, cf.BandPowers(bands=[2, 401]), [dust])
    whole = np.full((2, 2, 16, 16), np.nan)
    whole[0, :, 4:, :12], whole[1, :, :10, 6:] = channels[0].map, channels[1].map
    padded = [channel.replace(map=maps) for channel, maps in zip(channels, whole, strict=True)]
    systems = cut.system(), cf.Model(cut.geometry, padded, cut.spectrum, [dust]).system()
    probe = rng.normal(size=cut.data.size)
    found, expected = (s.gain @ (s.gain.T @ probe) + s.noise @ probe for s in systems)
    assert_allclose(found, expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(("stokes", "rms"), [("I", 3), ("QU", 0.03)])
def test_two_grids_alias_one_sky_that_goes_on_above_lmax(tmp_path, path, stokes, rms):
    start, edges = {name: cf.lcdm()[name][:121] for name in CL}, [2, 8, 15]
    start["BB"] = start["EE"] / 4
    smoothed = {name: cl * hp.gauss_beam(np.radians(6), 120) ** 2 for name, cl in start.items()}
    sky = sky_of(stokes, tmp_path, smoothed, scale=1)
    sky.healpix(8, "G", rms, cut_deg=35)
    sky.car(BOX, 7.5, rms)
    channels = sky.channels(beam=PENCIL | {"fwhm_arcmin": 360})
    geometry = Healpix(lmax=14, stokes=stokes, beyond_lmax="start")
    result = fit(geometry, channels, path, cf.BandPowers(bands=edges, start=start))
    assert_matches(result, *sky.maximum(smoothed, edges))


def test_the_window_of_a_turned_pixel_is_its_mean(tmp_path):
    header, alm = cards("TAN", 3, 24, turn_deg=30), sky_of("I", tmp_path).alm
    steps = (np.arange(8) - 3.5) / 8
    parts = [read_sky(alm, *angles(header, (3, 3), y, x), "I") for y in steps for x in steps]
    mean, centre = np.mean(parts, axis=0)[0], read_sky(alm, *angles(header, (3, 3)), "I")[0]
    channel = cf.MapChannel(
        **PARTS | {"beam": PENCIL | {"pixel_window": True}},
        map=xr.DataArray(mean.reshape(3, 3), attrs=header),
    )
    seen = cf.Model(Healpix(nside=4, lmax=LMAX, frame="galactic"), channel, BANDS).observations[0]
    found = seen.response @ from_alm(hp.Rotator(coord="CG").rotate_alm(alm[0])[None], LMAX).ravel()
    assert np.std(found - mean) < 0.1 * np.std(centre - mean)


def test_a_time_stream_is_turned_to_the_frame_of_the_maps(tmp_path, rng):
    sky = two_maps("QU", tmp_path)
    theta, phi, psi = np.arccos(rng.uniform(-1, 1, 50)), *rng.uniform(0, 2 * np.pi, (2, 50))
    q, u = read_sky(hp.Rotator(coord="CE").rotate_alm(sky.alm), theta, phi, "QU")
    signal = q * np.cos(2 * psi) + u * np.sin(2 * psi)
    stream = cf.Timestream(
        signal=signal, theta=theta, phi=phi, psi=psi, sample_rate_hz=1, frame="ecliptic"
    )
    scanned = cf.TimestreamChannel(timestream=stream, **PARTS)
    model = cf.Model(Healpix(lmax=LMAX, stokes="QU"), [*sky.channels(), scanned], BANDS)
    modes = from_alm(hp.Rotator(coord="CG").rotate_alm(sky.alm)[1:], LMAX).ravel()
    assert model.geometry.frame == "galactic"
    assert_allclose(model.observations[-1].response @ modes, signal, atol=1e-5)


def test_a_mask_in_another_frame_is_rotated(tmp_path):
    sky = sky_of("I", tmp_path)
    found = [sky.healpix(8, "C", 20), sky.car([[-90, 180], [90, -180]], 10, 20)]
    latitude = hp.pix2ang(32, np.arange(12288), lonlat=True)[1]
    channels = sky.channels(mask=in_frame(abs(latitude) > 20, "galactic"))
    model = cf.Model(Healpix(lmax=LMAX), channels, BANDS)
    for seen, own in zip(model.observations, found, strict=True):
        kept = seen.geometry.to_map(seen.pixels).ravel()
        distance = abs(90 - np.degrees(hp.Rotator(coord="CG")(own.theta, own.phi)[0]))
        assert not kept[distance < 20].any()
        assert kept[distance > 29].all()  # no part of these pixels is masked


def test_a_polarised_template_in_another_frame_is_rotated(tmp_path):
    sky = sky_of("QU", tmp_path)
    sky.healpix(4, "G", 1e-9)
    sky.car(BOX, 10, 1e-9)
    pattern = hp.alm2map(hp.Rotator(coord="CE").rotate_alm(sky.alm), 8)[1:]
    template = Template(map=in_frame(pattern, "ecliptic"))
    model = cf.Model(Healpix(lmax=LMAX, stokes="QU"), sky.channels(), BANDS, [template])
    for seen in model.observations:
        assert_allclose(seen.templates["template"], seen.data, atol=1e-4)


@pytest.mark.parametrize("beyond_lmax", ["none", "start"])
def test_an_index_map_in_another_frame_is_rotated(tmp_path, beyond_lmax):
    beam = {"kind": "gaussian", "fwhm_arcmin": 1200}
    pairs = zip(two_maps("I", tmp_path).channels(beam=beam), (353, 100), strict=True)
    channels = [channel.replace(frequency_ghz=ghz) for channel, ghz in pairs]

    def covariance(frame, theta):
        beta = in_frame(1.5 + 0.4 * np.cos(theta), frame)
        law = {"kind": "modified_black_body", "pivot_ghz": 353, "beta": beta}
        dust = GaussianField(sed=law, spectrum={"dl": 1e7})
        geometry = Healpix(nside=16, lmax=LMAX, beyond_lmax=beyond_lmax)
        system = cf.Model(geometry, channels, cf.BandPowers(bands=EDGES), [dust]).system()
        probe = np.cos(np.arange(system.gain.shape[0]) ** 2.0)
        return system.by_channel(system.gain @ (system.gain.T @ probe))[1]

    colatitude = hp.pix2ang(16, np.arange(3072))[0]
    turned, expected = covariance("E", colatitude), covariance("G", directions(16, "G", "E")[0])
    assert np.std(turned - expected) < 0.01 * np.std(covariance("G", colatitude) - expected)


def test_an_index_map_with_gaps_keeps_its_frame_and_must_cover_the_data(tmp_path):
    sky = sky_of("I", tmp_path)
    sky.healpix(4, "G", 25, cut_deg=35)
    channels = [sky.channels(frequency_ghz=ghz)[0] for ghz in (100, 353)]
    in_plane = abs(np.cos(directions(16, "E", "G")[0])) < 0.2

    def model(frame):
        beta = in_frame(np.where(in_plane, np.nan, 1.5), frame)
        law = {"kind": "modified_black_body", "pivot_ghz": 353, "beta": beta}
        dust = GaussianField(sed=law, spectrum={"dl": 1e5})
        return cf.Model(Healpix(lmax=LMAX), channels, BANDS, [dust])

    model("ecliptic")
    with pytest.raises(cf.InputError, match=r"missing in \d+ pixels that channel\[0\] observes"):
        model("galactic")


def test_a_foreground_map_that_an_image_cuts_short_is_reported(tmp_path):
    pairs = zip(two_maps("I", tmp_path).channels(), (353, 100), strict=True)
    channels = [channel.replace(frequency_ghz=ghz) for channel, ghz in pairs]
    law, envelope = {"kind": "power_law", "pivot_ghz": 100}, in_frame(np.ones(192), "G")
    dust = GaussianField(sed=law, spectrum={"dl": 1e3}, modulation=envelope)
    with pytest.warns(cf.CmbframeWarning, match=r"modulation is kept only within.*channel\[0\]"):
        cf.Model(CAR(lmax=LMAX), channels, BANDS, [dust])


def test_sources_are_turned_if_they_state_a_frame_and_doubted_if_not(tmp_path):
    channels, place = two_maps("I", tmp_path).channels(), [[20.0, -30.0]]

    def images(positions):
        model = cf.Model(
            Healpix(lmax=LMAX), channels, BANDS, [PointSources(positions_deg=positions)]
        )
        return np.concatenate([seen.templates["source 0"] for seen in model.observations])

    with pytest.warns(cf.CmbframeWarning, match="states no frame, so it is taken to be galactic"):
        expected = images([hp.Rotator(coord="CG")(*place[0], lonlat=True)])
    assert_allclose(images(in_frame(place, "ICRS")), expected, atol=1e-4)


def test_a_map_that_states_no_frame_among_several_is_refused(tmp_path, rng):
    channels, geometry = two_maps("I", tmp_path).channels(), Healpix(lmax=LMAX)
    bare = cf.MapChannel(map=rng.normal(size=48), **PARTS)
    with pytest.raises(cf.InputError, match=r"channel\[2\]: map: states no frame.*its `frame`"):
        cf.Model(geometry, [*channels, bare], BANDS)
    cf.Model(geometry, [*channels, bare.replace(frame="ecliptic")], BANDS)
    with pytest.raises(cf.InputError, match=r"'elliptic' is no known frame.*ecliptic"):
        bare.replace(frame="elliptic")
    with pytest.raises(cf.InputError, match="frame: is ecliptic, but its maps state the galactic"):
        cf.Model(geometry, channels[0].replace(frame="ecliptic"), BANDS)
    with pytest.raises(cf.InputError, match="is galactic, but the cards of its image are equa"):
        cf.Model(WCSImage(lmax=LMAX, frame="galactic"), channels, BANDS)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_of_channels_keep_their_places(tmp_path, copied):
    model = cf.Model(Healpix(lmax=LMAX), copied(two_maps("I", tmp_path).channels()), BANDS)
    found = [str(channel.placement.pixels) for channel in model.channels]
    assert found == ["HEALPix 4, galactic", "CAR 7 x 14, equatorial"]


def run_file(sky, method):
    text = f'seed = 1\ngeometry = {{ kind = "healpix", lmax = {LMAX}, stokes = "QU" }}\n'
    text += f'spectrum = {{ bands = {EDGES}, spectra = ["EE"] }}\nmethod = {{ {method} }}\n'
    for found in sky.maps:
        text += f"""[[channel]]
map = "{found.path.name}"
beam = {{ kind = "gaussian", fwhm_arcmin = 0, pixel_window = false }}
noise = {{ kind = "white", rms = 0.12 }}
"""
    (sky.folder / "run.toml").write_text(text)
    return sky.folder / "run.toml"


@pytest.fixture
def e_modes(tmp_path):
    sky = sky_of("QU", tmp_path, CL | {"BB": 0 * CL["BB"]})
    sky.car(BOX, 10, 0.12)
    sky.healpix(4, "G", 0.12, cut_deg=25)
    return sky


def test_the_commands_keep_each_map_on_its_own_pixels(e_modes, tmp_path, cli):
    path, result = run_file(e_modes, 'kind = "ml"'), tmp_path / "result.nc"
    status, said, _ = cli("check", path)
    assert status == 0 and "CAR 7 x 14, equatorial" in said and "HEALPix 4, galactic" in said
    assert cli("run", path, "--out", result)[0] == 0
    assert cli("report", result)[0] == 0
    assert cli("export", result, "--format", "fits")[0] == 0
    (exported,) = tmp_path.glob("*mean_cmb.fits")
    assert fits.getheader(exported, 1)["COORDSYS"] == "G"
    truth = hp.alm2map(hp.Rotator(coord="CG").rotate_alm(e_modes.alm), 4)[1:]
    assert np.std(hp.read_map(exported, (0, 1)) - truth) < 0.4 * np.std(truth)

    assert cli("simulate", path, "--out", tmp_path / "mock")[0] == 0
    real, mock = (
        enmap.read_map(str(tmp_path / name)) for name in ("map0.fits", "mock/channel0.fits")
    )
    assert_allclose(mock.posmap(), real.posmap(), atol=1e-10)
    again = cf.load_run(tmp_path / "mock/run.toml")
    assert again.run()["fit"]["p_value"] > 0.01
    for ours, theirs in zip(
        again.model.observations, cf.load_run(path).model.observations, strict=True
    ):
        assert_array_equal(ours.pixels, theirs.pixels)


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective|not checked)")
@pytest.mark.slow
@pytest.mark.parametrize("path", PATHS)
def test_every_method_agrees_with_ml(e_modes, path):
    model = cf.load_run(run_file(e_modes, 'kind = "ml"')).model
    best = cf.infer(model, "ml", seed=1)
    value, error = (best["estimate"][key].values for key in ("amplitude", "amplitude_error"))
    options = {"seed": 1, "solver": PATHS[path]}
    em = cf.infer(model, cf.EM(iterations=15), **options)["estimate"]["amplitude"].values
    assert (abs(em - value) < 0.3 * error).all()
    chain = cf.infer(model, cf.MCMC(chains=1, warmup=20, draws=80), **options)["posterior"]
    # The median of so few modes' posterior lies above its peak, by about half a sigma.
    assert (abs(chain["amplitude"].median(("chain", "draw")).values - value) < 1.3 * error).all()
    mean = cf.infer(model, "wiener", **options)["maps"]["mean"].values
    assert np.std(mean - best["maps"]["mean"].values) < 0.1 * np.std(mean)
