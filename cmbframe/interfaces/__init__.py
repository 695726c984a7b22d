"""What a plugin implements, and the types that it exchanges with the core."""

from cmbframe.arrays import Array, Flags, Indices
from cmbframe.interfaces.beam import Beam
from cmbframe.interfaces.foreground import Foreground
from cmbframe.interfaces.geometry import Geometry, Neighbours
from cmbframe.interfaces.likelihood import ExactLikelihood
from cmbframe.interfaces.modes import ModeMatrix, Modes, SkyPrior
from cmbframe.interfaces.noise import Covariance, Noise, Samples
from cmbframe.interfaces.observation import Observation
from cmbframe.interfaces.operator import Diagonal, Linear, Operator, Select
from cmbframe.interfaces.options import FileOption, MapOption, Options, TableOption
from cmbframe.interfaces.preconditioner import ApproximateInverse, Preconditioner
from cmbframe.interfaces.scan import Pointing, Scan
from cmbframe.interfaces.system import System
from cmbframe.threads import threads_for
from cmbframe.units import rayleigh_jeans_per_cmb

__all__ = [
    "ApproximateInverse",
    "Array",
    "Beam",
    "Covariance",
    "Diagonal",
    "ExactLikelihood",
    "FileOption",
    "Flags",
    "Foreground",
    "Geometry",
    "Indices",
    "Linear",
    "MapOption",
    "ModeMatrix",
    "Modes",
    "Neighbours",
    "Noise",
    "Observation",
    "Operator",
    "Options",
    "Pointing",
    "Preconditioner",
    "Samples",
    "Scan",
    "Select",
    "SkyPrior",
    "System",
    "TableOption",
    "rayleigh_jeans_per_cmb",
    "threads_for",
]
