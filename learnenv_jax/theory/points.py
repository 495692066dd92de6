"""A system at many points of a grid, as NumPy arrays with one row a point."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck, principal_stiffness
from ..errors import InputError
from ..system import System
from .modes import DEMAND_METHODS, Modes, decay_of

CIRCUIT_METHODS = ("init", "step", "production", "activity", "informed")


class NotCoveredError(InputError):
    """A model that is valid, but that the mean-field theory does not describe."""


def require_unchanged(model: Any, base: type, methods: tuple[str, ...]) -> None:
    """Refuse a subclass whose dynamics may differ from those of `base`."""
    for method in methods:
        if getattr(type(model), method) is not getattr(base, method):
            raise NotCoveredError(
                f"the mean-field theory does not cover {type(model).__name__}, "
                f"whose method {method} differs from that of {base.__name__}"
            )


class Points(NamedTuple):
    """`columns` holds the parameters that vary. The others are the system's own."""

    system: System
    columns: Mapping[str, np.ndarray]
    size: int

    @classmethod
    def of(cls, system: System, columns: Mapping[str, np.ndarray], count: int) -> "Points":
        """The points that differ for this system: a single one if it has none of the parameters in `columns`."""
        known = system.parameters()
        own = {name: np.asarray(column, np.float64) for name, column in columns.items() if name in known}
        return cls(system, own, count if own else 1)

    def at(self, point: int) -> System:
        row = {name: column[point] for name, column in self.columns.items()}
        return self.system.set({name: value if value.ndim else float(value) for name, value in row.items()})

    def values(self, owner: str, field: str) -> Any:
        """A field of the circuit or the environment at each point, or None if it is not set."""
        for name in (field, f"{owner}.{field}"):
            if name in self.columns and self.system.find(name).path == (owner, field):
                return self.columns[name]
        value = getattr(getattr(self.system, owner), field)
        return None if value is None else np.broadcast_to(np.asarray(value, np.float64), (self.size, *np.shape(value)))

    def demand(self) -> tuple[np.ndarray, Modes]:
        """The mean and the modes of an Ornstein-Uhlenbeck demand."""
        circuit, environment, _ = self.system
        if not isinstance(environment, OrnsteinUhlenbeck) or type(environment).step is not OrnsteinUhlenbeck.step:
            raise NotCoveredError(
                f"the mean-field theory needs an OrnsteinUhlenbeck environment, not {type(environment).__name__}"
            )
        require_unchanged(environment, OrnsteinUhlenbeck, DEMAND_METHODS)
        size = environment.dimension
        if circuit.dimension not in (None, size):
            raise InputError(
                f"the circuit regulates {circuit.dimension} metabolite(s) but the environment has {size}: "
                "change one of them."
            )
        gamma, mean, matrix, anisotropy, alpha = (
            self.values("environment", field) for field in ("gamma", "mean", "stiffness", "anisotropy", "alpha")
        )
        if matrix is None:
            cos, sin = np.cos(np.deg2rad(alpha)), np.sin(np.deg2rad(alpha))
            stiffness = np.stack(principal_stiffness(anisotropy), axis=1)
            axes = np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
        else:
            stiffness, axes = np.linalg.eigh(matrix.reshape(-1, size, size))
        dt = np.full((self.size, 1), self.system.dt)
        decay = decay_of(stiffness, dt, environment.transition)
        inflation = 1 if environment.transition == "exact" else 1 / (1 - decay / 2)
        modes = Modes(decay, gamma[:, None] / stiffness * inflation, axes, dt)
        return mean.reshape(self.size, -1) * np.ones(size), modes
