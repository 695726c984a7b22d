"""Exact Bayesian analysis of the cosmic microwave background.

The names here are for users. Those for plugin authors are in :mod:`cmbframe.interfaces` and
:mod:`cmbframe.testing`, and the figures in :mod:`cmbframe.report`. All else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from cmbframe.errors import CmbframeWarning, ConvergenceError, InputError

if TYPE_CHECKING:
    from cmbframe.inference.driver import infer as infer
    from cmbframe.inference.em import EM as EM
    from cmbframe.inference.ml import ML as ML
    from cmbframe.inference.wiener import Wiener as Wiener
    from cmbframe.io.maps import read_map as read_map
    from cmbframe.io.results import open_result as open_result
    from cmbframe.io.results import save_result as save_result
    from cmbframe.io.runfile import load_run as load_run
    from cmbframe.io.tables import read_beam as read_beam
    from cmbframe.io.tables import read_spectrum as read_spectrum
    from cmbframe.model.bandpowers import BandPowers as BandPowers
    from cmbframe.model.channel import MapChannel as MapChannel
    from cmbframe.model.model import Model as Model
    from cmbframe.model.spectrum import lcdm as lcdm
    from cmbframe.plugins import Registry as Registry
    from cmbframe.plugins import hookimpl as hookimpl
    from cmbframe.solve.solver import Solver as Solver

# Imported on first use, so that `cmbframe --help` does not wait for NumPy, xarray and astropy.
_HOMES = {
    "BandPowers": "model.bandpowers",
    "EM": "inference.em",
    "ML": "inference.ml",
    "MapChannel": "model.channel",
    "Model": "model.model",
    "Registry": "plugins",
    "Solver": "solve.solver",
    "Wiener": "inference.wiener",
    "hookimpl": "plugins",
    "infer": "inference.driver",
    "lcdm": "model.spectrum",
    "load_run": "io.runfile",
    "open_result": "io.results",
    "read_beam": "io.tables",
    "read_map": "io.maps",
    "read_spectrum": "io.tables",
    "save_result": "io.results",
}

__all__ = ["CmbframeWarning", "ConvergenceError", "InputError"]

if not TYPE_CHECKING:
    __all__ += _HOMES

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'cmbframe' has no attribute {name!r}")
        return getattr(import_module(f"cmbframe.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted(__all__)
