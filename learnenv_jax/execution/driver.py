"""Drives a plan's jobs to their end in short rounds, between which it reports, saves or stops."""

import collections
import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backends.choice import TITLES
from ..plan.job import Job
from ..plan.stopping import Progress, Stage, Stopping, with_prefix
from ..plan.timeline import Timeline, Windows
from ..results.fields import Kind, Table
from ..support.progress import progress_bar
from .checkpoint import Checkpoint
from .resources import Resources
from .runners.base import USUAL_LONGEST_WINDOW, Fetch, Runner

ROUND_SECONDS, MAX_ROUND_GROWTH = 0.25, 8
ROUND_BYTES = 2**24


class Driver:
    """It takes the jobs one after another, and each job's trajectories in as many groups as memory needs.

    Attributes:
        tables: each job's results, of which the first `num_finished` rows are filled.
        engines, kernels: for each job, those that have run some of it.
        under_way: the present group of trajectories.
    """

    def __init__(
        self, jobs: list[Job], rule: type[Stopping], runners: list[Runner], resources: Resources, checkpoint: Checkpoint
    ) -> None:
        self.jobs, self.rule, self.runners = jobs, rule, runners
        self.resources, self.processes, self.checkpoint = resources, resources.processes, checkpoint
        self.tables: list[Table] = [{} for _ in jobs]
        self.num_finished = [0] * len(jobs)
        self.engines = [{runner.backend.engine} for runner in runners]
        self.kernels = [{TITLES[runner.backend.name]} for runner in runners]
        self.under_way: Stopping | None = None
        self.signal_number = 0

    def run(self) -> None:
        self._restore(self.checkpoint.load())
        steps_each = self.jobs[0].timeline.total
        steps_done = steps_each * sum(self.num_finished)
        if self.under_way is not None:
            steps_done += self.under_way.steps_done(self.jobs[0])
        total_steps = steps_each * sum(job.num_trajectories for job in self.jobs)

        with (
            self._catching_signals(),
            progress_bar(total_steps, "step", self.resources.shows_progress, steps_done) as bar,
        ):
            for index, job in enumerate(self.jobs):
                while self.num_finished[index] < job.num_trajectories:
                    self._run_group(index, bar)
            self.checkpoint.save(self._arrays)
            self._stop_if_signalled(self.processes.gather(np.array(self.signal_number)).max())

    def _run_group(self, index: int, bar: Any) -> None:
        job, runner, table = self.jobs[index], self.runners[index], self.tables[index]
        if self.under_way is None:
            max_lanes = self.processes.smallest(runner.max_lanes) * self.processes.size
            all_have_accelerators = self.processes.smallest(runner.platform != "cpu")
            platform = runner.platform if all_have_accelerators else "cpu"
            self.under_way = self.rule.begin(job, self.num_finished[index], platform, max_lanes)
        group = self.under_way
        while (stage := group.next_stage(job)) is not None:
            self._follow(stage, job, runner, group, bar)

        for field, rows in group.results(job).items():
            if len(rows) == job.num_trajectories and field.kind is Kind.SERIES:  # Too large to copy in vain.
                table[field] = rows
                continue
            if field not in table:  # An older checkpoint may lack a field for its finished part.
                blank = np.nan if rows.dtype.kind == "f" else 0
                table[field] = np.full((job.num_trajectories, *rows.shape[1:]), blank, rows.dtype)
            table[field][group.first : group.stop] = rows
        self.num_finished[index], self.under_way = group.stop, None

    def _follow(self, stage: Stage, job: Job, runner: Runner, group: Stopping, bar: Any) -> None:
        """Take the group through a stage. A device runs the next round while the host takes in the last."""
        num_lanes, timeline = len(group.state), stage.timeline
        share = self.processes.share(num_lanes)
        lanes = group.lanes(job)[share]
        runner.load(group.state[share], group.keys(job)[share])
        window_bytes = num_lanes * job.loop.term_count * np.dtype(np.float64).itemsize
        max_windows = self.processes.smallest(max(1, min(runner.max_windows, ROUND_BYTES // window_bytes)))
        longest_window = self.processes.smallest(runner.longest_window)
        rounds_ahead = self.processes.smallest(runner.rounds_ahead)

        position, epoch = group.position, None
        num_windows = 1 if runner.has_inner_loop else _windows_for_a_first_round(timeline, position, max_windows)
        started: collections.deque[tuple[Windows, Fetch]] = collections.deque()
        while started or position < timeline.total:
            began = time.monotonic()
            while position < timeline.total and len(started) <= rounds_ahead:
                windows = timeline.next_windows(position, num_windows, longest_window)
                if epoch != stage.first_epoch + windows.epoch[0]:
                    epoch = stage.first_epoch + int(windows.epoch[0])
                    runner.set_parameters(job.parameters(lanes, epoch))
                started.append((windows, runner.start(windows, stage.first_step + position)))
                position = int(windows.end[-1])

            windows, fetch = started.popleft()
            own_progress = fetch()
            if self.processes.was_preempted():
                self.signal_number = signal.SIGTERM
            reports = self.processes.gather(np.array([time.monotonic() - began, self.signal_number]))
            seconds, signal_number = reports.max(axis=0)
            num_windows = _windows_for_a_round(windows, seconds, max_windows, longest_window)

            steps_before = group.steps_done(job)
            group.absorb(job, windows.with_burn_in_joined(), self._of_all_processes(own_progress, num_lanes))
            bar.update(group.steps_done(job) - steps_before)
            self._stop_if_signalled(int(signal_number))
            self.checkpoint.save_if_due(self._arrays)

    def _of_all_processes(self, own_progress: Progress, num_lanes: int) -> Progress:
        by_process = zip(*map(self.processes.gather, own_progress), strict=True)
        return Progress.side_by_side([Progress(*parts) for parts in by_process]).of_the_first(num_lanes)

    def _stop_if_signalled(self, number: int) -> None:
        if not number:
            return
        self.checkpoint.save(self._arrays)
        self.processes.gather(np.array(0))  # No process leaves before the file is whole.
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + int(number))

    @contextlib.contextmanager
    def _catching_signals(self) -> Iterator[None]:
        """Put off Ctrl-C and SIGTERM to the end of the round, where the state is whole."""

        def remember(number: int, _: Any) -> None:
            self.signal_number = number

        previous = {}
        is_needed = self.checkpoint.path is not None or self.processes.size > 1
        if is_needed and threading.current_thread() is threading.main_thread():
            previous = {number: signal.signal(number, remember) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _arrays(self) -> dict[str, Any]:
        """All that a checkpoint holds."""
        arrays: dict[str, Any] = {"finished": self.num_finished}
        for key, by_job in (("engines", self.engines), ("kernels", self.kernels)):
            arrays[key] = [" ".join(sorted(names)) for names in by_job]
        for index, table in enumerate(self.tables):
            count = self.num_finished[index]
            arrays |= {f"result.{index}.{field.name}": rows[:count] for field, rows in table.items()}
        if self.under_way is not None:
            arrays |= {f"block.{key}": value for key, value in self.under_way.to_arrays().items()}
        return arrays

    def _restore(self, arrays: dict[str, np.ndarray]) -> None:
        if not arrays:
            return
        self.num_finished = arrays["finished"].tolist()
        for index, job in enumerate(self.jobs):
            for key, by_job in (("engines", self.engines), ("kernels", self.kernels)):
                if self.num_finished[index] == job.num_trajectories:
                    by_job[index].clear()
                by_job[index].update(str(arrays[key][index]).split() if key in arrays else ["unrecorded"])
            for name, field in job.fields.by_name.items():
                if (rows := arrays.get(f"result.{index}.{name}")) is not None:
                    unfinished = np.zeros((job.num_trajectories - len(rows), *rows.shape[1:]), rows.dtype)
                    self.tables[index][field] = np.concatenate([rows, unfinished])
        if "block.position" in arrays:
            self.under_way = self.rule.from_arrays(with_prefix("block.", arrays))


def _windows_for_a_first_round(timeline: Timeline, position: int, max_windows: int) -> int:
    """One, or as many short samples as take the steps of one long window."""
    first, stop = np.searchsorted(timeline.sample_ends, [position, position + USUAL_LONGEST_WINDOW], "right")
    return int(np.clip(stop - first, 1, max_windows))


def _windows_for_a_round(last_windows: Windows, seconds: float, max_windows: int, longest_window: int) -> int:
    """How many should fill the next round, going by the time that the last one took."""
    growth = ROUND_SECONDS / max(seconds, 1e-6)
    # The next windows may be far longer than the last, so their number grows fast only as far as the steps allow.
    if_alike = len(last_windows.start) * min(growth, MAX_ROUND_GROWTH)
    if_longest = (last_windows.end[-1] - last_windows.start[0]) * growth / longest_window
    return int(np.clip(max(if_alike, if_longest), 1, max_windows))
