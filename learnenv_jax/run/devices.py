"""Where a sweep runs, by a fixed rule unless the user says."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..checks import brief
from ..errors import InputError
from ..tracing import host_device

# A step waits for the one before it, and an accelerator's clock is slower than a CPU's: only width repays that.
MIN_ACCELERATOR_LANES = 512

# What `device=` takes: a name such as "gpu" or "gpu:1", or JAX's own devices.
DeviceChoice = str | jax.Device | Sequence[jax.Device]  # type: ignore[valid-type]


class Placement(NamedTuple):
    devices: list[Any]
    reason: str


def place(device: Any, lanes: int, dtype: np.dtype, *, fills: bool = False) -> Placement:
    """`lanes` is this process's share. A run that `fills` free lanes with replicas is never too narrow."""
    if device is not None:
        placement = Placement(_named(device), "it was asked for")
    elif (default := jax.default_device.value) is not None:
        placement = Placement(_named(default)[:1], "it is jax.default_device")
    elif host_device().platform != "cpu":
        placement = Placement(jax.local_devices(), "JAX was told to leave the CPU out")
    else:
        return _by_rule(lanes, dtype, fills)
    first = placement.devices[0]
    if first.platform == "tpu" and dtype == np.float64:
        raise InputError("dtype='float64' is not available on a TPU: use float32, or device='cpu'.")
    if first.platform != "cpu" and not fills and lanes < MIN_ACCELERATOR_LANES:
        return placement._replace(reason=f"{placement.reason}, though {_too_narrow(lanes, first)}")
    return placement


def _too_narrow(lanes: int, device: Any) -> str:
    return (
        f"{lanes} lane(s) leave the {device.device_kind} nearly idle; it needs {MIN_ACCELERATOR_LANES}, "
        "or tolerance=, which fills it with replicas"
    )


def _by_rule(lanes: int, dtype: np.dtype, fills: bool) -> Placement:
    devices, host = jax.local_devices(), host_device()
    kind = devices[0].device_kind
    if devices[0].platform == "cpu":
        return Placement([host], "JAX sees no accelerator")
    if devices[0].platform == "tpu" and dtype == np.float64:
        return Placement([host], f"the {kind} has no float64")
    if fills:
        return Placement(devices, "a run to a tolerance fills it with replicas")
    if lanes >= MIN_ACCELERATOR_LANES:
        return Placement(devices, f"{lanes:,} lanes are enough to keep it busy")
    return Placement([host], _too_narrow(lanes, devices[0]))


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
