"""What a plugin implements, and the types that it exchanges with the core."""

import sys
from importlib import import_module

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe._utils.compiling import compiled
from cmbframe._utils.threads import limit_threads, threads_for
from cmbframe._utils.units import T_CMB, rayleigh_jeans_per_cmb
from cmbframe.data_model.band_limit import synthesis_below
from cmbframe.data_model.detectors import EachDetector
from cmbframe.data_model.fourier import FourierGrid, FourierOption
from cmbframe.data_model.lattice_waves import LatticeWaves
from cmbframe.data_model.modes import ModeMatrix, Modes, SkyPrior
from cmbframe.data_model.observation import Observation
from cmbframe.data_model.products import ModulatedPrior, multiplication
from cmbframe.data_model.response import MapResponse
from cmbframe.data_model.system import System
from cmbframe.data_model.template_set import TemplateSet
from cmbframe.interfaces.beam import Beam, Moments
from cmbframe.interfaces.density import Density
from cmbframe.interfaces.distortion import Distortion
from cmbframe.interfaces.effect import Effect
from cmbframe.interfaces.emission import EmissionLaw
from cmbframe.interfaces.excess import Excess, ExcessNoise
from cmbframe.interfaces.filter import Filter, Timeline
from cmbframe.interfaces.foreground import Foreground, Range
from cmbframe.interfaces.geometry import Geometry, same_grid
from cmbframe.interfaces.likelihood import ExactLikelihood
from cmbframe.interfaces.noise import Covariance, Noise, Samples
from cmbframe.interfaces.preconditioner import ApproximateInverse, Preconditioner
from cmbframe.interfaces.protocols import (
    Flatness,
    Neighbours,
    SupportsExactLikelihood,
    SupportsFiles,
    SupportsNeighbours,
    SupportsOtherGrids,
    SupportsPointing,
    SupportsPositions,
    z_order,
)
from cmbframe.interfaces.sampler import ChainState, Sampler, Target
from cmbframe.interfaces.scan import Motion, Pointing, Scan, Schedule
from cmbframe.interfaces.unknown_field import Experiment, UnknownField
from cmbframe.linalg.cg import Controller, conjugate_gradients
from cmbframe.linalg.filtering import FilterTemplates
from cmbframe.linalg.operator import Diagonal, Linear, Operator, Select, Sparse, block_diagonal
from cmbframe.options.base import FitOption, Options
from cmbframe.options.markers import FileOption, MapOption, TableOption

__all__ = [
    "T_CMB",
    "ApproximateInverse",
    "Array",
    "Beam",
    "ChainState",
    "Controller",
    "Covariance",
    "Density",
    "Diagonal",
    "Distortion",
    "EachDetector",
    "Effect",
    "EmissionLaw",
    "ExactLikelihood",
    "Excess",
    "ExcessNoise",
    "Experiment",
    "FileOption",
    "Filter",
    "FilterTemplates",
    "FitOption",
    "Flags",
    "Flatness",
    "Foreground",
    "FourierGrid",
    "FourierOption",
    "Geometry",
    "Indices",
    "LatticeWaves",
    "Linear",
    "MapOption",
    "MapResponse",
    "ModeMatrix",
    "Modes",
    "ModulatedPrior",
    "Moments",
    "Motion",
    "Neighbours",
    "Noise",
    "Observation",
    "Operator",
    "Options",
    "Pointing",
    "Preconditioner",
    "Range",
    "Sampler",
    "Samples",
    "Scan",
    "Schedule",
    "Select",
    "SkyPrior",
    "Sparse",
    "SupportsExactLikelihood",
    "SupportsFiles",
    "SupportsNeighbours",
    "SupportsOtherGrids",
    "SupportsPointing",
    "SupportsPositions",
    "System",
    "TableOption",
    "Target",
    "TemplateSet",
    "Timeline",
    "UnknownField",
    "block_diagonal",
    "compiled",
    "conjugate_gradients",
    "limit_threads",
    "multiplication",
    "rayleigh_jeans_per_cmb",
    "same_grid",
    "synthesis_below",
    "threads_for",
    "z_order",
]

# Earlier releases had these modules here, and plugins and pickles may name them so.
_MOVED = {
    "data_model": ("band_limit", "detectors", "modes", "observation", "products", "system"),
    "linalg": ("filtering", "operator", "projection", "span", "templates", "weighting"),
    "options": ("documentation", "markers"),
}
for _package, _names in _MOVED.items():
    for _name in _names:
        sys.modules[f"{__name__}.{_name}"] = import_module(f"cmbframe.{_package}.{_name}")
sys.modules[f"{__name__}.options"] = import_module("cmbframe.options.base")
