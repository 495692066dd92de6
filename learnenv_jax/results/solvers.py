"""How a result names its solvers, and what they mean for its theory."""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr

OWN_STEP = "step"
SOLVER_NAMES = (OWN_STEP, "euler", "heun", "stiff", "langevin", "jumps")
# The others give the answer of continuous time.
WITH_THE_BIAS_OF_A_STEP = (OWN_STEP, "euler")


def solver_attribute(by_label: Mapping[str, str]) -> dict[str, str]:
    """One name, or JSON if the circuits differ."""
    names = set(by_label.values())
    return {"solver": names.pop() if len(names) == 1 else json.dumps(by_label)}


def solver_in(attribute: Any, data: xr.Dataset | xr.DataArray) -> str | xr.DataArray:
    """What the attribute says of the circuits that `data` holds. Results from before there were solvers have none."""
    if not str(attribute).startswith("{"):
        return attribute or OWN_STEP
    by_label, labels = json.loads(attribute), data["circuit"]
    names = labels.copy(data=labels.to_numpy().astype(object))
    names.values.flat = [by_label[label] for label in labels.values.flat]
    return names if names.ndim else names.item()
