"""The parameters and settings that a command names, and how they go into the models."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import InputError
from ..model import Model, settings
from ..results.provenance import BUILT_IN
from ..support.checks import one_of
from ..systems.system import System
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
# Any command may carry these, whether or not its models have such a setting.
SETTINGS_WITH_FLAGS = ("scheme", "transition")


class Choices:
    """What was typed for each name. It is text, since only the models know a setting from a parameter."""

    def __init__(self, flags: dict[str, Any]) -> None:
        from_flags = {name: flags[name] for name in (*PARAMETERS, *SETTINGS_WITH_FLAGS) if flags[name] is not None}
        from_set = assignments("--set", flags["others"])
        self.texts = from_flags | from_set
        self.arrays = assignments("--array", flags["arrays"])
        self.epochs = assignments("--epochs", flags.get("epochs", ()))
        repeated = (set(from_flags) & set(from_set)) | (set(self.texts) & set(self.arrays))
        if repeated:
            raise InputError(f"{repeated.pop()} is given twice: use one of its own option, --set and --array.")
        self.setting_names = set(SETTINGS_WITH_FLAGS) & set(from_flags)

    def with_settings(self, model: Any) -> Any:
        """An instance with the chosen settings. A class gets the fields that have no default from the command."""
        if isinstance(model, type):
            required = [field for field in dataclasses.fields(model) if not _has_default(field)]
            model = model(**{field.name: self._required_value(model, field) for field in required})
        changes = {}
        for name, current in settings(model).items():
            if name != "class" and name in self.texts and isinstance(getattr(model, name), int | str):
                changes[name] = setting(name, self.texts[name], current)
        self.setting_names.update(changes)
        return model.replace(**changes) if changes else model

    def _required_value(self, model: type, field: dataclasses.Field) -> Any:
        name = field.name
        dims = getattr(field.metadata.get("spec"), "dims", None)
        if name in self.arrays:
            return array(name, self.arrays[name], len(dims) if dims else None)
        text = self.texts.get(name, self.epochs.get(name))
        if text is None:
            option = f"--array {name}=ROWS" if dims else f"--set {name}=VALUE"
            raise InputError(f"{model.__name__} has no default for {name}: give {option}, or name an instance.")
        example_of_type = {"int": 0, "bool": False, "str": ""}
        type_name = getattr(field.type, "__name__", field.type)
        if type_name in example_of_type:
            return setting(name, text, example_of_type[type_name])
        return values(name, text)[0]

    def parameter_texts(self) -> dict[str, str]:
        """The texts that no model took as a setting."""
        return {name: text for name, text in self.texts.items() if name not in self.setting_names}

    def array_values(self, system: System) -> dict[str, np.ndarray]:
        """The arrays that are for parameters of this system."""
        parameters = system.parameters()
        arrays = {}
        for name, text in self.arrays.items():
            if name in parameters:
                dims = parameters[name].spec.dims
                arrays[name] = array(name, text, None if dims is None else len(dims))
        return arrays


def _has_default(field: dataclasses.Field) -> bool:
    return field.default is not dataclasses.MISSING or field.default_factory is not dataclasses.MISSING


def check_names(names: Iterable[str], systems: dict[str, System]) -> None:
    """Refuse a name that none of the models has, and say which model does."""
    known = {name: None for system in systems.values() for name in system.parameters()}
    environment = next(iter(systems.values())).environment
    present: list[Model] = [environment, *(system.circuit for system in systems.values())]
    for name in names:
        if name in known or any(len(system.matching(name)) == 1 and "." in name for system in systems.values()):
            continue
        shared = [other for other in known if other.endswith(f".{name}")]
        if shared:
            raise InputError(f"two models have a parameter {name}: write {' or '.join(shared)}, with --set.")
        if any(name in settings(model) for model in present):
            raise InputError(f"{name} is a setting, which stays fixed: give it one value, with --set {name}=VALUE.")
        owners = [kind for kind, model in BUILT_IN.items() if name in vars(model).get("__dataclass_fields__", ())]
        if owners:
            raise InputError(
                f"{', '.join(systems)} in the environment {type(environment).__name__} has no {name}, which belongs to "
                f"{', '.join(owners)}: leave it out, or change the model. The parameters here are {', '.join(known)}."
            )
        one_of("parameter", name, known)
