import textwrap
from types import SimpleNamespace

import numpy as np
import pytest

import cmbframe as cf
from cmbframe.interfaces import Beam
from cmbframe_beams import GaussianBeam
from cmbframe_noise import WhiteNoise
from support import patch

GOOD = """
    from cmbframe import hookimpl
    from cmbframe_beams import GaussianBeam

    class Other(GaussianBeam): ...

    @hookimpl
    def cmbframe_beams():
        return {{"{name}": Other}}
"""


class Lorentzian(Beam):
    """A beam that no package offers."""

    ell_half: float

    def transfer(self, ell, field):
        return 1 / (1 + (ell / self.ell_half) ** 2)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Make a module look like an installed plugin."""

    def put(source):
        name = f"plugin_{tmp_path.name}".replace("-", "_")
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        info = tmp_path / f"{name}-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[cmbframe]\nstranger = {name}\n")
        monkeypatch.syspath_prepend(tmp_path)

    return put


def test_an_installed_plugin_is_found_beside_the_built_ins(install):
    install(GOOD.format(name="other"))
    assert {"gaussian", "other", "table"} <= set(cf.Registry().names("beam"))


@pytest.mark.parametrize(
    "source",
    [
        "import a_module_that_is_missing",
        "raise SystemExit(1)",
        "def broken(:",
        GOOD.format(name="x").replace("return {", "return 1 / 0, {"),
        GOOD.format(name="x").replace("cmbframe_beams():", "cmbframe_baems():"),
        GOOD.format(name="x").replace(": Other}", ": int}"),
    ],
    ids=["import", "exit", "syntax", "hook", "misspelt", "class"],
)
def test_a_broken_plugin_warns_and_stops_nothing_else(install, source):
    install(source)
    with pytest.warns(cf.CmbframeWarning, match="'stranger' .* is left out"):
        registry = cf.Registry()
    assert registry.get("beam", "gaussian") is GaussianBeam
    assert "x" not in registry.names("beam")


def test_a_name_that_two_packages_offer_is_an_error(install):
    install(GOOD.format(name="gaussian"))
    with pytest.raises(cf.InputError, match=r"offered twice, by .*GaussianBeam and .*Other"):
        cf.Registry().get("beam", "gaussian")


def test_an_unknown_name_lists_what_exists():
    with pytest.raises(cf.InputError, match=r"did you mean 'gaussian'.*Available: .*table"):
        cf.Registry().get("beam", "gausian")


def test_a_script_adds_plugins_to_its_own_registry_only():
    registry = cf.Registry()
    registry.add("lorentzian", Lorentzian)
    registry.register(SimpleNamespace(cmbframe_beams=cf.hookimpl(lambda: {"hooked": Lorentzian})))
    assert registry.create("beam", "lorentzian", ell_half=9).ell_half == 9
    assert registry.get("beam", "hooked") is Lorentzian
    assert "lorentzian" not in cf.Registry().names("beam")
    with pytest.raises(cf.InputError, match="offered twice"):
        registry.add("gaussian", Lorentzian)


def test_an_object_needs_no_registering():
    sky = patch().geometry
    beam = Lorentzian(ell_half=1000, pixel_window=False)
    model = cf.Model(sky, cf.MapChannel(beam=beam, noise=WhiteNoise(rms=5)))
    np.testing.assert_allclose(model.observations[0].transfer[0], 1e6 / (1e6 + sky.modes.ell**2))
