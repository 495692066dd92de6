"""Builds the circuits and the environment that a command describes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..checks import whole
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
from ..environments.heavy_tailed import HeavyTailed
from ..environments.long_range import LongRange
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..environments.switching import Switching
from ..errors import InputError
from ..model import Model
from ..system import System
from .choices import Choices, check_names
from .demand import environment_from
from .own_models import OwnFiles, is_reference
from .values import array, choice, number, values, warn_of_slips, words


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
ENVIRONMENTS = {"ou": OrnsteinUhlenbeck, "heavy-tailed": HeavyTailed, "long-range": LongRange, "switching": Switching}
NONLINEARITIES = {"rectifier": None, "hill": Hill(), "softplus": Softplus()}
LAYOUTS = ("even", "pairs", "random")
LAYOUT_OPTIONS = {"regulators": None, "layout": "even", "layout_seed": "0"}
LEARNING_OPTIONS = LAYOUT_OPTIONS | {"nonlinearity": "rectifier", "self_activation": True}


class Setup(NamedTuple):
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

    def labelled(self, data: xr.Dataset) -> xr.Dataset:
        """`data` with its axes' values as they were meant. The run keeps them unrounded, as checkpoints hold them."""
        for name, labels in self.labels.items():
            dims = data[name].dims
            data = data.assign_coords({name if len(dims) == 1 else f"isotropic_{name}": (dims[0], labels)})
        return data


def build(given: dict[str, Any]) -> Setup:
    """The models that the options describe. A parameter with several values becomes an axis."""
    chosen, files = Choices(given), OwnFiles()
    named = _named_circuits(given, chosen, files)
    environment, dt = _environment(given, chosen, files, list(named.values()))
    size = len(environment.mean_demand())
    if given["metabolites"] is not None and number("metabolites", given["metabolites"]) != size:
        raise InputError(f"metabolites={given['metabolites']}, but this environment has {size}: leave it out.")
    circuits: dict[str, Circuit] = {}
    for label, circuit in named.items():
        circuits |= _learning_circuits(given, chosen, files, size) if circuit is None else {label: circuit}
    systems = {label: System(circuit, environment, None) for label, circuit in circuits.items()}
    texts = chosen.numbers()
    derivatives = words(given["derivatives"]) if given.get("derivatives") else ()
    check_names([*texts, *chosen.arrays, *chosen.epochs, *derivatives], systems)
    columns, epochs = (
        {name: _column(name, group[name], environment) for name in group} for group in (texts, chosen.epochs)
    )
    fixed = {name: column[0] for name, column in columns.items() if len(column) == 1}
    for label, system in systems.items():
        own = {name: value for name, value in fixed.items() if name in system.parameters()}
        circuits[label], environment, _ = system.set(own | chosen.array_values(system), checked=True)
    for name, text in (texts | chosen.epochs).items():
        warn_of_slips(name, text, may_repeat=name in epochs or given.get("zipped", False))
    over = {name: column for name, column in columns.items() if len(column) > 1}
    labels = {name: values(name, (texts | chosen.epochs)[name], as_labels=True) for name in (*over, *epochs)}
    return Setup(
        circuits if len(circuits) > 1 else next(iter(circuits.values())),
        environment,
        over,
        epochs,
        dt if given["dt"] is None else number("dt", given["dt"]),
        labels,
        list(circuits),
        fixed,
        list({name: None for system in systems.values() for name in system.parameters()}),
        _observables(given.get("observe"), files),
    )


def _environment(given: dict[str, Any], chosen: Choices, files: OwnFiles, circuits: list) -> tuple[Any, float | None]:
    """The environment, and the time step that the circuits need in it, if they need their own."""
    if given.get("demand") is not None and given["environment"] != "ou":
        raise InputError(f"--demand takes the place of --environment {given['environment']}: leave one out.")
    if given.get("demand") is not None and (name := next(iter({"interval", "repeats"} & set(chosen.texts)), None)):
        raise InputError(f"--set {name} would change the record after it is read: use --{name}, with one value.")
    if (recorded := environment_from(given)) is not None:
        return recorded, None
    habitats = list(dict.fromkeys(HABITATS[type(circuit)] for circuit in circuits if type(circuit) in HABITATS))
    habitat = habitats[0] if habitats else Habitat()
    dt = min((one.dt or DEFAULT_DT for one in habitats), default=None) if len(habitats) > 1 else habitat.dt
    if is_reference(given["environment"]):
        return chosen.made(files.find("--environment", given["environment"], Environment)[1]), dt
    if len(habitats) > 1 and "stiffness" not in (*chosen.texts, *chosen.arrays, *chosen.epochs):
        raise InputError("these circuits have different default environments: give --stiffness, or run them apart.")
    return _built_in_environment(given, chosen, _metabolites(given, chosen, circuits), habitat), dt


def _observables(text: str | None, files: OwnFiles) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for word in words(text) if text is not None else ():
        if not is_reference(word):
            raise InputError(f"--observe {word} names no function: write FILE.py:NAME, with a function of `now`.")
        name, function = files.find("--observe", word, Callable)  # type: ignore[arg-type]
        if found.setdefault(name, function) is not function:
            raise InputError(f"--observe {text} has two functions called {name}: give each its own name.")
    return found


def _named_circuits(given: dict[str, Any], chosen: Choices, files: OwnFiles) -> dict[str, Any]:
    """The circuits by label. The learning circuit is None, since its layout waits for the environment."""
    named: dict[str, Any] = {}
    for word in words(given["circuit"]):
        if is_reference(word):
            label, model = files.find("--circuit", word, Circuit)
        else:
            label = _built_in_name("circuit", word, {"learning": LearningCircuit} | READY_MADE)
            model = READY_MADE.get(label)
        if label in named:
            raise InputError(f"--circuit {given['circuit']} has two circuits called {label}: give each its own name.")
        named[label] = None if model is None else chosen.made(model)
    stray = [name for name, usual in LEARNING_OPTIONS.items() if given[name] != usual]
    if stray and None not in named.values():
        raise InputError(f"{stray[0]}={given[stray[0]]} applies to the learning circuit only: add it to --circuit.")
    return named


def _built_in_name(option: str, word: str, table: dict[str, Any]) -> str:
    """A built-in model goes by its short name, or by that of its class."""
    for name, model in table.items():
        if word.lower() == (model if isinstance(model, type) else type(model)).__name__.lower():
            return name
    return choice(option, word, table)


def _metabolites(given: dict[str, Any], chosen: Choices, circuits: Any) -> int:
    """As many as were asked for, or as an array or a circuit needs, or else the paper's two."""
    if given["metabolites"] is not None:
        return whole("metabolites", number("metabolites", given["metabolites"]), at_most=MAX_METABOLITES)
    sizes = [array(name, chosen.arrays[name], 2).shape[1] for name in ("stiffness", "sigma") if name in chosen.arrays]
    return next((size for size in (*sizes, *(one.dimension for one in circuits if one is not None)) if size), 2)


def _built_in_environment(given: dict[str, Any], chosen: Choices, size: int, habitat: Habitat) -> Environment:
    family: Any = ENVIRONMENTS[_built_in_name("environment", given["environment"], ENVIRONMENTS)]
    if "stiffness" in chosen.arrays:
        stiffness: Any = array("stiffness", chosen.arrays["stiffness"], 2)
    elif size != 2 or "stiffness" in (*chosen.texts, *chosen.epochs):
        stiffness = habitat.stiffness if size == 1 else habitat.stiffness * np.eye(size)
    else:
        return chosen.made(family)
    return chosen.made(family.from_stiffness(stiffness, habitat.gamma))


def _column(name: str, text: str, environment: Environment) -> np.ndarray:
    """A parameter's values. Where the stiffness is a matrix, a number means that multiple of the identity."""
    column = values(name, text)
    if name == "stiffness" and isinstance(environment, OrnsteinUhlenbeck) and np.ndim(environment.stiffness):
        return column[:, None, None] * np.eye(environment.dimension)
    return column


def _learning_circuits(given: dict[str, Any], chosen: Choices, files: OwnFiles, size: int) -> dict[str, Circuit]:
    if is_reference(given["nonlinearity"]):
        shape = files.find("--nonlinearity", given["nonlinearity"], Callable)[1]  # type: ignore[arg-type]
        shape = chosen.made(shape) if isinstance(shape, type) and issubclass(shape, Model) else shape
    else:
        shape = NONLINEARITIES[choice("nonlinearity", given["nonlinearity"], NONLINEARITIES)]
    layouts = _layouts(given, chosen, size)
    circuits = [
        LearningCircuit(sigma, self_activation=given["self_activation"], nonlinearity=shape) for sigma in layouts
    ]
    return {"learning" if len(layouts) == 1 else f"learning-{len(one.sigma)}": chosen.made(one) for one in circuits}


def _layouts(given: dict[str, Any], chosen: Choices, size: int) -> list[np.ndarray]:
    if "sigma" in chosen.arrays:
        if stray := [name for name, usual in LAYOUT_OPTIONS.items() if given[name] != usual]:
            raise InputError(f"--array sigma is the whole layout: leave out {stray[0]}={given[stray[0]]}.")
        return [array("sigma", chosen.arrays["sigma"], 2)]
    layout, seed = choice("layout", given["layout"], LAYOUTS), number("layout_seed", given["layout_seed"])
    usual = 5 if size == 2 and layout != "pairs" else 2 * size
    counts = [whole("regulators", count) for count in values("regulators", given["regulators"] or str(usual))]
    if layout == "pairs":
        if counts != [usual]:
            raise InputError(f"regulators={given['regulators']} does not suit the layout pairs: use {usual}.")
        return [axis_pairs(size)]
    draw: Any = random_layout if layout == "random" else spread_layout
    return [ring(count) if (layout, size) == ("even", 2) else draw(count, size, seed) for count in counts]
