"""Exact Bayesian analysis of the cosmic microwave background.

The names here are for users. Those for plugin authors are in :mod:`cmbframe.interfaces` and
:mod:`cmbframe.testing`, and the figures in :mod:`cmbframe.report`. All else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from cmbframe.errors import CmbframeWarning, ConvergenceError, InputError

if TYPE_CHECKING:
    from cmbframe.io.readers.beams import read_beam as read_beam
    from cmbframe.io.readers.maps import read_map as read_map
    from cmbframe.io.readers.spectra import read_spectrum as read_spectrum
    from cmbframe.io.readers.timestreams import read_timestream as read_timestream
    from cmbframe.io.readers.timestreams import write_timestream as write_timestream
    from cmbframe.io.runfile.loader import load_run as load_run
    from cmbframe.io.runfile.split import SplitChannel as SplitChannel
    from cmbframe.likelihood.likelihood import Likelihood as Likelihood
    from cmbframe.methods.driver import infer as infer
    from cmbframe.methods.em import EM as EM
    from cmbframe.methods.field_method import FieldMethod as FieldMethod
    from cmbframe.methods.forecast import FisherForecast as FisherForecast
    from cmbframe.methods.forecasting import forecast as forecast
    from cmbframe.methods.gls import GLS as GLS
    from cmbframe.methods.mcmc.blackwell_rao import BlackwellRao as BlackwellRao
    from cmbframe.methods.mcmc.method import MCMC as MCMC
    from cmbframe.methods.mcmc.ratio import posterior_ratio as posterior_ratio
    from cmbframe.methods.method import Method as Method
    from cmbframe.methods.ml import ML as ML
    from cmbframe.methods.values import log_likelihood as log_likelihood
    from cmbframe.methods.wiener import Wiener as Wiener
    from cmbframe.model.instrument.channel import Channel as Channel
    from cmbframe.model.instrument.channel import MapChannel as MapChannel
    from cmbframe.model.instrument.timestream import TimestreamChannel as TimestreamChannel
    from cmbframe.model.instrument.timestream_data import Timestream as Timestream
    from cmbframe.model.model import Model as Model
    from cmbframe.model.parameters.priors import Prior as Prior
    from cmbframe.model.spectra.bandpowers import BandPowers as BandPowers
    from cmbframe.model.spectra.cosmologies import AmplitudeTilt as AmplitudeTilt
    from cmbframe.model.spectra.cosmologies import CambSpectrum as CambSpectrum
    from cmbframe.model.spectra.cosmologies import SachsWolfe as SachsWolfe
    from cmbframe.model.spectra.cosmologies import TensorRatio as TensorRatio
    from cmbframe.model.spectra.parametric import FunctionSpectrum as FunctionSpectrum
    from cmbframe.model.spectra.parametric import ParametricSpectrum as ParametricSpectrum
    from cmbframe.model.spectra.spectrum import lcdm as lcdm
    from cmbframe.model.spectra.spectrum import unlensed_lcdm as unlensed_lcdm
    from cmbframe.plugins import PluginOption as PluginOption
    from cmbframe.plugins import Registry as Registry
    from cmbframe.plugins import hookimpl as hookimpl
    from cmbframe.results.export import export as export
    from cmbframe.results.storage import open_result as open_result
    from cmbframe.results.storage import save_result as save_result
    from cmbframe.solve.solver import Solver as Solver

# Imported on first use, so that `cmbframe --help` does not wait for NumPy, xarray and astropy.
_HOMES = {
    "AmplitudeTilt": "model.spectra.cosmologies",
    "BandPowers": "model.spectra.bandpowers",
    "BlackwellRao": "methods.mcmc.blackwell_rao",
    "CambSpectrum": "model.spectra.cosmologies",
    "Channel": "model.instrument.channel",
    "EM": "methods.em",
    "FieldMethod": "methods.field_method",
    "FisherForecast": "methods.forecast",
    "FunctionSpectrum": "model.spectra.parametric",
    "GLS": "methods.gls",
    "Likelihood": "likelihood.likelihood",
    "MCMC": "methods.mcmc.method",
    "ML": "methods.ml",
    "MapChannel": "model.instrument.channel",
    "Method": "methods.method",
    "Model": "model.model",
    "ParametricSpectrum": "model.spectra.parametric",
    "PluginOption": "plugins",
    "Prior": "model.parameters.priors",
    "Registry": "plugins",
    "SachsWolfe": "model.spectra.cosmologies",
    "Solver": "solve.solver",
    "SplitChannel": "io.runfile.split",
    "TensorRatio": "model.spectra.cosmologies",
    "Timestream": "model.instrument.timestream_data",
    "TimestreamChannel": "model.instrument.timestream",
    "Wiener": "methods.wiener",
    "export": "results.export",
    "forecast": "methods.forecasting",
    "hookimpl": "plugins",
    "infer": "methods.driver",
    "lcdm": "model.spectra.spectrum",
    "load_run": "io.runfile.loader",
    "log_likelihood": "methods.values",
    "open_result": "results.storage",
    "posterior_ratio": "methods.mcmc.ratio",
    "read_beam": "io.readers.beams",
    "read_map": "io.readers.maps",
    "read_spectrum": "io.readers.spectra",
    "read_timestream": "io.readers.timestreams",
    "save_result": "results.storage",
    "unlensed_lcdm": "model.spectra.spectrum",
    "write_timestream": "io.readers.timestreams",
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
