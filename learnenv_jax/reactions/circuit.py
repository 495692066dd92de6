"""`Reactions` and `read_sbml`: a circuit from the text of a model."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from ..circuits.base import Circuit
from ..circuits.reaction import Reaction
from ..errors import InputError, UnknownFieldError
from ..model import Scalar, Value, parameter
from ..support.checks import brief, is_traced, warn
from ..support.files import as_path
from . import stochastic
from .description import TIME
from .equations import Evaluation, Formulas, State
from .events import Events
from .expression import Scope
from .names import as_names, listed, renamed, reserved_for_fields, unknown_name
from .sbml import describe
from .signs import POSITIVE, assumed_signs, never_negative
from .source import first_line_with, is_xml, read_text

Names = str | Sequence[str] | None


class Reactions(Circuit[State]):
    """A circuit from a model in Antimony or SBML. It needs the extra `sbml`.

    Each constant global parameter of the model is a parameter of the circuit, by the same name. One whose name is
    taken by Python, a method or a result gets an underscore, as in `lambda_`.

    Args:
        text: the model.
        production: the species, parameter or target of a rule that is the production P, or a list with one for each
            metabolite. A time course needs none.
        demand: the parameter or boundary species whose place the demand D takes, or a list of them.
        copies: the molecules in one unit of amount. By default an amount is a number of molecules.
        **values: values for the model's parameters, in place of its own.

    Examples:
        >>> text = "-> X; b * D;  X -> ; g * X;  P := X / 10;  b = 40; g = 4; D = 1; X = 10"
        >>> gene = le.Reactions(text, production="P", demand="D", g=2)
        >>> gene
        Reactions(<1 species, 2 reactions>, production='P', demand='D', g=2)
        >>> float(gene.rates({"X": 5.0}, np.ones(1))["X"])
        30.0
    """

    copies: Scalar | None = parameter(None, above=0)

    # Each model has a class of its own, with these filled in and its parameters as fields.
    text: ClassVar[str] = ""
    _equations: ClassVar[Formulas]
    _events: ClassVar[Events]
    # The field of each constant, by the model's own name for it.
    _field_names: ClassVar[dict[str, str]]

    def __new__(cls, text: str | None = None, production: Names = None, demand: Names = None, **values: Any) -> Self:
        if "_equations" in vars(cls):  # A model's own class is called with its fields alone.
            return object.__new__(cls)
        if not isinstance(text, str):
            raise InputError(f"text={brief(text)} is not a model: give Antimony or SBML, or a file to read_sbml.")
        base: Any = cls
        return object.__new__(_class_of(base, text, as_names("production", production), as_names("demand", demand)))

    def __init__(
        self, text: str | None = None, production: Names = None, demand: Names = None, **values: ArrayLike | None
    ) -> None:
        defaults = {field.name: field.default for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        for name, value in values.items():
            field_name = name if name in defaults else self._field_names.get(name)
            if field_name is None:
                raise self._no_such_parameter(name)
            if value is not None:
                defaults[field_name] = value
        vars(self).update(defaults)
        self.__post_init__()
        if text is not None and (species := self._equations.model.assumed_zero):
            warn(f"The model has no initial value for {listed(species)}, so 0 is used.")

    def _no_such_parameter(self, name: str) -> InputError:
        if name in self._equations.demand:
            return UnknownFieldError(f"{name} is the demand, which the environment sets: leave it out.")
        if name in self._equations.initial:
            return UnknownFieldError(
                f"{name} is not a constant parameter: write {name} = {name}_0 in the model, and give {name}_0."
            )
        return UnknownFieldError(str(unknown_name("parameter", name, list(self._field_names.values()))))

    def check(self) -> None:
        for name, field_name in self._field_names.items():
            if getattr(self, field_name) is None and name not in self._equations.initial:
                line = None if is_xml(self.text) else first_line_with(name, self.text)
                place = "" if line is None else f" (line {line})"
                raise InputError(
                    f"{name}{place} is an unknown name or a parameter with no value: correct its spelling, or give it "
                    f"a value in the model or as {field_name}=."
                )

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some parameters, or the names in `production` or `demand`, changed.

        Args:
            **changes: the new values by name.

        Returns:
            A circuit of the same model. The original is unchanged.

        Examples:
            >>> le.Reactions("X -> ; g * X;  X = 10; g = 4").replace(g=2, production="X")
            Reactions(<1 species, 1 reaction>, production='X', g=2)
        """
        roles = {role: as_names(role, changes.pop(role, names)) for role, names in self._roles().items()}
        cls = _class_of(type(self).__base__, self.text, *roles.values())
        fields = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in vars(self).items() if name in fields} | changes)

    def __reduce__(self) -> tuple:
        return _unpickled, (type(self).__base__, self.text, *self._roles().values()), vars(self)

    def __repr__(self) -> str:
        model = self._equations.model
        count = len(model.reactions)
        arguments = [f"<{len(model.species)} species, {count} reaction{'' if count == 1 else 's'}>"]
        for role, names in self._roles().items():
            arguments += [f"{role}={brief(names[0] if len(names) == 1 else list(names))}"] if names else []
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if value is not None and not (isinstance(value, float) and value == field.default):
                arguments.append(f"{field.name}={brief(value)}")
        return f"{type(self).__name__}({listed(arguments)})"

    def _roles(self) -> dict[str, tuple[str, ...]]:
        return {"production": self._equations.production, "demand": self._equations.demand}

    @property
    def dimension(self) -> int | None:
        return len(self._equations.production or self._equations.demand) or None

    def init(self, mean: Array) -> State:
        evaluation = self._evaluation(mean)
        state = evaluation.first_state()
        for name, value in state.items():
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"{name} starts at {value}: correct its initial value, or its compartment's size.")
        state = self._events.at_start(evaluation, state)
        return {name: jnp.asarray(value, float) for name, value in state.items()}

    def production(self, state: State) -> Array:
        if not self._equations.production:
            raise InputError(
                "the model has no production: name the species or rule that it is, as in production='P' or "
                "--set production=P. A time course needs none."
            )
        return _stacked(self._evaluation().at(state), self._equations.production, state)

    def activity(self, state: State) -> Array:
        return _stacked(self._evaluation().at(state), self._activity_names(), state)

    def _activity_names(self) -> list[str]:
        """The species, or in a model with none the variables, but for those that need the demand."""
        equations = self._equations
        species = [name for name in equations.model.species if name not in equations.following_demand]
        return species or equations.variables or [TIME]

    def reactions(self, state: State, demand: Array) -> list[Reaction]:
        scope = self._evaluation(demand).just_after(state)
        reactions = []
        for reaction in self._equations.model.reactions:
            if reaction.has_fixed_changes:
                changes = {name: change.number for name, change in reaction.changes.items()}
                reactions.append(Reaction(scope[reaction.name], changes, reaction.label))
        return reactions

    def rates(self, state: State, demand: Array) -> State:
        equations = self._equations
        scope = self._evaluation(demand).just_after(state)
        rates: State = {name: jnp.zeros_like(value, float) for name, value in state.items()}
        for name, formula in equations.derivatives.items():
            rates[name] = rates[name] + scope.value(equations.timing.course(formula).just_after)
        return rates if equations.clock is None else rates | {equations.clock: rates[equations.clock] + 1}

    def _floors(self, state: State) -> dict[str, Value]:
        """Those of `non_negative`, as long as the parameters have the signs on which that rests."""
        if "non_negative" not in vars(type(self)) or not isinstance(self.non_negative, tuple):
            return super()._floors(state)
        holds: Value = True
        for name, signs in assumed_signs(self._equations).items():
            value = getattr(self, self._field_names[name])
            holds = holds & (value > 0 if signs == POSITIVE else value >= 0)
        floor = jnp.where(holds, 0.0, -math.inf)
        return {name: floor if name in self.non_negative else None for name in state}

    def _event_times(self, state: State) -> list[Scalar]:
        scope = self._evaluation().just_after(state)
        return [scope.value(switch) for switch in self._equations.timing.switches]

    def _variables(self, state: State, demand: Array) -> dict[str, Array]:
        scope = self._evaluation(demand).at(state)
        return {name: _like(state, scope[name]) for name in self._equations.model.reported()}

    def _own_demand(self) -> Array:
        equations = self._equations
        if not equations.demand:
            return jnp.ones(self.dimension or 1)
        for name in equations.demand:
            if name not in equations.initial:
                raise InputError(f"the demand {name} has no value: give it one in the model, or pass an environment.")
        at_start = self._evaluation().at_start
        return jnp.stack([jnp.asarray(at_start[name], float) for name in equations.demand])

    def _check_solver(self, solver: str) -> None:
        if solver in ("langevin", "jumps"):
            stochastic.check_noise(self._equations, solver)
        if solver == "jumps":
            # A traced value cannot be tried, so the model's own stands in for it, or else 1.
            stand_ins = {name: self._equations.constants[name] or 1.0 for name in self._constants()}
            constants = stand_ins | {name: value for name, value in self._constants().items() if not is_traced(value)}
            copies = 1.0 if self.copies is None or is_traced(self.copies) else float(self.copies)
            stochastic.check_jumps(self._equations, constants, copies)

    def _constants(self) -> dict[str, Value]:
        """Those that are set. The others follow from their initial assignments."""
        values = {name: getattr(self, field_name) for name, field_name in self._field_names.items()}
        return {name: value for name, value in values.items() if value is not None}

    def _evaluation(self, demand: Array | None = None) -> Evaluation:
        names = self._equations.demand
        if demand is None or not names:
            return Evaluation(self._equations, self._constants(), {})
        if len(demand) != len(names):
            raise InputError(
                f"the environment has {len(demand)} metabolite(s), but demand names {listed(names)}: "
                "give one name for each metabolite."
            )
        return Evaluation(self._equations, self._constants(), {name: demand[at] for at, name in enumerate(names)})


def read_sbml(
    path: str | os.PathLike, production: Names = None, demand: Names = None, **values: ArrayLike | None
) -> Reactions:
    """A circuit from a file of SBML Level 2 or 3. It needs the extra `sbml`.

    Args:
        path: the file.
        production: the species, parameter or target of a rule that is the production P, or a list of them.
        demand: the parameter or boundary species whose place the demand D takes, or a list of them.
        **values: `copies`, the molecules in one unit of amount, and values for the model's parameters.

    Returns:
        The circuit, as `Reactions` makes it of the file's text.

    Examples:
        >>> import antimony, pathlib
        >>> _ = antimony.loadAntimonyString("X -> ; g * X;  X = 10; g = 4")
        >>> _ = pathlib.Path("decay.xml").write_text(antimony.getSBMLString())
        >>> le.read_sbml("decay.xml", production="X", copies=50)
        Reactions(<1 species, 1 reaction>, production='X', copies=50)
    """
    file = as_path("path", path)
    text = read_text(file)
    if not is_xml(text):
        raise InputError(f"{file} is not SBML, which begins with '<': if it is Antimony, give its text to Reactions.")
    with naming_the_file(file):
        return Reactions(text, production, demand, **values)


@contextlib.contextmanager
def naming_the_file(file: os.PathLike | str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{file}: {error}") from None


def parameter_defaults(text: str, production: Names, demand: Names) -> dict[str, Any]:
    """The parameters of this model's circuit, with None for those to which the model gives no number."""
    cls = _class_of(Reactions, text, as_names("production", production), as_names("demand", demand))
    return {field.name: field.default for field in dataclasses.fields(cls)}


@functools.cache
def _class_of(base: Any, text: str, production: tuple[str, ...], demand: tuple[str, ...]) -> Any:
    """The same model always has the same class, so that its compiled code is found again."""
    model = describe(text)
    equations = Formulas(model, production, demand)
    if not model.reported():
        raise InputError(f"the model {brief(text)} has no species and no rules: give the text of one that has.")
    field_names = renamed(equations.constants, reserved_for_fields(base), others=equations.initial)
    for name, value in equations.constants.items():
        if value is not None and not math.isfinite(value):
            raise InputError(f"the parameter {name} is {value} in the model: give it a finite value.")
    members: dict[str, Any] = {field_names[name]: parameter(value) for name, value in equations.constants.items()}
    members |= {
        "__annotations__": dict.fromkeys(members, Scalar | None),
        "__init__": Reactions.__init__,
        # Outside the modules of the package, it is audited as a user's own model is.
        "__module__": __name__.partition(".")[0],
        "text": text,
        "_clock": equations.clock,
        "_equations": equations,
        "_events": Events(equations),
        "_field_names": field_names,
    }
    if base.non_negative is False:
        members["non_negative"] = never_negative(equations)
    if model.events:
        members["_after_events"] = _after_events
    return type(base.__name__, (base,), members)


def _after_events(self: Reactions, before: State, after: State, demand: Array) -> State:
    return self._events.after(self._evaluation(demand), before, after)


def _unpickled(base: type, text: str, production: tuple[str, ...], demand: tuple[str, ...]) -> Reactions:
    return object.__new__(_class_of(base, text, production, demand))


def _like(state: State, value: Value) -> Array:
    """A value in the shape and precision of the state's own, though it may be a constant."""
    example = jnp.asarray(next(iter(state.values())))
    return jnp.broadcast_to(jnp.asarray(value, jnp.result_type(example, float)), example.shape)


def _stacked(scope: Scope, names: Sequence[str], state: State) -> Array:
    return jnp.stack([_like(state, scope[name]) for name in names])
