"""The models behind a result, rebuilt from its labels. Nothing that a file names is imported or run."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..circuits.allosteric import AllostericPair
from ..circuits.base import Circuit
from ..circuits.bifunctional import BifunctionalEnzyme
from ..circuits.learning import LearningCircuit
from ..circuits.nonlinearities import Hill, Softplus
from ..circuits.optimal import OptimalController
from ..circuits.sepi import SEPI
from ..circuits.two_component import TwoComponent
from ..environments.absent import NoEnvironment
from ..environments.base import Environment
from ..environments.cycle import Cycle
from ..environments.heavy_tailed import HeavyTailed
from ..environments.long_range import LongRange
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..environments.pulses import Pulses
from ..environments.recorded import Recorded
from ..environments.switching import Switching
from ..errors import InputError
from ..model import Model, settings
from ..reactions.circuit import Reactions, parameter_defaults
from ..support.checks import brief
from .solvers import OWN_STEP

BUILT_IN: dict[str, type[Model]] = {
    model.__name__: model
    for model in (
        AllostericPair,
        BifunctionalEnzyme,
        LearningCircuit,
        OptimalController,
        SEPI,
        TwoComponent,
        Hill,
        Softplus,
        HeavyTailed,
        LongRange,
        OrnsteinUhlenbeck,
        Recorded,
        Cycle,
        Pulses,
        NoEnvironment,
        Switching,
    )
}
# What the theory of a demand depends on, besides its transition and dt.
DEMAND_STATISTICS = ("gamma", "anisotropy", "alpha", "stiffness")


def models(data: xr.Dataset) -> tuple[Circuit | dict[str, Circuit], Environment]:
    """The circuit and the environment that a result was made with. Several circuits come back by name.

    Only built-in classes and `Reactions` can be rebuilt.

    Args:
        data: the result of `sweep` or `load`, with its attributes. A parameter that varies in it takes its first
            value, so select a point to get that point's models.

    Returns:
        The circuit, or a dict of circuits if `data` has the dimension "circuit", and the environment.

    Examples:
        >>> data = le.sweep(le.SEPI(), le.OrnsteinUhlenbeck(gamma=0.05), {"tau": [0.1, 0.2]}, steps=1e6)
        >>> circuit, environment = le.models(data.sel(tau=0.2))
        >>> float(circuit.tau), float(environment.gamma)
        (0.2, 0.05)
    """
    environment = environment_of(data)
    if "circuit" not in data.dims:
        return circuit_of(data), environment
    circuits = {name: circuit_of(part) for name, part in by_circuit(data).items()}
    return circuits, environment


def recorded_settings(model: Model) -> dict[str, Any]:
    """As a result holds them. A user's class that has the name of a built-in one gets its module's name too."""

    def name_of(cls: type) -> str:
        is_taken = BUILT_IN.get(cls.__name__, cls) is not cls or cls.__name__ == Reactions.__name__
        return f"{cls.__module__}.{cls.__name__}" if is_taken else cls.__name__

    if isinstance(model, Reactions) and type(model).__base__ is Reactions:
        roles = {role: list(names) for role, names in model._roles().items()}
        return {"class": Reactions.__name__, "text": model.text, **roles}
    return settings(model, name_of)


def environment_of(data: xr.Dataset) -> Any:
    return _rebuilt(data, _settings_in(data, "environment"), ("environment",))


def by_circuit(data: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each circuit's part of a result. A lone circuit has the empty name."""
    if "circuit" not in data.dims:
        return {"": data}
    return {str(name): data.isel(circuit=index) for index, name in enumerate(data["circuit"].values)}


def circuit_of(data: xr.Dataset) -> Any:
    """The circuit of a result that holds one, or in which one is selected."""
    recorded = _settings_in(data, "circuit")
    if not isinstance(recorded.get("class"), str):
        name = data["circuit"].item() if "circuit" in data.coords else None
        if name not in recorded:
            raise InputError(
                f"the data do not say which circuit they hold: keep one of the labels {brief([*recorded])}."
            )
        recorded = recorded[name]
    return _rebuilt(data, recorded, ("circuit",))


def stored(data: xr.Dataset, *path: str) -> xr.DataArray | None:
    """A parameter's values in a result. It goes by its whole path where two models share its name."""
    for name in (".".join(path), path[-1]):
        if name in data.variables:
            return data[name]
    return None


def with_provenance(data: xr.Dataset) -> xr.Dataset:
    """`data` with the labels that must outlast `xr.concat` and `data.cip`, which both lose the attributes.

    They are the variable `noise_seed`, which leaves the name "seed" free for a dimension, and on `cip` a note of
    the demand's fixed statistics and of the solver.
    """
    has_seed_already = any(name in data.variables or name in data.dims for name in ("seed", "noise_seed"))
    variables = {}
    if "seed" in data.attrs and not has_seed_already and not is_concatenated(data):
        variables["noise_seed"] = data.attrs["seed"]
    if "cip" in data and "environment_settings" in data.attrs:
        cip = variables["cip"] = data.variables["cip"].copy(deep=False)
        cip.attrs["environment"] = json.dumps(demand_statistics(data))
        if data.attrs.get("solver", OWN_STEP) != OWN_STEP:
            cip.attrs["solver"] = data.attrs["solver"]
    return data.assign(variables)


def is_concatenated(data: xr.Dataset) -> bool:
    """After `xr.concat` the attributes are the first part's, and its seed is not every realization's."""
    return "realization" in data.indexes and not data.indexes["realization"].is_unique


def demand_statistics(data: xr.Dataset) -> dict[str, Any]:
    """The environment's settings, and those of its statistics that are the same throughout `data`."""
    recorded = _settings_in(data, "environment")
    statistics: dict[str, Any] = {name: recorded[name] for name in ("class", "transition") if name in recorded}
    if "transition" not in statistics:  # It is no Ornstein-Uhlenbeck process.
        return statistics
    for name in DEMAND_STATISTICS:
        values = stored(data, "environment", name)
        if values is None:
            statistics[name] = None
        elif set(values.dims).isdisjoint(data.variables["cip"].dims):
            statistics[name] = values.values.tolist()
    return statistics


def _settings_in(data: Any, owner: str) -> dict[str, Any]:
    if not isinstance(data, xr.Dataset):
        raise InputError(f"data is a {type(data).__name__}, not a result: pass the Dataset from sweep or load.")
    try:
        return dict(json.loads(data.attrs[f"{owner}_settings"]))
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"the data lack a readable attribute {owner}_settings: pass a result of sweep or load, "
            "and average it with keep_attrs=True."
        ) from None


def _rebuilt(data: xr.Dataset, recorded: Any, path: tuple[str, ...]) -> Model:
    kind = recorded.get("class") if isinstance(recorded, Mapping) else recorded
    if isinstance(recorded, Mapping) and kind == Reactions.__name__:
        return _rebuilt_from_text(data, recorded, path)
    if not isinstance(recorded, Mapping) or str(kind) not in BUILT_IN:
        raise InputError(
            f"the result's {path[-1]} is {brief(kind)}, which is not built in, and no code is ever loaded from a "
            f"result: make that {path[-1]} yourself."
        )
    fields = {field.name: field for field in dataclasses.fields(BUILT_IN[str(kind)])}  # type: ignore[arg-type]
    unknown = set(recorded) - {"class", *fields}
    if unknown:
        raise InputError(f"the result's {kind} has a setting {brief(unknown.pop())} that ours lacks: make it yourself.")
    arguments: dict[str, Any] = {}
    for name, field in fields.items():
        if "spec" in field.metadata:
            arguments[name] = _first_value(data, stored(data, *path, name))
        elif name in recorded:
            nested = name == "nonlinearity" or isinstance(recorded[name], Mapping)
            arguments[name] = _rebuilt(data, recorded[name], (*path, name)) if nested else recorded[name]
    unset = ("anisotropy", "alpha") if arguments.get("stiffness") is not None else ()
    for name, value in arguments.items():
        if value is None and fields[name].default is not None and name not in unset:
            raise InputError(
                f"the data have no value for {name} of the {kind}: pass the result with all its variables."
            )
    return BUILT_IN[str(kind)](**arguments)


def _rebuilt_from_text(data: xr.Dataset, recorded: Mapping[str, Any], path: tuple[str, ...]) -> Reactions:
    text, production, demand = (recorded.get(name) for name in ("text", "production", "demand"))
    if not isinstance(text, str):
        raise InputError("the result lacks the text of its model: make that circuit yourself.")
    values = {}
    for name, default in parameter_defaults(text, production, demand).items():
        values[name] = _first_value(data, stored(data, *path, name))
        if values[name] is None and default is not None:
            raise InputError(f"the data have no value for {name} of the model: pass the result with all its variables.")
    return Reactions(text, production, demand, **values)


def _first_value(data: xr.Dataset, values: xr.DataArray | None) -> np.ndarray | None:
    if values is None:
        return None
    run_dims = next((data[name].dims for name in ("cip", "performance", "status") if name in data), ())
    values = values.isel({dim: 0 for dim in values.dims if dim in run_dims})
    for dim in values.dims:  # NaN pads the smaller of several circuits.
        values = values.dropna(dim, how="all")
    return values.values if values.notnull().any() else None
