"""Cuts a result into the lines and panels of a picture, and names them."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..errors import InputError
from ..results.means import pooled
from ..support.checks import one_of
from ..systems.grid import places_among
from .style import SYMBOLS, palette, plain

MAX_LEGEND_ENTRIES = 12


def prepared(data: xr.Dataset) -> xr.Dataset:
    """Selecting or averaging over realizations removes that dimension, and averaging drops the status."""
    if not isinstance(data, xr.Dataset) or not ("status" in data or "performance" in data):
        raise InputError("data is not the result of a sweep: pass the whole Dataset, or use xarray's plot methods.")
    if "status" not in data:
        data = data.assign(status=data.get("run_status", xr.full_like(data["performance"], "ok", object)))
    return pooled(data)


def grid_dims(data: xr.Dataset) -> list[str]:
    return [str(dim) for dim in data["status"].dims if dim != "realization"]


def check_quantity(data: xr.Dataset, quantity: str) -> None:
    run_dims = set(data["status"].dims)
    drawable = []
    for name, array in data.items():
        is_for_each_run = run_dims <= set(array.dims) and not {"step", "state"} & set(array.dims)
        # slow_variable is a place in the state, so its mean has no meaning.
        if is_for_each_run and array.dtype.kind in "fib" and name != "slow_variable":
            drawable.append(str(name))
    one_of("quantity", quantity, drawable)


def axis_names(data: xr.Dataset) -> list[str]:
    """The coordinates that can run along an axis of a picture."""
    run_dims = data["status"].dims
    coords = [name for name, coord in data.coords.items() if coord.ndim == 1 and coord.dims[0] in run_dims]
    return [str(name) for name in dict.fromkeys([*run_dims, *coords])]


def name_along(data: xr.Dataset, dim: str) -> str:
    """A dimension that only counts is better known by the first coordinate that varies along it."""
    named = [str(name) for name, coord in data.coords.items() if coord.dims == (dim,) and name != dim]
    if dim != "stiffness_index":
        named = [name for name in named if name != "stiffness_index"]
    only_counts = dim in ("epoch", "point", "regulator") or dim.endswith("_index")
    return named[0] if named and only_counts else dim


def caption(name: str, value: Any) -> str:
    """A name as it is, and a number after its symbol."""
    if isinstance(value, str):
        return plain(value)
    if isinstance(value, int):  # A place, as in "regulator 2".
        noun = "entry" if re.search(r"_axis[0-9]$", name) else name.replace("_", " ")
        return plain(f"{noun} {value}")
    return plain(f"{SYMBOLS.get(name, name.replace('_', ' '))} = {value:.4g}")


def slices(data: xr.Dataset, dims: Sequence[Any]) -> Iterator[tuple[str, xr.Dataset]]:
    """Each combination of places along `dims`, with its caption."""
    for place in itertools.product(*(range(data.sizes[dim]) for dim in dims)):
        words = []
        for dim, index in zip(dims, place, strict=True):
            name = name_along(data, dim)
            value = data[name][index].item()
            if name == "regulator_name" and (not isinstance(value, str) or not value):
                name = dim
                value = index
            words.append(caption(name, value))
        yield ", ".join(words), data.isel(dict(zip(dims, place, strict=True)))


def coloured(data: xr.Dataset, dims: Sequence[Any], ax: Axes) -> Iterator[tuple[str, Any, xr.Dataset]]:
    """`slices` with a colour each that is new to the axes. Of very many, only some keep their caption."""
    count = int(np.prod([data.sizes[dim] for dim in dims]))
    colours = palette(count, ax)
    captioned = evenly(count, MAX_LEGEND_ENTRIES)
    for index, (label, line) in enumerate(slices(data, dims)):
        yield label if index in captioned else "", colours[index], line


def evenly(count: int, limit: int) -> list[int]:
    """At most `limit` of the indices below `count`, evenly spread."""
    return np.unique(np.linspace(0, count - 1, limit).round().astype(int)).tolist()


def saved_theory(data: xr.Dataset) -> xr.Dataset | None:
    """The variables `theory_NAME` of a result, under their plain names."""
    names = [str(name) for name in data if str(name).startswith("theory_")]
    if not names:
        return None
    theory = xr.Dataset({name.removeprefix("theory_"): data[name].broadcast_like(data["status"]) for name in names})
    return theory.assign_coords(data["status"].coords).isel(realization=0, drop=True)


def matching(theory: xr.Dataset, quantity: str, part: xr.Dataset, kept: Sequence[str]) -> xr.Dataset | None:
    """The theory at the labels of one line or panel, with the dimensions `kept` whole. None if it has none there."""
    if not isinstance(theory, xr.Dataset) or "realization" in theory.dims:
        raise InputError("theory is not a Dataset without realizations: pass what theory.mean_field returned.")
    if quantity not in theory:
        return None
    for dim in kept:
        if dim not in theory[quantity].dims and dim not in ("circuit", "realization"):
            raise InputError(f"the theory does not vary along {dim}: compute it over the axes of the sweep.")
    dims_to_select = {str(dim) for dim in theory[quantity].dims}
    if "circuit" in theory.coords and "circuit" in part.coords:
        dims_to_select.add("circuit")
    for dim in dims_to_select - set(kept):
        if dim not in part.variables or part[dim].ndim:
            raise InputError(f"the theory varies along {dim}, and the data do not: select one value of it.")
        place = _place_of(part[dim].item(), np.atleast_1d(theory[dim].values))
        if place is None:
            return None
        theory = theory.isel({dim: place}, missing_dims="ignore")
    return theory if theory[quantity].notnull().any() else None


def _place_of(wanted: str | float, labels: np.ndarray) -> int | None:
    """Where a name is among the labels, or the nearest number if it is the same point."""
    if isinstance(wanted, str):
        return labels.tolist().index(wanted) if wanted in labels.tolist() else None
    [place] = places_among([wanted], labels)
    return None if place < 0 else int(place)


def cut_at_wraps(x: Any, angles: Any, *others: Any) -> list[np.ndarray]:
    """The arrays with a gap wherever the angle passes ±90°, so that no line runs across the picture."""
    wraps = np.flatnonzero(np.abs(np.diff(angles)) > 90) + 1
    return [np.insert(np.asarray(array, float), wraps, np.nan) for array in (x, angles, *others)]
