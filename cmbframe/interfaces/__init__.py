"""What a plugin implements, and the types that it exchanges with the core."""

from cmbframe.arrays import Array, Flags, Indices
from cmbframe.interfaces.beam import Beam, Moments
from cmbframe.interfaces.density import Density
from cmbframe.interfaces.emission import EmissionLaw
from cmbframe.interfaces.foreground import Foreground, Range
from cmbframe.interfaces.geometry import Geometry, Neighbours, z_order
from cmbframe.interfaces.likelihood import ExactLikelihood
from cmbframe.interfaces.markers import FileOption, MapOption, TableOption
from cmbframe.interfaces.modes import ModeMatrix, Modes, SkyPrior
from cmbframe.interfaces.noise import Covariance, Noise, Samples
from cmbframe.interfaces.observation import Observation
from cmbframe.interfaces.operator import Diagonal, Linear, Operator, Select, block_diagonal
from cmbframe.interfaces.options import Options
from cmbframe.interfaces.preconditioner import ApproximateInverse, Preconditioner
from cmbframe.interfaces.sampler import ChainState, Sampler, Target
from cmbframe.interfaces.scan import Pointing, Scan, Schedule
from cmbframe.interfaces.system import System
from cmbframe.threads import threads_for
from cmbframe.units import T_CMB, rayleigh_jeans_per_cmb

__all__ = [
    "T_CMB",
    "ApproximateInverse",
    "Array",
    "Beam",
    "ChainState",
    "Covariance",
    "Density",
    "Diagonal",
    "EmissionLaw",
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
    "Moments",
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
    "System",
    "TableOption",
    "Target",
    "block_diagonal",
    "rayleigh_jeans_per_cmb",
    "threads_for",
    "z_order",
]
