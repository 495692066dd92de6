"""What the result of a match holds. Those of `fit_kappa` from earlier releases are read alike."""

from typing import Any

import numpy as np
import xarray as xr

FLAGS = ("converged", "reachable")


def is_match(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and all(name in data for name in FLAGS)


def matched_quantity(data: xr.Dataset) -> str:
    return next((str(name).removeprefix("lowest_") for name in data if str(name).startswith("lowest_")), "cip")


def moved_names(data: xr.Dataset) -> list[str]:
    return list(dict.fromkeys(np.ravel(data["moved"]).tolist())) if "moved" in data else ["kappa"]


def match_table(data: xr.Dataset) -> xr.Dataset:
    """What is printed of it."""
    quantity = matched_quantity(data)
    with_errors = [str(name) for name in data if f"{name}_se" in data]
    names = [name for own in (*moved_names(data), "cip", "performance", *with_errors) for name in (own, f"{own}_se")]
    names += ["ceiling", *FLAGS, f"lowest_{quantity}", f"highest_{quantity}", "range_simulated", "run_status"]
    return data[[name for name in dict.fromkeys(names) if name in data]].drop_vars(["dt", "seed"], errors="ignore")
