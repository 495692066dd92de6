"""How one circuit responds to the moved parameter at the points of a grid, by theory or by simulation."""

import contextlib
import functools
from typing import Any

import numpy as np

from ..circuits.learning import LearningCircuit
from ..errors import InputError
from ..execution.execute import run_to_tables
from ..execution.inner_runs import other_seed, quietly
from ..execution.resources import Resources
from ..plan.job import Job
from ..plan.plan import plan_sweep
from ..plan.start import FromStates, Start, settled_rows
from ..results.fields import Field, Kind
from ..results.status import Status
from ..statistics.chains import CHAINS
from ..stopping.controlled import InBatches, by_realization, has_controls
from ..support.integers import ceil_div
from ..systems.system_grid import naming_the_circuit
from .memory import RunMemory
from .moved import Aim, Moved

# A run lasts about this many of the circuit's slow times, and at least so many steps.
USUAL_LENGTH, SETTLED_LENGTH = (60, 2_500_000), (18, 750_000)
# A run is never made longer than this by the circuit's slow time alone.
MAX_DOUBLINGS = 10
# With control variates a search takes fewer runs, and a settled one takes shorter ones.
REALIZATIONS, CONTROLLED_LENGTH = 16, (9, 375_000)
# The stream of noise of the survey.
SURVEY = 0
WHERE_IT_RAN = ("engine", "kernel", "device", "device_reason")

# What is read from one sweep, each as [realization][pair of a point and a position]... They are the `measured`
# quantities with their errors, `status` and `slow_variable`, and these:
#   controlled.NAME     a measured quantity, sharpened by control variates if there are any
#   derivative          of the matched quantity in the moved parameter, or NaN if it was not asked for
#   quarters            the matched quantity's mean over each quarter of the run, and `quarter_activity` likewise
Runs = dict[str, np.ndarray]


class Response:
    """One circuit's runs for a match.

    Args:
        start: "usual", "settled", "earlier" for the job's own first states, or None for settled if the models allow.

    Attributes:
        measured: the names of the quantities that are reported.
        realizations: how many a search takes of each pair.
        unresolved: the grid points at which the step was too long for some of the survey's runs.
        where: for each attribute that says where a sweep ran, the values that it has had.
    """

    def __init__(
        self, job: Job, moved: Moved, aim: Aim, start: str | None, resources: Resources, memory: RunMemory
    ) -> None:
        self.job, self.moved, self.aim, self.resources, self.memory = job, moved, aim, resources, memory
        self.options, self.grid, self.system = job.options, job.grid, job.system
        self.stepped = job.systems.as_stepped(job.label)
        self.start = self._checked_start(start)
        self.plays_a_record = self.system.recording() is not None
        self.measured = ["cip", "performance", *self.options.observe]
        self.is_controlled = has_controls(job.dynamics)
        self.realizations = CHAINS if self.is_controlled else REALIZATIONS
        self.unresolved: set[int] = set()
        self.where: dict[str, dict[str, None]] = {name: {} for name in WHERE_IT_RAN}

    def steps(self, points: np.ndarray, positions: np.ndarray, start: str) -> np.ndarray:
        """A length that outlasts the transient. It is rounded coarsely, so that many pairs can run together."""
        if_settled = CONTROLLED_LENGTH if self.is_controlled else SETTLED_LENGTH
        slow_times, min_steps = if_settled if start == "settled" else USUAL_LENGTH
        wanted = slow_times * self._slow_time(points, positions) / self.system.dt
        doublings = np.round(np.log2(np.maximum(wanted / min_steps, 1)))
        return min_steps * 2 ** np.minimum(doublings, MAX_DOUBLINGS).astype(np.int64)

    def predicted_levels(self, points: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """By the mean-field theory, and NaN for models and quantities that it does not cover."""
        from ..theory import mean_field  # SciPy is slow to import.

        levels, allowed = np.full((2, len(points)), np.nan), self.moved.allows(positions)
        if self.aim.quantity in self.options.observe:
            return levels
        circuit, environment, dt = self.system
        with quietly(), contextlib.suppress(InputError):
            theory = mean_field(
                circuit,
                environment,
                self._pairs(points[allowed], positions[allowed]),
                zipped=True,
                dt=dt,
                solver=self.job.solver,
            )
            levels[:, allowed] = self._levels(theory[self.aim.quantity].values, theory["cip"].values)
        return levels

    def surveyed_levels(self, points: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """From one run each, and NaN where that is not resolved. It leans on no theory, even for its start."""
        levels, allowed = np.full((2, len(points)), np.nan), self.moved.allows(positions)
        if not allowed.any():
            return levels
        steps = int(self.steps(np.unique(points), np.full(len(np.unique(points)), self.moved.home), "usual").max())
        start = "earlier" if self.start == "earlier" else "usual"
        options: dict[str, Any] = {"quarters_skipped": 2, "stream": SURVEY, "realizations": 1, "start": start}
        runs = self.run(points[allowed], positions[allowed], steps, **options)
        has_failed = np.isin(runs["status"][0], [Status.DIVERGED, Status.UNDER_RESOLVED])
        self.unresolved.update(points[allowed][has_failed].tolist())
        levels[:, allowed] = np.where(has_failed, np.nan, self._levels(runs[self.aim.quantity][0], runs["cip"][0]))
        return levels

    def run(self, points: np.ndarray, positions: np.ndarray, steps: int, **options: Any) -> Runs:
        """The runs of `_simulate`, unless they have been made before."""
        what = self.job.label, self.moved.name, self.aim.quantity, points.tolist(), positions.tolist(), steps
        title = f"{self.job.label} {len(points)} x {steps:.1e} steps".strip()
        simulate = functools.partial(self._simulate, points, positions, steps, **options)
        runs = self.memory.recall_or_run((*what, sorted(options.items())), title, simulate)
        for name, values in self.where.items():
            values[str(runs[f"where.{name}"])] = None
        return runs

    def _pairs(self, points: np.ndarray, positions: np.ndarray) -> dict[str, np.ndarray]:
        return self.job.systems.at(self.job.label, points) | {self.moved.name: self.moved.value(positions)}

    def _levels(self, quantity: np.ndarray, cip: np.ndarray) -> np.ndarray:
        return np.stack([self.aim.level(quantity), np.log(np.where(cip > 0, cip.astype(np.float64), np.nan))])

    def _slow_time(self, points: np.ndarray, positions: np.ndarray) -> np.ndarray:
        pairs = self._pairs(points, positions)
        if isinstance(self.system.circuit, LearningCircuit):  # Its regulators take τ/κ to decay, spare or not.
            circuit: Any = self.system.set(pairs).circuit
            return np.broadcast_to(circuit.tau / (circuit.kappa + 1e-30), len(points))
        rows = [{name: column[pair] for name, column in pairs.items()} for pair in range(len(points))]
        return np.array([float(self.system.set(row).circuit.memory_time()) for row in rows])

    def _checked_start(self, start: str | None) -> str:
        if start in ("usual", "earlier"):
            return start
        try:
            with naming_the_circuit(self.job.label):
                settled_rows(self.stepped, {self.moved.name: self.moved.value([self.moved.home])}, 1)
        except InputError:
            if start is not None:
                raise
            return "usual"
        return "settled"

    def _simulate(
        self,
        points: np.ndarray,
        positions: np.ndarray,
        steps: int,
        *,
        quarters_skipped: int,
        stream: int,
        realizations: int,
        start: str,
        with_slope: bool = False,
    ) -> Runs:
        """A run in four quarters, of which the first few are burn-in. Each `stream` has its own noise."""
        steps, quantity = self.system.recorded_steps() or steps, self.aim.quantity
        if self.plays_a_record and not any(self.job.dynamics.feed.streams):
            realizations = min(realizations, 2)  # They are all alike.
        if start == "earlier":
            first_states: Start | str = FromStates(self._earlier_states(points, realizations))
        else:
            first_states = start
        options = self.options.replace(
            circuit=self.system.circuit,
            # The survey goes far beyond any target, to where jumps would be past counting.
            solver="langevin" if self.job.solver == "jumps" and stream == SURVEY else self.job.solver,
            over=self._pairs(points, positions),
            zipped=True,
            steps=steps,
            burn_in=steps * quarters_skipped // 4,
            record_every=ceil_div(steps, 4),
            record=[quantity, "activity"],
            seed=other_seed(self.options.seed, stream),
            realizations=realizations,
            start=first_states,
            derivatives=self.moved.name if with_slope and self.job.solver != "jumps" else (),
        )
        with quietly():
            plan = plan_sweep(options, InBatches)
            tables, attributes = run_to_tables(plan, self.resources.for_an_inner_run())
        job, table = plan.jobs[""], tables[""]

        def by_run(name: str) -> np.ndarray:
            rows = table[job.fields.by_name[name]]
            rows = rows if name.startswith("series_") else rows[:, 0]
            return rows.reshape(realizations, len(points), *rows.shape[1:])

        names = [name for own in self.measured for name in (own, f"{own}_se")]
        runs = {name: by_run(name) for name in (*names, "status", "slow_variable")}
        runs |= {f"where.{name}": np.array(attributes[name]) for name in WHERE_IT_RAN}
        if self.is_controlled and stream != SURVEY:
            runs |= {f"controlled.{name}": values for name, values in by_realization(job, table).items()}
        slope = Field(Kind.DERIVATIVE, quantity, wrt=self.moved.name).name
        return runs | {
            "derivative": by_run(slope) if options.derivatives else np.full_like(runs["cip"], np.nan),
            "quarters": by_run(f"series_{quantity}"),
            "quarter_activity": by_run("series_activity"),
        }

    def _earlier_states(self, points: np.ndarray, realizations: int) -> np.ndarray:
        """The earlier realizations serve in turn."""
        earlier = np.arange(realizations)[:, None] % self.options.realizations
        return self.job.circuit_states_of(earlier * self.grid.size + points)
