"""A system at many points of a grid, as NumPy arrays with one row a point."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..systems.system import System
from .coverage import NotCoveredError as NotCoveredError
from .coverage import require_mean_field, require_same_dimension
from .modes import Modes, make_modes, paper_axes


class Points(NamedTuple):
    """`columns` holds the parameters that vary. The others are the system's own."""

    system: System
    columns: Mapping[str, np.ndarray]
    size: int

    @classmethod
    def of(cls, system: System, columns: Mapping[str, np.ndarray], count: int) -> "Points":
        """The points that differ for this system: a single one if it has none of the parameters in `columns`."""
        varied = {name: np.asarray(column, np.float64) for name, column in columns.items() if system.matching(name)}
        return cls(system, varied, count if varied else 1)

    def at(self, point: int) -> System:
        """The system at one point."""
        row = {}
        for name, column in self.columns.items():
            row[name] = column[point] if column.ndim > 1 else float(column[point])
        return self.system.set(row)

    def values(self, owner: str, field: str) -> Any:
        """A field of the circuit or the environment at each point, or None if it is not set."""
        for name, column in self.columns.items():
            if self.system.find(name).path == (owner, field):
                return column
        model = getattr(self.system, owner)
        value = getattr(model, field)
        if value is None:
            return None
        return np.broadcast_to(np.asarray(value, np.float64), (self.size, *np.shape(value)))

    def circuit_column(self, field: str) -> np.ndarray:
        """One of the circuit's numbers, shape (points, 1)."""
        return self.values("circuit", field)[:, None]

    def mean_demand(self, metabolites: int) -> np.ndarray:
        """The parameter `mean`, shape (points, metabolites)."""
        return self.values("environment", "mean").reshape(self.size, -1) * np.ones(metabolites)

    def demand(self) -> tuple[np.ndarray, Modes]:
        """The mean and the modes of an Ornstein-Uhlenbeck demand."""
        environment: Any = self.system.environment
        require_mean_field(environment, OrnsteinUhlenbeck)
        metabolites = environment.dimension
        require_same_dimension(self.system.circuit.dimension, metabolites)
        matrices = self.values("environment", "stiffness")
        if matrices is None:
            stiffness, axes = paper_axes(self.values("environment", "anisotropy"), self.values("environment", "alpha"))
        else:
            stiffness, axes = np.linalg.eigh(matrices.reshape(-1, metabolites, metabolites))
        gamma = self.values("environment", "gamma")[:, None]
        dt = np.full((self.size, 1), self.system.dt)
        return self.mean_demand(metabolites), make_modes(stiffness, axes, gamma, dt, environment.transition)
