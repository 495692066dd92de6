"""The sweeps behind a spectrum or a response: one that trains the circuit, and one for each group of frequencies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError
from ..execution.execute import execute
from ..execution.inner_runs import other_seed, quietly
from ..execution.resources import Resources
from ..plan.options import Options
from ..plan.plan import plan_sweep
from ..plan.start import USUAL, SettledStart
from ..plan.timeline import MAX_STEPS, PAPER_AVERAGED, PAPER_STEPS
from ..results.solvers import WITH_THE_BIAS_OF_A_STEP
from ..statistics.uncertainty import BATCHES
from ..stopping.fixed_length import FixedLength
from ..support.checks import bounded, brief, whole
from ..support.integers import ceil_div
from .band import FREQUENCY, relative_width, with_probe

# The resonators fill up during so many further batches before those that count.
FILLING_BATCHES = 4
# A run must last so many radians of a frequency. By default it lasts the wanted number, within these steps.
FEWEST_RADIANS, SHORTEST_DEFAULT, LONGEST_DEFAULT = 500, 5 * 10**6, 64 * 10**7
# The training of a circuit that has no memory time.
SHORT_TRAINING = 10**6
# Radians a step: the reach of any step, and what keeps the aliases of a process in continuous time below 2% and 0.2%.
REACH, CONTINUOUS_REACH, CLEAR_OF_ALIASES = 0.9 * np.pi, 0.5, 0.16
MAX_FREQUENCIES = 10**4


class Group(NamedTuple):
    """The frequencies that are measured together have one step and one length."""

    division: int
    steps: int


def checked_frequencies(frequencies: Any) -> np.ndarray:
    if frequencies is None:
        raise InputError("frequencies is missing: give angular ones, such as np.geomspace(0.1, 100, 30).")
    checked = np.atleast_1d(bounded("frequencies", frequencies, above=0))
    if checked.ndim > 1 or not 0 < len(checked) <= MAX_FREQUENCIES or len(np.unique(checked)) < len(checked):
        raise InputError(f"frequencies={brief(frequencies)} is not a list of 1 to {MAX_FREQUENCIES:,} distinct ones.")
    return checked


class BandRuns:
    """Measures observables at each frequency.

    Args:
        wanted_radians: how long a run should be, for its frequency.

    Attributes:
        plan: that of the training, which has the models and the grid as they were given.
    """

    def __init__(self, asked: Options, resources: Resources, frequencies: np.ndarray, wanted_radians: float) -> None:
        self.asked, self.resources, self.frequencies = asked, resources, frequencies
        with quietly():
            self.plan = plan_sweep(asked.replace(steps=None, burn_in=None), FixedLength)
        self.system = self.plan.systems.first
        self.has_memory = self.plan.systems.longest_memory_steps() > 0
        self.groups = [self._group_of(frequency, wanted_radians) for frequency in frequencies]

    def measure(self, observe: dict[str, Callable]) -> xr.Dataset:
        """Along "frequency": each observable's means over the dimension "batch", the status and the bandwidth."""
        start, parts = self._trained(), []
        for group in dict.fromkeys(self.groups):
            chosen = self.frequencies[[own == group for own in self.groups]]
            data = self._of_group(group, chosen, start, observe)
            parts.append(data.drop_vars(["dt", "time", "step"]))
        data = xr.concat(parts, FREQUENCY, data_vars="all", coords="minimal", compat="override", join="exact")
        return data.sel({FREQUENCY: self.frequencies}).rename({FREQUENCY: "frequency", "step": "batch"})

    def _group_of(self, frequency: float, wanted_radians: float) -> Group:
        dt, asked = self.system.dt, self.asked
        is_continuous = any(job.solver not in WITH_THE_BIAS_OF_A_STEP for job in self.plan.jobs.values())
        reach = (CONTINUOUS_REACH if is_continuous and asked.dt is not None else REACH) / dt
        if frequency > reach:
            raise InputError(
                f"the frequency {frequency:g} is beyond the reach of dt={dt:.4g}, which is {reach:.4g}: "
                f"leave it out, or use dt={CLEAR_OF_ALIASES / frequency:.3g}."
            )
        division = 1
        while is_continuous and asked.dt is None and frequency * dt / division > CLEAR_OF_ALIASES:
            division *= 4

        if asked.steps is not None:
            steps = whole("steps", asked.steps, at_most=MAX_STEPS // division) * division
        elif (recorded := self.system.recorded_steps()) is not None:
            steps = recorded * division
        else:
            steps = SHORTEST_DEFAULT * (division if self.has_memory else 1)
            while frequency * steps * dt / division < wanted_radians and steps < LONGEST_DEFAULT:
                steps = min(4 * steps, LONGEST_DEFAULT)
            steps = ceil_div(steps, BATCHES) * (BATCHES + FILLING_BATCHES)
        radians_a_step = frequency * dt / division * BATCHES / (BATCHES + FILLING_BATCHES)
        if steps * radians_a_step < FEWEST_RADIANS:
            raise InputError(
                f"the frequency {frequency:g} is below what a run of {steps // division:,} steps can measure, which is "
                f"{frequency * FEWEST_RADIANS / (steps * radians_a_step):.3g}: leave it out, or use "
                f"steps={1.01 * FEWEST_RADIANS / radians_a_step / division:.3g} or more."
            )
        return Group(division, steps)

    def _trained(self) -> Any:
        """Where every frequency's run starts. `burn_in` is the length of the training."""
        asked, steps = self.asked, self.asked.burn_in
        if steps is None and isinstance(asked.start, SettledStart):
            steps = int(self.plan.timeline.burn_in[0])
        elif steps is None and asked.start is USUAL and self.system.recording() is None:
            steps = PAPER_STEPS - PAPER_AVERAGED if self.has_memory else SHORT_TRAINING
        if steps is None or not whole("burn_in", steps, at_least=0, at_most=MAX_STEPS):
            return asked.start
        options = self.plan.options.replace(steps=steps, burn_in=steps - 1, seed=other_seed(asked.seed, 1))
        with quietly():
            data = execute(plan_sweep(options, FixedLength), self.resources.for_a_further_run("training"))
        return data.assign(status=data["status"].where(data["final_state"].notnull().any("state"), "diverged"))

    def _of_group(self, group: Group, frequencies: np.ndarray, start: Any, observe: dict[str, Callable]) -> xr.Dataset:
        batch, dt = group.steps // (BATCHES + FILLING_BATCHES), self.system.dt / group.division
        span, grid = BATCHES * batch * dt, self.plan.systems.grid
        options = self.plan.options.replace(
            environment=with_probe(self.asked.environment, span),
            over=grid.columns | {FREQUENCY: frequencies},
            zipped=grid.zipped,
            dt=dt,
            steps=(BATCHES + FILLING_BATCHES) * batch,
            burn_in=FILLING_BATCHES * batch,
            record_every=batch,
            record=list(observe),
            observe=observe,
            start=start,
        )
        with quietly():
            plan = plan_sweep(options, _OverPartOfARecord)
            data = execute(plan, self.resources.for_a_further_run(f"{group.division}x{group.steps}"))
        batches = {
            name: data[f"series_{name}"].isel(step=slice(FILLING_BATCHES, None)).astype(float) for name in observe
        }
        widths = frequencies * relative_width(frequencies, span)
        kept = data[["status", "slow_variable"]].assign(batches)
        return kept.assign(bandwidth=(FREQUENCY, widths), duration=(FREQUENCY, np.full_like(widths, span)))


class _OverPartOfARecord(FixedLength):
    """Equal batches may leave the last few steps of a record unplayed."""

    plays_a_whole_record = False
