"""The solvers by their names, and which of them a circuit can take."""

import inspect
from typing import Any

import jax

from ..circuits.base import Circuit
from ..errors import InputError, MissingMethodError
from ..model import Model, definer, is_built_in
from ..systems.system import System
from .base import Solver
from .euler import EULER
from .from_rates import FromRates
from .heun import HEUN
from .jumps import Jumps
from .own_step import OwnStep
from .stiff import STIFF

SOLVERS: dict[str, Solver] = {
    "step": OwnStep(),
    "euler": FromRates("euler", EULER, is_continuous=False),
    "heun": FromRates("heun", HEUN),
    "stiff": FromRates("stiff", STIFF),
    "langevin": FromRates("langevin", HEUN, noise_of_reactions=True),
    "jumps": Jumps(),
}
NEED_REACTIONS = ("langevin", "jumps")
# The arguments of each, by which it is told from a helper that happens to have its name.
ARGUMENTS = {"circuit": 2, "environment": 1}


def obvious_solver(system: System) -> str | None:
    """The default that follows from the circuit's methods alone. None leaves the choice to its stiffness."""
    circuit = _as_informed(system)
    if not definer(circuit, "step"):
        return None
    lacks_its_noise = getattr(circuit, "copies", None) is not None and not circuit.noise_count()
    return "langevin" if lacks_its_noise and definer(circuit, "reactions") and not _declares_copies(circuit) else "step"


def check_solver(system: System, name: str) -> None:
    """Refuse models that this solver cannot run, or of which it would run other code than the user means."""
    circuit, environment = _as_informed(system if name in ("step", "euler") else system.in_continuous_time()), system[1]
    title, has = type(system.circuit).__name__, {it: definer(circuit, it) for it in ("step", "rates", "reactions")}
    if not any(has.values()):
        raise MissingMethodError(
            f"{title} has neither rates nor step: give it a method rates(self, state, demand), or "
            "step(self, state, demand, dt) if it is discrete."
        )
    if not definer(environment, "step") and not definer(environment, "rates"):
        raise MissingMethodError(
            f"{type(environment).__name__} has neither rates nor step: give it a method rates(self, state), or "
            "step(self, state, noise, dt) if it is discrete."
        )
    by_rates = "rates" if has["rates"] or not has["reactions"] else "reactions"
    needed = "step" if name == "step" else "reactions" if name in NEED_REACTIONS else by_rates
    if not has[needed]:
        others = "use 'heun' or 'stiff'" if has["rates"] or has["reactions"] else "use 'step'"
        raise InputError(
            f"solver={name!r} needs a method {needed}, which {title} lacks: write one, leave solver out, or {others}. "
            "Several circuits can each have their own, as in solver={'a': 'heun', 'b': 'step'}."
        )
    _refuse_an_idle_override(circuit, "circuit", needed, name)
    by_step = definer(environment, "step") and (name == "step" or not definer(environment, "rates"))
    _refuse_an_idle_override(environment, "environment", "step" if by_step else "rates", name)
    circuit._check_solver(name)


def _as_informed(system: System) -> Circuit:
    """The circuit that is stepped, at least in its class and its settings."""
    if type(system.circuit).informed is Circuit.informed:
        return system.circuit
    try:
        return jax.eval_shape(lambda it: it.informed().circuit, system)
    except TypeError:  # It uses a parameter as a Python value, of which tracing the step will say more.
        return system.circuit


def _declares_copies(circuit: Circuit) -> bool:
    """Whether a user's class has a `copies` of its own, which may mean something else."""
    return any("copies" in inspect.get_annotations(cls) for cls in type(circuit).__mro__ if not is_built_in(cls))


def _refuse_an_idle_override(model: Model, owner: str, running: str, solver: str) -> None:
    """A subclass has changed the dynamics in one method, but another, which it inherits, would be run."""
    classes, runner = type(model).__mro__, definer(model, running)
    for method in ("rates", "diffusion", "reactions") if running == "step" else ("step", "rates", "reactions"):
        overrider = definer(model, method)
        if overrider is None or is_built_in(overrider) or classes.index(overrider) >= classes.index(runner):
            continue
        if method in _names_in(getattr(model, running)) or not _is_of_the_protocol(getattr(model, method), owner):
            continue
        if method == "step":
            fix = f"leave solver out, or override {running} too"
        elif running == "step":
            fix = f"write step = None in {overrider.__name__}, or pass solver='heun'"
        else:
            fix = f"override {running} too"
        raise InputError(
            f"{overrider.__name__} overrides {method}, but solver={solver!r} would run the {running} that it "
            f"inherits from {getattr(runner, '__name__', '')}: {fix}."
        )


def _names_in(method: Any) -> tuple[str, ...]:
    return getattr(getattr(method, "__code__", None), "co_names", ())


def _is_of_the_protocol(method: Any, owner: str) -> bool:
    names = inspect.signature(method).parameters.keys() - {"production"}
    return method.__name__ == "step" or len(names) == ARGUMENTS[owner]
