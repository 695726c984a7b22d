"""Have TOAST's FilterBin write maps with their observation matrices. It needs no cmbframe.

    python make_filterbin.py FOLDER            # the small files that lie beside this script
    python make_filterbin.py FOLDER --fresh    # larger ones: I, QU and IQU, plain and weighted

The sky is constant in each pixel, and the noise is white, as the matrix supposes.
"""

import argparse
import gzip
import tempfile
from datetime import timedelta
from pathlib import Path

import healpy as hp
import numpy as np
import toast
from astropy import units as u
from make_peer_files import LMAX, START, make_sky, toast_focal_plane
from toast import ops
from toast.schedule import GroundScan, GroundSchedule

NSIDE = 16


def rising_and_setting(seconds, width_deg):
    """Two scans of one field, whose sweeps cross."""
    site = toast.GroundSite("atacama", -22.958 * u.deg, -67.786 * u.deg, 5200 * u.m)
    scans = []
    for hours, azimuth in (0, 140), (5, 220):
        start = START + timedelta(hours=hours)
        limits = np.array([azimuth - width_deg / 2, azimuth + width_deg / 2, 45]) * u.deg
        sweeps = dict(zip(("az_min", "az_max", "el"), limits, strict=True))
        stop = start + timedelta(seconds=seconds)
        scans.append(GroundScan(f"scan{hours}", start, stop, 0 * u.deg, **sweeps))
    data, plane = toast.Data(), toast_focal_plane(7, 0.5)
    ops.SimGround(
        telescope=toast.Telescope("ground", focalplane=plane, site=site),
        schedule=GroundSchedule(scans, site.name, "ground", site.earthloc.lat, site.earthloc.lon),
        scan_rate_az=1.0 * u.deg / u.s,
        scan_accel_az=0.5 * u.deg / u.s**2,
        hwp_angle="hwp_angle",
        hwp_rpm=2.3,
    ).apply(data)
    ops.DefaultNoiseModel().apply(data)
    return data


def filter_and_bin(data, sky, stokes, is_weighted, folder, rng):
    name = stokes + "_weighted" * is_weighted
    pointing = ops.PointingDetectorSimple()
    pixels = ops.PixelsHealpix(nside=NSIDE, nside_submap=4, detector_pointing=pointing)
    weights = ops.StokesWeights(
        detector_pointing=pointing, mode=stokes, hwp_angle="hwp_angle", weights=f"weights_{name}"
    )
    pixels.apply(data)
    weights.apply(data)
    rows = ["IQU".index(s) for s in stokes]
    for observation in data.obs:
        for detector in observation.local_detectors:
            seen = sky[rows][:, observation.detdata[pixels.pixels][detector]]
            gains = observation.detdata[weights.weights][detector].reshape(-1, len(rows))
            weight = observation["noise_model"].detector_weight(detector).to_value(u.K**-2)
            noise = rng.standard_normal(len(gains)) / np.sqrt(weight)
            observation.detdata["signal"][detector] = np.sum(gains * seen.T, axis=1) + noise
    with tempfile.TemporaryDirectory() as scratch:
        ops.FilterBin(
            name=name,
            binning=ops.BinMap(pixel_pointing=pixels, stokes_weights=weights, full_pointing=True),
            poly_filter_order=1,
            ground_filter_order=2,
            write_obs_matrix=True,
            noiseweight_obs_matrix=is_weighted,
            output_dir=scratch,
        ).apply(data)
        root = f"{scratch}/{name}{'_noiseweighted' * is_weighted}_obs_matrix"
        matrix = Path(ops.combine_observation_matrix(root))
        (folder / f"filterbin_{name}_obs_matrix.npz").write_bytes(matrix.read_bytes())
        for kind in "map", "cov":
            packed = gzip.compress(Path(f"{scratch}/{name}_filtered_{kind}.fits").read_bytes())
            (folder / f"filterbin_{name}_{kind}.fits.gz").write_bytes(packed)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--fresh", action="store_true")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        alm = make_sky(Path(scratch), int(options.fresh))
    sky, rng = 1e-6 * hp.reorder(hp.alm2map(alm, NSIDE, LMAX), r2n=True), np.random.default_rng(2)
    data = rising_and_setting(*(2400, 70) if options.fresh else (600, 36))
    every = [(stokes, weighted) for stokes in ("I", "QU", "IQU") for weighted in (False, True)]
    for stokes, weighted in every if options.fresh else [("I", True), ("IQU", False)]:
        filter_and_bin(data, sky, stokes, weighted, options.folder, rng)


if __name__ == "__main__":
    main()
