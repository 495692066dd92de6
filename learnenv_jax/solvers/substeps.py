"""A solver that cuts each step into shorter ones, with which `check_dt` follows one path of noise at several dt."""

import dataclasses

from jax import Array

from ..systems.system import System
from .base import ByModel, ModelStates, Move, Solver


@dataclasses.dataclass(frozen=True)
class Substeps(Solver):
    """Takes `count` steps of another solver. Every count that divides `finest` sees the same path of noise."""

    solver: Solver
    count: int
    finest: int

    def noise_counts(self, system: System) -> tuple[int, int]:
        for_environment, for_circuit = self.solver.noise_counts(system)
        return self.finest * for_environment, self.finest * for_circuit

    def hand_written(self, system: System) -> ByModel:
        return self.solver.hand_written(system)

    def step(self, system: System, states: ModelStates, env_inputs: Array, circuit_noise: Array) -> list[Move]:
        moves: list[Move] = []
        for noise in zip(self._by_substep(env_inputs), self._by_substep(circuit_noise), strict=True):
            moves += self.solver.step(system._replace(dt=system.dt / self.count), states, *noise)
            states = moves[-1].end
        return moves

    def _by_substep(self, normals: Array) -> Array:
        """A substep's noise is the sum of its share of the finest substeps'."""
        share = self.finest // self.count
        return normals.reshape(self.count, share, len(normals) // self.finest).sum(1) / share**0.5
