"""Pointing and time streams from litebird_sim, where it is installed."""

import healpy as hp
import numpy as np
import pytest

import cmbframe as cf
from cmbframe import sphere
from cmbframe_beams import GaussianBeam
from cmbframe_healpix import Healpix
from cmbframe_noise import WhiteNoise

lbs = pytest.importorskip("litebird_sim")

NSIDE, LMAX, RATE_HZ = 8, 12, 2e-3


def scanned(folder, maps, plate):
    """Half a year of two detectors, as time streams."""
    imo = lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION)  # the one that it ships with
    simulation = lbs.Simulation(
        base_path=folder, imo=imo, start_time=0.0, duration_s=1.6e7, random_seed=1
    )
    strategy = lbs.SpinningScanningStrategy(
        spin_sun_angle_rad=np.radians(45), precession_rate_hz=1 / 11541, spin_rate_hz=1 / 1213
    )
    simulation.set_scanning_strategy(strategy, delta_time_s=1 / RATE_HZ, append_to_report=False)
    simulation.set_instrument(lbs.InstrumentInfo(spin_boresight_angle_rad=np.radians(50)))
    if plate:
        simulation.set_hwp(lbs.IdealHWP(ang_speed_radpsec=1.234e-3))
    detectors = [
        lbs.DetectorInfo(
            name=f"d{k}", sampling_rate_hz=RATE_HZ, pol_angle_rad=k, pol_efficiency=0.9
        )
        for k in (0.2, 1.0)
    ]
    (observation,) = simulation.create_observations(detectors=detectors, tod_dtype=np.float64)
    simulation.prepare_pointings(append_to_report=False)
    sky = lbs.HealpixMap(values=maps, nside=NSIDE, coordinates=lbs.CoordinateSystem.Ecliptic)
    lbs.scan_map_in_observations(observation, maps=sky)
    for index, detector in enumerate(detectors):
        pointing, hwp = observation.get_pointings(index)
        theta, phi, psi = pointing.reshape(-1, 3).T
        yield cf.Timestream(
            signal=observation.tod[index],
            theta=theta,
            phi=phi,
            psi=psi,
            hwp=hwp,
            sample_rate_hz=RATE_HZ,
            polariser_deg=np.degrees(detector.pol_angle_rad),
            efficiency=detector.pol_efficiency,
        )


@pytest.mark.filterwarnings("ignore:the model does not fit")  # the streams have no noise
@pytest.mark.parametrize("plate", [False, True])
def test_its_time_streams_give_back_its_input_sky(rng, tmp_path, plate):
    geometry = Healpix(nside=NSIDE, lmax=LMAX, stokes="IQU")
    modes = rng.standard_normal(geometry.modes.shape) * (geometry.modes.ell >= 2)
    maps = hp.alm2map(sphere.to_alm(modes, LMAX), NSIDE)
    channels = [
        cf.TimestreamChannel(
            timestream=stream,
            beam=GaussianBeam(fwhm_arcmin=0, pixel_window=False),
            noise=WhiteNoise(rms=0.01),
            sampling="nearest",
        )
        for stream in scanned(tmp_path, maps, plate)
    ]
    flat = dict.fromkeys(("TT", "EE", "BB"), 1.0 * (np.arange(LMAX + 1) >= 2))
    spectrum = cf.BandPowers(start=flat, bands=(2, LMAX + 1), spectra=tuple(flat))
    model = cf.Model(geometry, channels, spectrum)
    np.testing.assert_allclose(
        cf.infer(model, "wiener", seed=0)["maps"]["mean"][0], maps, atol=1e-3
    )
    maps[0] -= maps[0].mean()
    np.testing.assert_allclose(cf.infer(model, "gls", seed=0)["maps"]["gls"], maps, atol=1e-5)
