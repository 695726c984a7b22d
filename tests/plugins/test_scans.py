import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cmbframe as cf
from cmbframe.interfaces import Pointing
from cmbframe.testing import check_scan
from cmbframe_flatsky import FlatSky
from cmbframe_flatsky.sampling import project
from cmbframe_scans import LiteBirdScan, PlanckScan, RasterScan, RecordedScan, RingScan

INSTRUMENT = {
    "beam": {"kind": "gaussian", "fwhm_arcmin": 60},
    "noise": {"kind": "white", "rms": 10},
}


def degrees_between(a, b):
    return np.degrees(np.arccos(np.clip(np.sum(a * b, axis=-1), -1, 1)))


def spin_axes(scan, time):
    a, b, c = (scan.pointing(time + dt).directions() for dt in (0, 1, 2))
    axes = np.cross(b - a, c - b)
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


@pytest.mark.parametrize(
    "scan",
    [
        RingScan(rings=7, phases=11),
        RingScan(rings=8, phases=12, opening_deg=90, precession_deg=3),
        PlanckScan(),
        LiteBirdScan(),
        RasterScan(width_deg=3, height_deg=2, sweeps=9, angles_deg=(0, 70), centre_deg=(40, -89)),
    ],
)
def test_scans_conform(scan):
    check_scan(scan)


def test_composed_rotations_match_scipy_at_the_poles_too(rng):
    angles = rng.uniform(-7, 7, (5, 50))
    angles[1, :2], angles[3, :2] = (0, np.pi), 0
    expected = Rotation.identity(50)
    for axis, angle in zip("zyzyz", angles, strict=True):
        expected = expected * Rotation.from_euler(axis, angle[:, None])
    theta, phi, psi = Pointing.compose(*angles)
    found = Rotation.from_euler("ZYZ", np.transpose([phi, theta, psi]))
    np.testing.assert_allclose(found.as_matrix(), expected.as_matrix(), atol=1e-13)


@pytest.mark.parametrize("precession", [0, 2])
def test_a_ring_set_has_circles_about_evenly_spaced_axes(precession):
    scan = RingScan(rings=6, phases=60, opening_deg=70, axis_deg=80, precession_deg=precession)
    axes = spin_axes(scan, 60.0 * np.arange(6))
    ideal = Pointing(np.full(6, np.radians(80)), np.arange(6) * np.pi / 3, np.zeros(6))
    np.testing.assert_allclose(degrees_between(axes, ideal.directions()), precession, atol=1e-5)
    circles = scan.pointing(np.arange(360.0)).directions().reshape(6, 60, 3)
    np.testing.assert_allclose(degrees_between(circles, axes[:, None]), 70)


def test_planck_spins_about_an_axis_that_circles_the_anti_sun_direction():
    time = np.linspace(0, 365.25 * 86400, 40)
    anti_sun = Pointing(np.full(40, np.pi / 2), np.linspace(0, 2 * np.pi, 40), time).directions()
    axes = spin_axes(PlanckScan(), time)
    np.testing.assert_allclose(degrees_between(axes, anti_sun), 7.5, atol=0.01)
    sight = PlanckScan().pointing(time).directions()
    np.testing.assert_allclose(degrees_between(axes, sight), 85, atol=0.01)


def test_litebird_sweeps_from_5_to_95_degrees_from_the_anti_sun_direction():
    sight = LiteBirdScan().pointing(np.arange(2400.0)).directions()
    away = degrees_between(sight, np.array([1, 0, 0]))
    assert (away.min(), away.max()) == pytest.approx((5, 95), abs=0.05)


def test_a_raster_fills_its_rectangle_at_a_fixed_orientation():
    centre = (200, -55)
    scan = RasterScan(width_deg=4, height_deg=2, sweeps=20, angles_deg=(0, 90), centre_deg=centre)
    patch = FlatSky(shape=301, pixel_arcmin=1, lmax=100, centre_deg=centre)
    position, psi = project(patch, scan.pointing(np.arange(0, 160, 0.01)))
    np.testing.assert_allclose(
        np.ptp(position.reshape(2, -1, 2), axis=1), [[120, 240], [240, 120]], 1e-3
    )
    np.testing.assert_allclose(np.exp(1j * psi), np.repeat([1, 1j], 8000), atol=1e-9)


def test_a_recorded_scan_replays_pointing_and_flags(tmp_path):
    pointing, flag = PlanckScan().pointing(np.arange(50) / 0.7), np.arange(50) % 9 == 0
    stream = cf.Timestream(**pointing._asdict(), flag=flag, sample_rate_hz=0.7)
    cf.write_timestream(tmp_path / "pointing.nc", stream)
    channel = cf.TimestreamChannel(scan=RecordedScan(file=tmp_path / "pointing.nc"), **INSTRUMENT)
    np.testing.assert_array_equal(channel.stream.good, ~flag)
    np.testing.assert_array_equal(channel.good_pointing().select(~flag), pointing.select(~flag))
    with pytest.raises(cf.InputError, match=r"holds 50 samples at 0\.7 Hz"):
        channel.replace(sample_rate_hz=0.3).good_pointing()
