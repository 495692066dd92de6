"""Fast, differentiable simulation of regulatory circuits that learn the statistics of their environment.

After Landmann, Holmes and Tikhonov, eLife 10:e67455 (2021).
"""

from ._version import __version__
from .checks import InputError
from .circuits.allosteric import AllostericPair
from .circuits.base import Circuit, Step
from .circuits.bifunctional import BifunctionalEnzyme
from .circuits.layouts import axis_pairs, random_layout, ring, spread_layout
from .circuits.learning import LearningCircuit
from .circuits.nonlinearities import Hill, Softplus
from .circuits.optimal import OptimalController
from .circuits.sepi import SEPI
from .engine.averages import Status
from .engine.results import Averages, Run, Series, State
from .engine.simulate import simulate
from .environments.base import Environment
from .environments.heavy_tailed import HeavyTailed
from .environments.long_range import LongRange
from .environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from .environments.recorded import Recorded
from .environments.switching import Switching
from .model import parameter
from .storage import load, save
from .sweeps.engines import EngineWarning
from .sweeps.run import sweep
from .sweeps.status import StatusWarning
from .sweeps.step_check import check_dt
