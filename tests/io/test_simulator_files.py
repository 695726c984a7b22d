"""Files that TOAST and litebird_sim wrote, by samples/make_peer_files.py.

CMBFRAME_PEER_FILES names a folder of fresh ones to test in place of those in samples/.
"""

import json
import os
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.time import Time
from scipy import stats

import cmbframe as cf
from cmbframe import sphere
from cmbframe.cli import main
from cmbframe_healpix import Healpix
from cmbframe_scans import RecordedScan

FOLDER = Path(os.environ.get("CMBFRAME_PEER_FILES", Path(__file__).parent / "samples"))
SKY = Healpix(nside=16, lmax=24, stokes="IQU")
TRUTH = sphere.from_alm(np.load(FOLDER / "sky_alm.npy"), 24).ravel()
POWER = {"TT": 100.0, "EE": 10.0, "BB": 3.0}
WHITE = {"kind": "white", "rms": 20}
DRIFTS = {"kind": "one_over_f", "rms": 20, "knee_hz": 0.05, "alpha": 1.5}
GROUND = [{"kind": "polynomial", "order": 1}, {"kind": "ground", "bin_deg": 30}]


def model_of(name, signal=None, choice=None, **options):
    """TOAST read the sky at the exact directions, and litebird_sim at the nearest pixels."""
    channel = cf.TimestreamChannel(
        timestream=cf.read_timestream(FOLDER / f"{name}.h5", signal=signal, **choice or {}),
        beam={"kind": "gaussian", "fwhm_arcmin": 0, "pixel_window": False},
        sampling="exact" if name.startswith("toast") else "nearest",
        **{"noise": WHITE} | options,
    )
    start = {key: value * (np.arange(25) >= 2) for key, value in POWER.items()}
    return cf.Model(SKY, channel, cf.BandPowers(start=start, bands=(2, 25), spectra=tuple(POWER)))


@pytest.mark.parametrize(
    "name",
    [f"toast_{name}" for name in ("ground", "satellite", "flac")]
    + [f"litebird_{name}" for name in ("quaternions", "pointings", "no_plate")],
)
def test_our_response_to_their_sky_is_their_time_stream(name):
    (observation,) = model_of(name, signal="sky").observations
    assert observation.data.std() > 50
    # TOAST interpolates to some 1e-4 of the sky's rms. A wrong angle is off by 20 uK.
    np.testing.assert_allclose(observation.response @ TRUTH, observation.data, atol=0.05)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("toast_ground", {"noise": DRIFTS, "filters": GROUND}),
        ("toast_satellite", {"noise": DRIFTS}),
        ("litebird_quaternions", {}),
    ],
)
def test_their_sky_is_recovered_from_their_noise_with_a_good_chi_square(name, options):
    model = model_of(name, **options)
    system, (observation,) = model.system(), model.observations
    found = cf.Solver(preconditioner="diagonal").prepare(system)(system).solve(model.data)
    assert 1e-3 < stats.chi2.cdf(model.data @ found.weighted, observation.dof) < 1 - 1e-3
    error, power = found.sky - TRUTH, system.priors[0].power.diagonal.ravel()
    chi2 = error @ (observation.precision @ error) + np.sum(
        error[power > 0] ** 2 / power[power > 0]
    )
    assert 1e-3 < stats.chi2.cdf(chi2, np.count_nonzero(power)) < 1 - 1e-3
    assert TRUTH @ (observation.precision @ TRUTH) > 10 * chi2  # so the sky was there to be found


def test_flags_sweeps_and_frames_are_those_that_were_written():
    ground = cf.read_timestream(FOLDER / "toast_ground.h5")
    assert (ground.frame, ground.detectors, ground.theta.ndim) == ("equatorial", 14, 1)
    assert ground.sample_rate_hz == pytest.approx(1)
    assert not ground.good[-1].any() and not ground.good[1, 100:130].any()
    good = ground.good[0]
    assert 0.8 < good.mean() < 0.95  # the turnarounds
    for sweep in np.unique(ground.sweep[good]):
        steps = np.diff(ground.azimuth[good & (ground.sweep == sweep)])
        np.testing.assert_allclose(abs(steps), abs(np.diff(ground.azimuth[:2])[0]), rtol=1e-3)
        assert (steps > 0).all() or (steps < 0).all()
    litebird = cf.read_timestream(FOLDER / "litebird_quaternions.h5")
    assert litebird.frame == "ecliptic"
    assert (~litebird.good).sum(axis=1).tolist() == [15, 15, 55]


def test_litebird_times_may_be_dates(tmp_path):
    path = shutil.copy(FOLDER / "litebird_quaternions.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        boresight, tod = file["pointing_provider_rot_quaternion"].attrs, file["tod"].attrs
        origin = Time("2020-06-01T03:00:00")
        start = origin + (tod["start_time"] - boresight["start_time"]) * units.s
        boresight["start_time"], tod["mjd_time"] = str(origin), True
        tod["start_time"] = start.to_value("mjd", "bytes")  # as litebird_sim writes them
    expected = cf.read_timestream(FOLDER / "litebird_quaternions.h5")
    np.testing.assert_allclose(cf.read_timestream(path).theta, expected.theta, atol=1e-8)


def test_a_run_file_takes_them_as_they_are(tmp_path, capsys):
    (tmp_path / "run.toml").write_text(f"""
        geometry = {{ kind = "healpix", lmax = 8, nside = 4 }}
        [[channel]]
        timestream = "{FOLDER / "toast_ground.h5"}"
        filters = [{{ kind = "polynomial" }}, {{ kind = "hwp", harmonics = 2 }}]
        beam = {{ kind = "gaussian", fwhm_arcmin = 600 }}
        noise = {{ kind = "white", rms = 60 }}
    """)
    with pytest.raises(SystemExit, match="0"):
        main(["check", str(tmp_path / "run.toml")])
    assert "14 detectors" in capsys.readouterr().out


def _delay(file):
    file["shared/times"][50:] += 3


def _spoil_plate(file):
    detectors = json.loads(file["tod"].attrs["detectors"])
    detectors[1]["mueller_hwp"][0][1] = 0.01
    file["tod"].attrs["detectors"] = json.dumps(detectors)


def _overflow(file):
    file["flags_0000"][0, 0] %= 256


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("toast_ground", lambda f: f.pop("shared/boresight_radec"), "no shared field 'boresight"),
        ("toast_ground", lambda f: f.pop("detdata/signal"), "no detector data 'signal'.*sky"),
        ("toast_ground", lambda f: f.pop("instrument"), "TOAST or litebird_sim, or is damaged"),
        ("toast_ground", _delay, "not evenly spaced"),
        ("toast_ground", lambda f: f.attrs.modify("toast_format_version", 7), "format 7"),
        ("toast_ground", lambda f: f["detdata/signal"].attrs.modify("units", ""), "states no unit"),
        (
            "litebird_quaternions",
            lambda f: f.pop("pointing_provider_rot_quaternion"),
            "no pointing",
        ),
        ("litebird_quaternions", lambda f: f["tod"].attrs.modify("start_time", 1e6), "do not span"),
        ("litebird_quaternions", lambda f: f["tod"].attrs.modify("units", "ADU"), "ADU"),
        ("litebird_quaternions", _overflow, "overflow"),
        ("litebird_mjd_rj", _spoil_plate, "non-ideal half-wave plate"),
        ("litebird_mjd_rj", lambda f: f.pop("pointing_provider_hwp"), "has not its angle"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused(tmp_path, name, damage, message):
    path = shutil.copy(FOLDER / f"{name}.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        damage(file)
    with pytest.raises(cf.InputError, match=message):
        cf.read_timestream(path)


def test_compressed_data_ask_for_their_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "flacarray.hdf5", None)
    with pytest.raises(cf.InputError, match="flacarray"):
        cf.read_timestream(FOLDER / "toast_flac.h5")


def run_file(folder, source, more=""):
    (folder / "run.toml").write_text(f"""
        geometry = {{ kind = "healpix", lmax = 24, nside = 16, stokes = "IQU" }}
        method = {{ kind = "gls" }}
        [[channel]]
        timestream = {{ {source} }}
        sampling = "nearest"
        beam = {{ kind = "gaussian", fwhm_arcmin = 0, pixel_window = false }}
        noise = {{ kind = "white", rms = 20 }}
        {more}
    """)
    return cf.load_run(folder / "run.toml")


@pytest.mark.parametrize("name", ["mjd_rj", "unix_mjy"])
def test_litebird_may_start_at_any_date_with_an_ideal_plate_and_any_unit(tmp_path, name):
    path = FOLDER / f"litebird_{name}.h5"
    run = run_file(tmp_path, f'file = "{path}", signal = "sky"', "frequency_ghz = 140")
    (observation,) = run.model.observations
    np.testing.assert_allclose(observation.response @ TRUTH, observation.data, atol=0.05)
    with pytest.warns(cf.CmbframeWarning, match="at the file's band centre, 140 GHz"):
        alone = cf.read_timestream(path, signal="sky")
    np.testing.assert_allclose(alone.signal, run.model.channels[0].stream.signal)


@pytest.mark.parametrize(("name", "frame"), [("demodulated", "sky"), ("horizon", "horizon")])
def test_demodulated_streams_are_the_skys_i_q_and_u(name, frame):
    model = model_of(f"toast_{name}", "sky", {"demodulation_frame": frame})
    (observation,), stream = model.observations, model.channels[0].stream
    assert (stream.demodulated, stream.hwp) == ("IQU" * 3, None)
    assert stream.sample_rate_hz == pytest.approx(20 / 3 / 7, rel=1e-6)
    for rows in np.split(np.c_[observation.response @ TRUTH, observation.data], 9):
        # TOAST's filters have a ripple of 0.2%. The efficiency, or a wrong frame, matters by 10%.
        assert np.std(rows[:, 0] - rows[:, 1]) < 0.01 * rows[:, 1].std()


def test_their_noise_is_white_at_the_detectors_net():
    choice = {"demodulation_frame": "sky", "detectors": "demod4*"}
    level = {"kind": "one_over_f", "net": 20 / np.sqrt(20), "knee_hz": 0}
    (observation,) = model_of("toast_demodulated", None, choice, noise=level).observations
    noise = (observation.data - observation.response @ TRUTH) / np.sqrt(observation.noise.variance)
    # Four sigma; and the 1 / 14 by which a thinning by 7 may miss the bandwidth.
    assert abs(noise.var() - 1) < 4 * np.sqrt(2 / noise.size) + 1 / 14
    assert abs(np.mean(noise[1:] * noise[:-1])) < 4 / np.sqrt(noise.size) + 1 / 14


def test_what_a_demodulated_file_leaves_in_doubt_is_said():
    with pytest.warns(cf.CmbframeWarning, match="set demodulation_frame"):
        cf.read_timestream(FOLDER / "toast_demodulated.h5")
    with pytest.raises(cf.InputError, match="boresight_azel"):
        cf.read_timestream(FOLDER / "toast_demodulated.h5", demodulation_frame="horizon")
    with pytest.warns(cf.CmbframeWarning, match="same drifts as I"):
        model_of("toast_demodulated", None, {"demodulation_frame": "sky"}, noise=DRIFTS)


@pytest.mark.parametrize(
    ("choice", "rows"),
    [
        ({"band": 90}, slice(0, None, 2)),
        ({"band": 150}, slice(1, None, 2)),
        ({"band": "*f150"}, slice(1, None, 2)),
        ({"detectors": "*B*"}, slice(1, None, 2)),
        ({"detectors": ["D2*", "D0A-150"], "band": 90}, [0, 4]),
    ],
)
def test_detectors_are_chosen_by_band_name_or_pattern(choice, rows):
    everyone = cf.read_timestream(FOLDER / "toast_two_bands.h5", mixed=True)
    chosen = cf.read_timestream(FOLDER / "toast_two_bands.h5", **choice)
    for key in ("signal", "flag", "offsets_deg", "polariser_deg", "efficiency"):
        np.testing.assert_array_equal(getattr(chosen, key), np.array(getattr(everyone, key))[rows])


def test_a_run_file_chooses_a_band_of_litebird_sim(tmp_path):
    source = f'file = "{FOLDER / "litebird_two_bands.h5"}", signal = "sky", band = 140'
    model = run_file(tmp_path, source).model
    (observation,) = model.observations
    assert (~model.channels[0].stream.good).sum(axis=1).tolist() == [15, 55]
    np.testing.assert_allclose(observation.response @ TRUTH, observation.data, atol=0.05)
    with pytest.warns(cf.CmbframeWarning, match="at 140 GHz, but their channel is at 100"):
        run_file(tmp_path, source, "frequency_ghz = 100")


@pytest.mark.parametrize(
    ("name", "choice", "message"),
    [
        ("toast", {}, r'7 at 93.* GHz, 30.* arcmin, "SAT_f090"; 6 at 145.* GHz, 18.* arcmin'),
        ("toast", {"detectors": "D0*"}, "unlike bands or beams"),
        ("toast", {"band": 220}, "no detector is in the band 220"),
        ("toast", {"detectors": ["D0*", "E1"]}, "none of the 14 matches 'E1'"),
        ("toast", {"detectors": "*A*", "band": 150}, "no detector is both"),
        ("litebird", {}, "1 at 119 GHz; 2 at 140 GHz"),
    ],
)
def test_a_mixture_or_an_empty_choice_is_refused(name, choice, message):
    with pytest.raises(cf.InputError, match=message):
        cf.read_timestream(FOLDER / f"{name}_two_bands.h5", **choice)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("toast_two_bands", lambda f: f.move("detdata/signal", "detdata/atmosphere")),
        ("litebird_two_bands", lambda f: f["tod"].attrs.modify("units", "ADU")),
        ("litebird_two_bands", lambda f: f.move("tod", "noise")),
    ],
)
def test_a_recorded_scan_needs_no_detector_data(tmp_path, name, damage):
    path = shutil.copy(FOLDER / f"{name}.h5", tmp_path)
    stream = cf.read_timestream(path, mixed=True)
    with h5py.File(path, "r+") as file:
        damage(file)
    times = np.flatnonzero(stream.good[0])
    found = RecordedScan(file=path).pointing(times / stream.sample_rate_hz)
    np.testing.assert_array_equal(found.phi, stream.phi[times])
