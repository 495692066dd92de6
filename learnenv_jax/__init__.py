"""Fast, differentiable simulation of regulatory circuits that learn the statistics of their environment.

After Landmann, Holmes and Tikhonov, eLife 10:e67455 (2021).
"""

from typing import TYPE_CHECKING, Any

from . import theory
from ._version import __version__
from .checks import InputError, StatusWarning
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
from .fitting.general import Fit, fit
from .fitting.kappa import fit_kappa
from .fitting.measure import FitWarning
from .model import parameter
from .storage import load, save
from .sweeps.engines import EngineWarning
from .sweeps.run import sweep
from .sweeps.step_check import check_dt
from .sweeps.team import join_cluster
from .theory import best_independent, ceiling, learning_threshold

if TYPE_CHECKING:
    from . import plot

__all__ = [
    "SEPI",
    "AllostericPair",
    "Averages",
    "BifunctionalEnzyme",
    "Circuit",
    "EngineWarning",
    "Environment",
    "Fit",
    "FitWarning",
    "HeavyTailed",
    "Hill",
    "InputError",
    "LearningCircuit",
    "LongRange",
    "OptimalController",
    "OrnsteinUhlenbeck",
    "Recorded",
    "Run",
    "Series",
    "Softplus",
    "State",
    "Status",
    "StatusWarning",
    "Step",
    "Switching",
    "__version__",
    "axis_pairs",
    "best_independent",
    "ceiling",
    "check_dt",
    "fit",
    "fit_kappa",
    "join_cluster",
    "learning_threshold",
    "load",
    "parameter",
    "plot",
    "random_layout",
    "ring",
    "save",
    "simulate",
    "spread_layout",
    "sweep",
    "theory",
]


def __getattr__(name: str) -> Any:
    if name == "plot":  # Loaded on first use, since matplotlib is slow to import.
        import importlib

        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
