"""Variables that stop being finite, and why they may."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...compiler.jaxprs import dependents, variables
from ..dynamics import Dynamics

NEED_A_POSITIVE_ARGUMENT = ("sqrt", "rsqrt", "log", "pow")
KEEP_A_NEGATIVE_SIGN = ("add", "sub", "mul", "div", "min", "select", "convert")


def has_lost_a_variable(dynamics: Dynamics, samples: Array) -> Array:
    """Whether one is NaN or infinite, which need not show in P or D: a comparison with NaN is just false."""
    is_known = ~jnp.isnan(samples).all(axis=1, keepdims=True)
    return (~jnp.isfinite(samples) & is_known & _begins_finite(dynamics)).any()


def _begins_finite(dynamics: Dynamics) -> np.ndarray:
    """False for the values that `init` may set to NaN or infinity on purpose, as for an event that has not come."""
    jaxpr, consts = dynamics.traced_start.jaxpr, dynamics.traced_start.consts

    def is_special(atom: object) -> bool:
        return hasattr(atom, "val") and not np.isfinite(atom.val).all()

    sources = [var for var, value in zip(jaxpr.constvars, consts, strict=True) if not np.isfinite(value).all()]
    sources += [var for eqn in jaxpr.eqns if any(map(is_special, eqn.invars)) for var in eqn.outvars]
    special = dependents(jaxpr.eqns, sources)
    by_array = [not is_special(atom) and special.isdisjoint(variables([atom])) for atom in jaxpr.outvars]
    return np.repeat(by_array, np.diff(dynamics.states.edges))


def variable_under_a_root(dynamics: Dynamics) -> int:
    """The first value of a user's model whose root, power or logarithm is taken with no bound before it, or -1."""
    if not any(dynamics.by_user) or (program := dynamics.loop.program) is None:
        return -1
    exposed = set()
    for position, op in reversed(list(enumerate(program.ops))):
        if op.name in NEED_A_POSITIVE_ARGUMENT:
            exposed.add(op.args[0])
        elif position in exposed and op.name in KEEP_A_NEGATIVE_SIGN and len(set(op.args)) == len(op.args):
            exposed.update(op.args[1:] if op.name == "select" else op.args)
    slots = {program.ops[position].value for position in exposed if program.ops[position].name == "input"}
    rows = range(dynamics.layout.size)[dynamics.layout.values]
    return next((position for position, row in enumerate(rows) if row in slots), -1)
