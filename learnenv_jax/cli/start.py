"""`--start`: a word, or the file of an earlier result."""

import click
import numpy as np
import xarray as xr

from ..errors import InputError
from ..results.storage import load
from ..support.files import as_path
from ..systems.grid import are_same, places_among
from .models import ModelsAndGrid


def start_from(text: str | None, models: ModelsAndGrid, zipped: bool) -> str | xr.Dataset | None:
    """What `sweep` takes as `start`.

    A run carries on from the earlier one at the same values. Where there is none, it is repeated from each.
    """
    if text is None:
        return None
    if text.lower() in ("settled", "usual"):
        return text.lower()
    earlier = _read_earlier(text, models)

    unpaired_dims = []
    for dim in map(str, earlier["final_state"].dims):
        names = _parameters_along(earlier, dim, models)
        if not names:
            continue
        if names == [dim] and dim in models.fixed:
            places = places_among(np.ravel(models.fixed[dim]), earlier[dim])
            if (places >= 0).all():
                earlier = earlier.isel({dim: places[0]})
                continue
        if not _is_swept_again(earlier, dim, names, models, zipped):
            unpaired_dims.append(dim)
            message = f"Carrying on from each earlier {names[0]}, which the result calls earlier_{names[0]}."
            click.echo(message, err=True)
    if not unpaired_dims:
        return earlier

    new_names = {}
    for name, coord in earlier.coords.items():
        # An axis from a stage before the last moves one stage further back.
        if set(coord.dims) & set(unpaired_dims) or str(name).startswith("earlier_"):
            new_names[name] = f"earlier_{name}"
    return earlier.rename(new_names)


def _read_earlier(text: str, models: ModelsAndGrid) -> xr.Dataset:
    """The saved sweep, with only the circuits that are run again."""
    path = as_path("--start", text)
    if not path.is_file():
        raise InputError(f"--start {text} is no file: use settled, or the .nc file of an earlier sweep.")
    earlier = load(path)
    if "final_state" not in earlier:
        raise InputError(f"--start {text} has no final states, as no fit and no file of format 1 has: run a new sweep.")
    if earlier.sizes.get("circuit", 1) == 1:
        return earlier

    saved = earlier["circuit"].values.tolist()
    wanted = models.circuit_names
    if wanted == ["learning"] and "learning" not in saved:  # It was one of several sizes.
        wanted = [f"learning-{len(models.circuit.sigma)}"]
    for name in wanted:
        if name not in saved:
            raise InputError(f"--start {text} holds no circuit {name}: run some of {', '.join(saved)}.")
    return earlier.sel(circuit=wanted)


def _parameters_along(earlier: xr.Dataset, dim: str, models: ModelsAndGrid) -> list[str]:
    """The parameters that the earlier sweep varied along `dim`."""
    names = [name for name in models.parameters if name in earlier.coords and earlier[name].dims[:1] == (dim,)]
    if names or dim in ("circuit", "realization", "state") or dim.startswith("earlier_"):
        return names
    # It is a parameter that the new models lack.
    return [dim] if earlier.sizes[dim] > 1 else []


def _is_swept_again(earlier: xr.Dataset, dim: str, names: list[str], models: ModelsAndGrid, zipped: bool) -> bool:
    """Whether each new run has an earlier one with the same values along `dim`."""
    was_zipped = dim == "point"
    if zipped != was_zipped or any(name not in models.over for name in names):
        return False
    if names == [dim]:
        return bool((places_among(np.ravel(models.over[dim]), earlier[dim]) >= 0).all())
    pairs = [(models.over[name], earlier[name].values) for name in names]
    return all(new.shape == old.shape and are_same(new, old).all() for new, old in pairs)
