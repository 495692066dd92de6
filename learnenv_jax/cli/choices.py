"""The parameters and settings that a command names, and how they go into the models."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..checks import one_of
from ..errors import InputError
from ..model import Model, settings
from ..results.provenance import BUILT_IN
from ..system import System
from .values import array, assignments, setting, values

PARAMETERS = {
    "gamma": "Fluctuation strength [0.35].",
    "anisotropy": "Long over short axis of the fluctuations [10].",
    "alpha": "Their direction, in degrees [45].",
    "stiffness": "An isotropic M, in place of anisotropy and alpha.",
    "kappa": "Degradation rate [0.015].",
    "tau": "Regulator time scale [3].",
    "d": "Lower limit of the drive [0].",
    "floor": "Lowest activity [1e-12].",
    "copies": "Molecules per unit of activity, for molecular noise [no noise].",
    "rho": "The optimal controller's price of moving [100].",
}


class Choices:
    """What was typed for each name. It is text, since only the models know a setting from a parameter."""

    def __init__(self, given: dict[str, Any]) -> None:
        own = {name: given[name] for name in PARAMETERS if given[name] is not None}
        own |= {name: given[name].lower() for name in ("scheme", "transition") if given[name] is not None}
        others = assignments("--set", given["others"])
        self.texts, self.arrays = own | others, assignments("--array", given["arrays"])
        self.epochs = assignments("--epochs", given.get("epochs", ()))
        if twice := (set(own) & set(others)) | (set(self.texts) & set(self.arrays)):
            raise InputError(f"{twice.pop()} is given twice: use one of its own option, --set and --array.")
        # These two have options that any command may carry, whether or not its models have such a setting.
        self.settled = {"scheme", "transition"} & set(own)

    def made(self, model: Any) -> Any:
        """An instance with the chosen settings. A class gets the fields that have no default from the command."""
        if isinstance(model, type):
            required = [f for f in dataclasses.fields(model) if f.default is f.default_factory is dataclasses.MISSING]
            model = model(**{field.name: self._required(model, field) for field in required})
        usual = {name: value for name, value in settings(model).items() if name != "class"}
        names = [name for name in usual if name in self.texts and isinstance(getattr(model, name), int | str)]
        self.settled.update(names)
        return (
            model.replace(**{name: setting(name, self.texts[name], usual[name]) for name in names}) if names else model
        )

    def _required(self, model: type, field: dataclasses.Field) -> Any:
        name, dims = field.name, getattr(field.metadata.get("spec"), "dims", None)
        if name in self.arrays:
            return array(name, self.arrays[name], len(dims) if dims else None)
        if (text := self.texts.get(name, self.epochs.get(name))) is None:
            option = f"--array {name}=ROWS" if dims else f"--set {name}=VALUE"
            raise InputError(f"{model.__name__} has no default for {name}: give {option}, or name an instance.")
        kinds = {"int": 0, "bool": False, "str": ""}
        kind = getattr(field.type, "__name__", field.type)
        return setting(name, text, kinds[kind]) if kind in kinds else values(name, text)[0]

    def numbers(self) -> dict[str, str]:
        """The texts that no model took as a setting."""
        return {name: text for name, text in self.texts.items() if name not in self.settled}

    def array_values(self, system: System) -> dict[str, np.ndarray]:
        known = system.parameters()
        axes = {name: known[name].spec.dims for name in self.arrays if name in known}
        return {
            name: array(name, self.arrays[name], None if dims is None else len(dims)) for name, dims in axes.items()
        }


def check_names(names: Iterable[str], systems: dict[str, System]) -> None:
    """Refuse a name that none of the models has, and say which model does."""
    known = {name: None for system in systems.values() for name in system.parameters()}
    environment = next(iter(systems.values())).environment
    present: list[Model] = [environment, *(system.circuit for system in systems.values())]
    for name in (name for name in names if name not in known):
        if shared := [other for other in known if other.endswith(f".{name}")]:
            raise InputError(f"two models have a parameter {name}: write {' or '.join(shared)}, with --set.")
        if any(name in settings(model) for model in present):
            raise InputError(f"{name} is a setting, which stays fixed: give it one value, with --set {name}=VALUE.")
        if owners := [kind for kind, model in BUILT_IN.items() if name in vars(model).get("__dataclass_fields__", ())]:
            raise InputError(
                f"{', '.join(systems)} in the environment {type(environment).__name__} has no {name}, which belongs to "
                f"{', '.join(owners)}: leave it out, or change the model. The parameters here are {', '.join(known)}."
            )
        one_of("parameter", name, known)
