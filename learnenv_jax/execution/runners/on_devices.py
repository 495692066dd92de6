"""The runner for accelerators, and for several devices of any kind.

Parameters, keys and state stay on the device from round to round. Windows are long, so the kernel does nearly all
of the adding up, and the host fetches what is left while the next round runs.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.lanes import Lanes, Shared
from ...engine.operation import StaticArgs
from ...plan.job import Job
from ...plan.stopping import Progress
from ...plan.timeline import Windows
from ...support.integers import ceil_div, next_power_of_two
from ...support.tracing import running_on
from ..resources import Resources
from .base import USUAL_LONGEST_WINDOW, Fetch, Runner, clock_at, compiled_advance

MIN_WIDTH, MAX_WIDTH = 128, 2**16
# A lane takes about so many operations in a window, which by our estimate is a tenth of a second on a card.
OPERATIONS_A_WINDOW = 2**27
LONGEST_WINDOW = 2**18
# Lanes are fetched in whole multiples of this share of the width, since each number of them is compiled for.
SHARES_OF_THE_WIDTH = 16


@dataclasses.dataclass
class DeviceTile:
    """The lanes on one device.

    Attributes:
        rows: their places among the runner's lanes, repeated to fill the width.
    """

    device: Any
    num_lanes: int
    rows: np.ndarray
    state: Array
    keys: Array
    parameters: list[Array] = dataclasses.field(default_factory=list)


class DeviceRunner(Runner):
    """A launch costs the same for any width, so one tile a device holds all of its lanes if it can.

    Args:
        num_lanes: how many this process is expected to advance at once.
    """

    rounds_ahead = 1

    def __init__(self, job: Job, resources: Resources, devices: list, num_lanes: int) -> None:
        super().__init__(job, resources, devices)
        lanes_per_device = ceil_div(num_lanes, len(devices))
        self.width = int(np.clip(next_power_of_two(lanes_per_device), MIN_WIDTH, MAX_WIDTH))
        self.max_lanes = min(self.width * len(devices), num_lanes)
        self.max_windows = _power_of_two_within(self.windows_that_fit(self.width))
        if self.platform != "cpu" and self.backend.engine == "kernel" and not self.has_inner_loop:
            steps = _power_of_two_within(OPERATIONS_A_WINDOW // self.operations_a_step)
            self.longest_window = int(np.clip(steps, USUAL_LONGEST_WINDOW, LONGEST_WINDOW))

        threads_per_device = ceil_div(resources.threads, len(devices))
        self._advance = compiled_advance(StaticArgs(self.loop, self.backend.engine, threads_per_device), self.platform)
        self._recordings = {device: self._put(job.recording, device) for device in devices}

    def load(self, state: np.ndarray, keys: np.ndarray) -> None:
        lanes_per_tile = min(self.width, ceil_div(len(state), len(self.devices)))
        self._tiles = []
        for number, first in enumerate(range(0, len(state), lanes_per_tile)):
            device = self.devices[number % len(self.devices)]
            lanes = np.arange(first, min(first + lanes_per_tile, len(state)))
            rows = np.resize(lanes, self.width)
            self._tiles.append(DeviceTile(device, len(lanes), rows, *self._put((state[rows], keys[rows]), device)))

    def set_parameters(self, parameters: list[np.ndarray]) -> None:
        for tile in self._tiles:
            tile.parameters = self._put(self.parameters_of(tile.rows, parameters), tile.device)

    def start(self, windows: Windows, step: int) -> Fetch:
        num_kept = len(windows.with_burn_in_joined().start)
        tiles = self._tiles
        under_way = [self._start_tile(tile, windows, step, num_kept) for tile in tiles]

        def fetch() -> Progress:
            by_tile = []
            for tile, (states, sums, finite_steps) in zip(tiles, jax.device_get(under_way), strict=True):
                by_tile.append(Progress(states[:num_kept], sums[:num_kept], finite_steps).of_the_first(tile.num_lanes))
            return Progress.side_by_side(by_tile)

        return fetch

    def _start_tile(self, tile: DeviceTile, windows: Windows, step: int, num_kept: int) -> Progress:
        """Its progress, padded, on its way to the host."""
        num_windows = len(windows.start)
        used = np.array([tile.num_lanes, num_windows], np.int32)
        lanes = Lanes(tile.parameters, tile.state, tile.keys, clock_at(step))
        shared = Shared(self.window_table(windows), self._recordings[tile.device], used)
        share = self.width // SHARES_OF_THE_WIDTH
        shape = next_power_of_two(num_kept), ceil_div(tile.num_lanes, share) * share
        with running_on(tile.device, self.loop.dtype):
            results = self._advance(lanes, shared)
            tile.state, progress = _reduced(shape, results, np.int32(num_windows - num_kept), np.int32(num_windows))
        for array in progress:
            array.copy_to_host_async()
        return progress

    def _put(self, arrays: Any, device: Any) -> Any:
        with running_on(device, self.loop.dtype):
            return jax.device_put(arrays, device)


@functools.partial(jax.jit, static_argnums=0)
def _reduced(shape: tuple[int, int], results: list[Array], first_kept: Array, num_windows: Array) -> tuple[Array, Any]:
    """The last state, and the progress of so many windows and lanes as `shape` says."""
    states, sums, finite_steps = results
    num_fetched, num_lanes = shape
    kept = jnp.minimum(first_kept + np.arange(num_fetched, dtype=np.int32), num_windows - 1)
    was_run = np.arange(finite_steps.shape[1], dtype=np.int32) < num_windows
    progress = Progress(
        states[:num_lanes, kept].swapaxes(0, 1),
        sums[:num_lanes, kept].swapaxes(0, 1),
        jnp.where(was_run, finite_steps[:num_lanes], 0).sum(axis=1, dtype=np.int32),
    )
    return lax.dynamic_index_in_dim(states, num_windows - 1, axis=1, keepdims=False), progress


def _power_of_two_within(number: int) -> int:
    return 1 << max(number.bit_length() - 1, 0)
