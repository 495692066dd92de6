"""`learnenv info`."""

import collections
import importlib.metadata
import platform
import shutil
import subprocess

import click
import jax

from .._version import __version__
from ..backends.choice import TITLES, kernel_names, platform_of
from ..backends.cpu.host import registers
from ..execution.devices import lanes_to_match
from ..support.checks import readable_size
from ..support.machine import core_count, free_memory


@click.command()
def info() -> None:
    """Show the versions, the devices found, and what a sweep will use."""
    click.echo("\n".join(description()))


def description() -> list[str]:
    devices = jax.local_devices()
    first = devices[0]
    kinds = collections.Counter(device.device_kind for device in devices)
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", "llvmlite"))
    kernels = ", or else ".join(TITLES[name] for name in [*kernel_names(platform_of(first), first), "scan"])
    lines = [
        f"learnenv_jax {__version__} on Python {platform.python_version()}, with {versions}",
        f"CPU: {core_count()} cores ({platform.machine()}), {registers().width} trajectories a vector",
        f"Memory: {readable_size(free_memory())} free",
        f"JAX devices: {', '.join(f'{count} x {kind}' for kind, count in kinds.items())}",
        f"Engine on the {first.device_kind}: {kernels}. A kernel must first agree with the scan.",
    ]
    if first.platform != "cpu":
        return [
            *lines,
            f"Platform: {' '.join(first.client.platform_version.split())}",
            f"A sweep uses: every device from {lanes_to_match(core_count()):,} lanes, and else the CPU",
        ]
    lines.append("A sweep uses: every core")
    if cards := nvidia_cards():
        lines.append(
            f"JAX cannot see the NVIDIA card here ({', '.join(cards)}): install this package with its cuda13 or "
            "cuda12 extra, and check JAX_PLATFORMS and CUDA_VISIBLE_DEVICES."
        )
    return lines


def nvidia_cards() -> list[str]:
    if (tool := shutil.which("nvidia-smi")) is None:
        return []
    try:
        query = [tool, "--query-gpu=name", "--format=csv,noheader"]
        return subprocess.run(query, capture_output=True, text=True, timeout=10, check=True).stdout.splitlines()
    except (OSError, subprocess.SubprocessError):
        return []
