"""The trajectories that are under way together, their running sums, and their results."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiler.derivatives import of_chosen
from ..compiler.loop import TERM_COUNTS
from ..engine.dynamics import Dynamics
from ..engine.lost_changes import variable_losing_changes
from ..statistics.averages import Batches, influences, quantities, sample, spoiled, summarize
from ..statistics.uncertainty import BATCHES, over_columns, standard_error
from .job import Job
from .timeline import Timeline, Windows


@dataclasses.dataclass
class Block:
    """Trajectories `first` to `stop`, at step `position`. Every array is saved in a checkpoint.

    Samples leave out the counts that lead the loop's vectors, and the tangents that follow.
    """

    first: int
    stop: int
    position: int
    state: np.ndarray  # [lane][row]
    lived: np.ndarray  # [lane]
    batch_sums: np.ndarray  # [batch][lane][term]
    phase_sums: np.ndarray  # [phase][lane][term]
    sample_sums: np.ndarray  # [sample][trajectory][term]
    sample_states: np.ndarray  # [sample][trajectory][value]
    batch_states: np.ndarray  # [batch][trajectory][value], at its end
    phase_states: np.ndarray  # [phase][trajectory][value], at its end in the latest pass

    @classmethod
    def start(cls, job: Job, first: int, stop: int) -> "Block":
        dynamics, plan = job.dynamics, job.plan
        state = job.start(np.arange(first * job.lanes_each, stop * job.lanes_each))
        return cls(
            first,
            stop,
            0,
            state,
            np.zeros(len(state), np.int64),
            np.zeros((plan.batch_lengths().size, len(state), job.loop.term_count)),
            np.zeros((plan.phase_lengths().size, len(state), job.loop.term_count)),
            np.zeros((len(plan.sample_ends), stop - first, dynamics.terms.size - TERM_COUNTS)),
            np.zeros((len(plan.sample_ends), stop - first, dynamics.states.size), job.dtype),
            np.full((plan.batch_lengths().size, stop - first, dynamics.states.size), np.nan, job.dtype),
            np.full((plan.phase_lengths().size, stop - first, dynamics.states.size), np.nan, job.dtype),
        )

    def lanes(self, job: Job) -> np.ndarray:
        return np.arange(self.first * job.lanes_each, self.stop * job.lanes_each)

    def keys(self, job: Job) -> np.ndarray:
        return job.keys(self.lanes(job))

    def ahead(self, job: Job) -> Timeline | None:
        """The time line to follow with the present lanes, or None at the end."""
        return job.plan if self.position < job.plan.total else None

    def steps_done(self, job: Job) -> int:
        return self.position * (self.stop - self.first)

    def absorb(self, job: Job, windows: Windows, states: np.ndarray, sums: np.ndarray, lived: np.ndarray) -> None:
        """Add windows one by one, so that the totals do not depend on how many came at once."""
        terms, rows = slice(TERM_COUNTS, job.dynamics.terms.size), job.dynamics.layout.values
        kinds = [
            (self.batch_sums, windows.batch, sums),
            (self.phase_sums, windows.phase, sums),
            (self.sample_sums, windows.sample, sums[:, :: job.lanes_each, terms]),
        ]
        with np.errstate(invalid="ignore", over="ignore"):
            for totals, places, parts in kinds:
                for window in np.flatnonzero(places >= 0).tolist():
                    totals[places[window]] += parts[window]
        ends = (
            (self.sample_states, windows.sample),
            (self.batch_states, windows.batch),
            (self.phase_states, windows.phase),
        )
        for end_states, places in ends:
            is_last = (places >= 0) & (places != np.append(places[1:], -1))
            for window in np.flatnonzero(is_last).tolist():
                end_states[places[window]] = states[window, :: job.lanes_each, rows]
        self.lived += lived.sum(axis=0)
        self.state = states[-1].copy()
        self.position = int(windows.start[-1] + windows.length[-1])

    def results(self, job: Job) -> dict[str, np.ndarray]:
        """One row a trajectory, then one an epoch or a sample. Slopes have the direction last."""
        plan, lanes, epochs = job.plan, self.lanes(job), []
        for epoch, end in enumerate(plan.ends):
            own = slice(epoch * BATCHES, (epoch + 1) * BATCHES)
            rows = [
                part
                for sums, lengths in ((self.batch_sums, plan.batch_lengths()), (self.phase_sums, plan.phase_lengths()))
                for part in (sums[own].swapaxes(0, 1), np.tile(lengths.ravel()[own].astype(float), (len(lanes), 1)))
            ]
            rows += [
                end_states[own].swapaxes(0, 1).repeat(job.lanes_each, axis=0)
                for end_states in (self.batch_states, self.phase_states)
            ]
            ending = np.full(len(lanes), float(plan.spans[epoch])), self.lived < end
            losing = losing_changes(job, lanes, epoch, rows[-2], end)
            summary = job.evaluate(_summary, lanes, epoch, *rows, *ending, losing, dtype=np.float64)
            epochs.append(by_trajectory(job, *summary))
        results = {name: np.stack([found[name] for found in epochs], axis=1) for name in epochs[0]}
        lived = self.lived[:: job.lanes_each]
        return results | endings(job, self.state[:: job.lanes_each], lived, plan.total) | self._series(job, lived)

    def _series(self, job: Job, lived: np.ndarray) -> dict[str, np.ndarray]:
        plan, parts = job.plan, []
        for epoch in np.unique(plan.sample_epochs()).tolist():
            chosen = plan.sample_epochs() == epoch
            means = self.sample_sums[chosen] / plan.sample_lengths()[chosen, None, None]
            with np.errstate(over="ignore"):
                rows = [
                    part.reshape(-1, part.shape[2]).astype(job.dtype) for part in (means, self.sample_states[chosen])
                ]
            diverged = (lived < plan.sample_ends[chosen, None]).ravel()
            lanes = np.tile(self.lanes(job)[:: job.lanes_each], chosen.sum())
            parts.append(_flat(job.evaluate(_sample, lanes, epoch, *rows, diverged)))
        joined = {name: np.concatenate([part[name] for part in parts]) for name in (parts[0] if parts else ())}
        return {
            f"series_{name}": array.reshape(-1, len(lived), *array.shape[1:]).swapaxes(0, 1)
            for name, array in joined.items()
        }


def by_trajectory(job: Job, values: dict[str, Any], slopes: dict[str, Any]) -> dict[str, np.ndarray]:
    """From one row a lane."""
    found = {name: value[:: job.lanes_each] for name, value in _flat(values).items()}
    for name, slope in _flat(slopes).items():
        found[f"slope_{name}"] = np.moveaxis(slope.reshape(-1, job.lanes_each, *slope.shape[1:]), 1, -1)
    return found


def losing_changes(job: Job, lanes: np.ndarray, epoch: int, samples: np.ndarray, steps: int) -> np.ndarray:
    """For each lane, the state variable whose changes are lost to rounding, or -1."""
    if not any(use.may_lose_changes for use in job.dynamics.state_uses):
        return np.full(len(lanes), -1, np.int32)
    return job.evaluate(_losing_changes, lanes, epoch, samples, np.full(len(lanes), steps, job.dtype))


def _losing_changes(dynamics: Dynamics, wrt: tuple, parameters: list, samples: Array, steps: Array) -> Array:
    return variable_losing_changes(dynamics, parameters[: len(wrt)], samples, steps)


def endings(job: Job, state: np.ndarray, lived: np.ndarray, steps: Any) -> dict[str, np.ndarray]:
    cell = job.loop.layout.exact_values(state)[:, : job.dynamics.circuit_state.size]
    return {
        "diverged_at": np.where(lived < steps, lived, -1),
        "final_state": np.where((lived < steps)[:, None], np.nan, cell),
    }


def bytes_a_trajectory(job: Job) -> tuple[int, int]:
    """Roughly what one trajectory takes while it is under way, and in the result."""
    dynamics, epochs, samples = job.dynamics, len(job.plan.steps), len(job.plan.sample_ends)
    reported = 4 + dynamics.terms.size + dynamics.metabolites**2
    running = 8 * (
        epochs * BATCHES * job.loop.term_count * job.lanes_each
        + (samples * 3 + epochs * BATCHES) * dynamics.states.size
    )
    recorded = samples * (reported + 2 * dynamics.metabolites - 4) * job.dtype.itemsize
    summaries = epochs * reported * (1 + bool(job.derivatives) * job.lanes_each)
    return running + 2 * recorded, 8 * (summaries + dynamics.circuit_state.size) + recorded


def _flat(found: dict[str, Any]) -> dict[str, Any]:
    """With the observables among the other quantities."""
    flat = {name: value for name, value in found.items() if name not in ("observed", "observed_se")}
    return flat | found.get("observed", {}) | {f"{name}_se": se for name, se in found.get("observed_se", {}).items()}


def _sample(dynamics: Dynamics, wrt: tuple, parameters: list, means: Array, state: Array, diverged: Array) -> Any:
    measures, carried = jnp.pad(means, (TERM_COUNTS, 0)), dynamics.states.unpack(state)
    system = dynamics.system(parameters[: len(wrt)])
    return sample(system, dynamics.terms.unpack(measures), carried.circuit, carried.environment, diverged)


def _summary(
    dynamics: Dynamics,
    wrt: tuple[bool, ...],
    parameters: list,
    batch_sums: Array,
    batch_lengths: Array,
    phase_sums: Array,
    phase_lengths: Array,
    batch_states: Array,
    phase_states: Array,
    span: Array,
    diverged: Array,
    losing: Array,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """One epoch's results, and their slopes along the lane's tangent."""
    leaves, size, both = parameters[: len(wrt)], dynamics.terms.size, (batch_sums, phase_sums)

    def batches(by_time: Array, by_phase: Array) -> tuple[Batches, Batches | None]:
        batch_ends, phase_ends = (
            dynamics.states.unpack(states.astype(by_time.dtype)).circuit for states in (batch_states, phase_states)
        )
        phases = Batches(dynamics.terms.unpack(by_phase), phase_lengths, phase_ends) if len(by_phase) else None
        return Batches(dynamics.terms.unpack(by_time), batch_lengths, batch_ends), phases

    def first_order(leaves: list, sums: list) -> tuple[dict, dict]:
        system, (by_time, by_phase) = dynamics.system(leaves), batches(*sums)
        return quantities(system, by_time.mean(), diverged), influences(system, by_phase or by_time)

    sums = [part[:, :size] for part in both]
    values = summarize(dynamics.system(leaves), *batches(*sums), span, diverged, losing)
    if not any(wrt):
        return values, {}
    function, moving = of_chosen(first_order, leaves, wrt)
    moved = [jnp.pad(part[:, size:], [(0, 0), (TERM_COUNTS, 0)]) for part in both]
    slopes, parts = jax.jvp(function, (moving, sums), (parameters[len(wrt) :], moved))[1]
    return values, spoiled(slopes | over_columns(standard_error, parts), jnp.isnan(values["performance"]))
