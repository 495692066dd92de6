"""The part of a step that depends on the parameters alone, and so runs once."""

from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.extend.core import jaxpr_as_fun

from .jaxprs import dependents, variables


class SetUp:
    """Computes what a `Program` reads but never changes.

    Args:
        traced: the jaxpr from the parameters to the vector of constants, and then to each matrix of a "product".
    """

    def __init__(self, traced: Any) -> None:
        self._traced = traced

    def constants(self, parameters: Sequence[Any]) -> Array:
        return jaxpr_as_fun(self._traced)(*parameters)[0]

    def matrix(self, number: int, parameters: Sequence[Any]) -> Array:
        return jaxpr_as_fun(self._traced)(*parameters)[1 + number]

    @property
    def num_matrices(self) -> int:
        return len(self._traced.out_avals) - 1

    def sources(self, number: int) -> list[bool]:
        """For each parameter, whether this matrix depends on it."""
        jaxpr = self._traced.jaxpr
        matrix = variables([jaxpr.outvars[1 + number]])
        return [not dependents(jaxpr.eqns, [parameter]).isdisjoint(matrix) for parameter in jaxpr.invars]
