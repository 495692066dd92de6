"""The processes that run one sweep together. Each holds all the state and advances its share of the lanes."""

import contextlib
import importlib
import io
import os
import re
import signal
import socket
import threading
import warnings
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from ..support.checks import whole
from ..support.integers import ceil_div
from . import exchange

HEARTBEAT_SECONDS = 30
JOINING_SECONDS = 1800


def join_cluster(
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    *,
    bind_address: str | None = None,
    local_devices: int | Sequence[int] | np.ndarray | None = None,
    mpi4py: bool = False,
) -> None:
    """Start `jax.distributed`: at `coordinator` ("host:port"), or else from SLURM, Open MPI or a TPU pod.

    Call it before any JAX computation, in every process. Then pass `distributed=True` to `sweep` or `fit`.

    Args:
        coordinator: the "host:port" of process 0. Leave it out, with the next two, under a scheduler.
        processes: how many there are.
        process_id: this one's number, from 0.
        bind_address: the "host:port" at which process 0 listens. By default that is
            JAX_COORDINATOR_BIND_ADDRESS if it is set, or else `coordinator`.
        local_devices: the numbers of the GPUs that this process takes, where several share a host.
        mpi4py: find the processes through the package mpi4py. MPICH and Intel MPI need this, and so does
            Open MPI 5 with JAX 0.10.

    Returns:
        None, once every process has joined.

    Examples:
        >>> le.join_cluster("localhost:8476")
        Traceback (most recent call last):
        learnenv_jax.errors.InputError: coordinator, processes and process_id go together: give all three, or none.
    """
    options: dict[str, Any] = {}
    bind_address = bind_address or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    for name, address in (("coordinator", coordinator), ("bind_address", bind_address)):
        if address is not None and not re.fullmatch(r".+:\d+", str(address)):
            raise InputError(f"{name}={address!r} has no port or no host: give host:port, such as node1:8476.")
    if any(value is not None for value in (coordinator, processes, process_id)):
        if coordinator is None or processes is None or process_id is None:
            raise InputError("coordinator, processes and process_id go together: give all three, or none.")
        if mpi4py:
            raise InputError("mpi4py finds the coordinator, processes and process_id: give it or them, not both.")
        count = whole("processes", processes)
        options = {
            "coordinator_address": coordinator,
            "num_processes": count,
            "process_id": whole("process_id", process_id, at_least=0, at_most=count - 1),
            "cluster_detection_method": "deactivate",
        }
        if bind_address is None and options["process_id"] == 0 and count > 1:
            _warn_if_loopback(coordinator)
    if mpi4py:
        _require_mpi4py()
        options["cluster_detection_method"] = "mpi4py"
    if local_devices is not None:
        options["local_device_ids"] = [whole("local_devices", number, at_least=0) for number in np.ravel(local_devices)]
    # JAX's preemption service would swallow SIGTERM, and the run would go on.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator_bind_address=bind_address or coordinator,
            initialization_timeout=JOINING_SECONDS,
            heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
            shutdown_timeout_seconds=10 * HEARTBEAT_SECONDS,
            **options,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"the cluster could not be joined ({error}): join before any JAX computation, under a scheduler "
            "or with the coordinator, the number of processes and the process id given. Under MPI, pass "
            "--mpi4py (mpi4py=True)."
        ) from error
    exchange.connect()


def _require_mpi4py() -> None:
    try:
        importlib.import_module("mpi4py.MPI")
    except (ImportError, RuntimeError) as error:  # The second is for an MPI library that it cannot find.
        raise InputError(f"mpi4py does not load ({error}): pip install mpi4py, with your MPI loaded.") from error


def _take_back_sigterm() -> None:
    """If the user has started `jax.distributed`, it catches SIGTERM behind Python's back, and carries on."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)


def _warn_if_loopback(coordinator: str) -> None:
    """Debian gives a host's own name the address 127.0.1.1."""
    host, _, port = coordinator.rpartition(":")
    with contextlib.suppress(OSError):
        if host != "localhost" and (address := socket.gethostbyname(host)) != host and address.startswith("127."):
            warnings.warn(
                f"{host} is {address} on this host, where other hosts cannot reach it. If any take part, pass "
                f"--bind-address ADDRESS:{port} (bind_address=) with this host's address on their network.",
                stacklevel=3,
            )


class ProcessGroup:
    """All the processes of `jax.distributed`, or this one alone."""

    def __init__(self, distributed: bool) -> None:
        if distributed and not jax.distributed.is_initialized():
            join_cluster()
        if distributed:
            _take_back_sigterm()
            exchange.connect()
        self.is_distributed = distributed
        self.size: int = jax.process_count() if distributed else 1
        self.rank: int = jax.process_index() if distributed else 0

    def share(self, lanes: int) -> np.ndarray:
        """The lanes that this process advances. Shares are of one length, so the last may repeat a lane."""
        share_size = ceil_div(lanes, self.size)
        return np.minimum(self.rank * share_size + np.arange(share_size), lanes - 1)

    def gather(self, array: np.ndarray) -> np.ndarray:
        """Every process's array, stacked. It travels as bytes, whatever JAX's precision is set to."""
        if self.size == 1:
            return array[None]
        return exchange.all_gather(array.tobytes()).view(array.dtype).reshape(self.size, *array.shape)

    def was_preempted(self) -> bool:
        """Whether a SIGTERM came while JAX was the one to catch it. All processes must ask equally often."""
        return self.is_distributed and exchange.was_preempted()

    def smallest(self, number: int) -> int:
        """Among the processes, whose hosts may differ."""
        return int(self.gather(np.array(number, np.int64)).min())

    def check_same(self, description: dict[str, str]) -> None:
        """Refuse processes that were started with different arguments."""
        digests = self.gather(np.array(zlib.crc32(repr(description).encode())))
        if (digests != digests[0]).any():
            raise InputError("the processes were given different sweeps: run the same command in each.")

    def from_leader(self, action: Callable[[], dict[str, np.ndarray] | None]) -> dict[str, np.ndarray]:
        """Run `action` in the first process alone. All get its arrays, or its refusal."""
        if self.size == 1:
            return action() or {}
        packed = io.BytesIO()
        if self.rank == 0:
            try:
                arrays: dict[str, Any] = action() or {}
            except (InputError, OSError) as error:
                arrays = {"refusal": np.array(str(error))}
            np.savez(packed, **arrays)
        size = self.gather(np.array(packed.tell()))[0]
        message = self.gather(np.frombuffer(packed.getvalue().ljust(size), np.uint8))[0]
        arrays = dict(np.load(io.BytesIO(message.tobytes())))
        if "refusal" in arrays:
            raise InputError(str(arrays["refusal"]))
        return arrays
