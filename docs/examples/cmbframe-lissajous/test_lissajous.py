from cmbframe_lissajous import Lissajous

from cmbframe.testing import check_scan


def test_it_conforms():
    check_scan(Lissajous(throw_deg=2))
