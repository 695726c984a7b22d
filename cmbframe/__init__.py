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
    from cmbframe.inference.gls import GLS as GLS
    from cmbframe.inference.mcmc.blackwell_rao import BlackwellRao as BlackwellRao
    from cmbframe.inference.mcmc.method import MCMC as MCMC
    from cmbframe.inference.mcmc.ratio import posterior_ratio as posterior_ratio
    from cmbframe.inference.ml import ML as ML
    from cmbframe.inference.wiener import Wiener as Wiener
    from cmbframe.io.beams import read_beam as read_beam
    from cmbframe.io.export import export as export
    from cmbframe.io.maps import read_map as read_map
    from cmbframe.io.results import open_result as open_result
    from cmbframe.io.results import save_result as save_result
    from cmbframe.io.runfile import load_run as load_run
    from cmbframe.io.spectra import read_spectrum as read_spectrum
    from cmbframe.io.split import SplitChannel as SplitChannel
    from cmbframe.io.timestreams import read_timestream as read_timestream
    from cmbframe.io.timestreams import write_timestream as write_timestream
    from cmbframe.model.bandpowers import BandPowers as BandPowers
    from cmbframe.model.channel import MapChannel as MapChannel
    from cmbframe.model.cosmologies import AmplitudeTilt as AmplitudeTilt
    from cmbframe.model.cosmologies import CambSpectrum as CambSpectrum
    from cmbframe.model.cosmologies import SachsWolfe as SachsWolfe
    from cmbframe.model.cosmologies import TensorRatio as TensorRatio
    from cmbframe.model.model import Model as Model
    from cmbframe.model.parametric import FunctionSpectrum as FunctionSpectrum
    from cmbframe.model.priors import Prior as Prior
    from cmbframe.model.spectrum import lcdm as lcdm
    from cmbframe.model.timestream import TimestreamChannel as TimestreamChannel
    from cmbframe.model.timestream_data import Timestream as Timestream
    from cmbframe.plugins import PluginOption as PluginOption
    from cmbframe.plugins import Registry as Registry
    from cmbframe.plugins import hookimpl as hookimpl
    from cmbframe.solve.solver import Solver as Solver

# Imported on first use, so that `cmbframe --help` does not wait for NumPy, xarray and astropy.
_HOMES = {
    "AmplitudeTilt": "model.cosmologies",
    "BandPowers": "model.bandpowers",
    "BlackwellRao": "inference.mcmc.blackwell_rao",
    "CambSpectrum": "model.cosmologies",
    "EM": "inference.em",
    "FunctionSpectrum": "model.parametric",
    "GLS": "inference.gls",
    "MCMC": "inference.mcmc.method",
    "ML": "inference.ml",
    "MapChannel": "model.channel",
    "Model": "model.model",
    "PluginOption": "plugins",
    "Prior": "model.priors",
    "Registry": "plugins",
    "SachsWolfe": "model.cosmologies",
    "Solver": "solve.solver",
    "SplitChannel": "io.split",
    "TensorRatio": "model.cosmologies",
    "Timestream": "model.timestream_data",
    "TimestreamChannel": "model.timestream",
    "Wiener": "inference.wiener",
    "export": "io.export",
    "hookimpl": "plugins",
    "infer": "inference.driver",
    "lcdm": "model.spectrum",
    "load_run": "io.runfile",
    "open_result": "io.results",
    "posterior_ratio": "inference.mcmc.ratio",
    "read_beam": "io.beams",
    "read_map": "io.maps",
    "read_spectrum": "io.spectra",
    "read_timestream": "io.timestreams",
    "save_result": "io.results",
    "write_timestream": "io.timestreams",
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
