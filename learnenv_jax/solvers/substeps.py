"""A solver that cuts each step into shorter ones, with which `check_dt` follows one path of noise at several dt."""

import dataclasses

from jax import Array

from ..systems.system import System
from .base import Around, Inputs, ModelStates, Move


@dataclasses.dataclass(frozen=True)
class Substeps(Around):
    """Takes `count` steps of another solver. Every count that divides `finest` sees the same path of noise."""

    count: int
    finest: int

    def input_counts(self, system: System, states: ModelStates) -> Inputs:
        counts = self.solver.input_counts(system, states)
        return Inputs(self.finest * counts.environment, self.finest * counts.circuit)

    def step(self, system: System, states: ModelStates, inputs: Inputs) -> list[Move]:
        moves: list[Move] = []
        for noise in zip(self._by_substep(inputs.environment), self._by_substep(inputs.circuit), strict=True):
            moves += self.solver.step(system._replace(dt=system.dt / self.count), states, Inputs(*noise))
            states = moves[-1].end
        return moves

    def _by_substep(self, normals: Array) -> Array:
        """A substep's noise is the sum of its share of the finest substeps'."""
        share = self.finest // self.count
        return normals.reshape(self.count, share, len(normals) // self.finest).sum(1) / share**0.5
