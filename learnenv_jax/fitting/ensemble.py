"""The user's objective and its gradient, through `jax.vmap` of `simulate` over the runs of a sweep."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from ..checks import brief, one_of
from ..errors import InputError
from ..grid import Grid
from ..results.status import Status
from ..results.types import Averages, State
from ..run.devices import place
from ..run.distributed import ProcessGroup
from ..run.job import Job
from ..run.request import make_jobs
from ..run.simulate import simulate
from ..run.sweep import sweep
from ..system import System
from ..tracing import working_in
from .measure import quietly

QUANTITIES = [field.name for field in dataclasses.fields(Averages)]
OF_THE_JOB = (
    *("realizations", "steps", "burn_in", "seed", "dt", "independent_noise", "epochs"),
    *("record_every", "start", "observe", "dtype"),
)
OF_A_RUN = ("steps", "burn_in", "engine", "threads")
MAX_NAMED = 3

Values = dict[str, np.ndarray]


class NoGradientError(InputError):
    """The objective or its gradient cannot be had at these values."""


class Ensemble:
    """`options` are those of `sweep`. The runs keep the length and the noise that they have at the start."""

    def __init__(self, objective: Callable[[Averages], Array], system: System, options: Mapping[str, Any]) -> None:
        if not callable(objective):
            raise InputError(f"objective={brief(objective)} is not a function: give one like lambda run: run.cip.")
        for name in options:
            one_of("the option", name, list(inspect.signature(sweep).parameters)[2:])
        if options.get("tolerance") is not None:
            raise InputError("tolerance does not apply to fit, whose runs must keep one length: give steps.")
        if options.get("ceiling"):
            from ..theory.budgets import with_theory  # SciPy is slow to import.

            with_theory(system.environment)
        self.objective, self.system, self.options = objective, system, dict(options)
        self.team = ProcessGroup(options.get("distributed", False))
        self.job = self.job_at({})
        self.options |= {"steps": self.job.plan.steps.tolist(), "burn_in": self.job.plan.burn_in.tolist()}
        self.share = self.team.share(self.job.trajectories)
        self.devices = place(options.get("device"), len(self.share), self.job.dtype).devices[: len(self.share)]

    def job_at(self, values: Values) -> Job:
        """Checked as a sweep is, and with the settled states of these values."""
        grid = Grid(self.options.get("over"), self.options.get("zipped", False))
        own = {name: value for name, value in self.options.items() if name in OF_THE_JOB}
        with quietly():
            return make_jobs(*self.system.set(values, checked=True)[:2], grid, **own)[""]

    def value_and_gradient(self, values: Values) -> tuple[float, Values]:
        try:
            job = self.job_at(values)
        except InputError as error:
            raise NoGradientError(str(error).partition(": ")[0]) from error
        with jax.disable_jit(False), working_in(job.dtype), quietly():
            # Each run has its own copy of the values, and so a gradient of its own, by which a bad one is named.
            copies = {name: np.stack([value] * len(self.share)).astype(job.dtype) for name, value in values.items()}
            own, pull_back, status = jax.vjp(functools.partial(self._simulate, job), copies, has_aux=True)
            runs, status = self._from_all((own, status))
            loss, weights = jax.value_and_grad(self._loss)(runs)
            if not np.isfinite(loss):
                diverged = status.reshape(len(status), -1).max(axis=1) == Status.DIVERGED
                raise NoGradientError(
                    f"a run diverged{self._where(diverged)}"
                    if diverged.any()
                    else f"the objective is {float(loss)}{self._where(_not_finite(weights))}"
                )
            slopes = self._from_all(pull_back(self._own_part(weights))[0])
        for name, slope in slopes.items():
            if (bad := _not_finite(slope)).any():
                raise NoGradientError(f"the objective has no derivative in {name}{self._why(weights, bad)}")
        return float(loss), {name: slope.sum(axis=0, dtype=np.float64) for name, slope in slopes.items()}

    def measured(self, values: Values, seed: int) -> tuple[float, xr.Dataset]:
        """The objective on the noise of `seed`, and the sweep that it comes from."""
        circuit, environment, _ = self.system.set(values, checked=True)
        options: dict[str, Any] = self.options | {"seed": seed, "progress": False}
        data = sweep(circuit, environment, **options)

        def rows(name: str) -> Any:
            array = data[name].transpose("realization", ...).values
            return array.reshape(-1, *array.shape[1 + len(self.job.grid.sizes) :])

        observed = {name: rows(name) for name in self.job.observe} or None
        found = {name: rows(name) for name in QUANTITIES if name in data and name != "observed"}
        with working_in(self.job.dtype):
            return float(self._loss(Averages(**found, observed=observed))), data

    def _simulate(self, job: Job, copies: dict[str, Array]) -> tuple[Averages, Array]:
        """This process's runs and their status, one row each."""
        options = {name: value for name, value in self.options.items() if name in OF_A_RUN}
        options |= {"epochs": job.schedule or None, "observe": job.observe, "dtype": job.dtype}

        def one(values: dict[str, Array], key: Array, cell: Array | None) -> tuple[Averages, Array]:
            circuit, environment, dt = job.system.set(values)
            start = None if cell is None else State(job.dynamics.circuit_state.unpack(cell), None, None, None)  # type: ignore[arg-type]
            run = simulate(circuit, environment, key, dt=dt, start=start, **options)
            return Averages(**{name: getattr(run, name) for name in QUANTITIES}), run.status

        realization, point = np.divmod(self.share, job.grid.size)
        cells = job.cells
        if cells is not None:
            cells = np.broadcast_to(cells, (job.realizations, job.grid.size, cells.shape[2]))[realization, point]
        rows, parts = (copies | job.grid.at(point), job.keys(self.share), cells), []
        for device, chosen in zip(self.devices, np.array_split(np.arange(len(point)), len(self.devices)), strict=True):
            own = jax.device_put(jax.tree.map(lambda leaf: leaf[chosen], rows), device)  # noqa: B023
            parts.append(jax.device_put(jax.vmap(one)(*own), self.devices[0]))
        return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *parts)

    def _loss(self, runs: Averages) -> Array:
        loss = self.objective(_pooled(runs, (self.job.realizations, *self.job.grid.sizes.values())))
        if shape := jnp.shape(loss):
            raise InputError(f"the objective returns shape {shape}: return one number, such as its mean.")
        return loss

    def _from_all(self, tree: Any) -> Any:
        """From this process's rows to everyone's."""
        count = self.job.trajectories
        return jax.tree.map(lambda own: np.concatenate(self.team.gather(np.asarray(own)))[:count], tree)

    def _own_part(self, weights: Averages) -> Averages:
        """A run that only fills up this process's share has no weight."""
        each, rank = len(self.share), self.team.rank
        spare = each * self.team.size - self.job.trajectories
        padded = lambda rows: np.pad(rows, [(0, spare)] + [(0, 0)] * (rows.ndim - 1))  # noqa: E731
        return jax.tree.map(lambda rows: padded(rows)[rank * each : (rank + 1) * each], weights)

    def _where(self, bad: np.ndarray) -> str:
        """The grid points of the runs that are `bad`."""
        grid = self.job.grid
        points = np.unique(np.flatnonzero(bad) % grid.size)
        if not grid.columns or not len(points):
            return ""
        more = f" and {len(points) - MAX_NAMED} more" * (len(points) > MAX_NAMED)
        return f" at the grid point {'; '.join(map(grid.name_of, points[:MAX_NAMED]))}{more}"

    def _why(self, weights: Averages, bad: np.ndarray) -> str:
        terms = self.job.dynamics.terms
        for name in terms.unpack(np.zeros(terms.size)).jumping:
            if weights.observed and np.any(weights.observed[name]):
                return f", since the observable {name!r} moves only in jumps (soften it with jax.nn.sigmoid)"
        return self._where(bad)


@functools.partial(jax.jit, static_argnums=1)
def _pooled(runs: Averages, shape: tuple[int, ...]) -> Averages:
    """From a row a run to the means over the realizations, which are the first axis of `shape`."""
    runs = jax.tree.map(lambda rows: rows.reshape(*shape, *rows.shape[1:]), runs)
    if (angles := runs.learned_angle) is not None:  # -89° and 89° are neighbours.
        turns = jnp.exp(2j * jnp.deg2rad(jax.lax.stop_gradient(angles)))
        centre = jnp.angle(turns.mean(axis=0), deg=True) / 2
        runs = dataclasses.replace(runs, learned_angle=angles - 180 * jnp.round((angles - centre) / 180))
    return jax.tree.map(lambda values: values.mean(axis=0), runs)


def _not_finite(tree: Any) -> np.ndarray:
    """For each row, whether any of its numbers is not finite."""
    return ~np.all([np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in jax.tree.leaves(tree)], axis=0)
