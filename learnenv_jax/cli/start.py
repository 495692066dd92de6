"""`--start`: a word, or the file of an earlier result."""

from typing import Any

import click
import numpy as np
import xarray as xr

from ..errors import InputError
from ..files import as_path
from ..results.storage import load
from .models import Setup


def start_from(text: str | None, setup: Setup, zipped: bool) -> Any:
    """What `sweep` takes as `start`.

    A run carries on from the earlier one at the same values. Where there is none, it is repeated from each.
    """
    if text is None or text.lower() in ("settled", "usual"):
        return text and text.lower()
    if not (path := as_path("--start", text)).is_file():
        raise InputError(f"--start {text} is no file: use settled, or the .nc file of an earlier sweep.")
    earlier = load(path)
    if "final_state" not in earlier:
        raise InputError(f"--start {text} has no final states, as no fit and no file of format 1 has: run a new sweep.")
    if earlier.sizes.get("circuit", 1) > 1:
        held = earlier["circuit"].values.tolist()
        wanted = setup.circuit_names
        if wanted == ["learning"] and "learning" not in held:  # It was one of several sizes.
            wanted = [f"learning-{len(setup.circuit.sigma)}"]
        if absent := [name for name in wanted if name not in held]:
            raise InputError(f"--start {text} holds no circuit {absent[0]}: run some of {', '.join(held)}.")
        earlier = earlier.sel(circuit=wanted)
    unpaired = []
    for dim in map(str, earlier["final_state"].dims):
        names = [name for name in setup.parameters if name in earlier.coords and earlier[name].dims[:1] == (dim,)]
        if not (names or dim in ("circuit", "realization", "state") or dim.startswith("earlier_")):
            names = [dim] * (earlier.sizes[dim] > 1)  # A parameter that these models lack.
        if names == [dim] and dim in setup.fixed and (places := _places(setup.fixed[dim], earlier[dim])) is not None:
            earlier = earlier.isel({dim: places[0]})
        elif names and not _is_swept_again(earlier, dim, names, setup, zipped):
            unpaired.append(dim)
            click.echo(
                f"Carrying on from each earlier {names[0]}, which the result calls earlier_{names[0]}.", err=True
            )
    if not unpaired:
        return earlier
    renamed = [
        str(name)
        for name, coord in earlier.coords.items()
        if set(coord.dims) & set(unpaired) or str(name).startswith("earlier_")
    ]
    return earlier.rename({name: f"earlier_{name}" for name in renamed})


def _is_swept_again(earlier: xr.Dataset, dim: str, names: list[str], setup: Setup, zipped: bool) -> bool:
    """Whether each new run has an earlier one with the same values along `dim`."""
    if any(name not in setup.over for name in names) or zipped != (dim == "point"):
        return False
    if names == [dim]:
        return _places(setup.over[dim], earlier[dim]) is not None
    return all(
        setup.over[name].shape == earlier[name].shape and np.allclose(setup.over[name], earlier[name], 1e-9, 0)
        for name in names
    )


def _places(values: Any, axis: xr.DataArray) -> np.ndarray | None:
    same = np.isclose(np.reshape(values, (-1, 1)), axis.values, rtol=1e-9, atol=0)
    return same.argmax(axis=1) if same.any(axis=1).all() else None
