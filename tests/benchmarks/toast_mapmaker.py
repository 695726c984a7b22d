"""TOAST's map-maker beside `gls`, on one observation that TOAST simulates.

    python tests/benchmarks/toast_mapmaker.py PYTHON_WITH_TOAST [--pixels 37] [--samples 200000]

Both fit an offset to each sweep of each detector, and weigh by the white noise. `gls` goes to the
relative residual that TOAST reached, although that is of the offsets and ours of the map. Each runs
on one core, and is timed from the file to the map, without imports. With `--drifts`, `gls` fits
cubics and weighs by the 1/f noise; TOAST's own cubics did not converge on these data. The data are
noise alone, so a map's rms is its error.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import healpy as hp
import numpy as np

RATE_HZ, RMS_UK, KNEE_HZ, NSIDE = 20, 20.0, 0.05, 128


def simulate(options):
    from datetime import UTC, datetime, timedelta

    import toast
    from astropy import units as u
    from astropy.utils import iers
    from toast.schedule import GroundScan, GroundSchedule

    iers.conf.auto_download, iers.conf.auto_max_age = False, None
    plane = toast.instrument_sim.fake_hexagon_focalplane(
        n_pix=options.pixels,
        width=10 * u.deg,
        sample_rate=RATE_HZ * u.Hz,
        psd_net=RMS_UK * 1e-6 / np.sqrt(RATE_HZ) * u.K * u.s**0.5,
        psd_fmin=1e-5 * u.Hz,
        psd_fknee=KNEE_HZ * u.Hz,
    )
    site = toast.GroundSite("atacama", -22.958 * u.deg, -67.786 * u.deg, 5200 * u.m)
    start = datetime(2020, 6, 1, tzinfo=UTC)
    stop = start + timedelta(seconds=options.samples / RATE_HZ)
    scan = GroundScan("field", start, stop, az_min=105 * u.deg, az_max=150 * u.deg, el=50 * u.deg)
    data = toast.Data()
    toast.ops.SimGround(
        telescope=toast.Telescope("ground", focalplane=plane, site=site),
        schedule=GroundSchedule([scan], site.name, "ground", site.earthloc.lat, site.earthloc.lon),
        fix_rate_on_sky=False,
        scan_accel_az=0.4 * u.deg / u.s**2,
    ).apply(data)
    toast.ops.DefaultNoiseModel().apply(data)
    toast.ops.SimNoise().apply(data)
    Path(toast.io.save_hdf5(data.obs[0], str(options.folder))).rename(options.folder / "tod.h5")


def theirs(options):
    import toast
    from astropy import units as u
    from toast import ops, templates

    began, data = time.process_time(), toast.Data()
    data.obs.append(toast.io.load_hdf5(str(options.folder / "tod.h5"), data.comm))
    pointing = ops.PointingDetectorSimple()
    binning = ops.BinMap(
        pixel_pointing=ops.PixelsHealpix(detector_pointing=pointing, nside=NSIDE, nest=False),
        stokes_weights=ops.StokesWeights(detector_pointing=pointing, mode="IQU"),
        full_pointing=True,
    )
    drifts = templates.Offset(name="drifts", step_time=1000 * u.s)
    drifts.noise_model = "noise_model"
    ops.MapMaker(
        name="toast",
        binning=binning,
        template_matrix=ops.TemplateMatrix(templates=[drifts], view="scanning"),
        convergence=options.tolerance**2,  # of the squared norm
        iter_min=2000,  # or it gives up when ten iterations have not halved the residual
        iter_max=2000,
        output_dir=str(options.folder),
        **dict.fromkeys(("write_binmap", "write_hits", "write_cov", "write_rcond"), False),
    ).apply(data)
    print(f"TOAST: {time.process_time() - began:.1f} core-seconds")


def ours(options):
    import cmbframe as cf
    from cmbframe_healpix import Healpix

    cf.Registry(), cf.TimestreamChannel, cf.infer, cf.read_timestream
    began = time.process_time()
    drifts = {"kind": "one_over_f", "knee_hz": KNEE_HZ} if options.drifts else {"kind": "white"}
    channel = cf.TimestreamChannel(
        timestream=cf.read_timestream(options.folder / "tod.h5"),
        filters=[{"kind": "polynomial", "order": 3 if options.drifts else 0}],
        beam={"kind": "gaussian", "fwhm_arcmin": 60},
        noise={"rms": RMS_UK} | drifts,
        sampling="nearest",
    )
    model = cf.Model(Healpix(nside=NSIDE, lmax=256, stokes="IQU"), channel)
    result = cf.infer(model, cf.GLS(tolerance=options.tolerance), seed=0, threads=1)
    seconds, iterations = time.process_time() - began, result["solver"]["iterations"].item()
    print(f"gls: {seconds:.1f} core-seconds, {iterations} iterations")
    hits, toast_map = result["maps"]["hits"].values, options.folder / "toast_map.fits"
    maps = {"TOAST": 1e6 * hp.read_map(toast_map, None), "gls": result["maps"]["gls"].values}
    maps["difference"] = maps["gls"] - maps["TOAST"]
    for name, values in maps.items():
        rms = np.nanstd(values[:, hits > 0.2 * hits.max()], axis=1)
        print(f"{name}: rms of I, Q and U {rms.round(3)} uK")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", help="one that has TOAST")
    parser.add_argument("--pixels", type=int, default=37, help="7, 19, 37, ...: two detectors each")
    parser.add_argument("--samples", type=int, default=200_000)
    parser.add_argument("--tolerance", type=float, default=1e-4)
    parser.add_argument("--drifts", action="store_true")
    parser.add_argument("--step", choices=["simulate", "theirs", "ours"], help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.step:
        {"simulate": simulate, "theirs": theirs, "ours": ours}[options.step](options)
        return
    with tempfile.TemporaryDirectory() as folder:
        launch(options.python, "simulate", folder)
        log = launch(options.python, "theirs", folder)
        squares = [float(found) for found in re.findall(r"relative residual = (\S+)", log)]
        reached = np.clip(np.sqrt(min(squares)), options.tolerance, 0.5)
        print(
            re.findall(r"TOAST: .*", log)[-1],
            f"{len(squares)} iterations, to {reached:.1e}",
            sep=", ",
        )
        print(launch(sys.executable, "ours", folder, "--tolerance", str(reached)))


def launch(python, step, folder, *more):
    """Run a step on one core, and return what it printed."""
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "TOAST_LOGLEVEL": "DEBUG"}
    command = [python, __file__, *sys.argv[1:], "--step", step, "--folder", folder, *more]
    return subprocess.check_output(command, env=os.environ | settings, text=True)


if __name__ == "__main__":
    main()
