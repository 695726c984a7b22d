"""Spectra as Boltzmann codes write them: tensors, totals, and the lensing potential."""

import numpy as np
import pytest

import cmbframe as cf
from cmbframe.io.runfile.inputs import Inputs

NAMES = ("TT", "EE", "BB", "TE")
ELL = np.arange(1001.0)
DL = ELL * (ELL + 1) / (2 * np.pi)
TENSOR = cf.TensorRatio().tensor
SCALAR = {name: cf.lcdm()[name][:1001] for name in NAMES}


def written(path, columns, header=True):
    rows = np.c_[ELL, *columns.values()][2:]
    np.savetxt(path, rows, "%.6e", header=" ".join(["L", *columns]) if header else "")
    return path


@pytest.mark.parametrize(
    ("names", "header"), [(NAMES, True), (NAMES, False), (("EE", "BB"), True), (("BB",), True)]
)
def test_a_tensor_table_is_read(tmp_path, names, header):
    path = written(tmp_path / "tens.dat", {name: TENSOR[name] * DL for name in names}, header)
    found = cf.TensorRatio(tensor=cf.read_spectrum(path).cl).tensor
    np.testing.assert_allclose(found["BB"], TENSOR["BB"], rtol=1e-6)


@pytest.mark.parametrize("names", [NAMES, ("EE", "BB")])
def test_tensors_in_the_other_form_are_refused(tmp_path, names):
    path = written(tmp_path / "tens.dat", {name: TENSOR[name] for name in names})
    with pytest.raises(cf.InputError, match="has the shape of C_l"):
        cf.read_spectrum(path)


@pytest.mark.parametrize(("names", "size"), [(NAMES, 1001), (NAMES, 40), (("BB",), 400)])
def test_the_start_is_subtracted_from_a_total_for_r_of_one(names, size):
    total = {name: (SCALAR[name] + TENSOR[name])[:size] for name in names}
    with pytest.warns(cf.CmbframeWarning, match="scalars"):
        spectrum = cf.TensorRatio(tensor=total).replace(r=0.1)
    found = spectrum.evaluate(ELL[:size], {})
    for name in names:
        np.testing.assert_allclose(found[name], (SCALAR[name] + 0.1 * TENSOR[name])[:size])


@pytest.mark.parametrize(("scalars", "r", "size"), [(1.02, 1, 1001), (1, 0.1, 1001), (1, 0.1, 40)])
def test_a_total_of_other_scalars_or_another_r_is_refused(scalars, r, size):
    total = {name: (scalars * SCALAR[name] + r * TENSOR[name])[:size] for name in NAMES}
    with pytest.raises(cf.InputError, match="holds scalars"):
        cf.TensorRatio(tensor=total)


@pytest.mark.parametrize(
    ("label", "factor"),
    [("PP", 2 * np.pi * DL**2), ("phiphi", DL), ("PP", ELL**4 * 2.7255e6**2), ("PxP", ELL**0)],
)
def test_the_potential_is_read_in_each_code_s_form(tmp_path, label, factor):
    potential = 1.5e-7 * ELL / (ELL + 4) / (1 + ELL / 150) / np.maximum(2 * np.pi * DL**2, 1)
    path = written(tmp_path / "cl.dat", {"TT": SCALAR["TT"] * DL, label: potential * factor})
    found = Inputs(tmp_path).spectrum(path)
    np.testing.assert_allclose(found["PP"][2:], potential[2:], rtol=1e-6)
    tilted = cf.AmplitudeTilt(start=found).evaluate(ELL, {"amplitude": 2})
    np.testing.assert_array_equal(tilted["PP"], found["PP"])


def test_three_codes_agree_on_the_potential(shared):
    files = ["formats/class_explanatory00_cl_lensed.dat", "formats/camb_test_scalCls.dat"]
    planck = cf.read_spectrum(next(shared.glob("data/spectra/*theory*"))).cl["PP"]
    for file in files:  # their cosmologies differ a little
        found = cf.read_spectrum(shared / "data" / file).potential
        np.testing.assert_allclose(found[10:300], planck[10:300], rtol=0.3)


@pytest.mark.slow
def test_camb_lenses_small_scales_accurately():
    pytest.importorskip("camb")
    found = cf.CambSpectrum(parameters={"ns": 0.9660499}).start_spectra("TEB", 4000)
    for name in NAMES[:3]:
        assert found[name][-100:].sum() == pytest.approx(cf.lcdm()[name][3901:4001].sum(), 0.015)


def test_camb_takes_the_neutrinos_density_and_gives_unlensed_spectra():
    pytest.importorskip("camb", "1.6")
    quick = {"lmax": 300, "lens_potential_accuracy": 0}
    spectrum = cf.CambSpectrum(parameters={"omnuh2_active": 0.000645}, fixed=quick, lensed=False)
    found = spectrum.start_spectra("TEB", 200)
    np.testing.assert_allclose(found["TT"], SCALAR["TT"][:201], rtol=3e-3)
    assert not found["BB"].any()
    assert found["PP"][10] * 110**2 / (2 * np.pi) == pytest.approx(1.06e-7, rel=0.03)
