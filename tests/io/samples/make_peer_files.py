"""Have TOAST and litebird_sim observe one sky, and write their own files. It needs no cmbframe.

    python make_peer_files.py FOLDER            # the small files that lie beside this script
    python make_peer_files.py FOLDER --fresh    # longer ones, of another sky

Each file holds the sky with noise under the code's usual name, and the sky alone as "sky".
"""

import argparse
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import healpy as hp
import numpy as np
from astropy import units as u
from astropy.time import Time
from astropy.utils import iers

iers.conf.auto_download = False
iers.conf.auto_max_age = None

LMAX, NSIDE = 24, 16
POWER_UK2 = 100.0, 10.0, 3.0  # flat TT, EE and BB, from l = 2
RMS_UK, KNEE_HZ, ALPHA = 20.0, 0.05, 1.5
START = datetime(2020, 6, 1, tzinfo=UTC)


def make_sky(folder, seed):
    rng, (ell, m) = np.random.default_rng(seed), hp.Alm.getlm(LMAX)
    real, imaginary = rng.standard_normal((2, 3, ell.size))
    alm = np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real) * (ell >= 2)
    alm *= np.sqrt(POWER_UK2)[:, None]
    np.save(folder / "sky_alm.npy", alm)
    return alm


def toast_focal_plane(pixels, rate_hz):
    from toast.instrument_sim import fake_hexagon_focalplane

    return fake_hexagon_focalplane(
        n_pix=pixels,
        width=12 * u.deg,
        sample_rate=rate_hz * u.Hz,
        epsilon=0.05,
        psd_net=RMS_UK * 1e-6 / np.sqrt(rate_hz) * u.K * u.s**0.5,
        psd_fmin=1e-5 * u.Hz,
        psd_alpha=ALPHA,
        psd_fknee=KNEE_HZ * u.Hz,
    )


def toast_weights(plate, frame="radec"):
    from toast import ops

    pointing = ops.PointingDetectorSimple(
        boresight=f"boresight_{frame}", quats=f"quats_{frame}", shared_flag_mask=0
    )
    return ops.StokesWeights(
        detector_pointing=pointing, mode="IQU", hwp_angle=plate, weights=f"weights_{frame}"
    )


def toast_observe(data, alm, plate):
    from toast import ops

    (observation,), weights = data.obs, toast_weights(plate)
    with tempfile.TemporaryDirectory() as scratch:
        hp.write_alm(f"{scratch}/alm.fits", list(alm * 1e-6))
        sky = {"file": f"{scratch}/alm.fits", "det_data": "sky", "stokes_weights": weights}
        ops.ScanAlm(**sky, detector_pointing=weights.detector_pointing).apply(data)
    ops.DefaultNoiseModel().apply(data)
    ops.SimNoise().apply(data)
    observation.detdata["signal"].data[:] += observation.detdata["sky"].data
    return observation


def toast_save(observation, path, compress=False, more=()):
    import toast

    shared = {"times", "flags", "boresight_radec", "azimuth", "hwp_angle", *more}
    flac = {"quanta": 1e-9} if compress else None
    with tempfile.TemporaryDirectory() as scratch:
        written = toast.io.save_hdf5(
            observation,
            scratch,
            meta=[],
            detdata=[("signal", flac), ("sky", flac), "flags"],
            shared=sorted(shared & set(observation.shared)),
        )
        path.write_bytes(Path(written).read_bytes())


def with_cuts(observation):
    observation.detdata["flags"].data[1, 100:130] = 1
    observation.detdata["signal"].data[1, 100:130] = 1.0
    observation.update_local_detector_flags({observation.local_detectors[-1]: 1})
    return observation


def toast_on_ground(plane, seconds, hwp_rpm=4.3):
    import toast
    from toast.schedule import GroundScan, GroundSchedule

    site = toast.GroundSite("atacama", -22.958 * u.deg, -67.786 * u.deg, 5200 * u.m)
    sweeps = {"az_min": 60 * u.deg, "az_max": 150 * u.deg, "el": 50 * u.deg}
    scan = GroundScan("field", START, START + timedelta(seconds=seconds), 20 * u.deg, **sweeps)
    data = toast.Data()
    toast.ops.SimGround(
        telescope=toast.Telescope("ground", focalplane=plane, site=site),
        schedule=GroundSchedule([scan], site.name, "ground", site.earthloc.lat, site.earthloc.lon),
        scan_rate_az=1.5 * u.deg / u.s,
        scan_accel_az=0.5 * u.deg / u.s**2,
        hwp_angle="hwp_angle",
        hwp_rpm=hwp_rpm,
    ).apply(data)
    return data


def toast_ground(alm, path, seconds, compress=False):
    data = toast_on_ground(toast_focal_plane(7, 1), seconds)
    toast_save(with_cuts(toast_observe(data, alm, "hwp_angle")), path, compress)


def toast_demodulated(alm, path, seconds, frame):
    """Three detectors at 20 Hz, behind a plate at 0.5 Hz. The horizon's also has the 2f streams."""
    import toast

    data = toast_on_ground(toast_focal_plane(7, 20), seconds, hwp_rpm=30)
    observation = toast_observe(data, alm, "hwp_angle")
    cut = set(observation.local_detectors) - set(observation.local_detectors[1::5])
    observation.update_local_detector_flags(dict.fromkeys(cut, 1))
    # TOAST 3.0.6 refuses to build a focal plane from a table that also has pol_leakage.
    observation.telescope.focalplane.detector_data.remove_column("pol_efficiency")
    demodulate = toast.ops.Demodulate(
        stokes_weights=toast_weights("hwp_angle", frame),
        det_data="signal;sky",
        do_2f=frame == "azel",
    )
    (demodulated,) = demodulate.apply(data).obs
    toast_save(demodulated, path, compress=True, more=[f"boresight_{frame}"])


def toast_two_bands(alm, path):
    """The detectors alternate between 93 and 145 GHz, and scatter about those by 1%."""
    import toast

    table = toast_focal_plane(7, 1).detector_data
    table.remove_column("pol_efficiency")
    scatter = 1 + 0.01 * np.cos(np.arange(14) ** 2)
    table["bandcenter"] = np.resize([93e9, 145e9], 14) * scatter * u.Hz
    table["fwhm"] = np.resize([0.5, 0.3], 14) * scatter * u.deg
    table["band"] = np.resize(["SAT_f090", "SAT_f150"], 14)
    data = toast_on_ground(toast.Focalplane(table, sample_rate=1 * u.Hz), 150)
    toast_save(with_cuts(toast_observe(data, alm, "hwp_angle")), path)


def toast_satellite(alm, path, seconds):
    import toast
    from toast.schedule import SatelliteScan, SatelliteSchedule

    stop = START + timedelta(seconds=seconds)
    scan = SatelliteScan("sky", START, stop, prec_period=9 * u.min, spin_period=1.1 * u.min)
    plane, site = toast_focal_plane(7, 1), toast.SpaceSite("L2")
    data = toast.Data()
    toast.ops.SimSatellite(
        telescope=toast.Telescope("satellite", focalplane=plane, site=site),
        schedule=SatelliteSchedule([scan], "L2", "satellite"),
    ).apply(data)
    toast_save(with_cuts(toast_observe(data, alm, None)), path)


def litebird(alm, folder, seconds, files, plate=True, start=500.0, unit="K_CMB", bands=(140,) * 3):
    """Two stretches of time, so that the second begins later than its quaternions do.

    `files` says of each name whether its file has the full pointings.
    """
    import litebird_sim as lbs

    rate_hz, scratch = 0.5, tempfile.TemporaryDirectory()
    imo = lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION)  # the one that it ships with
    simulation = lbs.Simulation(
        base_path=scratch.name, imo=imo, start_time=start, duration_s=2 * seconds, random_seed=1
    )
    strategy = lbs.SpinningScanningStrategy(
        spin_sun_angle_rad=np.radians(45), precession_rate_hz=1 / 1900, spin_rate_hz=1 / 170
    )
    simulation.set_scanning_strategy(strategy, delta_time_s=10, append_to_report=False)
    simulation.set_instrument(lbs.InstrumentInfo(spin_boresight_angle_rad=np.radians(50)))
    if plate:
        simulation.set_hwp(lbs.IdealHWP(ang_speed_radpsec=0.31, start_angle_rad=0.4))
    quaternions = np.array([[0, 0, 0, 1], [0.05, -0.03, 0.3, 1], [-0.04, 0.02, -0.5, 1]])
    detectors = [
        lbs.DetectorInfo(
            name=f"d{number}",
            sampling_rate_hz=rate_hz,
            quat=lbs.RotQuaternion(quats=quaternion / np.linalg.norm(quaternion)),
            pol_angle_rad=0.2 + 0.7 * number,
            pol_efficiency=0.9,
            bandcenter_ghz=float(bands[number]),
            net_ukrts=RMS_UK / np.sqrt(rate_hz),
        )
        for number, quaternion in enumerate(quaternions)
    ]
    layout = {"dtype": np.float32, "units": lbs.Units[unit]}
    tods = [lbs.TodDescription(name=name, description=name, **layout) for name in ("tod", "sky")]
    observations = simulation.create_observations(detectors, num_of_obs_per_detector=2, tods=tods)
    simulation.prepare_pointings(append_to_report=False)
    if not isinstance(start, float):  # which also gives each detector the ideal plate's matrix
        for observation in observations:
            observation.set_hwp(simulation.hwp)
    factor = lbs.UnitUtils.get_conversion_factor(lbs.Units.K_CMB, lbs.Units[unit], bands[0])
    maps = hp.alm2map(alm * 1e-6 * factor, NSIDE)
    sky = lbs.HealpixMap(values=maps, nside=NSIDE, coordinates=lbs.CoordinateSystem.Ecliptic)
    for component in ("tod", "sky"):
        lbs.scan_map_in_observations(observations, maps=sky, component=component)
    simulation.add_noise(noise_type="white", append_to_report=False)
    later = observations[1]
    later.global_flags = np.zeros(later.n_samples, np.uint16)
    later.local_flags = np.zeros(later.tod.shape, np.uint16)
    later.global_flags[10:25] = later.local_flags[2, 300:340] = 1
    for name, full in files.items():
        lbs.write_list_of_observations(
            later, folder, file_name_mask=f"litebird_{name}.h5", write_full_pointings=full
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--fresh", action="store_true")
    options = parser.parse_args()
    folder, scale = options.folder, 4 if options.fresh else 1
    folder.mkdir(parents=True, exist_ok=True)
    alm = make_sky(folder, seed=scale)
    toast_ground(alm, folder / "toast_ground.h5", 800 * scale)
    toast_satellite(alm, folder / "toast_satellite.h5", 400 * scale)
    toast_ground(alm, folder / "toast_flac.h5", 200, compress=True)
    toast_demodulated(alm, folder / "toast_demodulated.h5", 400 * scale, "radec")
    toast_demodulated(alm, folder / "toast_horizon.h5", 150, "azel")
    toast_two_bands(alm, folder / "toast_two_bands.h5")
    litebird(alm, folder, 1600 * scale, {"quaternions": False, "pointings": True})
    litebird(alm, folder, 800, {"no_plate": False}, plate=False)
    mjd, unix = Time(60700.25, format="mjd"), Time(1.7e9, format="unix")
    litebird(alm, folder, 800, {"mjd_rj": False}, start=mjd, unit="K_RJ")
    litebird(alm, folder, 800, {"unix_mjy": False}, start=unix, unit="MJy_over_sr")
    litebird(alm, folder, 800, {"two_bands": False}, bands=(140, 119, 140))


if __name__ == "__main__":
    main()
