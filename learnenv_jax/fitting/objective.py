"""The user's objective and its gradient, through `jax.vmap` over the runs of a plan."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from ..engine.advance import FEW_DIRECTIONS
from ..errors import InputError
from ..execution.devices import place
from ..execution.execute import execute
from ..execution.identity import uniform_probes
from ..execution.inner_runs import quietly
from ..execution.one_call import run_trajectory
from ..execution.resources import Resources
from ..plan.job import Job
from ..plan.plan import Plan, plan_sweep
from ..plan.start import CircuitStart, rounded_start
from ..results.fields import AVERAGED
from ..results.status import Status
from ..results.types import Averages
from ..stopping.fixed_length import FixedLength
from ..support.checks import brief
from ..support.tracing import working_in

MAX_NAMED = 3
# The objective is sampled at averages from one over this up to this.
SAMPLE_REACH = 1e5
# Only the last sweep of a fit, on fresh noise, has any use for these options.
AVERAGES_ONLY: dict[str, Any] = {"derivatives": (), "record_every": None, "record": None, "ceiling": False}

Values = dict[str, np.ndarray]


class NoGradientError(InputError):
    """The objective or its gradient cannot be had at these values."""


class Objective:
    """A function of the fitted parameters. The runs keep the length and the noise that they have at the start.

    Args:
        num_fitted: how many numbers the gradient has.

    Attributes:
        share: the trajectories that this process runs.
    """

    def __init__(
        self, function: Callable[[Averages], Array], plan: Plan, resources: Resources, num_fitted: int
    ) -> None:
        if not callable(function):
            raise InputError(f"objective={brief(function)} is not a function: give one like lambda run: run.cip.")
        self.function, self.options, self.job = function, plan.options, plan.jobs[""]
        self.resources, self.processes = resources.for_an_inner_run(), resources.processes
        self.share = self.processes.share(self.job.num_trajectories)
        lanes_per_run = num_fitted if num_fitted <= FEW_DIRECTIONS else 1
        self.placement = place(resources, len(self.share) * lanes_per_run, self.job.dtype)
        self.devices = self.placement.devices[: len(self.share)]

    def plan_at(self, values: Values, **changes: Any) -> Plan:
        """Checked as a sweep is, and with the settled states of these values."""
        circuit, environment, _ = self.job.system.set(values, checked=True)
        with quietly():
            return plan_sweep(self.options.replace(circuit=circuit, environment=environment, **changes), FixedLength)

    def evaluate(
        self, values: Values, *further: Callable[[Averages], Array], seed: int | None = None
    ) -> list[tuple[float, Values]]:
        """The value and the gradient of the objective, and of any further functions, from one set of runs."""
        try:
            job = self.plan_at(values, seed=self.options.seed if seed is None else seed, **AVERAGES_ONLY).jobs[""]
        except InputError as error:
            raise NoGradientError(str(error).partition(": ")[0]) from error

        with jax.disable_jit(False), working_in(job.dtype), quietly():
            # Each run has its own copy of the values, and so a gradient of its own, by which a bad one is named.
            copies = {name: np.stack([value] * len(self.share)).astype(job.dtype) for name, value in values.items()}
            own_runs, vjp, own_status = jax.vjp(functools.partial(self._simulate, job), copies, has_aux=True)
            runs, status = self._from_all_processes((own_runs, own_status))
            losses, cotangents = [], []
            for function in (self.function, *further):
                loss, cotangent = jax.value_and_grad(functools.partial(self._loss, function))(runs)
                if not np.isfinite(loss):
                    diverged = (status == Status.DIVERGED).reshape(len(status), -1).any(axis=1)
                    if diverged.any():
                        raise NoGradientError(f"a run diverged{self._at_points(diverged)}")
                    raise NoGradientError(f"the objective is {float(loss)}{self._at_points(_not_finite(cotangent))}")
                losses.append(float(loss))
                cotangents.append(cotangent)
            own_gradients = _pulled_back(vjp, list(map(self._own_rows, cotangents)))
            gradients = list(map(self._from_all_processes, own_gradients))
        return list(zip(losses, map(self._summed, gradients, cotangents), strict=True))

    def _summed(self, gradients: Values, cotangents: Averages) -> Values:
        """From the gradient of each run."""
        for name, by_run in gradients.items():
            if (bad := _not_finite(by_run)).any():
                raise NoGradientError(f"the objective has no derivative in {name}{self._cause(cotangents, bad)}")
        return {name: by_run.sum(axis=0, dtype=np.float64) for name, by_run in gradients.items()}

    def on_other_noise(self, values: Values, seed: int, realizations: int) -> tuple[float, xr.Dataset]:
        """The objective on the noise of `seed`, and the sweep that it comes from."""
        data = execute(self.plan_at(values, seed=seed, realizations=realizations), self.resources)

        def by_trajectory(name: str) -> Any:
            array = data[name].transpose("realization", ...).values
            return array.reshape(-1, *array.shape[1 + len(self.job.grid.sizes) :])

        averages = {name: by_trajectory(name) for name in AVERAGED if name in data}
        observed = {name: by_trajectory(name) for name in self.options.observe}
        data.attrs |= {"descent_device": self.devices[0].device_kind, "descent_device_reason": self.placement.reason}
        with working_in(self.job.dtype):
            return float(self._loss(self.function, Averages(**averages, observed=observed or None))), data

    def samples(self) -> list[float]:
        """The objective at averages far and wide, which shows an edit to a penalty that no run has met yet."""
        epochs = [self.options.num_epochs] if self.options.epochs else []
        shapes = {name: (*self.job.grid.sizes.values(), *epochs, *own) for name, own in self.job.recordable.items()}
        sizes = SAMPLE_REACH ** uniform_probes(len(shapes), seed=2)

        def loss_at(sizes: Array) -> Array:
            values = {name: jnp.full(shapes[name], size) for name, size in zip(sorted(shapes), sizes, strict=True)}
            values["performance"] = -values["performance"]
            observed = {name: values[name] for name in self.options.observe}
            averages = {name: values[name] for name in AVERAGED if name in values}
            return _called(self.function, Averages(**averages, observed=observed or None))

        with working_in(self.job.dtype), jax.debug_nans(False):
            try:
                losses = jax.vmap(loss_at)(sizes.astype(self.job.dtype))
            except jax.errors.ConcretizationTypeError:  # It branches in Python.
                losses = jnp.array([loss_at(row) for row in sizes.astype(self.job.dtype)])
        return np.ravel(losses).tolist()

    def _simulate(self, job: Job, copies: dict[str, Array]) -> tuple[Averages, Array]:
        """This process's runs and their status, one row each."""

        def one_run(values: dict[str, Array], key: Array, start: CircuitStart | None) -> tuple[Averages, Array]:
            run = run_trajectory(job, job.system.set(values), key, start, self.resources)
            return Averages(**{name: getattr(run, name) for name in (*AVERAGED, "observed")}), run.status

        _, points = job.realization_and_point(self.share)
        starts = (
            None if job.first_circuit_states is None else rounded_start(job.circuit_states_of(self.share), job.dynamics)
        )
        arguments = copies | job.grid.at(points), job.keys(self.share), starts
        by_device = []
        for device, rows in zip(self.devices, np.array_split(np.arange(len(points)), len(self.devices)), strict=True):
            own_arguments = jax.device_put(jax.tree.map(lambda leaf, rows=rows: leaf[rows], arguments), device)
            by_device.append(jax.device_put(jax.vmap(one_run)(*own_arguments), self.devices[0]))
        return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *by_device)

    def _loss(self, function: Callable[[Averages], Array], runs: Averages) -> Array:
        realizations = len(runs.cip) // self.job.grid.size
        loss = _called(function, _mean_over_realizations(runs, (realizations, *self.job.grid.sizes.values())))
        if shape := jnp.shape(loss):
            raise InputError(f"the objective returns shape {shape}: return one number, such as its mean.")
        return loss

    def _from_all_processes(self, own_rows: Any) -> Any:
        def gathered(rows: Array) -> np.ndarray:
            return np.concatenate(self.processes.gather(np.asarray(rows)))[: self.job.num_trajectories]

        return jax.tree.map(gathered, own_rows)

    def _own_rows(self, cotangents: Averages) -> Averages:
        """A run that only fills up this process's share has no weight."""
        first = self.processes.rank * len(self.share)

        def own(rows: Array) -> np.ndarray:
            filling = np.zeros((len(self.share) * self.processes.size - len(rows), *rows.shape[1:]), rows.dtype)
            return np.concatenate([rows, filling])[first : first + len(self.share)]

        return jax.tree.map(own, cotangents)

    def _at_points(self, bad: np.ndarray) -> str:
        """Words for the grid points of the runs that are `bad`."""
        grid = self.job.grid
        points = np.unique(np.flatnonzero(bad) % grid.size)
        if not grid.columns or not len(points):
            return ""
        more = f" and {len(points) - MAX_NAMED} more" if len(points) > MAX_NAMED else ""
        return f" at the grid point {'; '.join(map(grid.name_of, points[:MAX_NAMED]))}{more}"

    def _cause(self, cotangents: Averages, bad: np.ndarray) -> str:
        for name in self.job.jumping_observables():
            if cotangents.observed and np.any(cotangents.observed[name]):
                return f", since the observable {name!r} moves only in jumps (soften it with jax.nn.sigmoid)"
        loop = self.job.dynamics.loop
        if loop.marked is not loop:
            return (
                f"{self._at_points(bad)}, since it moves the moment of a switch at which the model jumps "
                "(soften that with jax.nn.sigmoid, or use match, which needs no derivative)"
            )
        return self._at_points(bad)


def _called(function: Callable[[Averages], Array], averages: Averages) -> Array:
    try:
        return function(averages)
    except AttributeError as error:
        if error.obj is not averages:
            raise
        raise InputError(
            f"the objective reads {error.name!r}, but gets only the averages {', '.join(vars(averages))}: "
            "for a quantity of your own use observe=, and for parts of a run epochs=. The series that record_every "
            "asks for are in the fit's data."
        ) from error


def _pulled_back(vjp: Callable[[Averages], Any], cotangents: list[Averages]) -> list[Values]:
    """Several go back through the runs side by side, in about the time of one."""
    if len(cotangents) == 1:
        return list(vjp(cotangents[0]))
    [stacked] = jax.vmap(vjp)(jax.tree.map(lambda *rows: np.stack(rows), *cotangents))
    return [{name: rows[place] for name, rows in stacked.items()} for place in range(len(cotangents))]


@functools.partial(jax.jit, static_argnums=1)
def _mean_over_realizations(runs: Averages, shape: tuple[int, ...]) -> Averages:
    """From one row a run. The realizations are the first axis of `shape`, and the grid's are the others."""
    runs = jax.tree.map(lambda rows: rows.reshape(*shape, *rows.shape[1:]), runs)
    if (angles := runs.learned_angle) is not None:  # -89° and 89° are neighbours.
        on_the_circle = jnp.exp(2j * jnp.deg2rad(jax.lax.stop_gradient(angles)))
        centre = jnp.angle(on_the_circle.mean(axis=0), deg=True) / 2
        runs = dataclasses.replace(runs, learned_angle=angles - 180 * jnp.round((angles - centre) / 180))
    return jax.tree.map(lambda values: values.mean(axis=0), runs)


def _not_finite(tree: Any) -> np.ndarray:
    """For each row, whether any of its numbers is not finite."""
    by_leaf = [np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in jax.tree.leaves(tree)]
    return ~np.all(by_leaf, axis=0)
