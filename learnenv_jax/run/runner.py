"""Calls `advance` on NumPy arrays of any size. They are padded to one shape, which is compiled once."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..backends.choice import choose, platform_of
from ..backends.scan import MANY_WINDOWS, SHORT_CHUNK
from ..compiler.loop import Loop
from ..engine.advance import advance
from ..engine.lanes import Lanes, Shared
from ..engine.operation import StaticArgs
from ..integers import ceil_div, next_power_of_two
from ..tracing import quick_jit, working_in
from .job import Job
from .resources import Resources
from .stopping import Progress
from .timeline import Windows

# Drawing noise in every lane costs about this many steps with shared noise.
COST_OF_OWN_NOISE = 2.2
TILE_BYTES = 2**25
ACCELERATOR_WIDTHS, SCAN_WIDTH = (128, 2**16), 32
USUAL_MAX_WINDOWS = 512
# A long recording of few lanes takes the narrowest of these tiles that holds them, to have room for more windows.
NARROW_WIDTHS = (1, 4, 16, 64)
NARROW_TILE_ROWS = 2**16  # Lanes times windows. So many of the longest windows still have fewer than 2³¹ steps.


class TileRunner:
    """Cuts the lanes into tiles of `width`, and runs those side by side on the devices or cores.

    Args:
        num_lanes: how many this process is expected to advance at once.
        lanes_per_key: how many of them in a row see the same noise.

    Attributes:
        max_lanes, max_windows: the most that one round should have.
    """

    def __init__(self, job: Job, resources: Resources, devices: list, num_lanes: int, lanes_per_key: int) -> None:
        self.loop, self.devices, self.platform = job.loop, devices, platform_of(devices[0])
        self.engine = choose(self.loop, self.platform, resources.engine).engine
        self.num_workers, self.share_noise = len(devices), False
        self.max_lanes = resources.threads * _lanes_a_core(self.loop)
        self._has_a_row_a_lane = _given_by_lane(job)
        max_windows = USUAL_MAX_WINDOWS

        if self.platform != "cpu" or len(devices) > 1:
            # A launch costs the same for any width, so one tile a device holds all of its lanes if it can.
            lanes_per_device = ceil_div(num_lanes, len(devices))
            self.width = int(np.clip(next_power_of_two(lanes_per_device), *ACCELERATOR_WIDTHS))
            self.max_lanes = self.width * len(devices)
        elif self.engine == "kernel":  # It shares its one tile among the cores itself.
            self.width = self.max_lanes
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

        row_bytes = (self.loop.state_size + self.loop.term_count + 1) * self.loop.dtype.itemsize
        self.max_windows = int(np.clip(TILE_BYTES // (self.width * row_bytes), 4, max_windows))
        threads_per_worker = ceil_div(resources.threads, self.num_workers)
        self._advance = _compiled(StaticArgs(self.loop, self.engine, threads_per_worker), self.platform)
        with working_in(self.loop.dtype):
            self._recordings = [jax.device_put(job.recording, device) for device in devices]

    def advance(self, parameters: list, state: np.ndarray, keys: np.ndarray, windows: Windows, step: int) -> Progress:
        """Take lanes through windows of one epoch, from the step of this number.

        A parameter has one row a lane, or one for all.
        """
        num_windows = len(windows.start)
        window_table = np.zeros((self.max_windows, 3), np.int32)
        window_table[:num_windows] = windows._replace(epoch=np.zeros_like(windows.epoch)).table()
        high_word, low_word = divmod(step, 2**32)
        clock = np.array([[low_word, high_word]], np.uint32)

        def run_tile(number: int, tile: np.ndarray) -> list[np.ndarray]:
            rows, device = np.resize(tile, self.width), number % len(self.devices)
            pairs = zip(parameters, self._has_a_row_a_lane, strict=True)
            own_parameters = [leaf[rows] if by_lane else leaf[:1] for leaf, by_lane in pairs]
            in_one_epoch = [leaf[:, None] for leaf in own_parameters]
            lanes = Lanes(in_one_epoch, state[rows], keys[rows[:1] if self.share_noise else rows], clock)
            shared = Shared(window_table, self._recordings[device], np.array([len(tile), num_windows], np.int32))
            with working_in(self.loop.dtype), jax.default_device(self.devices[device]), jax.debug_nans(False):
                results = jax.device_get(self._advance(lanes, shared))
            return [array[: len(tile), :num_windows] for array in results]

        tiles = self._tiles(keys)
        if len(tiles) == 1:
            by_lane = run_tile(0, tiles[0])
        else:
            with ThreadPoolExecutor(self.num_workers) as pool:
                by_tile = list(pool.map(run_tile, range(len(tiles)), tiles))
            by_lane = [np.concatenate(pieces) for pieces in zip(*by_tile, strict=True)]
        return Progress(*(array.swapaxes(0, 1) for array in by_lane))

    def _tiles(self, keys: np.ndarray) -> list[np.ndarray]:
        """Consecutive lanes, with one key a tile if they share their noise."""
        lanes = np.arange(len(keys))
        groups = [lanes]
        if self.share_noise:
            key_changes = (keys[1:] != keys[:-1]).any(axis=1)
            groups = np.split(lanes, lanes[1:][key_changes])
        width = min(self.width, ceil_div(len(keys), len(self.devices)))
        return [group[first : first + width] for group in groups for first in range(0, len(group), width)]


def _given_by_lane(job: Job) -> list[bool]:
    """Which parameters `advance` gets one row a lane of.

    A narrow model's scalars all do, so that sweeping another one compiles nothing. In a wide model that would give
    every lane matrices of its own.
    """
    varying = job.varying_parameters()
    if job.loop.has_matrices:
        return varying
    return [varies or example.ndim == 0 for varies, example in zip(varying, job.loop.example, strict=True)]


def _has_many_short_samples(job: Job) -> bool:
    """Given many windows, the scan draws noise in short chunks. Windows that fit in one have the same sums as ever."""
    record_every = job.request.record_every
    return record_every is not None and record_every <= SHORT_CHUNK and len(job.timeline.sample_ends) >= MANY_WINDOWS


def _lanes_a_core(loop: Loop) -> int:
    """A power of two, so small that one window of them all takes a fraction of a second."""
    operations = 2000
    if loop.program:
        operations = len(loop.program.ops) + sum(matrix.rows * matrix.columns for matrix in loop.program.products())
    return int(np.clip(2 ** int(np.log2(2.5e5 / operations)), 16, 512))


@functools.lru_cache(maxsize=256)
def _compiled(static: StaticArgs, platform: str) -> Any:
    run = functools.partial(advance, static)
    if platform != "cpu":
        return jax.jit(run)
    if static.engine == "kernel":
        return quick_jit(run)
    return jax.jit(run, compiler_options={"xla_cpu_prefer_vector_width": 512})
