import pytest

from cmbframe.errors import InputError
from cmbframe.io.units import to_microkelvin

SPELLINGS = {
    (1e6, 1): ["K", "K_CMB", "Kcmb", "K(CMB)", "Kelvin", "[K]", "K_thermo"],
    (1e3, 1): ["mK", "MK", "mK, thermodynamic", "mK_CMB", "milliKelvin"],
    (1, 1): ["uK", "\u00b5K", "\u03bcK", "muK", "micro-K", "uK CMB", r"$\mu K_{\rm CMB}$"],
    (1e-3, 1): ["nK"],
    (2.7255e6, 1): ["dimensionless", "dT/T"],
    (1e12, 2): ["K^2", "K2", "K**2", "(K_CMB)^2", "Kcmb^2", "K\u00b2"],
    (1e-6, -2): ["mK^-2", "1/mK^2", "mK-2", "/mK2", "1/(mK_CMB)**2", "mK\u207b\u00b2"],
}


@pytest.mark.parametrize(("factor", "power"), SPELLINGS)
def test_usual_spellings_give_one_factor(factor, power):
    for unit in SPELLINGS[factor, power]:
        assert to_microkelvin(unit, power) == pytest.approx(factor, rel=1e-12), unit


@pytest.mark.parametrize("unit", ["K_RJ", "uK_RJ", "mK, antenna", "MJy/sr", "Jy/beam"])
def test_a_brightness_is_not_taken_for_a_cmb_temperature(unit):
    with pytest.raises(InputError, match="frequency"):
        to_microkelvin(unit)


@pytest.mark.parametrize(
    ("unit", "power"), [("uK-arcmin", 1), ("K km/s", 1), ("K^2", 1), ("K", 2), ("K^2", -2), ("", 1)]
)
def test_a_unit_of_another_quantity_is_refused(unit, power):
    with pytest.raises(InputError, match="`unit`"):
        to_microkelvin(unit, power)
