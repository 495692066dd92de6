"""Builds the circuits and the environment that a command describes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..circuits.allosteric import AllostericPair
from ..circuits.base import Circuit
from ..circuits.bifunctional import BifunctionalEnzyme
from ..circuits.layouts import MAX_METABOLITES, axis_pairs, random_layout, ring, spread_layout
from ..circuits.learning import LearningCircuit
from ..circuits.nonlinearities import Hill, Softplus
from ..circuits.optimal import OptimalController
from ..circuits.sepi import SEPI
from ..circuits.two_component import TwoComponent
from ..environments.base import DEFAULT_DT, Environment
from ..environments.cycle import Cycle
from ..environments.heavy_tailed import HeavyTailed
from ..environments.long_range import LongRange
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..environments.pulses import Pulses
from ..environments.switching import Switching
from ..errors import InputError
from ..model import Model
from ..support.checks import whole
from ..systems.system import System
from ..systems.system_grid import stays_without_molecules
from .choices import Choices, check_names
from .demand import recorded_environment
from .own_models import OwnFiles, is_reference
from .text_models import is_model_file, text_model
from .values import array, choice, values, warn_of_slips


class Habitat(NamedTuple):
    """The M, the Γ and the time step that a circuit runs with unless told otherwise."""

    stiffness: float = 7.5
    gamma: float = float(OrnsteinUhlenbeck.gamma)
    dt: float | None = None


READY_MADE = {
    "sepi": SEPI(),
    "optimal": OptimalController(),
    "allosteric": AllostericPair(),
    "allosteric-control": AllostericPair(repressor=False),
    "bifunctional": BifunctionalEnzyme(),
    "bifunctional-control": BifunctionalEnzyme(adaptive=False),
    "two-component": TwoComponent(),
    "two-component-control": TwoComponent(gain=0),
}
CIRCUITS = ("learning", *READY_MADE)
# As in each circuit's figure in the paper.
HABITATS = {
    AllostericPair: Habitat(1.0, 0.015, 3e-3),
    BifunctionalEnzyme: Habitat(3.0, 0.025, 3e-3),
    TwoComponent: Habitat(1.0, 0.01),
}
ENVIRONMENTS = {
    "ou": OrnsteinUhlenbeck,
    "heavy-tailed": HeavyTailed,
    "long-range": LongRange,
    "switching": Switching,
    "cycle": Cycle,
    "pulses": Pulses,
}
NONLINEARITIES = {"rectifier": None, "hill": Hill(), "softplus": Softplus()}
LAYOUTS = ("even", "pairs", "random")
LAYOUT_OPTIONS = {"regulators": None, "layout": "even", "layout_seed": 0}
LEARNING_OPTIONS = LAYOUT_OPTIONS | {"nonlinearity": "rectifier", "self_activation": True}


class ModelsAndGrid(NamedTuple):
    """The models that a command describes, and the values that their parameters take.

    Attributes:
        circuit: one circuit, or several by name.
        over: the values of each swept parameter.
        epochs: the values of each parameter that changes from epoch to epoch.
        labels: the values in `over` and `epochs`, rounded to the decimals that a range means.
        fixed: the parameters that were given one value.
        parameters: the names of all the models' parameters.
    """

    circuit: Any
    environment: Environment
    over: dict[str, np.ndarray]
    epochs: dict[str, np.ndarray]
    dt: float | None
    labels: dict[str, np.ndarray]
    circuit_names: list[str]
    fixed: dict[str, Any]
    parameters: list[str]
    observe: dict[str, Any]

    @property
    def num_epochs(self) -> int:
        return max((len(schedule) for schedule in self.epochs.values()), default=1)

    def labelled(self, data: xr.Dataset) -> xr.Dataset:
        """`data` with its axes' values as they were meant. The run keeps them unrounded, as checkpoints hold them."""
        for name, labels in self.labels.items():
            dims = data[name].dims
            # A matrix is labelled by its multiple of the identity.
            label_name = name if len(dims) == 1 else f"isotropic_{name}"
            data = data.assign_coords({label_name: (dims[0], labels)})
        return data


def build_models(flags: dict[str, Any]) -> ModelsAndGrid:
    """The models that the options describe. A parameter with several values becomes an axis."""
    chosen = Choices(flags)
    files = OwnFiles()
    named = _named_circuits(flags, chosen, files)
    environment, dt = _environment(flags, chosen, files, list(named.values()))
    num_metabolites = len(environment.mean_demand())
    if flags["metabolites"] not in (None, num_metabolites):
        raise InputError(
            f"metabolites={flags['metabolites']}, but this environment has {num_metabolites}: leave it out."
        )
    circuits: dict[str, Circuit] = {}
    for label, circuit in named.items():
        if circuit is None:
            circuits |= _learning_circuits(flags, chosen, files, num_metabolites)
        else:
            circuits[label] = circuit

    systems = {label: System(circuit, environment, None) for label, circuit in circuits.items()}
    texts = chosen.parameter_texts()
    derivatives = flags.get("derivatives") or ()
    check_names([*texts, *chosen.arrays, *chosen.epochs, *derivatives], systems)
    columns = {name: _column(name, text, environment) for name, text in texts.items()}
    epochs = {name: _column(name, text, environment) for name, text in chosen.epochs.items()}
    fixed = {name: column[0] for name, column in columns.items() if len(column) == 1}
    over = {name: column for name, column in columns.items() if len(column) > 1}

    for label, system in systems.items():
        new_values = {name: value for name, value in fixed.items() if system.matching(name)}
        if flags["solver"] is None and stays_without_molecules("copies", system, systems.values()):
            new_values.pop("copies", None)
        new_values |= chosen.array_values(system)
        circuits[label], environment, _ = system.set(new_values, checked=True)

    all_texts = texts | chosen.epochs
    for name, text in all_texts.items():
        warn_of_slips(name, text, may_repeat=name in epochs or flags["zipped"])
    parameters = [name for system in systems.values() for name in system.parameters()]
    return ModelsAndGrid(
        circuit=circuits if len(circuits) > 1 else next(iter(circuits.values())),
        environment=environment,
        over=over,
        epochs=epochs,
        dt=dt if flags["dt"] is None else flags["dt"],
        labels={name: values(name, all_texts[name], as_labels=True) for name in (*over, *epochs)},
        circuit_names=list(circuits),
        fixed=fixed,
        parameters=list(dict.fromkeys(parameters)),
        observe=_observables(flags.get("observe") or [], files),
    )


def _environment(flags: dict[str, Any], chosen: Choices, files: OwnFiles, circuits: list) -> tuple[Any, float | None]:
    """The environment, and the time step that the circuits need in it, if they need their own."""
    if flags.get("demand") is not None:
        if flags["environment"] != "ou":
            raise InputError(f"--demand takes the place of --environment {flags['environment']}: leave one out.")
        for name in ("interval", "repeats"):
            if name in chosen.texts:
                raise InputError(
                    f"--set {name} would change the record after it is read: use --{name}, with one value."
                )
    recorded = recorded_environment(flags)
    if recorded is not None:
        return recorded, None

    habitats = [HABITATS[type(circuit)] for circuit in circuits if type(circuit) in HABITATS]
    habitats_differ = len(set(habitats)) > 1
    habitat = habitats[0] if habitats else Habitat()
    dt = min(other.dt or DEFAULT_DT for other in habitats) if habitats_differ else habitat.dt
    if is_reference(flags["environment"]):
        _, environment = files.find("--environment", flags["environment"], Environment)
        return chosen.with_settings(environment), dt
    if habitats_differ and "stiffness" not in (*chosen.texts, *chosen.arrays, *chosen.epochs):
        raise InputError("these circuits have different default environments: give --stiffness, or run them apart.")
    num_metabolites = _metabolites(flags, chosen, circuits)
    return _built_in_environment(flags, chosen, num_metabolites, habitat), dt


def _observables(references: list[str], files: OwnFiles) -> dict[str, Any]:
    functions: dict[str, Any] = {}
    for reference in references:
        if not is_reference(reference):
            raise InputError(f"--observe {reference} names no function: write FILE.py:NAME, with a function of `now`.")
        name, function = files.find("--observe", reference, Callable)  # type: ignore[arg-type]
        if name in functions and functions[name] is not function:
            raise InputError(
                f"--observe {','.join(references)} has two functions called {name}: give each its own name."
            )
        functions[name] = function
    return functions


def _named_circuits(flags: dict[str, Any], chosen: Choices, files: OwnFiles) -> dict[str, Any]:
    """The circuits by label. The learning circuit is None, since its layout waits for the environment."""
    if not flags["circuit"]:
        raise InputError(f"--circuit is empty: choose from {', '.join(CIRCUITS)}.")
    named: dict[str, Any] = {}
    for word in flags["circuit"]:
        if is_reference(word):
            label, model = files.find("--circuit", word, Circuit)
        elif is_model_file(word):
            label, model = text_model(word, chosen)
        else:
            label = _built_in_name("circuit", word, {"learning": LearningCircuit} | READY_MADE)
            model = READY_MADE.get(label)
        if label in named:
            typed = ",".join(flags["circuit"])
            raise InputError(f"--circuit {typed} has two circuits called {label}: give each its own name.")
        named[label] = None if model is None else chosen.with_settings(model)
    has_learning_circuit = None in named.values()
    for name, default in LEARNING_OPTIONS.items():
        if flags[name] != default and not has_learning_circuit:
            raise InputError(f"{name}={flags[name]} applies to the learning circuit only: add it to --circuit.")
    return named


def _built_in_name(option: str, word: str, table: dict[str, Any]) -> str:
    """A built-in model goes by its short name, or by that of its class."""
    for name, model in table.items():
        model_class = model if isinstance(model, type) else type(model)
        if word.lower() == model_class.__name__.lower():
            return name
    return choice(option, word, table)


def _metabolites(flags: dict[str, Any], chosen: Choices, circuits: Any) -> int:
    """As many as were asked for, or as an array or a circuit needs, or else the paper's two."""
    if flags["metabolites"] is not None:
        return whole("metabolites", flags["metabolites"], at_most=MAX_METABOLITES)
    for name in ("stiffness", "sigma"):
        if name in chosen.arrays:
            return array(name, chosen.arrays[name], 2).shape[1]
    for circuit in circuits:
        if circuit is not None and circuit.dimension:
            return circuit.dimension
    return 2


def _built_in_environment(
    flags: dict[str, Any], chosen: Choices, num_metabolites: int, habitat: Habitat
) -> Environment:
    environment_class: Any = ENVIRONMENTS[_built_in_name("environment", flags["environment"], ENVIRONMENTS)]
    if not issubclass(environment_class, OrnsteinUhlenbeck):
        return chosen.with_settings(environment_class)
    if "stiffness" in chosen.arrays:
        stiffness: Any = array("stiffness", chosen.arrays["stiffness"], 2)
    elif num_metabolites != 2 or "stiffness" in (*chosen.texts, *chosen.epochs):
        stiffness = habitat.stiffness if num_metabolites == 1 else habitat.stiffness * np.eye(num_metabolites)
    else:
        return chosen.with_settings(environment_class)
    return chosen.with_settings(environment_class.from_stiffness(stiffness, habitat.gamma))


def _column(name: str, text: str, environment: Environment) -> np.ndarray:
    """A parameter's values. Where the stiffness is a matrix, a number means that multiple of the identity."""
    column = values(name, text)
    if name != "stiffness" or not isinstance(environment, OrnsteinUhlenbeck) or environment.stiffness is None:
        return column
    return column[:, None, None] * np.eye(environment.dimension) if np.ndim(environment.stiffness) else column


def _learning_circuits(
    flags: dict[str, Any], chosen: Choices, files: OwnFiles, num_metabolites: int
) -> dict[str, Circuit]:
    """One learning circuit for each number of regulators, by label."""
    if is_reference(flags["nonlinearity"]):
        _, nonlinearity = files.find("--nonlinearity", flags["nonlinearity"], Callable)  # type: ignore[arg-type]
        if isinstance(nonlinearity, type) and issubclass(nonlinearity, Model):
            nonlinearity = chosen.with_settings(nonlinearity)
    else:
        nonlinearity = NONLINEARITIES[choice("nonlinearity", flags["nonlinearity"], NONLINEARITIES)]
    layouts = _layouts(flags, chosen, num_metabolites)
    circuits = {}
    for sigma in layouts:
        label = "learning" if len(layouts) == 1 else f"learning-{len(sigma)}"
        circuit = LearningCircuit(sigma, self_activation=flags["self_activation"], nonlinearity=nonlinearity)
        circuits[label] = chosen.with_settings(circuit)
    return circuits


def _layouts(flags: dict[str, Any], chosen: Choices, num_metabolites: int) -> list[np.ndarray]:
    if "sigma" in chosen.arrays:
        for name, default in LAYOUT_OPTIONS.items():
            if flags[name] != default:
                raise InputError(f"--array sigma is the whole layout: leave out {name}={flags[name]}.")
        return [array("sigma", chosen.arrays["sigma"], 2)]
    layout = choice("layout", flags["layout"], LAYOUTS)
    default_count = 5 if num_metabolites == 2 and layout != "pairs" else 2 * num_metabolites
    counts = [whole("regulators", count) for count in values("regulators", flags["regulators"] or str(default_count))]
    if layout == "pairs":
        if counts != [default_count]:
            raise InputError(f"regulators={flags['regulators']} does not suit the layout pairs: use {default_count}.")
        return [axis_pairs(num_metabolites)]
    if layout == "random":
        return [random_layout(count, num_metabolites, flags["layout_seed"]) for count in counts]
    if num_metabolites == 2:
        return [ring(count) for count in counts]
    return [spread_layout(count, num_metabolites, flags["layout_seed"]) for count in counts]
