"""`join`: one result from those of array jobs, which differ in their seeds or cover parts of a grid."""

import json
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from ..checks import brief
from ..errors import InputError, StatusWarning
from .provenance import with_provenance
from .storage import load

Result = xr.Dataset | str | os.PathLike
Parts = dict[str, xr.Dataset]
# These say where a part ran, and not what was run.
MAY_DIFFER = ("package_version", "jax_version", "format_version", "engine", "device", "device_reason", "threads")
# Parts share these dimensions whole.
NOT_AXES = ("circuit", "epoch")


def join(*results: Result | Iterable[Result]) -> xr.Dataset:
    """Join sweeps, or their files, that differ in their seeds, in their parts of one grid, or in both.

    Seeds add realizations: the coordinates `seed` and `seed_realization` say where each came from. A parameter
    that is fixed in each part, at different values, becomes an axis. Parts are refused if they differ in
    anything else, overlap, or leave a hole in the grid.
    """
    parts = _read(results)
    _check_same_run(parts)
    if not all("final_state" in part for part in parts.values()):  # Format 1 has none.
        parts = {name: part.drop_dims("state", errors="ignore") for name, part in parts.items()}
    parts = _with_common_axes(parts)
    first = next(iter(parts.values()))
    axes = [str(dim) for dim in first["status"].dims if dim not in NOT_AXES]
    labels = {name: {dim: _labels(part, dim) for dim in axes} for name, part in parts.items()}
    whole = {dim: _merged([own[dim] for own in labels.values()]) for dim in axes}
    places = {
        name: {dim: np.array([whole[dim][key] for key in own[dim]]) for dim in axes} for name, own in labels.items()
    }
    _check_cover(parts, places, whole)
    variables = {str(name): _filled(str(name), parts, places, whole) for name in first.variables}
    data = xr.Dataset(variables).set_coords(list(first.coords))
    data = data.assign_coords({dim: np.arange(len(whole[dim])) for dim in axes if _is_numbered(dim)})
    data.attrs = _attributes(parts)
    if len(set(data["seed"].values)) == 1 and (data["seed_realization"] == data["realization"]).all():
        data = data.assign_attrs(seed=int(data["seed"][0])).drop_vars(["seed", "seed_realization"])
    if data.attrs.get("noise") == "independent" and any(
        len(whole[dim]) > first.sizes[dim] for dim in axes if dim != "realization"
    ):
        warnings.warn(
            "These parts of a grid have one seed, so their noise is independent within each part only.",
            StatusWarning,
            stacklevel=2,
        )
    return with_provenance(data)


def _read(results: tuple) -> Parts:
    single = xr.Dataset | str | os.PathLike
    given = [
        one for item in results for one in (item if np.iterable(item) and not isinstance(item, single) else [item])
    ]
    if not given:
        raise InputError("there is nothing to join: give results, or the paths of their files.")
    parts = {}
    for number, one in enumerate(given, 1):
        name, part = (f"result {number}", one) if isinstance(one, xr.Dataset) else (str(one), load(one))
        if name in parts:
            raise InputError(f"{name} is given twice: give each part once.")
        part = with_provenance(part)
        if "noise_seed" in part and "seed" not in part.dims:
            part = part.drop_vars("seed", errors="ignore").rename(noise_seed="seed")
        if "status" not in part or "realization" not in part.dims or "seed" not in part or "seed" in part.dims:
            raise InputError(f"{name} is not a sweep with its realizations and seed: join results as sweep gave them.")
        seeds = part["seed"].broadcast_like(part["realization"]).values
        numbers = part.coords.get("seed_realization", part["realization"]).values
        parts[name] = part.assign_coords(seed=("realization", seeds), seed_realization=("realization", numbers))
    return parts


def _refusal(what: str, parts: Parts, other: str, one_value: Any = None, other_value: Any = None) -> InputError:
    values = "" if one_value is other_value else f" ({brief(one_value)} against {brief(other_value)})"
    return InputError(
        f"{next(iter(parts))} and {other} do not belong together: they differ in {what}{values}. "
        "Join only results that differ in their seeds or their parts of one grid."
    )


def _check_same_run(parts: Parts) -> None:
    def facts(part: xr.Dataset) -> dict[str, Any]:
        found = {"dt": part["dt"].values.tolist()}
        for name, value in part.attrs.items():
            if name.endswith("_settings"):
                found |= _flattened(name.removesuffix("_settings"), json.loads(value))
            elif name not in (*MAY_DIFFER, "seed"):
                found[name] = np.asarray(value).tolist()
        if found.get("start") == "settled":  # Each part's default burn-in suits its own slowest point.
            found["averaged steps"] = np.subtract(found.pop("steps"), found.pop("burn_in")).tolist()
        return found

    wanted = facts(next(iter(parts.values())))
    for name, part in parts.items():
        found = facts(part)
        for fact in {**wanted, **found}:
            if wanted.get(fact) != found.get(fact):
                raise _refusal(fact, parts, name, wanted.get(fact), found.get(fact))


def _flattened(prefix: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        return {prefix: value}
    return {key: leaf for name, inner in value.items() for key, leaf in _flattened(f"{prefix} {name}", inner).items()}


def _with_common_axes(parts: Parts) -> Parts:
    """Each part with an axis for every number that is swept in some part, or fixed at different values."""
    first = next(iter(parts.values()))
    axes = {dim: None for part in parts.values() for dim in part["status"].dims if dim not in NOT_AXES}
    for name in first.variables:
        fixed = {_fixed_value(part, name) for part in parts.values()}
        if len(fixed) > 1 and None not in fixed:
            axes[name] = None
    order = [dim for dim in ("circuit", *axes) if dim != "realization"] + ["realization"]
    widened = {}
    for label, part in parts.items():
        for name in [name for name in axes if name not in part.dims]:
            if (value := _fixed_value(part, name)) is None:
                raise InputError(f"{label} has no single value of {name}, which is an axis elsewhere: leave it out.")
            measured = [key for key in part if _is_measured(part, key)]
            part = part.drop_vars([name])
            part = part.assign({key: part[key].expand_dims({name: [value]}) for key in measured})
        widened[label] = part.transpose(*order, ..., missing_dims="ignore")
    return widened


def _is_measured(part: xr.Dataset, name: Any) -> bool:
    return "realization" in part[name].dims or str(name).startswith("theory_")


def _fixed_value(part: xr.Dataset, name: Any) -> float | None:
    """The one number that a parameter has. A circuit that lacks the parameter has NaN for it."""
    if name not in part.variables or name in part.dims or set(part[name].dims) - {"circuit"}:
        return None
    values = part[name].values.ravel()
    values = np.unique(values[np.isfinite(values)]) if values.dtype.kind == "f" else values[:0]
    return _rounded(values[0]) if len(values) == 1 else None


def _rounded(value: float) -> float:
    """0.05 and 0.05000000000000001 are the same point."""
    return float(f"{value:.14g}")


def _is_numbered(dim: str) -> bool:
    return dim in ("realization", "point") or dim.endswith("_index")


def _names_along(part: xr.Dataset, dim: str) -> list[str]:
    """The coordinates that tell the places along `dim` apart."""
    along = sorted(str(name) for name, coord in part.coords.items() if coord.dims[:1] == (dim,))
    return [name for name in along if not _is_numbered(name)] if _is_numbered(dim) else [dim]


def _labels(part: xr.Dataset, dim: str) -> list[tuple]:
    columns = [part[name].values.reshape(part.sizes[dim], -1).tolist() for name in _names_along(part, dim)]
    rows = ([value for column in row for value in column] for row in zip(*columns, strict=True))
    return [tuple(_rounded(value) if isinstance(value, float) else value for value in row) for row in rows]


def _merged(lists: list[list[tuple]]) -> dict[tuple, int]:
    """Each label's position: in the parts' common order if they have one, or else sorted."""
    same = all(labels == lists[0] for labels in lists)
    merged = dict.fromkeys(lists[0]) if same else sorted({label for labels in lists for label in labels})
    return {label: position for position, label in enumerate(merged)}


def _check_cover(parts: Parts, places: dict[str, dict[str, np.ndarray]], whole: dict[str, dict[tuple, int]]) -> None:
    names, first = list(parts), next(iter(parts.values()))

    def described(place: Iterable[int]) -> str:
        words = []
        for (dim, labels), position in zip(whole.items(), place, strict=True):
            label = list(labels)[position][: 1 if dim == "realization" else None]
            name = "seed" if dim == "realization" else ", ".join(_names_along(first, dim))
            words.append(f"{name} = {brief(label if len(label) > 1 else label[0])}")
        return ", ".join(words)

    owner = np.full([len(labels) for labels in whole.values()], -1, np.int32)
    for number, (name, own) in enumerate(places.items()):
        if repeated := [dim for dim, at in own.items() if len(set(at)) < len(at)]:
            raise InputError(f"{name} repeats a value along {repeated[0]}: select each value once.")
        block = np.ix_(*own.values())
        if len(taken := np.argwhere(owner[block] >= 0)):
            place = tuple(at[index] for at, index in zip(own.values(), taken[0], strict=True))
            raise InputError(
                f"{names[owner[place]]} and {name} both hold {described(place)}, which would count twice: "
                "give each job its own seed or its own part of the grid."
            )
        owner[block] = number
    if len(holes := np.argwhere(owner < 0)):
        raise InputError(
            f"these results do not fill one grid: none holds {described(holes[0])} ({len(holes)} of {owner.size} "
            "runs are missing). Add the missing jobs, or leave out results with other parameters."
        )


def _filled(name: str, parts: Parts, places: dict[str, Any], whole: dict[str, dict[tuple, int]]) -> xr.Variable:
    """One variable of the joined result. If it lies along no axis, it must be the same in every part."""
    first = next(iter(parts.values()))
    model = first.variables[name]
    shape = [len(whole[str(dim)]) if dim in whole else size for dim, size in model.sizes.items()]
    values = np.empty(shape, object if model.dtype.kind in "OU" else model.dtype)
    for label, part in parts.items():
        if extra := set(part.variables) ^ set(first.variables):
            raise _refusal(f"whether they hold {min(map(str, extra))}", parts, label)
        own = part.variables[name]
        if own.dims != model.dims or any(own.sizes[dim] != model.sizes[dim] for dim in own.dims if dim not in whole):
            raise _refusal(f"the shape of {name}", parts, label, own.shape, model.shape)
        if set(own.dims) & set(whole):
            block = (places[label].get(dim, np.arange(size)) for dim, size in own.sizes.items())
            values[np.ix_(*block)] = own.values
        elif not own.equals(model):
            raise _refusal(name, parts, label, model.values, own.values)
    return xr.Variable(model.dims, values, model.attrs) if set(model.dims) & set(whole) else model


def _attributes(parts: Parts) -> dict[str, Any]:
    found = {name: value for name, value in next(iter(parts.values())).attrs.items() if name != "seed"}
    for name in set(MAY_DIFFER) & set(found) - {"format_version"}:
        if len(values := {str(part.attrs[name]): None for part in parts.values() if name in part.attrs}) > 1:
            found[name] = ", ".join(values)
    shortest = min(parts.values(), key=lambda part: np.sum(part.attrs.get("steps", 0)))
    found |= {name: shortest.attrs[name] for name in ("steps", "burn_in") if name in shortest.attrs}
    return found
