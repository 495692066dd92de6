"""`join`: one result from those of array jobs, which differ in their seeds or cover parts of a grid."""

import json
import os
import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, StatusWarning
from ..support.checks import brief, warn
from ..systems.grid import SAME_VALUE
from .identity import CODE, ORIGIN, are_comparable, differences
from .provenance import with_provenance
from .solvers import OWN_STEP
from .storage import load

Result = xr.Dataset | str | os.PathLike
# The results to be joined, by the names that messages give them.
Parts = dict[str, xr.Dataset]
# For each axis of the joined result, the position of each label on it. A label is a tuple of coordinates.
JoinedAxes = dict[str, dict[tuple, int]]
# For each part and each axis, the positions in the joined result that the part fills.
Places = dict[str, dict[str, np.ndarray]]

# These say where a part ran, and not what was run.
MAY_DIFFER = (
    "package_version",
    "jax_version",
    "format_version",
    "engine",
    "kernel",
    "device",
    "device_reason",
    "threads",
)
# Parts share these dimensions whole.
NOT_AXES = ("circuit", "epoch")


def join(*results: Result | Iterable[Result]) -> xr.Dataset:
    """Join sweeps, or their files, that differ in their seeds, in their parts of one grid, or in both.

    Seeds add realizations. A parameter that is fixed in each part, at different values, becomes an axis.
    A value that has been through float32 in one part is the same point as the value typed in another.

    Args:
        *results: Datasets from `sweep`, paths of their `.nc` files, or lists of either, in any order.

    Returns:
        A Dataset like that of one sweep over all the parts. If they have several seeds, the coordinates `seed` and
        `seed_realization`, of shape (realization,), say where each realization came from.

    Raises:
        InputError: if the parts differ in anything else, overlap, or leave a hole in the grid.

    Examples:
        >>> env = le.OrnsteinUhlenbeck(gamma=0.05)
        >>> parts = [le.sweep(le.SEPI(), env, seed=seed, steps=1e6) for seed in (0, 1)]
        >>> le.join(parts).seed.values.tolist()
        [0, 1]
    """
    parts = _read(results)
    _check_same_run(parts)
    _check_same_code_and_start(parts)
    if not all("final_state" in part for part in parts.values()):  # Format 1 has none.
        parts = {name: part.drop_dims("state", errors="ignore") for name, part in parts.items()}
    parts = _with_float32_values_matched(parts)
    parts = _with_common_axes(parts)
    axes, places = _lay_out(parts)
    _check_cover(parts, places, axes)

    first = _first(parts)
    variables = {str(name): _joined_variable(str(name), parts, places, axes) for name in first.variables}
    data = xr.Dataset(variables).set_coords(list(first.coords))
    data = data.assign_coords({dim: np.arange(len(axes[dim])) for dim in axes if _is_numbered(dim)})
    data.attrs = _attributes(parts)

    has_one_seed = len(set(data["seed"].values)) == 1
    if has_one_seed and (data["seed_realization"] == data["realization"]).all():
        data = data.assign_attrs(seed=int(data["seed"][0])).drop_vars(["seed", "seed_realization"])
    grid_has_grown = any(len(axes[dim]) > first.sizes[dim] for dim in axes if dim != "realization")
    if data.attrs.get("noise") == "independent" and grid_has_grown:
        warnings.warn(
            "These parts of a grid have one seed, so their noise is independent within each part only.",
            StatusWarning,
            stacklevel=2,
        )
    return with_provenance(data)


def _first(parts: Parts) -> xr.Dataset:
    return next(iter(parts.values()))


def _read(arguments: tuple) -> Parts:
    results: list[Any] = []
    for argument in arguments:
        if np.iterable(argument) and not isinstance(argument, Result):
            results.extend(argument)
        else:
            results.append(argument)
    if not results:
        raise InputError("there is nothing to join: give results, or the paths of their files.")

    parts = {}
    for number, result in enumerate(results, 1):
        name = f"result {number}" if isinstance(result, xr.Dataset) else str(result)
        if name in parts:
            raise InputError(f"{name} is given twice: give each part once.")
        part = result if isinstance(result, xr.Dataset) else load(result)
        parts[name] = _with_seed_of_each_realization(name, part)
    return parts


def _with_seed_of_each_realization(name: str, part: xr.Dataset) -> xr.Dataset:
    part = with_provenance(part)
    if "noise_seed" in part and "seed" not in part.dims:
        part = part.drop_vars("seed", errors="ignore").rename(noise_seed="seed")
    if "analysis" in part.attrs:
        raise InputError(
            f"{name} is a {part.attrs['analysis']}, and join takes sweeps: put such results together with xarray."
        )
    if "status" not in part or "realization" not in part.dims or "seed" not in part or "seed" in part.dims:
        raise InputError(f"{name} is not a sweep with its realizations and seed: join results as sweep gave them.")
    seeds = part["seed"].broadcast_like(part["realization"]).values
    numbers = part.coords.get("seed_realization", part["realization"]).values
    return part.assign_coords(seed=("realization", seeds), seed_realization=("realization", numbers))


def _refusal(what: str, parts: Parts, other: str, first_value: Any = None, other_value: Any = None) -> InputError:
    values = "" if first_value is other_value else f" ({brief(first_value)} against {brief(other_value)})"
    return InputError(
        f"{next(iter(parts))} and {other} do not belong together: they differ in {what}{values}. "
        "Join only results that differ in their seeds or their parts of one grid."
    )


def _check_same_run(parts: Parts) -> None:
    expected = _facts(_first(parts))
    for name, part in parts.items():
        actual = _facts(part)
        for fact in expected | actual:
            if expected.get(fact) != actual.get(fact):
                raise _refusal(fact, parts, name, expected.get(fact), actual.get(fact))


def _check_same_code_and_start(parts: Parts) -> None:
    # Of each version, the first part that knows its code stands for the others.
    leaders: Parts = {}
    for name, part in parts.items():
        for leader_name, leader in leaders.items():
            for what, value, other_value in differences(leader, part):
                raise _refusal(what, {leader_name: leader}, name, value, other_value)
        if CODE in part.attrs and not any(are_comparable(leader, part) for leader in leaders.values()):
            leaders[name] = part
    if len(leaders) > 1:
        warn(
            f"{' and '.join(leaders)} were run with different versions of JAX or learnenv_jax, so an edit to a model "
            "between them would go unnoticed.",
            StatusWarning,
        )


def _facts(part: xr.Dataset) -> dict[str, Any]:
    """The settings on which all parts must agree."""
    facts = {"dt": part["dt"].values.tolist(), "solver": OWN_STEP}
    for name, value in part.attrs.items():
        if name.endswith("_settings"):
            facts |= _flattened(name.removesuffix("_settings"), json.loads(value))
        elif name not in (*MAY_DIFFER, "seed", CODE, ORIGIN):
            facts[name] = np.asarray(value).tolist()
    if facts.get("start") == "settled":  # Each part's default burn-in suits its own slowest point.
        facts["averaged steps"] = np.subtract(facts.pop("steps"), facts.pop("burn_in")).tolist()
    return facts


def _flattened(prefix: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        return {prefix: value}
    flat: dict[str, Any] = {}
    for name, inner in value.items():
        flat |= _flattened(f"{prefix} {name}", inner)
    return flat


def _with_float32_values_matched(parts: Parts) -> Parts:
    """The parts with one number for each value of a parameter, where some have it rounded to float32."""
    parts = dict(parts)
    for name in _first(parts).variables:
        if not all(_is_grid_parameter(part, name) for part in parts.values()):
            continue
        replacements = _replacements([part[name].values for part in parts.values()])
        if not replacements:
            continue
        for part_name, part in parts.items():
            old = part.variables[name]
            values = [replacements.get(value, value) for value in old.values.ravel().tolist()]
            new = {name: (old.dims, np.reshape(values, old.shape), old.attrs)}
            parts[part_name] = part.assign_coords(new) if name in part.coords else part.assign(new)
    return parts


def _is_grid_parameter(part: xr.Dataset, name: Hashable) -> bool:
    """Whether this is a parameter that has one number, or that is swept or scheduled."""
    if name not in part.variables or part[name].dtype.kind != "f" or _is_measured(part, name):
        return False
    dims = [dim for dim in part[name].dims if dim != "circuit"]
    return not dims or dims[0] in part["status"].dims


def _replacements(columns: list[np.ndarray]) -> dict[float, float]:
    """Which values of a parameter stand for which others, given its values in each part.

    Two values are the same point if they are close, if one fits a float32 exactly, and if no part holds both.
    """
    holders: dict[float, set[int]] = {}
    for number, column in enumerate(columns):
        for value in column[np.isfinite(column)].tolist():
            holders.setdefault(value, set()).add(number)
    ordered = np.array(sorted(holders))
    with np.errstate(over="ignore"):
        fits_float32 = set(ordered[ordered.astype(np.float32) == ordered].tolist())

    kept: set[float] = set()
    replacements = {}
    # The value with the fewest digits is the one that was typed, so it is the one to keep.
    for value in sorted(holders, key=lambda value: (len(repr(_rounded(value))), value)):
        margin = SAME_VALUE * abs(value)
        low, high = np.searchsorted(ordered, [value - margin, value + margin])
        matches = []
        for other in kept.intersection(ordered[low:high].tolist()):
            if (value in fits_float32 or other in fits_float32) and holders[value].isdisjoint(holders[other]):
                matches.append(other)
        if matches:
            nearest = matches[np.abs(np.array(matches) - value).argmin()]
            replacements[value] = nearest
            holders[nearest] |= holders[value]
        else:
            kept.add(value)
    return replacements


def _with_common_axes(parts: Parts) -> Parts:
    """Each part with an axis for every number that is swept in some part, or fixed at different values."""
    axes = [dim for part in parts.values() for dim in part["status"].dims if dim not in NOT_AXES]
    for name in _first(parts).variables:
        fixed_values = {_fixed_value(part, name) for part in parts.values()}
        if len(fixed_values) > 1 and None not in fixed_values:
            axes.append(name)
    axes = list(dict.fromkeys(axes))
    grid_axes = [dim for dim in axes if dim != "realization"]

    widened = {}
    for part_name, part in parts.items():
        missing_axes = [name for name in axes if name not in part.dims]
        for name in missing_axes:
            value = _fixed_value(part, name)
            if value is None:
                raise InputError(
                    f"{part_name} has no single value of {name}, which is an axis elsewhere: leave it out."
                )
            measured = [key for key in part if _is_measured(part, key)]
            part = part.drop_vars([name])
            part = part.assign({key: part[key].expand_dims({name: [value]}) for key in measured})
        widened[part_name] = part.transpose("circuit", *grid_axes, "realization", ..., missing_dims="ignore")
    return widened


def _is_measured(part: xr.Dataset, name: Hashable) -> bool:
    return "realization" in part[name].dims or str(name).startswith("theory_")


def _fixed_value(part: xr.Dataset, name: Hashable) -> float | None:
    """The one number that a parameter has. A circuit that lacks the parameter has NaN for it."""
    if name not in part.variables or name in part.dims or set(part[name].dims) - {"circuit"}:
        return None
    values = part[name].values.ravel()
    if values.dtype.kind != "f":
        return None
    distinct = np.unique(values[np.isfinite(values)])
    return _rounded(distinct[0]) if len(distinct) == 1 else None


def _rounded(value: float) -> float:
    """0.05 and 0.05000000000000001 are the same point."""
    return float(f"{value:.14g}")


def _is_numbered(dim: str) -> bool:
    return dim in ("realization", "point") or dim.endswith("_index")


def _names_along(part: xr.Dataset, dim: str) -> list[str]:
    """The coordinates that tell the places along `dim` apart."""
    if not _is_numbered(dim):
        return [dim]
    names = sorted(str(name) for name, coord in part.coords.items() if coord.dims[:1] == (dim,))
    return [name for name in names if not _is_numbered(name)]


def _labels(part: xr.Dataset, dim: str) -> list[tuple]:
    """For each place along `dim`, all the numbers of its coordinates."""
    columns = [part[name].values.reshape(part.sizes[dim], -1).tolist() for name in _names_along(part, dim)]
    labels = []
    for row in zip(*columns, strict=True):
        values = [value for cell in row for value in cell]
        labels.append(tuple(_rounded(value) if isinstance(value, float) else value for value in values))
    return labels


def _lay_out(parts: Parts) -> tuple[JoinedAxes, Places]:
    """An axis keeps the parts' common order if they have one, and is sorted otherwise."""
    axes: JoinedAxes = {}
    places: Places = {name: {} for name in parts}
    for dim in map(str, _first(parts)["status"].dims):
        if dim in NOT_AXES:
            continue
        labels_by_part = {name: _labels(part, dim) for name, part in parts.items()}
        first_labels, *other_labels = labels_by_part.values()
        if all(labels == first_labels for labels in other_labels):
            joined_labels = list(dict.fromkeys(first_labels))
        else:
            joined_labels = sorted(set(first_labels).union(*other_labels))
        axes[dim] = {label: position for position, label in enumerate(joined_labels)}
        for name, labels in labels_by_part.items():
            places[name][dim] = np.array([axes[dim][label] for label in labels])
    return axes, places


def _check_cover(parts: Parts, places: Places, axes: JoinedAxes) -> None:
    """Refuse parts unless every run of the joined grid is in exactly one."""
    part_names = list(parts)
    owner = np.full([len(labels) for labels in axes.values()], -1, np.int32)
    for number, name in enumerate(part_names):
        for dim, positions in places[name].items():
            if len(set(positions)) < len(positions):
                raise InputError(f"{name} repeats a value along {dim}: select each value once.")
        block = np.ix_(*places[name].values())
        overlaps = np.argwhere(owner[block] >= 0)
        if len(overlaps):
            run = tuple(positions[index] for positions, index in zip(places[name].values(), overlaps[0], strict=True))
            raise InputError(
                f"{part_names[owner[run]]} and {name} both hold {_describe_run(run, parts, axes)}, which would count "
                "twice: give each job its own seed or its own part of the grid."
            )
        owner[block] = number
    holes = np.argwhere(owner < 0)
    if len(holes):
        raise InputError(
            f"these results do not fill one grid: none holds {_describe_run(holes[0], parts, axes)} ({len(holes)} of "
            f"{owner.size} runs are missing). Add the missing jobs, or leave out results with other parameters."
        )


def _describe_run(positions: Iterable[int], parts: Parts, axes: JoinedAxes) -> str:
    words = []
    for (dim, labels), position in zip(axes.items(), positions, strict=True):
        label = list(labels)[position]
        if dim == "realization":
            words.append(f"seed = {brief(label[0])}")
        else:
            names = ", ".join(_names_along(_first(parts), dim))
            words.append(f"{names} = {brief(label if len(label) > 1 else label[0])}")
    return ", ".join(words)


def _joined_variable(name: str, parts: Parts, places: Places, axes: JoinedAxes) -> xr.Variable:
    """One variable of the joined result. If it lies along no axis, it must be the same in every part."""
    first = _first(parts)
    template = first.variables[name]
    lies_along_an_axis = any(dim in axes for dim in template.dims)
    shared_dims = [dim for dim in template.dims if dim not in axes]
    shape = [len(axes[str(dim)]) if dim in axes else size for dim, size in template.sizes.items()]
    # Words become objects, so that a later part's longer word is not cut short.
    values = np.empty(shape, object if template.dtype.kind in "OU" else template.dtype)
    for part_name, part in parts.items():
        unshared = set(part.variables) ^ set(first.variables)
        if unshared:
            raise _refusal(f"whether they hold {min(map(str, unshared))}", parts, part_name)
        variable = part.variables[name]
        if variable.dims != template.dims or any(variable.sizes[dim] != template.sizes[dim] for dim in shared_dims):
            raise _refusal(f"the shape of {name}", parts, part_name, template.shape, variable.shape)
        if lies_along_an_axis:
            block = [places[part_name].get(str(dim), np.arange(size)) for dim, size in variable.sizes.items()]
            values[np.ix_(*block)] = variable.values
        elif not variable.equals(template):
            raise _refusal(name, parts, part_name, template.values, variable.values)
    return xr.Variable(template.dims, values, template.attrs) if lies_along_an_axis else template


def _attributes(parts: Parts) -> dict[str, Any]:
    attrs = {name: value for name, value in _first(parts).attrs.items() if name != "seed"}
    for name in MAY_DIFFER:
        if name in attrs and name != "format_version":
            distinct = dict.fromkeys(str(part.attrs[name]) for part in parts.values() if name in part.attrs)
            if len(distinct) > 1:
                attrs[name] = ", ".join(distinct)
    if origins := [json.loads(part.attrs[ORIGIN]) for part in parts.values() if ORIGIN in part.attrs]:
        shared = {name: value for name, value in origins[0].items() if all(it.get(name) == value for it in origins)}
        attrs[ORIGIN] = json.dumps(shared)
    shortest = min(parts.values(), key=lambda part: np.sum(part.attrs.get("steps", 0)))
    for name in ("steps", "burn_in"):
        if name in shortest.attrs:
            attrs[name] = shortest.attrs[name]
    return attrs
