"""Which model a result is of, and where it started, so that `join` pools only runs of one and the same.

Results from before these attributes existed have neither, and are taken on trust.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..systems.grid import SAME_VALUE

CODE, ORIGIN = "code", "start_origin"
# A larger parameter, such as a recorded series, is left out of an attribute.
MAX_VALUES = 256


def origin_of(earlier: xr.Dataset) -> dict[str, Any]:
    """What all runs of a result have in common, for a result that starts from it."""
    facts = {
        name: earlier.attrs[name] for name in ("circuit_settings", "environment_settings") if name in earlier.attrs
    }
    # The default length of a settled start suits each part's own slowest point.
    if "steps" in earlier.attrs and earlier.attrs.get("start") != "settled":
        facts["steps"] = np.asarray(earlier.attrs["steps"]).tolist()
    if "circuit" in earlier.coords and not earlier["circuit"].ndim:
        facts["circuit"] = earlier["circuit"].item()
    if CODE in earlier.attrs:
        code = json.loads(earlier.attrs[CODE])
        facts[f"code, traced by {code['traced by']}"] = code["digests"]
    of_runs = {*earlier["final_state"].dims} - {"state", "circuit"}
    for name in json.loads(earlier.attrs.get(CODE, "{}")).get("parameters", []):
        if name in earlier.variables and of_runs.isdisjoint(earlier[name].dims) and earlier[name].size <= MAX_VALUES:
            facts[name] = earlier[name].values.tolist()
    return facts


def differences(first: xr.Dataset, other: xr.Dataset) -> Iterator[tuple[str, Any, Any]]:
    """In what two results are known to differ, with both values where those say something."""
    digests = [json.loads(part.attrs[CODE])["digests"] for part in (first, other) if CODE in part.attrs]
    if are_comparable(first, other) and digests[:1] != digests[-1:]:
        yield "the code of a model or an observable, a constant that it reads, or control_variates", None, None
    origin, other_origin = (json.loads(part.attrs.get(ORIGIN, "{}")) for part in (first, other))
    for name in origin.keys() & other_origin.keys():
        value, other_value = origin[name], other_origin[name]
        is_paired = _is_own_value(first, name, value) and _is_own_value(other, name, other_value)
        if not (is_paired or _are_close(value, other_value)):
            yield f"the {name} of the result that they start from", value, other_value


def are_comparable(first: xr.Dataset, other: xr.Dataset) -> bool:
    """Another version of JAX or of this package traces the same code to another digest."""
    if CODE not in first.attrs or CODE not in other.attrs:
        return True
    code, other_code = (json.loads(part.attrs[CODE]) for part in (first, other))
    return code["traced by"] == other_code["traced by"]


def _is_own_value(part: xr.Dataset, name: str, value: Any) -> bool:
    """Whether a run has kept this parameter of its start, as in parts of a grid that each carry on from their own."""
    return name in part.variables and _are_close(part[name].values.squeeze().tolist(), value)


def _are_close(value: Any, other: Any) -> bool:
    try:
        return np.shape(value) == np.shape(other) and np.allclose(value, other, SAME_VALUE, 0, equal_nan=True)
    except TypeError:
        return bool(value == other)
