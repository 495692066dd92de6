"""Notices a run that carries on from another through the very same demand."""

import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backends import noise
from ..checks import is_traced
from ..errors import StatusWarning
from ..model import settings, walk
from ..results.types import Run, State
from ..system import System


def warn_if_noise_repeats(start: Any, keys: Any, system: System, columns: Mapping[str, Any], argument: str) -> None:
    """Warn if a run that begins at `start` has the key and the environment that `start` had.

    Args:
        keys: those of the new runs, as raw words.
        columns: the values of the parameters that vary among them.
        argument: what the user should change, "key" or "seed".
    """
    if start is None or isinstance(start, str) or is_traced(keys, system.environment) or system.recording() is not None:
        return
    earlier = _origin_of_run(start) if isinstance(start, Run | State) else _origin_of_dataset(start, system)
    if earlier is None:
        return
    earlier_keys, earlier_settings, earlier_values = earlier
    same_key = (np.reshape(keys, (-1, 1, 2)) == earlier_keys).all(axis=-1).any()
    values = {
        path[-1]: columns.get(name, value)
        for name, (path, _, value) in system.parameters().items()
        if path[0] == "environment" and value is not None
    }
    same_values = all(np.isin(value, earlier_values.get(name, ())).any() for name, value in values.items())
    if same_key and same_values and earlier_settings == settings(system.environment) and np.any(values.get("gamma", 1)):
        warnings.warn(
            f"This run has the {argument} and the environment of its start, so it goes through the same noise again, "
            f"and the two are not independent: pass another {argument}.",
            StatusWarning,
            stacklevel=3,
        )


def _origin_of_run(start: Run | State) -> tuple[np.ndarray, dict, dict] | None:
    origin = (start.state if isinstance(start, Run) else start).origin
    if origin is None:
        return None
    key, environment = origin
    return key, settings(environment), {path[-1]: value for path, _, value in walk(environment) if value is not None}


def _origin_of_dataset(data: Any, system: System) -> tuple[np.ndarray, dict, dict] | None:
    """Its keys are those of the first point and replica, which is enough to tell one seed from another."""
    from ..results.provenance import stored  # xarray is slow to import.

    if "noise_seed" not in data or "realization" not in data.coords or "environment_settings" not in data.attrs:
        return None
    realization = data.coords.get("seed_realization", data["realization"]).values.flat[0]
    seeds = np.unique(data["noise_seed"]).tolist()
    keys = np.concatenate([noise.fold_in(np.array(divmod(seed, 2**32), np.uint32), realization) for seed in seeds])
    if data.attrs.get("noise") == "independent":
        keys = noise.fold_in(keys, np.zeros(len(keys)))
    if "tolerance" in data.attrs:
        keys = noise.fold_in(keys, np.zeros(len(keys)))
    arrays = {path[-1]: stored(data, "environment", *path) for path, _, _ in walk(system.environment)}
    values = {name: array.values for name, array in arrays.items() if array is not None}
    return keys, json.loads(data.attrs["environment_settings"]), values
