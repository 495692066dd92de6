"""The spectra and the response that go beside measured ones, by whichever theory applies."""

import contextlib
from typing import Any

import numpy as np
import xarray as xr

from ..circuits.learning import LearningCircuit
from ..results.dataset import join_circuits
from ..systems.grid import Grid
from ..systems.system_grid import SystemGrid
from .coverage import NotCoveredError
from .effective_loop import effective_loops
from .linear_system import LinearSystem, along_directions, principal_directions
from .points import Points
from .small_noise import linearised


def predicted_spectra(systems: SystemGrid, solvers: Any, measured: xr.Dataset, of: str | None) -> xr.Dataset:
    """`theory_power` of this signal, or without one `theory_gain` and the like. A circuit with no theory has NaN."""
    grid, parts = systems.grid, {}
    for label in systems.systems:
        points = Points.of(systems.as_stepped(label), systems.at(label, np.arange(grid.size)), grid.size)
        with contextlib.suppress(NotCoveredError):
            is_learning = isinstance(points.system.circuit, LearningCircuit)
            linear = effective_loops(points) if is_learning else linearised(points, solvers[label]).systems
            spectra = spectra_of(linear, grid, measured["frequency"].values, of or "error")
            names = ["power"] if of else ["gain", "phase", "gain_along", "phase_along"]
            parts[label] = spectra[names].rename({name: f"theory_{name}" for name in names})
    if not parts or not systems.has_named_circuits:
        return parts.get("", xr.Dataset())
    return join_circuits(parts).reindex(circuit=measured["circuit"])


def spectra_of(linear: list[LinearSystem], grid: Grid, frequencies: np.ndarray, of: str) -> xr.Dataset:
    """The variables of `spectrum` and `frequency_response`, over the grid."""
    matrix = ("metabolite", "other_metabolite")
    power = over_the_grid([it.power(frequencies, of) for it in linear], grid, ("frequency", "metabolite"))
    response = over_the_grid([it.response(frequencies) for it in linear], grid, ("frequency", *matrix))
    covariance = over_the_grid([it.to_demand @ it.covariance() @ it.to_demand.T for it in linear], grid, matrix)
    data = along_directions(response, principal_directions(covariance))
    return data.assign(power=power, phase=data["phase"].where(data["gain"] > 0)).assign_coords(frequency=frequencies)


def over_the_grid(rows: Any, grid: Grid, own_dims: tuple[str, ...] = ()) -> xr.DataArray:
    """From one row a point, or one for them all."""
    rows = np.asarray(rows)
    at_every_point = np.broadcast_to(rows, (grid.size, *rows.shape[1:])).copy()
    return xr.DataArray(at_every_point.reshape((*grid.sizes.values(), *rows.shape[1:])), dims=(*grid.sizes, *own_dims))
