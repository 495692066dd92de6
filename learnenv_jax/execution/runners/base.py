"""What the driver asks of a runner, and what all runners share."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...backends.choice import choose, platform_of
from ...engine.advance import advance
from ...engine.operation import StaticArgs
from ...plan.job import Job
from ...plan.stopping import Progress
from ...plan.timeline import Windows
from ...support.tracing import hinted_jit, quick_jit
from ..resources import Resources

# The memory for the results of one call.
TILE_BYTES = 2**25
MIN_WINDOWS, USUAL_MAX_WINDOWS = 4, 512
USUAL_LONGEST_WINDOW = 2**14
# For a step that may hold any number of events, or of trips of its own.
LONGEST_WINDOW_OF_LOOPS = 2**10
# A guess, for a model that has no program.
UNKNOWN_OPERATIONS = 2000

# Waits for a round to end, and gives what came of it.
Fetch = Callable[[], Progress]


class Runner(abc.ABC):
    """Calls `advance` for one job. It pads lanes and windows to one shape, which is compiled once.

    Attributes:
        max_lanes, max_windows: the most that one round should have.
        longest_window: in steps. It depends on the job and the platform alone, as the order of the sums must.
        rounds_ahead: how many rounds may be started beyond the one that is being fetched.
    """

    max_lanes: int
    max_windows: int
    longest_window = USUAL_LONGEST_WINDOW
    rounds_ahead = 0

    def __init__(self, job: Job, resources: Resources, devices: list) -> None:
        self.loop, self.devices, self.platform = job.loop, devices, platform_of(devices[0])
        self.backend = choose(self.loop, self.platform, resources.engine)
        self.has_inner_loop = job.dynamics.traits.has_inner_loop
        if self.has_inner_loop:
            self.longest_window = LONGEST_WINDOW_OF_LOOPS
        self._has_a_row_a_lane = _given_by_lane(job)

    @abc.abstractmethod
    def load(self, state: np.ndarray, keys: np.ndarray) -> None:
        """Take these lanes. Each round carries on from the one that was started before it."""

    @abc.abstractmethod
    def set_parameters(self, parameters: list[np.ndarray]) -> None:
        """For the rounds from now on. A parameter has one row a lane, or one for all."""

    @abc.abstractmethod
    def start(self, windows: Windows, step: int) -> Fetch:
        """Begin a round of windows in one epoch, from the step of this number.

        Its progress is that of `windows.with_burn_in_joined()`.
        """

    @property
    def operations_a_step(self) -> int:
        program = self.loop.program
        if not program:
            return UNKNOWN_OPERATIONS
        return len(program.ops) + sum(matrix.rows * matrix.columns for matrix in program.products())

    def windows_that_fit(self, width: int, at_most: int = USUAL_MAX_WINDOWS) -> int:
        row_bytes = (self.loop.state_size + self.loop.term_count + 1) * self.loop.dtype.itemsize
        return int(np.clip(TILE_BYTES // (width * row_bytes), MIN_WINDOWS, at_most))

    def parameters_of(self, rows: np.ndarray, parameters: list[np.ndarray]) -> list[np.ndarray]:
        """Those of some lanes, as [lane][epoch]..."""
        pairs = zip(parameters, self._has_a_row_a_lane, strict=True)
        return [(leaf[rows] if by_lane else leaf[:1])[:, None] for leaf, by_lane in pairs]

    def window_table(self, windows: Windows) -> np.ndarray:
        table = np.zeros((self.max_windows, 3), np.int32)
        table[: len(windows.start)] = windows._replace(epoch=np.zeros_like(windows.epoch)).table()
        return table


def clock_at(step: int) -> np.ndarray:
    """One row for all lanes."""
    high_word, low_word = divmod(step, 2**32)
    return np.array([[low_word, high_word]], np.uint32)


@functools.lru_cache(maxsize=256)
def compiled_advance(static: StaticArgs, platform: str) -> Any:
    run = functools.partial(advance, static)
    if platform != "cpu":
        return jax.jit(run)
    if static.engine == "kernel":
        return quick_jit(run)
    return hinted_jit(run, {"xla_cpu_prefer_vector_width": 512})


def _given_by_lane(job: Job) -> list[bool]:
    """Which parameters `advance` gets one row a lane of.

    A narrow model's scalars all do, so that sweeping another one compiles nothing. In a wide model that would give
    every lane matrices of its own, and a Python callback would be called for each.
    """
    varying = job.varying_parameters()
    if job.loop.has_matrices or job.dynamics.callbacks:
        return varying
    return [varies or example.ndim == 0 for varies, example in zip(varying, job.loop.example, strict=True)]
