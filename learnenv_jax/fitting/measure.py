"""The CIP at pairs of a grid point and a κ, by theory or by simulation, for `fit_kappa`."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..checks import brief, one_of
from ..circuits.base import Circuit
from ..engine.observables import Now, Observe
from ..environments.base import LOWEST_DEMAND, Environment
from ..errors import InputError, StatusWarning
from ..grid import Grid
from ..run.request import make_jobs
from ..run.single_start import settled_rows
from ..run.sweep import sweep
from ..system import assemble

# A run lasts about this many of the regulators' decay times τ/κ, and at least so many steps.
LENGTHS = {"usual": (60, 2_500_000), "settled": (18, 750_000)}
SURVEY_KAPPA = 0.015
# A demand whose mean is this many standard deviations above its clip has the variance that the theory gives.
CLEAR_OF_THE_CLIP = 5


class Problem:
    """`start` is "settled" or "usual". Given None, it is settled if the models allow."""

    def __init__(
        self, circuit: Circuit, environment: Environment, grid: Grid, seed: Any, start: Any, options: dict
    ) -> None:
        assemble(circuit, environment, options["dt"])
        if "kappa" in grid.columns:
            raise InputError("kappa is what is fitted: leave it out of over.")
        self.job = make_jobs(circuit, environment, grid, seed=seed, dt=options["dt"], dtype=options["dtype"])[""]
        if "kappa" not in self.job.system.parameters():
            raise InputError(f"circuit={brief(circuit)} has no kappa to fit: use a LearningCircuit.")
        self.grid, self.options = grid, options
        self.bar: Any = None
        self.start = "settled" if start is None else one_of("start", start, LENGTHS)
        try:
            if self.start == "settled":
                settled_rows(self.job.system, {"kappa": np.array([SURVEY_KAPPA])}, 1)
        except InputError:
            if start is not None:
                raise
            self.start = "usual"

    def steps(self, points: np.ndarray, kappa: Any, start: str) -> np.ndarray:
        """A length that outlasts the transient. It is rounded coarsely, so that many pairs can run together."""
        system, (decay_times, least) = self.job.system, LENGTHS[start]
        tau = self.grid.at(points).get("tau", np.full(len(points), getattr(system.circuit, "tau", 1.0)))
        doublings = np.round(np.log2(decay_times * tau / (kappa * system.dt) / least))
        return least * 2 ** np.maximum(doublings, 0).astype(np.int64)

    def predicted_cip(self, points: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """By the mean-field theory, and NaN for models that it does not cover."""
        from ..theory import mean_field  # SciPy is slow to import.

        circuit, environment, dt = self.job.system
        with quietly(), contextlib.suppress(InputError):
            pairs = self.grid.at(points) | {"kappa": kappa}
            return mean_field(circuit, environment, pairs, zipped=True, dt=dt)["cip"].values
        return np.full(len(points), np.nan)

    def surveyed_cip(self, points: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """From one run each, and NaN where that is not resolved. It leans on no theory, even for its start."""
        steps = self.steps(points, SURVEY_KAPPA, "usual").max()
        data = self.run(points, kappa, steps, 2).isel(realization=0)
        return data["cip"].where(data["status"].isin(["ok", "drifting"])).values

    def run(
        self, points: np.ndarray, kappa: np.ndarray, steps: int, skipped: int, stream: int = 0, **more: Any
    ) -> xr.Dataset:
        """A run in four quarters, of which the first `skipped` are burn-in. Each `stream` has its own noise."""
        circuit, environment, _ = self.job.system
        steps = self.job.system.recorded_steps() or steps
        self.bar.set_description(f"{len(points)} x {steps:.1e} steps", refresh=False)
        with quietly():
            data = sweep(
                circuit,
                environment,
                self.grid.at(points) | {"kappa": kappa},
                zipped=True,
                steps=steps,
                burn_in=steps * skipped // 4,
                record_every=-(-steps // 4),
                seed=(self.job.seed + stream * 2**32) % 2**63,
                progress=False,
                **self.options | more,
            )
        self.bar.update()
        return data

    def control(self, points: np.ndarray) -> tuple[Observe, np.ndarray]:
        """An observable of the demand's spread, and its exact mean at each point, or NaN where that is not known."""
        from ..theory.points import NotCoveredError, Points

        try:
            mean, modes = Points.of(self.job.system, self.grid.at(points), len(points)).demand()
        except NotCoveredError:
            return {}, np.full(len(points), np.nan)
        variance = np.diagonal(modes.matrix(modes.variance), axis1=1, axis2=2)
        centre = np.asarray(self.job.system.environment.mean_demand(), np.float64)
        unclipped = (mean - LOWEST_DEMAND > CLEAR_OF_THE_CLIP * np.sqrt(variance)).all(axis=1)
        expected = np.where(unclipped, np.sum(variance + (mean - centre) ** 2, axis=1), np.nan)
        return {"demand_spread": _Spread(tuple(centre.tolist()))}, np.broadcast_to(expected, len(points))


@dataclasses.dataclass(frozen=True)
class _Spread:
    centre: tuple[float, ...]

    def __call__(self, now: Now) -> Any:
        return jnp.sum((now.demand - jnp.array(self.centre)) ** 2)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """A fit visits bad points on purpose, and reads their status itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StatusWarning)
        yield
