"""Where a job runs: on whichever should be faster, unless the user says."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from ..backends.cpu.host import registers
from ..errors import InputError
from ..support.checks import brief
from ..support.tracing import host_device
from .resources import Resources

# A step waits for the one before it, so only width repays a card's slow clock. By our estimate one lane on a card
# takes this many times as long over a step as a busy core does over a whole vector's.
SLOWER_THAN_A_VECTOR = 16

# What `device=` takes: a name such as "gpu" or "gpu:1", or JAX's own devices.
DeviceChoice: TypeAlias = str | jax.Device | Sequence[jax.Device]  # type: ignore[valid-type]


class Placement(NamedTuple):
    devices: list[Any]
    reason: str


def lanes_to_match(threads: int) -> int:
    """The lanes with which an accelerator should be as fast as so many cores."""
    return SLOWER_THAN_A_VECTOR * registers().width * threads


def place(resources: Resources, lanes: int, dtype: np.dtype) -> Placement:
    """`lanes` is how many this process has in flight."""
    if resources.device is not None:
        placement = Placement(_named(resources.device), "it was asked for")
    elif (default := jax.default_device.value) is not None:
        placement = Placement(_named(default)[:1], "it is jax.default_device")
    elif host_device().platform != "cpu":
        placement = Placement(jax.local_devices(), "JAX was told to leave the CPU out")
    else:
        return _by_rule(lanes, resources.threads, dtype)
    first = placement.devices[0]
    if first.platform == "tpu" and dtype == np.float64:
        raise InputError("dtype='float64' is not available on a TPU: use float32, or device='cpu'.")
    if first.platform != "cpu" and lanes < lanes_to_match(resources.threads):
        return placement._replace(reason=f"{placement.reason}, though {_comparison(lanes, resources.threads, first)}")
    return placement


def _comparison(lanes: int, threads: int, device: Any) -> str:
    return (
        f"the {device.device_kind} needs {lanes_to_match(threads):,} lanes to match {threads} core(s), "
        f"and this job has {lanes:,}"
    )


def _by_rule(lanes: int, threads: int, dtype: np.dtype) -> Placement:
    devices, host = jax.local_devices(), host_device()
    if devices[0].platform == "cpu":
        return Placement([host], "JAX sees no accelerator")
    if devices[0].platform == "tpu" and dtype == np.float64:
        return Placement([host], f"the {devices[0].device_kind} has no float64")
    chosen = devices if lanes >= lanes_to_match(threads) else [host]
    return Placement(chosen, _comparison(lanes, threads, devices[0]))


def present() -> dict[str, Any]:
    """This process's devices, the CPU first, by the names that `device=` takes."""
    platforms = dict.fromkeys(device.platform for device in (host_device(), *jax.local_devices()))
    by_name = {}
    for platform in platforms:
        for number, device in enumerate(jax.local_devices(backend=platform)):
            by_name[f"{platform}:{number}"] = device
    return by_name


def _named(choice: Any) -> list[Any]:
    available = present()
    fix = "use 'cpu', 'gpu', 'tpu', one like 'gpu:1', or some of jax.local_devices()"
    if isinstance(choice, str):
        wanted = re.sub("^(cuda|rocm)", "gpu", choice.lower())
        devices = [device for name, device in available.items() if wanted in (name, device.platform)]
        if not devices:
            raise InputError(f"device={choice!r} is not here, where JAX sees {', '.join(available)}: {fix}.")
        return devices
    devices = list(choice) if isinstance(choice, list | tuple) else [choice]
    are_local = set(map(id, devices)) <= set(map(id, available.values()))
    if not are_local or len({device.platform for device in devices}) != 1:
        raise InputError(f"device={brief(choice)} is not one or more of this process's devices, of one kind: {fix}.")
    return devices
