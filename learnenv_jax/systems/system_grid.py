"""One or several circuits in an environment, over a grid of their parameters."""

import collections
import contextlib
import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from ..circuits.base import Circuit
from ..circuits.sepi import SEPI
from ..environments.base import Environment
from ..errors import InputError
from ..support.checks import brief, one_of
from .grid import Grid
from .system import Parameter, System, ambiguity, assemble

T = TypeVar("T")
# A result gives these a meaning of its own, so a parameter of such a name goes by its whole path there.
LABELS_OF_A_RESULT = ("seed", "state")


class SystemGrid:
    """The systems and their grid, checked together. A name means the same parameter in every system that has it.

    Args:
        circuit: one circuit, or several by name.
        dt: the time step, or None for the environment's own.
        first_values: further values to set before the checks, such as those of the first epoch.
        is_continuous: from a label and its system to whether the environment will move by its exact law.

    Attributes:
        systems: each circuit's system at the grid's first point, by its label. A lone circuit has the empty label.
    """

    def __init__(
        self,
        circuit: Circuit | Mapping[str, Circuit],
        environment: Environment,
        dt: float | None,
        grid: Grid,
        first_values: Mapping[str, object] | None = None,
        is_continuous: Callable[[str, System], bool] = lambda label, system: False,
    ) -> None:
        self.grid, self._is_continuous = grid, is_continuous
        self.systems = {label: assemble(model, environment, dt) for label, model in _by_label(circuit).items()}
        if "dt" in grid.columns:
            raise InputError("dt cannot be an axis, since it sets the time that steps span: use check_dt, or dt=.")
        first_values = dict(first_values or {})
        self.check_names("sweep axis", grid.columns)
        self.check_names("parameter", first_values)
        self._refuse_repeats([*grid.columns, *first_values])
        for name in {*grid.columns, *first_values}.intersection(LABELS_OF_A_RESULT):
            whole_path = self.find(name).spellings()[1]
            raise InputError(f"a result gives {name!r} a meaning of its own: write this parameter as {whole_path!r}.")
        self._spelled = {*grid.columns, *first_values}

        first_values |= {name: column[0] for name, column in grid.columns.items()}
        for label, system in self.systems.items():
            with naming_the_circuit(label):
                self.systems[label] = system.set(self.own(label, first_values), checked=True)
                self._check_values(label)

    def on(self, grid: Grid) -> "SystemGrid":
        """A copy on a grid that differs only by axes along which no parameter changes."""
        wider = copy.copy(self)
        wider.grid = grid
        return wider

    @property
    def first(self) -> System:
        """Any of the systems. All have the same environment and time step."""
        return next(iter(self.systems.values()))

    @property
    def has_named_circuits(self) -> bool:
        return "" not in self.systems

    def as_stepped(self, label: str) -> System:
        """The system with the environment that its solver gives it, for checks of dt and for the theory."""
        system = self.systems[label]
        return system.in_continuous_time() if self._is_continuous(label, system) else system

    def own(self, label: str, by_name: Mapping[str, T]) -> dict[str, T]:
        """Those entries that are for parameters of this circuit's system."""
        return {name: value for name, value in by_name.items() if self._reaches(name, label)}

    def _reaches(self, name: str, label: str) -> bool:
        system = self.systems[label]
        is_left_alone = stays_without_molecules(name, system, self.systems.values())
        return bool(system.matching(name)) and (not is_left_alone or self._is_continuous(label, system))

    def columns(self, label: str) -> dict[str, np.ndarray]:
        """The values along the axes that this circuit's system has. It is repeated along the others."""
        return self.own(label, self.grid.columns)

    def at(self, label: str, points: np.ndarray) -> dict[str, np.ndarray]:
        """The values of this system's swept parameters at these flat positions of the grid."""
        return self.own(label, self.grid.at(points))

    def find(self, name: str) -> Parameter:
        """The parameter of this name, in the first system that has it."""
        return self._matching(name)[0]

    def parameters(self, label: str) -> dict[str, Parameter]:
        """This system's parameters, by the names that they have in a result."""
        owners: dict[str, set[str]] = collections.defaultdict(set)
        for system in self.systems.values():
            for name, parameter in system.parameters().items():
                short = parameter.path[-1]
                owners[short].add(parameter.path[0])
                if name != short:  # This system has two of that name.
                    owners[short].add(name)
        named = {}
        for parameter in self.systems[label].parameters().values():
            short, whole_path = parameter.spellings()
            needs_path = short in LABELS_OF_A_RESULT or whole_path in self._spelled or len(owners[short]) > 1
            named[whole_path if needs_path else short] = parameter
        return named

    def longest_memory_steps(self) -> float:
        """The memory time, in steps, of the slowest circuit at the grid's slowest corner."""
        with jax.ensure_compile_time_eval():
            memories = [system.memory_steps(self.columns(label)) for label, system in self.systems.items()]
            return max(float(memory) for corners in memories for memory in corners)

    def check_names(self, role: str, names: Iterable[str]) -> None:
        """Refuse a name that no system has, or that could mean two things. `role` is what a message calls it."""
        for name in names:
            if self._is_ambiguous(name):
                raise ambiguity(name, self._matching(name))
            if not self._matching(name):
                for system in self.systems.values() if isinstance(name, str) else ():
                    system.refuse_setting(name)
                one_of(role, name, {known: None for system in self.systems.values() for known in system.parameters()})

    def parameter_names(self, argument: str, names: Any) -> tuple[str, ...]:
        """From one name or several, each of a parameter that some system has set."""
        names = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
        role = f"the parameter in {argument}"
        self.check_names(role, names)
        for name in names:
            if self.find(name).value is None:
                raise InputError(f"{role} {name!r} is not set in the model: give it a value first.")
        by_path = {self.find(name).path: name for name in names}
        return tuple(by_path.values())

    def _matching(self, name: str) -> list[Parameter]:
        return [parameter for system in self.systems.values() for parameter in system.matching(name)]

    def _is_ambiguous(self, name: str) -> bool:
        owners = {parameter.path[0] for parameter in self._matching(name)}
        return len(owners) > 1 or any(len(system.matching(name)) > 1 for system in self.systems.values())

    def _refuse_repeats(self, names: list[str]) -> None:
        paths = [self.find(name).path for name in names]
        for name, path in zip(names, paths, strict=True):
            if paths.count(path) > 1:
                raise InputError(f"{name} is in both over and epochs, or twice in one: give each parameter once.")

    def _check_values(self, label: str) -> None:
        system, columns = self.as_stepped(label), self.columns(label)
        system.check()
        zipped = {name: column for name, column in columns.items() if name in self.grid.zipped}
        crossed = {name: column for name, column in columns.items() if name not in zipped}
        system.check_values(zipped, crossed=False)
        system.check_values(crossed, crossed=True)


def stays_without_molecules(name: str, system: System, systems: Iterable[System]) -> bool:
    """Unless a solver is named, `copies` is for the circuits whose own step has that noise, if there are any."""

    def has_no_such_step(circuit: Circuit) -> bool:
        return isinstance(circuit, SEPI) and circuit.copies is None and type(circuit).noise_count is SEPI.noise_count

    if name not in ("copies", "circuit.copies") or not has_no_such_step(system.circuit):
        return False
    return any(other.matching(name) and not has_no_such_step(other.circuit) for other in systems)


@contextlib.contextmanager
def naming_the_circuit(label: str) -> Iterator[None]:
    """Say which of several circuits an error is about."""
    try:
        yield
    except InputError as error:
        if not label:
            raise
        raise InputError(f"for the circuit {label!r}, {error}") from error


def _by_label(circuit: Circuit | Mapping[str, Circuit]) -> dict[str, Circuit]:
    if not isinstance(circuit, Mapping):
        return {"": circuit}
    if not circuit or not all(isinstance(label, str) and label for label in circuit):
        raise InputError(f"circuit={brief(circuit)} needs names: give one like {{'SEPI': SEPI()}}.")
    return dict(circuit)
