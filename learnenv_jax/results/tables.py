"""Results as rows and columns: CSV files, and text for the terminal."""

import itertools
import math
import re
from typing import Any

import numpy as np
import xarray as xr

# A recorded demand or a whole state would take thousands of columns.
UNTABULATED = {"sample", "state"}
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
MAX_PRINTED_ROWS, MAX_PRINTED_COLUMNS = 200, 3


def as_csv(data: xr.Dataset) -> bytes:
    """One row a trajectory and epoch, with the attributes as further columns."""
    if "noise_seed" in data and "seed" not in data.coords and ("seed" not in data.dims or data["noise_seed"].ndim == 1):
        data = data.assign_coords(seed=data["noise_seed"].variable).drop_vars("noise_seed")
    frame = _frame(data, _attributes(data)).rename(columns=_inert)
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map({cell: _inert(cell) for cell in frame[name].unique()})
    return frame.to_csv(index=False).encode()


def as_text(data: xr.Dataset) -> str:
    """The coordinates, and then the variables that have few numbers a row."""
    rows = set(_row_dims(data))
    widths = {name: math.prod(n for dim, n in array.sizes.items() if dim not in rows) for name, array in data.items()}
    arrays = [name for name, array in data.coords.items() if name not in data.dims and not set(array.dims) <= rows]
    data = data.drop_vars([*arrays, *(name for name, width in widths.items() if width > MAX_PRINTED_COLUMNS)])
    frame = _frame(data, {})
    labels = [name for name in frame.columns if name in data.coords or name in rows]
    frame = frame[labels + [name for name in frame.columns if name not in labels]]
    errors = {name: "{:z.2g}".format for name in frame.columns if re.search(r"_se(_\d+)*$", name)}
    return frame.to_string(index=False, float_format="{:z.5g}".format, formatters=errors, max_rows=MAX_PRINTED_ROWS)


def _row_dims(data: xr.Dataset) -> list[Any]:
    return list(data["performance"].dims if "performance" in data else data.dims)


def _frame(data: xr.Dataset, further: dict[str, Any]) -> Any:
    """Arrays spread over columns, which are numbered, or named where the dimension has names."""
    rows, columns = _row_dims(data), {}
    variables = data.reset_coords().data_vars
    first = [name for name in data.coords if name in variables and data[name].ndim == 1 and data[name].dims[0] in rows]
    for name in dict.fromkeys([*([] if further else first), *variables]):
        array = variables[name]
        extra = [dim for dim in array.dims if dim not in rows]
        if not UNTABULATED & set(extra):
            for place in itertools.product(*(range(array.sizes[dim]) for dim in extra)):
                chosen = dict(zip(extra, place, strict=True))
                labels = (data[dim].values[index] for dim, index in chosen.items())
                words = (label if isinstance(label, str) else index for label, index in zip(labels, place, strict=True))
                title = "_".join(map(str, (name, *words)))
                while title in columns or (place and title in data.variables):
                    title += "_"
                columns[title] = array.isel(chosen, drop=True)
    flat = xr.Dataset(columns | further)
    return flat.to_dataframe(rows).reset_index() if rows else flat.expand_dims("row").to_dataframe()


def _attributes(data: xr.Dataset) -> dict[str, Any]:
    # After xr.concat the attributes are the first part's, and its seed is not every row's.
    joined = "realization" in data.indexes and not data.indexes["realization"].is_unique
    found = {}
    for name, value in data.attrs.items():
        if name in data.variables or name in data.dims or (name == "seed" and joined):
            continue
        if np.ndim(value) == 0:
            found[name] = value
        elif len(value) == data.sizes.get("epoch"):
            found[name] = "epoch", value
    return found


def _inert(cell: Any) -> Any:
    """A spreadsheet shows text that follows an apostrophe, where it would evaluate a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS) else cell
