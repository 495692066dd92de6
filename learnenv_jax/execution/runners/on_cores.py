"""The runner for the CPU's cores, where the state is a NumPy array between rounds."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from ...backends.scan import MANY_WINDOWS, SHORT_CHUNK
from ...engine.lanes import Lanes, Shared
from ...engine.operation import StaticArgs
from ...plan.job import Job
from ...plan.stopping import Progress
from ...plan.timeline import Windows
from ...support.integers import ceil_div
from ...support.tracing import running_on
from ..resources import Resources
from .base import USUAL_MAX_WINDOWS, Fetch, Runner, clock_at, compiled_advance

# Drawing noise in every lane costs about this many steps with shared noise.
COST_OF_OWN_NOISE = 2.2
SCAN_WIDTH = 32
# If so many populations explode in one round, it still ends within seconds.
LANES_A_CORE_IN_LOOPS = 128
# A long recording of few lanes takes the narrowest of these tiles that holds them, to have room for more windows.
NARROW_WIDTHS = (1, 4, 16, 64)
NARROW_TILE_ROWS = 2**16  # Lanes times windows. So many of the longest windows still have fewer than 2³¹ steps.


class CoreRunner(Runner):
    """Cuts the lanes into tiles of `width`, and runs those side by side.

    Args:
        num_lanes: how many this process is expected to advance at once.
        lanes_per_key: how many of them in a row see the same noise.
    """

    def __init__(self, job: Job, resources: Resources, devices: list, num_lanes: int, lanes_per_key: int) -> None:
        super().__init__(job, resources, devices)
        self.num_workers, self.share_noise = 1, False
        lanes_for_all_cores = resources.threads * _lanes_a_core(self.operations_a_step)
        if self.has_inner_loop:
            lanes_for_all_cores = resources.threads * LANES_A_CORE_IN_LOOPS
        max_windows = USUAL_MAX_WINDOWS

        if self.backend.engine == "kernel":  # It shares its one tile among the cores itself.
            self.width = lanes_for_all_cores
            if len(job.timeline.sample_ends) > USUAL_MAX_WINDOWS:
                self.width = min([self.width, *(width for width in NARROW_WIDTHS if width >= num_lanes)])
                max_windows = max(max_windows, NARROW_TILE_ROWS // self.width)
        else:
            self.width = 1 if num_lanes <= 4 else SCAN_WIDTH
            self.num_workers = resources.threads
            tiles_if_shared = num_lanes / lanes_per_key * ceil_div(lanes_per_key, self.width)
            tiles_if_separate = ceil_div(num_lanes, self.width)
            self.share_noise = tiles_if_shared < COST_OF_OWN_NOISE * tiles_if_separate
            if _has_many_short_samples(job):
                max_windows = MANY_WINDOWS

        self.max_lanes = min(lanes_for_all_cores, num_lanes)
        self.max_windows = self.windows_that_fit(self.width, max_windows)
        threads_per_worker = ceil_div(resources.threads, self.num_workers)
        self._advance = compiled_advance(StaticArgs(self.loop, self.backend.engine, threads_per_worker), self.platform)
        with running_on(devices[0], self.loop.dtype):
            self._recording = jax.device_put(job.recording, devices[0])

    def load(self, state: np.ndarray, keys: np.ndarray) -> None:
        self._state, self._keys = state, keys

    def set_parameters(self, parameters: list[np.ndarray]) -> None:
        self._parameters = parameters

    def start(self, windows: Windows, step: int) -> Fetch:
        num_windows, table = len(windows.start), self.window_table(windows)

        def run_tile(tile: np.ndarray) -> list[np.ndarray]:
            rows = np.resize(tile, self.width)
            keys = self._keys[rows[:1] if self.share_noise else rows]
            lanes = Lanes(self.parameters_of(rows, self._parameters), self._state[rows], keys, clock_at(step))
            shared = Shared(table, self._recording, np.array([len(tile), num_windows], np.int32))
            with running_on(self.devices[0], self.loop.dtype):
                results = jax.device_get(self._advance(lanes, shared))
            return [array[: len(tile), :num_windows] for array in results]

        tiles = self._tiles()
        if len(tiles) == 1:
            by_lane = run_tile(tiles[0])
        else:
            with ThreadPoolExecutor(self.num_workers) as pool:
                by_tile = list(pool.map(run_tile, tiles))
            by_lane = [np.concatenate(pieces) for pieces in zip(*by_tile, strict=True)]

        states, sums, finite_steps = by_lane
        self._state = states[:, -1]
        kept = slice(-len(windows.with_burn_in_joined().start), None)
        finite_steps = finite_steps.sum(axis=1, dtype=np.int32)
        progress = Progress(states[:, kept].swapaxes(0, 1), sums[:, kept].swapaxes(0, 1), finite_steps)
        return lambda: progress

    def _tiles(self) -> list[np.ndarray]:
        """Consecutive lanes, with one key a tile if they share their noise."""
        lanes = np.arange(len(self._keys))
        groups = [lanes]
        if self.share_noise:
            key_changes = (self._keys[1:] != self._keys[:-1]).any(axis=1)
            groups = np.split(lanes, lanes[1:][key_changes])
        return [group[first : first + self.width] for group in groups for first in range(0, len(group), self.width)]


def _has_many_short_samples(job: Job) -> bool:
    """Given many windows, the scan draws noise in short chunks. Windows that fit in one have the same sums as ever."""
    record_every = job.options.record_every
    return record_every is not None and record_every <= SHORT_CHUNK and len(job.timeline.sample_ends) >= MANY_WINDOWS


def _lanes_a_core(operations: int) -> int:
    """A power of two, so small that one window of them all takes a fraction of a second."""
    return int(np.clip(2 ** int(np.log2(2.5e5 / operations)), 16, 512))
