"""Calls `advance` on NumPy arrays of any size. They are padded to one shape, which is compiled once."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..backends.choice import choose, platform_of
from ..backends.interface import Recording
from ..compiler.loop import Loop
from ..engine.advance import advance
from ..engine.lanes import Lanes, Shared
from ..engine.operation import StaticArgs
from ..tracing import quick_jit, working_in
from .timeline import Windows

# Drawing noise in every lane costs about this many steps with shared noise.
COST_OF_OWN_NOISE = 2.2
TILE_BYTES = 2**25


class Runner:
    """Cuts the lanes into tiles of `width`, and runs those side by side on the devices or cores.

    Args:
        lanes, alike: how many lanes are expected, and how many in a row have one key.
    """

    def __init__(
        self, loop: Loop, engine: str, devices: list, threads: int, lanes: int, alike: int, tape: Recording | None
    ) -> None:
        platform = platform_of(devices[0])
        self.loop, self.devices, self.engine = loop, devices, choose(loop, platform, engine).engine
        self.workers, self.shared, self.most_lanes = len(devices), False, threads * _lanes_a_core(loop)
        if platform != "cpu" or len(devices) > 1:
            # A launch costs the same for any width, so one tile a device holds all of its lanes if it can.
            self.width = int(np.clip(2 ** (-(-lanes // len(devices)) - 1).bit_length(), 128, 2**16))
            self.most_lanes = self.width * len(devices)
        elif self.engine == "kernel":  # It shares its one tile among the cores itself.
            self.width = self.most_lanes
        else:
            self.width, self.workers = 1 if lanes <= 4 else 32, threads
            self.shared = lanes / alike * -(-alike // self.width) < COST_OF_OWN_NOISE * -(-lanes // self.width)
        row_bytes = (loop.state_size + loop.term_count + 1) * loop.dtype.itemsize
        self.most_windows = int(np.clip(TILE_BYTES // (self.width * row_bytes), 4, 512))
        self.call = _compiled(StaticArgs(loop, self.engine, -(-threads // self.workers)), platform)
        with working_in(loop.dtype):
            self.tapes = [jax.device_put(tape, device) for device in devices]

    def advance(self, parameters: list, state: np.ndarray, keys: np.ndarray, windows: Windows) -> list[np.ndarray]:
        """The states, sums and steps lived, as [window][lane]. A parameter has one row a lane, or one for all."""
        count, table = len(windows.start), np.zeros((self.most_windows, 3), np.int32)
        table[:count] = windows._replace(epoch=0 * windows.epoch).table()
        clock = np.array([divmod(int(windows.start[0]), 2**32)[::-1]], np.uint32)

        def run(turn: int, tile: np.ndarray) -> list[np.ndarray]:
            rows, place = np.resize(tile, self.width), turn % len(self.devices)
            own = [(leaf[rows] if leaf.ndim == 1 or len(leaf) > 1 else leaf)[:, None] for leaf in parameters]
            lanes = Lanes(own, state[rows], keys[rows[:1] if self.shared else rows], clock)
            course = Shared(table, self.tapes[place], np.array([len(tile), count], np.int32))
            with working_in(self.loop.dtype), jax.default_device(self.devices[place]), jax.debug_nans(False):
                return [array[: len(tile), :count] for array in jax.device_get(self.call(lanes, course))]

        tiles = self._tiles(keys)
        with ThreadPoolExecutor(self.workers) as pool:
            parts = list((pool.map if len(tiles) > 1 else map)(run, range(len(tiles)), tiles))
        return [np.concatenate(pieces).swapaxes(0, 1) for pieces in zip(*parts, strict=True)]

    def _tiles(self, keys: np.ndarray) -> list[np.ndarray]:
        """Consecutive lanes, with one key a tile if they share their noise."""
        changes: Any = np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1)) + 1 if self.shared else []
        width = min(self.width, -(-len(keys) // len(self.devices)))
        runs = np.split(np.arange(len(keys)), changes)
        return [run[first : first + width] for run in runs for first in range(0, len(run), width)]


def _lanes_a_core(loop: Loop) -> int:
    """So few that one window of them all takes a fraction of a second."""
    operations = len(loop.program.ops) if loop.program else 2000
    return int(np.clip(2 ** int(np.log2(2e5 / operations)), 16, 512))


@functools.lru_cache(maxsize=256)
def _compiled(task: StaticArgs, platform: str) -> Any:
    run = functools.partial(advance, task)
    if platform != "cpu":
        return jax.jit(run)
    return (
        quick_jit(run)
        if task.engine == "kernel"
        else jax.jit(run, compiler_options={"xla_cpu_prefer_vector_width": 512})
    )
