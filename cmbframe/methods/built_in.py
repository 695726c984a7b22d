"""The core's own methods, offered through the same hook as any plugin's."""

from cmbframe.methods.em import EM
from cmbframe.methods.forecast import FisherForecast
from cmbframe.methods.gls import GLS
from cmbframe.methods.mcmc.method import MCMC
from cmbframe.methods.method import Method
from cmbframe.methods.ml import ML
from cmbframe.methods.wiener import Wiener
from cmbframe.plugins import hookimpl


@hookimpl
def cmbframe_methods() -> dict[str, type[Method]]:
    """Offer the Wiener filter, the map-maker, the estimators, the chain and the forecast."""
    return {method.kind: method for method in (Wiener, GLS, EM, ML, MCMC, FisherForecast)}
