"""Drives jobs to their end in short rounds, between which it reports, saves or stops."""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..progress import progress_bar
from .block import Block, bytes_a_trajectory
from .checkpoint import Checkpoint
from .cohort import Cohort, cohort_lanes
from .distributed import ProcessGroup
from .job import Job
from .migration import brought_up_to_date
from .runner import Runner
from .timeline import Timeline, Windows

ROUND_SECONDS = 0.25
BLOCK_BYTES = 2**28
ROUND_BYTES = 2**24
# The time from one save to the next is at least this many times what a save takes.
SAVE_SPACING = 100


class Execution:
    def __init__(
        self, jobs: list[Job], runners: list[Runner], team: ProcessGroup, checkpoint: Checkpoint | None, interval: float
    ) -> None:
        self.jobs, self.runners, self.team, self.checkpoint, self.interval = (jobs, runners, team, checkpoint, interval)
        self.results: list[dict[str, np.ndarray]] = [{} for _ in jobs]
        self.finished = [0] * len(jobs)
        self.engines = [{runner.engine} for runner in runners]
        self.block: Block | Cohort | None = None
        self.signal = 0
        self.next_save = time.monotonic() + interval

    def run(self, progress: bool | None) -> None:
        if self.checkpoint is not None:
            self._restore(self.team.from_leader(self.checkpoint.load))
        done = sum(job.plan.total * count for job, count in zip(self.jobs, self.finished, strict=True))
        if self.block is not None:
            done += self.block.steps_done(self.jobs[0])  # All jobs have one length.
        total = sum(job.plan.total * job.trajectories for job in self.jobs)
        shown = progress if self.team.rank == 0 else False
        with self._catching_signals(), progress_bar(total, "step", shown, done) as bar:
            for index, job in enumerate(self.jobs):
                while self.finished[index] < job.trajectories:
                    self._run_block(index, bar)
            self._save()
            self._stop_if_asked(self.team.gather(np.array(self.signal)).max())

    def _run_block(self, index: int, bar: Any) -> None:
        job, runner, first = self.jobs[index], self.runners[index], self.finished[index]
        block = self.block = self.block or self._new_block(job, runner, first)
        while (plan := block.ahead(job)) is not None:
            self._follow(plan, job, runner, block, bar)
        for name, values in block.results(job).items():
            if name not in self.results[index]:  # An older checkpoint may lack a result for its finished part.
                blank = np.nan if values.dtype.kind == "f" else 0
                self.results[index][name] = np.full((job.trajectories, *values.shape[1:]), blank, values.dtype)
            self.results[index][name][block.first : block.stop] = values
        self.finished[index], self.block = block.stop, None

    def _new_block(self, job: Job, runner: Runner, first: int) -> Block | Cohort:
        if job.tolerance is not None:
            return Cohort.start(job, first, cohort_lanes(runner.devices))
        size = min(runner.most_lanes * self.team.size // job.lanes_each, BLOCK_BYTES // bytes_a_trajectory(job)[0])
        size = max(1, int(self.team.gather(np.array(size)).min()))  # Hosts may differ in their cores.
        return Block.start(job, first, min(first + size, job.trajectories))

    def _follow(self, plan: Timeline, job: Job, runner: Runner, block: Block | Cohort, bar: Any) -> None:
        share = self.team.share(len(block.state))
        lanes, epoch, count = block.lanes(job)[share], None, 1
        keys = block.keys(job)[share]
        most = max(1, min(runner.most_windows, ROUND_BYTES // block.batch_sums[0].nbytes))
        most = int(self.team.gather(np.array(most)).min())
        while block.position < plan.total:
            windows = plan.next_windows(block.position, count)
            if windows.epoch[0] != epoch:
                epoch = int(windows.epoch[0])
                parameters = job.parameters(lanes, epoch)
            before = block.steps_done(job)
            seconds, asked = self._round(job, runner, (parameters, block.state[share], keys), windows)
            bar.update(block.steps_done(job) - before)
            self._stop_if_asked(asked)
            if time.monotonic() > self.next_save:
                self._save()
            count = _next_count(windows, seconds, most)

    def _round(self, job: Job, runner: Runner, lanes: tuple[list, Any, Any], windows: Windows) -> tuple[float, int]:
        """Returns the slowest process's time, and the signal that any of them has had."""
        assert self.block is not None
        began = time.monotonic()
        parts = runner.advance(*lanes, windows)
        seconds, asked = self.team.gather(np.array([time.monotonic() - began, self.signal])).max(axis=0)
        whole = (np.concatenate(self.team.gather(part), axis=1)[:, : len(self.block.state)] for part in parts)
        self.block.absorb(job, windows, *whole)
        return seconds, int(asked)

    def _stop_if_asked(self, number: int) -> None:
        if number:
            self._save()
            self.team.gather(np.array(0))  # No process leaves before the file is whole.
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + int(number))

    @contextlib.contextmanager
    def _catching_signals(self) -> Iterator[None]:
        """Put off Ctrl-C and SIGTERM to the end of the round, where the state is whole."""
        needed = self.checkpoint is not None or self.team.size > 1
        numbers = (
            (signal.SIGINT, signal.SIGTERM) if needed and threading.current_thread() is threading.main_thread() else ()
        )
        previous = {n: signal.signal(n, lambda number, _: setattr(self, "signal", number)) for n in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _save(self) -> None:
        began = time.monotonic()
        if self.checkpoint is not None and self.team.rank == 0:
            arrays: dict[str, Any] = {"finished": self.finished, "engines": [" ".join(sorted(e)) for e in self.engines]}
            for index, results in enumerate(self.results):
                arrays |= {f"result.{index}.{name}": values[: self.finished[index]] for name, values in results.items()}
            if self.block is not None:
                arrays |= {f"block.{name}": value for name, value in vars(self.block).items()}
            self.checkpoint.save(arrays)
        self.next_save = time.monotonic() + max(self.interval, SAVE_SPACING * (time.monotonic() - began))

    def _restore(self, arrays: dict[str, np.ndarray]) -> None:
        if not arrays:
            return
        self.finished = arrays["finished"].tolist()
        arrays = brought_up_to_date(arrays, self.jobs)
        for index, (job, earlier) in enumerate(zip(self.jobs, arrays["engines"].tolist(), strict=True)):
            if self.finished[index] == job.trajectories:
                self.engines[index].clear()
            self.engines[index].update(earlier.split())
            for key, values in arrays.items():
                if key.startswith(prefix := f"result.{index}."):
                    room = [(0, job.trajectories - len(values))] + [(0, 0)] * (values.ndim - 1)
                    self.results[index][key.removeprefix(prefix)] = np.pad(values, room)
        if "block.position" in arrays:
            kind = Block if self.jobs[0].tolerance is None else Cohort
            saved = [arrays[f"block.{field.name}"] for field in dataclasses.fields(kind)]
            fields: list[Any] = [value if value.ndim else int(value) for value in saved]
            self.block = kind(*fields)


def _next_count(windows: Windows, seconds: float, most: int) -> int:
    """How many windows should fill a round, going by the last one."""
    return int(np.clip(len(windows.start) * min(8, ROUND_SECONDS / max(seconds, 1e-6)), 1, most))
