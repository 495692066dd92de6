"""Results as rows and columns: CSV files, and text for the terminal."""

import itertools
import math
import re
from typing import Any

import numpy as np
import xarray as xr

from .provenance import is_concatenated

# A recorded demand or a whole state would take thousands of columns.
UNTABULATED = {"sample", "state", "other_state", "elapsed"}
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
MAX_PRINTED_ROWS = 200
# Of any one variable.
MAX_PRINTED_COLUMNS = 3


def as_csv(data: xr.Dataset) -> bytes:
    """One row a trajectory and epoch, with the attributes as further columns."""
    if "noise_seed" in data and "seed" not in data.coords and ("seed" not in data.dims or data["noise_seed"].ndim == 1):
        # In a table the name "seed" need not be kept free.
        data = data.assign_coords(seed=data["noise_seed"].variable).drop_vars("noise_seed")
    frame = _frame(data, _attributes(data)).rename(columns=_not_a_formula)
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map({cell: _not_a_formula(cell) for cell in frame[name].unique()})
    return frame.to_csv(index=False).encode()


def as_text(data: xr.Dataset) -> str:
    """The coordinates, and then the variables that have few numbers a row."""
    row_dims = set(_row_dims(data))
    too_wide = []
    for name, coord in data.coords.items():
        if name not in data.dims and not set(coord.dims) <= row_dims:
            too_wide.append(name)
    for name, array in data.items():
        num_columns = math.prod(size for dim, size in array.sizes.items() if dim not in row_dims)
        if num_columns > MAX_PRINTED_COLUMNS:
            too_wide.append(name)
    data = data.drop_vars(too_wide)

    frame = _frame(data, {})
    labels = [name for name in frame.columns if name in data.coords or name in row_dims]
    results = [name for name in frame.columns if name not in labels]
    frame = frame[labels + results]
    errors = {name: "{:z.2g}".format for name in frame.columns if re.search(r"_se(_\d+)*$", name)}
    return frame.to_string(index=False, float_format="{:z.5g}".format, formatters=errors, max_rows=MAX_PRINTED_ROWS)


def _row_dims(data: xr.Dataset) -> list[Any]:
    if "analysis" in data.attrs and "status" in data:
        along = [dim for dim in ("time",) if dim in data.dims]
        return [*data["status"].dims, *along]
    return list(data["performance"].dims if "performance" in data else data.dims)


def _frame(data: xr.Dataset, attribute_columns: dict[str, Any]) -> Any:
    """A DataFrame with arrays spread over columns, which are numbered, or named where the dimension has names."""
    row_dims = _row_dims(data)
    variables = data.reset_coords().data_vars
    names = list(variables)
    if not attribute_columns:  # A short table begins with the coordinates that tell its rows apart.
        labels = [name for name in data.coords if name in variables and data[name].ndim == 1]
        labels = [name for name in labels if data[name].dims[0] in row_dims]
        names = labels + [name for name in names if name not in labels]

    columns = {}
    for name in names:
        array = variables[name]
        spread_dims = [dim for dim in array.dims if dim not in row_dims]
        if UNTABULATED & set(spread_dims):
            continue
        for indices in itertools.product(*(range(array.sizes[dim]) for dim in spread_dims)):
            place = dict(zip(spread_dims, indices, strict=True))
            title = _column_title(data, str(name), place)
            # A variable may itself be called activity_0.
            while title in columns or (place and title in data.variables):
                title += "_"
            columns[title] = array.isel(place, drop=True)

    flat = xr.Dataset(columns | attribute_columns)
    if not row_dims:
        return flat.expand_dims("row").to_dataframe()
    return flat.to_dataframe(row_dims).reset_index()


def _column_title(data: xr.Dataset, name: str, place: dict[Any, int]) -> str:
    words = [name]
    for dim, index in place.items():
        label = data[dim].values[index]
        words.append(label if isinstance(label, str) else str(index))
    return "_".join(words)


def _attributes(data: xr.Dataset) -> dict[str, Any]:
    """Those that can be columns: single values, and lists with one value for each epoch."""
    columns = {}
    for name, value in data.attrs.items():
        if name in data.variables or name in data.dims or (name == "seed" and is_concatenated(data)):
            continue
        if np.ndim(value) == 0:
            columns[name] = value
        elif len(value) == data.sizes.get("epoch"):
            columns[name] = ("epoch", value)
    return columns


def _not_a_formula(cell: Any) -> Any:
    """A spreadsheet shows text that follows an apostrophe, where it would evaluate a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS) else cell
