"""Splits whose noise is not what the model states: spectra, null tests and frequency pairs."""

import healpy as hp
import numpy as np
import pytest
from scipy import stats

import cmbframe as cf
from cmbframe_healpix import Healpix
from cmbframe_qml import QML
from support import DENSE, FALSE_ALARM, z_limit

NSIDE, LMAX, RMS, COUNT = 4, 8, 60, 200
X, Y, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
DEPTHS = [1 + 0.5 * np.sin(3 * axis) for axis in (X, Y, Z, X + Y)]
BEAM = {"kind": "gaussian", "fwhm_arcmin": 0, "pixel_window": False}
ELL = np.arange(LMAX + 1)


def white_alm(rng, *shape):
    m = hp.Alm.getlm(LMAX)[1]
    real, imaginary = rng.standard_normal((2, *shape, m.size))
    return np.where(m, (real + 1j * imaginary) / np.sqrt(2), real)


def field(cl, rng):
    return hp.alm2map(hp.almxfl(white_alm(rng), np.sqrt(cl[ELL])), NSIDE)


def four_splits(rng, amplitude=1.0, red=1.0):
    """The noise has a knee at l = 4, which the model lacks."""
    sky = field(amplitude * cf.lcdm()["TT"], rng)
    excess = red * RMS**2 * 4 * np.pi / Z.size * (4 / ELL.clip(2)) ** 2
    return [
        sky + (rng.normal(0, RMS, Z.size) + field(excess, rng)) / depth**0.5 for depth in DEPTHS
    ]


def model_of(maps, simulations=(), stated=(0.8, 0.9, 0.85, 1.1), bands=(2, 6, 9)):
    channels = [
        cf.MapChannel(
            map=maps[j],
            mask=abs(Z - 0.1 * j) > 0.15,
            beam=BEAM,
            noise={"kind": "white", "rms": RMS * stated[j] / DEPTHS[j] ** 0.5},
            split_of="sky",
            simulations=[each[j] for each in simulations] or None,
        )
        for j in range(len(maps))
    ]
    return cf.Model(Healpix(nside=NSIDE, lmax=LMAX), channels, cf.BandPowers(bands=bands))


@pytest.fixture(scope="module")
def mocks():
    """First with the start spectrum, and then with half of it."""
    rng = np.random.default_rng(28)
    simulations = [four_splits(rng, amplitude) for amplitude in (1, 0.5) for _ in range(COUNT)]
    return model_of(four_splits(rng), simulations)


@pytest.fixture(scope="module")
def result(mocks):
    return cf.infer(mocks, QML(noise_bias="splits", nulls=True, mc_error=0.1), seed=1, solver=DENSE)


def test_cross_products_are_unbiased_whatever_the_noise(result):
    found, error = result["simulations/amplitude"].values, result["estimate/amplitude_error"].values
    for truth, rows in (1, found[:COUNT]), (0.5, found[COUNT:]):
        spread = np.sqrt(rows.var(axis=0) / COUNT + (0.1 * error) ** 2)
        assert np.max(abs(rows.mean(axis=0) - truth) / spread) < z_limit(4)


@pytest.mark.filterwarnings("ignore::cmbframe.errors.CmbframeWarning")
def test_the_stated_noise_would_bias_them(mocks):
    channels = [c.replace(simulations=c.simulations.items[:50]) for c in mocks.channels]
    result = cf.infer(cf.Model(mocks.geometry, channels, mocks.spectrum), "qml", seed=1)
    found = result["simulations/amplitude"].values
    assert np.max((found.mean(axis=0) - 1) / found.std(axis=0) * 50**0.5) > z_limit(2)


def test_the_errors_follow_the_noise_that_the_splits_show(result):
    scatter = result["simulations/amplitude"][:COUNT].std("simulation")
    # A scatter of few modes has heavy tails; and the set-up knows the errors to 5%.
    limit = z_limit(2) * np.hypot(np.sqrt(0.7 / COUNT), 0.05)
    assert np.max(abs(scatter / result["estimate/amplitude_error"] - 1)) < limit
    assert result["noise/ratio"].isel(ell=0).mean() > 1.5


def test_null_p_values_are_uniform(result):
    assert result["nulls/dl"].dims == ("null", "spectrum", "band")
    assert result["nulls/p_value"].shape == (6, 1)
    overall = result["simulations/overall_null_p_value"].values[:COUNT]
    assert stats.kstest(overall, "uniform").pvalue > FALSE_ALARM


@pytest.mark.parametrize("noise_bias", ["model", "splits"])
@pytest.mark.filterwarnings("ignore:the model does not fit", "ignore:the data hold")
def test_a_systematic_in_one_split_fails_its_null_tests(rng, noise_bias):
    maps = four_splits(rng, red=0)
    maps[2] += 250 * (X**2 - Y**2)
    method = QML(noise_bias=noise_bias, nulls=True, mc_error=0.5)
    with pytest.warns(cf.CmbframeWarning) as warned:
        nulls = cf.infer(
            model_of(maps, stated=[1] * 4, bands=(2, 4, 6, 7, 8, 9)), method, seed=1, solver=DENSE
        )["nulls"]
    assert any("the null tests fail" in str(one.message) for one in warned)
    p_values, guilty = nulls["p_value"].values[:, 0], nulls["null"].str.contains("channel2").values
    excess = (nulls["dl"] / nulls["dl_error"]).values[:, 0, 0]
    assert excess[guilty].min() > excess[~guilty].max()
    assert guilty[p_values.argmin()]


def test_ml_warns_when_a_difference_contradicts_the_noise_model(rng):
    def fitted(knee):
        ell, lmax = hp.Alm.getlm(20)[0], 20
        real, imaginary = rng.standard_normal((2, 3, ell.size)) / np.sqrt(2)
        sky, *red = real + 1j * imaginary
        excess = RMS**2 * 4 * np.pi / 768 * (knee / ell.clip(2)) ** 2.5
        channels = [
            cf.MapChannel(
                map=hp.alm2map(sky * cf.lcdm()["TT"][ell] ** 0.5 + own * excess**0.5, 8)
                + rng.normal(0, RMS, 768),
                beam=BEAM,
                noise={"kind": "white", "rms": RMS},
                fit=["noise_scale"],
            )
            for own in red
        ]
        spectrum = cf.BandPowers(bands=[2, 10, 21])
        return cf.infer(cf.Model(Healpix(nside=8, lmax=lmax), channels, spectrum), "ml", seed=1)

    fitted(0)
    with pytest.warns(cf.CmbframeWarning) as warned:
        fitted(15)
    assert any("channel0 - channel1 contradicts" in str(one.message) for one in warned)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_bias": "splits"}, "same name in `split_of`"),
        ({"nulls": True}, "same name in `split_of`"),
        ({"noise_bias": "simulations"}, "needs `noise_simulations`"),
        ({"frequency_spectra": True}, "needs `frequency_ghz`"),
    ],
)
def test_what_an_option_lacks_is_named(rng, options, message):
    with pytest.raises(cf.InputError, match=message):
        cf.infer(model_of(four_splits(rng)[:1], stated=[1.3]), QML(**options), seed=1)


@pytest.mark.filterwarnings("ignore::cmbframe.errors.CmbframeWarning")
@pytest.mark.parametrize("noise_bias", ["model", pytest.param("splits", marks=pytest.mark.slow)])
def test_frequency_pairs_are_those_of_the_sky_in_the_layout_of_bbpower(rng, noise_bias, tmp_path):
    sacc = pytest.importorskip("sacc")
    # On a whole sky with little noise, each band power is that of this very sky.
    flat, brightness = (ELL >= 2) * 2 * np.pi / (ELL * (ELL + 1)).clip(1), {150: 2.0, 90: 0.5}
    cmb, dust = white_alm(rng, 2, 3) * np.sqrt(flat[hp.Alm.getlm(LMAX)[0]])
    skies = {ghz: cmb + factor * dust for ghz, factor in brightness.items()}
    channels = [
        cf.MapChannel(
            map=hp.alm2map(alm, NSIDE)[1:] + rng.normal(0, 0.01, (2, Z.size)),
            frequency_ghz=ghz,
            split_of=f"f{ghz}",
            beam=BEAM,
            noise={"kind": "white", "rms": 0.01},
            marginalise_offsets=False,
        )
        for ghz, alm in skies.items()
        for _ in range(2)
    ]
    spectrum = cf.BandPowers(start={"EE": flat, "BB": flat}, bands=[2, 6, 9])
    model = cf.Model(Healpix(nside=NSIDE, lmax=LMAX, stokes="QU"), channels, spectrum)
    method = QML(noise_bias=noise_bias, frequency_spectra=True, mc_error=0.1)
    (path,) = cf.export(cf.infer(model, method, seed=1, solver=DENSE), "bbpower", tmp_path / "run")

    data, bands = sacc.Sacc.load_fits(str(path)), {"band1": 90, "band2": 150}
    assert {name: tracer.nu[1] for name, tracer in data.tracers.items()} == bands
    assert data.covariance.dense.shape == (2 * 10,) * 2  # four maps have ten spectra
    assert np.linalg.eigvalsh(data.covariance.dense)[0] > 0
    for kind in "ee", "eb", "be", "bb":
        for pair in data.get_tracer_combinations(f"cl_{kind}"):
            rows = data.indices(f"cl_{kind}", pair)
            alms = [skies[bands[name]]["teb".index(f)] for name, f in zip(pair, kind, strict=True)]
            expected = hp.alm2cl(*alms) @ data.get_bandpower_windows(rows).weight
            error = np.sqrt(np.diag(data.covariance.dense)[rows])
            assert np.max(abs(data.mean[rows] - expected) / error) < 0.1 * z_limit(20)


@pytest.mark.slow
def test_wmap_v_and_w_as_splits_give_the_published_spectrum(shared):
    data, edges = shared / "data", [2, 9, 16, 25, 37, 53, 71]
    channels = [
        cf.MapChannel(
            name=band,
            map=1e3 * hp.read_map(data / f"sky/wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits"),
            mask=hp.read_map(
                data / "masks/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
            ),
            beam={"kind": "table", "file": data / f"beams/wmap_ampl_bl_{band}1_9yr_v5p1.txt"},
            noise={"kind": "white", "rms": 10},  # a guess
            split_of="cmb",
        )
        for band in "VW"
    ]
    sky = Healpix(nside=32, lmax=edges[-1] - 1, beyond_lmax="start")
    model = cf.Model(sky, channels, cf.BandPowers(bands=edges))
    result = cf.infer(model, QML(noise_bias="splits", mc_error=0.1), seed=1)
    published = np.append([0, 0], np.loadtxt(data / "spectra/wmap_tt_spectrum_9yr_v5.txt")[:, 1])
    weight = result["windows/weight"].values[0]
    pulls = (result["estimate/dl"][0] - weight @ published[: edges[-1]]) / result[
        "estimate/dl_error"
    ][0]
    # It is the same sky, so only the masks, the foregrounds and the noise set the two apart.
    assert np.max(abs(pulls)) < 1.5
