"""A circuit, its environment and the time step: checked together, with parameters addressed by name."""

import collections
import hashlib
import itertools
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import cachetools
import jax
import numpy as np

from ..circuits.base import Circuit
from ..environments.base import Environment
from ..environments.recorded import Recorded
from ..errors import InputError
from ..model import Spec, Value, code_of, is_built_in, setting_names, substitute, walk
from ..support.checks import brief, is_traced, one_of, positive, warn

Path = tuple[str, ...]
FULLY_CHECKED_ROWS = 128
MAX_CORNERS = 64


class Parameter(NamedTuple):
    path: Path
    spec: Spec
    value: Value

    def spellings(self) -> tuple[str, str]:
        """Its own name, and its whole path."""
        return self.path[-1], ".".join(self.path)


class System(NamedTuple):
    circuit: Circuit
    environment: Environment
    dt: Value

    def parameters(self) -> dict[str, Parameter]:
        """Every parameter by its own name, or as `circuit.name` where two share one."""
        parameters = [
            Parameter((owner, *path), spec, value)
            for owner in ("circuit", "environment")
            for path, spec, value in walk(getattr(self, owner))
        ]
        counts = collections.Counter(parameter.path[-1] for parameter in parameters)
        named = {}
        for parameter in parameters:
            short, whole_path = parameter.spellings()
            named[short if counts[short] == 1 else whole_path] = parameter
        return named

    def informed(self) -> "System":
        """With the circuit that runs in this environment. See `Circuit.informed`."""
        environment = self.environment._beside(self.circuit)
        return System(self.circuit.informed(environment, self.dt), environment, self.dt)

    def in_continuous_time(self) -> "System":
        """With the environment that moves by its exact law."""
        return self._replace(environment=self.environment._in_continuous_time())

    def is_all_built_in(self) -> bool:
        return all(map(is_built_in, (*code_of(self.circuit), *code_of(self.environment))))

    def find(self, name: str) -> Parameter:
        """The parameter of this name. Its whole path, such as `environment.gamma`, always serves too."""
        matches = self.matching(name)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ambiguity(name, matches)
        if isinstance(name, str):
            self.refuse_setting(name)
        known = self.parameters()
        return known[one_of("parameter", name, known)]

    def matching(self, name: str) -> list[Parameter]:
        """Every parameter that `name` could mean."""
        return [parameter for parameter in self.parameters().values() if name in parameter.spellings()]

    def refuse_setting(self, name: str) -> None:
        """If `name` is a setting, say why it cannot vary as a parameter does."""
        for owner in ("circuit", "environment"):
            model = getattr(self, owner)
            if name.removeprefix(f"{owner}.") in setting_names(model):
                several = "give sweep several circuits by name" if owner == "circuit" else "run once for each"
                raise InputError(
                    f"{name} is a setting of {type(model).__name__}, so it cannot be swept, scheduled, fitted or "
                    f"differentiated: to compare its values, {several}. "
                    "In a model of your own, a number that should vary is annotated float, not int."
                )

    def set(self, values: Mapping[str, Value], *, checked: bool = False) -> "System":
        """A copy with the named parameters changed."""
        return self._changed({self.find(name).path: value for name, value in values.items()}, checked=checked)

    def _changed(self, changes: Mapping[Path, Value], *, checked: bool) -> "System":
        def updated(owner: str) -> Any:
            model = getattr(self, owner)
            in_model = {path[1:]: value for path, value in changes.items() if path[0] == owner}
            return substitute(model, in_model, checked=checked) if in_model else model

        new = System(updated("circuit"), updated("environment"), self.dt)
        if not checked:
            return new
        before, after = getattr(self.environment, "dimension", None), getattr(new.environment, "dimension", None)
        if before != after:
            raise InputError(
                f"{', '.join(path[-1] for path in changes)} would turn {before} metabolite(s) into {after}: "
                f"give each value as a {before} x {before} matrix."
            )
        return new

    def leaf_names(self) -> list[str | None]:
        """The parameter behind each leaf of this pytree."""
        names = {it.path: name for name, it in self.parameters().items() if it.value is not None}
        named = self._changed(names, checked=False)
        return [leaf if isinstance(leaf, str) else None for leaf in jax.tree.leaves(named)]

    def check(self) -> None:
        """Refuse a combination that cannot run."""
        for name, (_, spec, value) in self.parameters().items():
            if value is not None and spec.dims is not None and np.ndim(value) != len(spec.dims):
                wanted = f"an array over {spec.dims}" if spec.dims else "one number"
                raise InputError(
                    f"{name}={brief(value)} should be {wanted}: for several values, "
                    f"use sweep(over={{{name!r}: ...}}) or jax.vmap. "
                    "In a model of your own, parameter(dims=...) names the axes of an array."
                )
        self._check_dt()

    def _check_dt(self) -> None:
        if not is_traced(self.environment, self.dt):
            self.environment.check_dt(self.dt)

    def check_values(self, columns: Mapping[str, np.ndarray], *, crossed: bool) -> None:
        """Refuse any bad value in `columns`, whose rows are taken together or, if `crossed`, one by one."""
        if columns:
            is_repeatable = self.is_all_built_in() and not is_traced(self, columns)
            (_check_built_in if is_repeatable else System._check_values)(self, columns, crossed)

    def _check_values(self, columns: Mapping[str, np.ndarray], crossed: bool) -> None:
        for name, column in columns.items():
            self.find(name).spec.check(name, column)
        groups = [{name: column} for name, column in columns.items()] if crossed else [columns]
        for group in groups:
            by_path = {self.find(name).path: column for name, column in group.items()}
            for count, row in enumerate(_rows_to_check(list(group.values()))):
                trial = self._changed({path: column[row] for path, column in by_path.items()}, checked=True)
                if count == 0:  # The rows have one shape, so one check of the shapes serves them all.
                    trial.check()
                trial._check_dt()

    def memory_steps(self, columns: Mapping[str, Any]) -> list[Any]:
        """The circuit's memory time in steps, at the corners of `columns`."""
        ends = {name: {min(column), max(column)} for name, column in columns.items() if np.ndim(column) == 1}
        corners = itertools.islice(itertools.product(*ends.values()), MAX_CORNERS)
        systems = [self.set(dict(zip(ends, corner, strict=True))) for corner in corners]
        return [system.circuit.memory_time() / self.dt for system in systems]

    def recording(self) -> tuple[Value, int] | None:
        """A recorded demand's samples and the steps from one to the next, or None for a simulated demand."""
        return self.environment.recording(self.dt)

    def recorded_steps(self) -> int | None:
        """How many steps a recorded demand lasts."""
        if (recording := self.recording()) is None:
            return None
        samples, stride = recording
        return (len(samples) - 1) * stride

    def pass_steps(self) -> int | None:
        """The steps of one pass, if a recorded demand is repeated."""
        return self.environment.period(self.dt) if isinstance(self.environment, Recorded) else None

    def check_length(self, steps: int, *, whole_run: bool) -> None:
        """Refuse a run past the end of a record. `whole_run` is false for one that continues another."""
        available = self.recorded_steps()
        if available is None:
            return
        if steps > available:
            message = (
                f"steps={steps:,} runs past the end of the recorded series: "
                f"use at most {available:,} steps, leave steps out to play all of it, or raise repeats."
            )
            if not whole_run:
                message += " To play it from its beginning to a circuit that has run before, use start=run."
            raise InputError(message)
        if whole_run and steps < available:
            period = self.pass_steps()
            passes = f", which is {steps / period:.2g} passes" if period else ""
            warn(
                f"steps={steps:,} plays only part of the recorded series ({available:,} steps){passes}. "
                "Leave steps out to play all of it."
            )


def _contents(system: System, columns: Mapping[str, np.ndarray], crossed: bool) -> tuple:
    leaves, structure = jax.tree.flatten((system, dict(columns)))
    digests = [hashlib.sha256(np.asarray(leaf).tobytes()).digest() for leaf in leaves]
    return structure, *map(np.shape, leaves), *digests, crossed


# A call that is repeated with another seed or length has the same values to check.
_check_built_in = cachetools.cached(cachetools.LRUCache(64), _contents, threading.Lock())(System._check_values)


def ambiguity(name: str, matches: list[Parameter]) -> InputError:
    paths = dict.fromkeys(parameter.spellings()[1] for parameter in matches)
    return InputError(f"{name} is ambiguous, since two models have such a parameter: write {' or '.join(paths)}.")


def assemble(circuit: Any, environment: Any, dt: Any) -> System:
    """The system of these three, with the environment's own dt by default."""
    for name, model, base, example in [
        ("circuit", circuit, Circuit, "SEPI()"),
        ("environment", environment, Environment, "OrnsteinUhlenbeck()"),
    ]:
        if not isinstance(model, base):
            raise InputError(
                f"{name}={brief(model)} is not an instance of {base.__name__}: pass one, such as {example}."
            )
    if dt is None:
        dt = environment.default_dt()
    return System(circuit, environment, dt if is_traced(dt) else positive("dt", dt))


def _rows_to_check(columns: list[np.ndarray]) -> list[int]:
    """Every row, or of a long list of numbers its extremes and a sample: the models' own checks are slow."""
    count = len(columns[0]) if columns else 0
    if count <= FULLY_CHECKED_ROWS or any(column.ndim > 1 for column in columns):
        return list(range(count))
    picks = np.linspace(0, count - 1, FULLY_CHECKED_ROWS).astype(int)
    return np.unique([np.argsort(column)[picks] for column in columns]).tolist()
