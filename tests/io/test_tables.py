import gzip
from importlib.resources import files

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from cmbframe.errors import CmbframeWarning, InputError
from cmbframe.io.readers import text as text_reader
from cmbframe.io.readers.beams import read_beam
from cmbframe.io.readers.spectra import read_spectrum

LCDM = np.loadtxt(str(files("cmbframe") / "model/spectra/lcdm.txt"))[:119]
ELL = LCDM[:, 0]
DL = dict(zip(["L", "TT", "EE", "BB", "TE"], LCDM.T, strict=True))
TO_CL = 2 * np.pi / (ELL * (ELL + 1))
CL = {name: np.r_[0, 0, DL[name] * TO_CL] for name in ["TT", "EE", "BB", "TE"]}
BL = np.exp(-np.arange(50) * np.arange(1, 51) / 800)


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.txt"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def rows(*columns, delimiter=" ", style=".10g"):
    return "".join(
        delimiter.join(format(value, style) for value in row) + "\n"
        for row in zip(*columns, strict=True)
    )


def spectra(order="TT EE BB TE", scale=1.0, **style):
    return rows(ELL, *(DL[name] * scale for name in order.split()), **style)


def assert_is_lcdm(table, names="TT EE BB TE"):
    assert sorted(table.cl) == sorted(names.split())
    for name, cl in table.cl.items():
        assert_allclose(cl, CL[name], rtol=1e-6)


PLAIN = "L TE TT EE\n" + spectra("TE TT EE")
RESAVES = {
    "plain": PLAIN,
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without mark": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "code page": ("Spectre \u00e9t\u00e9 en \u00b5K\u00b2\n" + PLAIN).encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "commas": PLAIN.replace(" ", ","),
    "commas and spaces": PLAIN.replace(" ", ", "),
    "tabs": PLAIN.replace(" ", "\t"),
    "semicolons": PLAIN.replace(" ", ";"),
    "decimal commas": PLAIN.replace(".", ","),
    "decimal commas, semicolons": PLAIN.replace(".", ",").replace(" ", ";"),
    "decimal commas, quoted": '"'
    + PLAIN.replace(".", ",").replace(" ", '","').replace("\n", '"\n"')[:-1],
    "thousands": "L\tTE\tTT\tEE\n" + spectra("TE TT EE", delimiter="\t", style=",.9f"),
    "blank rows": PLAIN.replace(" ", ",").replace("\n", "\n,,,\n\n"),
    "empty columns": "," + PLAIN.replace(" ", ",").replace("\n", ",,\n,"),
    "title and footer": "2018 best fit to the data\n\n" + PLAIN + "\nend of table\n",
    "row of units": PLAIN.replace("\n", "\n- uK^2 uK^2 uK^2\n", 1),
    "remarks": "L,TE,TT,EE,note\n" + spectra("TE TT EE", delimiter=",").replace("\n", ",so so\n"),
    "comments": "# " + PLAIN.replace("\n", " # fine\n").replace(" # fine", "", 1),
    "minus sign": PLAIN.replace(" -", " \u2212"),
    "fortran": "L TE TT EE\n" + spectra("TE TT EE", style=".8E").replace("E", "D"),
    "descending": "L TE TT EE\n" + "".join(spectra("TE TT EE").splitlines(True)[::-1]),
    "multipole last": "TT EE TE ell\n" + rows(DL["TT"], DL["EE"], DL["TE"], ELL),
    "pandas": ",l,TT,EE,TE\n" + rows(ELL - 2, ELL, DL["TT"], DL["EE"], DL["TE"], delimiter=","),
    "labels": "# ell D_l^TE [uK^2] Dl_TT (uK^2) EE\n" + spectra("TE TT EE"),
    "cl": "# l Cl_TE Cl_TT Cl_EE\n" + spectra("TE TT EE", TO_CL),
    "formula": "l l(l+1)C_TE/2pi l(l+1)C_TT/2pi l(l+1)C_EE/2pi\n" + spectra("TE TT EE"),
    "cl in a note": "# C_l in K^2\n# l TE TT EE\n" + spectra("TE TT EE", 1e-12 * TO_CL),
    "unit in labels": "l,TE [mK^2],TT [mK^2],EE [mK^2]\n"
    + spectra("TE TT EE", 1e-6, delimiter=","),
    "class": "# dimensionless total [l(l+1)/2pi] C_l's\n# 1:l 2:TT 3:EE 4:TE 5:phiphi\n"
    + spectra("TT EE TE TT", 2.7255e6**-2),
    "class as camb": "# total [l(l+1)/2pi] C_l's (units: [microK]^2)\n# 1:l 2:TT 3:EE 4:TE\n"
    + spectra("TT EE TE"),
    "from zero": "L TE TT EE\n0 nan nan nan\n1 0 0 0\n" + spectra("TE TT EE"),
    "from one": "L TE TT EE\n1 0 0 0\n" + spectra("TE TT EE"),
    "no multipoles": "TE TT EE\n0 0 0\n0 0 0\n" + rows(DL["TE"], DL["TT"], DL["EE"]),
}


@pytest.mark.parametrize("name", RESAVES)
def test_every_way_to_save_a_spectrum_gives_one_result(save, name):
    assert_is_lcdm(read_spectrum(save(RESAVES[name])), "TT EE TE")


@pytest.mark.parametrize("order", ["TT", "TT EE BB TE"])
def test_without_a_header_the_columns_are_in_camb_order(save, order):
    table = read_spectrum(save(spectra(order)))
    assert_is_lcdm(table, order)
    assert f"{order} as D_l in uK^2, l = 2 to 120, no header" in table.describe()


def test_columns_described_in_prose_are_understood(save):
    header = "# Column 1 = multipole moment l\n# Column 2 = TT power spectrum, units = mK^2\n"
    assert_is_lcdm(read_spectrum(save(header + spectra("TT TT", 1e-6))), "TT")


@pytest.mark.parametrize("name", ["TT", "EE"])
def test_a_column_called_dl_is_the_spectrum_in_the_file_name(save, name):
    path = save("# l Dl -dDl +dDl\n" + spectra(f"{name} BB BB"), f"CMB-{name}-full.txt")
    assert_is_lcdm(read_spectrum(path), name)


def test_a_healpy_spectrum_is_cl_from_zero(tmp_path):
    hp.write_cl(tmp_path / "cl.fits", list(CL.values()))
    assert_is_lcdm(read_spectrum(tmp_path / "cl.fits"))


AMBIGUOUS = [
    (spectra("TT TE EE BB"), {"columns": ["L", "TT", "TE", "EE", "BB"]}),
    (spectra("TT EE TE BB"), {"columns": ["l", "tt", "ee", "te", "bb"]}),
    ("# TT, TE and so on\n" + spectra(), {"columns": ["L", "TT", "EE", "BB", "TE"]}),
    ("l x y z a b\n" + spectra("TT TT EE BB TE"), {"columns": ["L", "-", "TT", "EE", "BB", "TE"]}),
    ("0 0 0 0\n" * 2 + rows(*LCDM.T[1:]), {"columns": ["TT", "EE", "BB", "TE"]}),
    (spectra(scale=TO_CL), {"form": "cl"}),
    ("l ClTT ClEE ClBB ClTE\n" + spectra(), {"form": "dl"}),
    (spectra(scale=1e-6), {"unit": "mK^2"}),
    (spectra(scale=1e-12), {"unit": "K"}),
    (spectra(scale=2.7255e6**-2), {"unit": "dimensionless"}),
    ("# in K^2, from uK^2\n" + spectra(), {"unit": "uK^2"}),
]


@pytest.mark.parametrize(("text", "option"), AMBIGUOUS, ids=range(len(AMBIGUOUS)))
def test_an_ambiguous_spectrum_is_refused_naming_the_option_that_settles_it(save, text, option):
    [name] = option
    with pytest.raises(InputError, match=f"table.txt: .*{name} = "):
        read_spectrum(save(text))
    assert_is_lcdm(read_spectrum(save(text), **option))


@pytest.mark.parametrize("slope", [-1, 0, 2])
def test_power_laws_are_plausible(save, slope):
    dl = 100 * (ELL / 80) ** slope
    assert_allclose(read_spectrum(save(rows(ELL, dl))).cl["TT"][2:], dl * TO_CL, rtol=1e-8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("L TT\n2 900\n3 900\n5 900\n", "jumps from l = 3 to 5"),
        ("L TT\n2 900\n3 900\n3 900\n", "more than one row for l = 3"),
        ("L TT\n47.7 900\n76.5 900\n", "47.7.*binned"),
        ("L TT\n-1 900\n0 900\n", "outside"),
        ("L TT\n2 900\n1e12 900\n", "outside"),
        ("L TT\n2 900\n3 nan\n", "not a finite number at l = 3"),
        ("L TT\n2 9OO\n3 900\n", "line 2 has '9OO'"),
        ("L,TT\n2,#DIV/0!\n3,900\n4,900\n", "line 2 has 1 values"),
        ("L TT EE\n2 900 1\n3 900 1\n4 90", "line 4 has 2 values"),
        ("L,TT,EE\n2,900,1\n3,,1\n", "line 3 has ''"),
        ("L;TT\n2;1,015\n3;962\n", "decimal or separate thousands"),
        ("L TT TT\n2 900 900\n", "more than one column"),
        ("L TT\n", "no table"),
        ("<html><body>2 3</body></html>", "web page"),
        ("2 900\n\0\0\0", "not a text file"),
    ],
)
def test_a_faulty_table_is_refused_with_the_place(save, text, message):
    with pytest.raises(InputError, match=message):
        read_spectrum(save(text))


def test_a_late_start_gets_a_warning(save):
    with pytest.warns(CmbframeWarning, match="starts at l = 30"):
        cl = read_spectrum(save(rows(ELL[28:], DL["TT"][28:]))).cl["TT"]
    assert_allclose(cl, np.where(np.arange(121) < 30, 0, CL["TT"]))


L = np.arange(50)
BEAMS = {
    "plain": rows(L, BL),
    "with errors": rows(L, BL, 1e-4 * L),
    "errors first": "l,error,B_l\n" + rows(L, 1e-4 * L, BL, delimiter=","),
    "polarised": "# ell E T\n" + rows(L, BL**2, BL),
    "values only": rows(BL),
    "values only, named": "beam\n" + rows(BL),
    "decimal commas": rows(L, BL, delimiter=";").replace(".", ","),
    "floats": rows(L, BL, style=".18e"),
}


@pytest.mark.parametrize("name", BEAMS)
def test_every_way_to_save_a_beam_gives_one_result(save, name):
    assert_allclose(read_beam(save(BEAMS[name])).bl, BL, rtol=1e-9)


def test_a_beam_is_extended_down_to_zero_by_its_first_value(save):
    beam = read_beam(save(rows(L[2:], BL[2:])))
    assert_allclose(beam.bl, np.r_[BL[2], BL[2], BL[2:]], rtol=1e-9)
    assert "l = 2 to 49, below half from l = 24" in beam.describe()


def test_fits_beams_count_from_zero(tmp_path):
    columns = [fits.Column(name, "E15.7", array=BL**n) for n, name in enumerate("TEB", 1)]
    fits.TableHDU.from_columns(columns).writeto(tmp_path / "bl.fits")
    assert_allclose(read_beam(tmp_path / "bl.fits").bl, BL, rtol=1e-6)
    assert_allclose(read_beam(tmp_path / "bl.fits", column="e").bl, BL**2, rtol=1e-6)


def test_t_e_and_b_find_a_beam_under_its_usual_names(save):
    path = save("l TEMPERATURE POLARIZATION\n" + rows(L, BL, BL**2))
    assert_allclose([read_beam(path, column=name).bl for name in "TEB"], [BL, BL**2, BL**2])
    assert_allclose(read_beam(save(rows(L, BL)), column="T").bl, BL)
    with pytest.raises(InputError, match="no column 'E'"):
        read_beam(save(rows(L, BL)), column="E")


def test_one_of_several_beams_must_be_chosen(save):
    path = save("l 100 143\n" + rows(L, BL**2, BL))
    with pytest.raises(InputError, match=r"several beams.*`column`"):
        read_beam(path)
    for column in ("143", 2):
        assert_allclose(read_beam(path, column=column).bl, BL, rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("l B_l^2\n" + rows(L, BL**2), "squared"),
        ("l W_l\n" + rows(L, BL**2), "squared"),
        (rows(L, 100 * BL), "normalise"),
        (rows(L, 0 * BL), "normalise"),
        (rows(BL[2:]), "no column of multipoles"),
        (rows(L[10:], BL[10:]), "starts at l = 10"),
        (rows(L[::2], BL[::2]), "jumps"),
        (rows(L / 10, BL), "no column of multipoles"),
        ("degrees beam\n" + rows(L / 100, BL), "no column of multipoles"),
        ("0 1\n1 nan\n", "not a finite number at l = 1"),
    ],
    ids=range(10),
)
def test_what_may_not_be_a_beam_is_refused(save, text, message):
    with pytest.raises(InputError, match=message):
        read_beam(save(text))


def test_a_beam_far_from_one_gets_a_warning(save):
    with pytest.warns(CmbframeWarning, match="peaks at 0.8"):
        read_beam(save(rows(L, 0.8 * BL)))


@pytest.mark.parametrize("read", [read_beam, read_spectrum])
def test_maps_and_harmonic_coefficients_are_not_tables(tmp_path, read):
    hp.write_map(tmp_path / "map.fits", np.ones(12), dtype=float)
    hp.write_alm(tmp_path / "alm.fits", np.ones(6, complex))
    with pytest.raises(InputError, match="is a HEALPix map"):
        read(tmp_path / "map.fits")
    with pytest.raises(InputError, match="b_lm"):
        read(tmp_path / "alm.fits")


@pytest.mark.parametrize(
    "middle", ["7 1.5E-3\r", "", "7\t+.5", "7 1.0-100", "7 1,5", "7", "7 - 3", "7 2 # a remark"]
)
@pytest.mark.parametrize("head", ["", "# l  N_l\n\n", "#N/A 3\n", "Noise\n"])
def test_a_long_table_is_read_as_a_short_one_would_be(head, middle, monkeypatch):
    rows = [f"{n} {1 / (n + 3):.6e}" for n in range(12)]
    source = head + "\n".join([*rows, middle, *rows, ""])

    def outcome():
        try:
            table = text_reader.parse_table(source, lambda _: False)
        except InputError as error:
            return str(error)
        return table.values.tolist(), table.preamble, table.delimiter

    expected = outcome()
    monkeypatch.setattr(text_reader, "_LONG", 10)
    assert outcome() == expected
