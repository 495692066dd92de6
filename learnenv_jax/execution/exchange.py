"""How the processes of a cluster pass one another bytes."""

import contextlib
import functools
import itertools
import json
import socket

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..errors import InputError, PeerError
from ..support.integers import next_power_of_two
from ..support.tracing import running_on

# How long a process waits for the others to reach their first exchange.
PATIENCE_SECONDS = 24 * 3600
_checks_for_preemption = itertools.count()


@functools.cache
def connect() -> None:
    """Wait for every process, and make the first exchange. That one gives up after 30 s, and later ones do not."""
    hosts = _roll_call()
    if jax.process_count() == 1:
        return
    unreachable = {name: address for name, address in hosts if address.startswith("127.")}
    if jax.default_backend() == "cpu" and len({name for name, _ in hosts}) > 1 and unreachable:
        name, address = next(iter(unreachable.items()))
        raise InputError(
            f"the host {name} gives its own name the address {address}. JAX's exchange between CPUs listens there, "
            "whatever the bind address, so other hosts cannot reach it: give that name the host's address on the "
            "network in /etc/hosts, or run array jobs and join their results."
        )
    all_gather(b"")


def _roll_call() -> list[list[str]]:
    """Each process's host name, and the address that this stands for. JAX's store for such notes is not public."""
    try:
        from jax._src.distributed import global_state

        client, rank, size = global_state.client, global_state.process_id, global_state.num_processes
        post, read = client.key_value_set, client.blocking_key_value_get  # type: ignore[union-attr]
    except (ImportError, AttributeError):
        return []
    name, address = socket.gethostname(), ""
    with contextlib.suppress(OSError):
        address = socket.gethostbyname(name)
    try:
        post(f"learnenv/host/{rank}", json.dumps([name, address]))
        return [json.loads(read(f"learnenv/host/{other}", 1000 * PATIENCE_SECONDS)) for other in range(size)]
    except RuntimeError as error:
        raise _peer_error(error) from error


def all_gather(message: bytes) -> np.ndarray:
    """Every process's message, as [process][byte]. All have one length."""
    sharding = NamedSharding(_one_device_a_process(), PartitionSpec("processes"))
    [device] = sharding.addressable_devices
    padded = np.zeros((1, next_power_of_two(max(len(message), 2))), np.uint8)  # Few sizes, so few compilations.
    padded[0, : len(message)] = np.frombuffer(message, np.uint8)
    shape = jax.process_count(), padded.size
    try:
        with running_on(device, np.float32):
            spread = jax.make_array_from_single_device_arrays(shape, sharding, [jax.device_put(padded, device)])
            everyone = jax.jit(_unchanged, out_shardings=sharding.update(spec=PartitionSpec()))(spread)
            return np.ascontiguousarray(np.asarray(everyone.addressable_data(0))[:, : len(message)])
    except (RuntimeError, ValueError) as error:
        raise _peer_error(error) from error


def was_preempted() -> bool:
    """Whether JAX has caught a SIGTERM on our behalf. All processes must ask equally often."""
    from jax.experimental.multihost_utils import reached_preemption_sync_point

    try:
        return reached_preemption_sync_point(next(_checks_for_preemption))
    except RuntimeError:  # It catches none after `join_cluster`.
        return False


@functools.cache
def _one_device_a_process() -> Mesh:
    """Processes need not have equally many."""
    first_of_each: dict[int, jax.Device] = {}  # type: ignore[valid-type]
    for device in jax.devices():
        first_of_each.setdefault(device.process_index, device)
    return Mesh([first_of_each[rank] for rank in sorted(first_of_each)], ("processes",))


def _unchanged(array: jax.Array) -> jax.Array:
    return array


def _peer_error(error: Exception) -> PeerError:
    return PeerError(
        f"another process of this sweep has stopped, or cannot be reached ({str(error).splitlines()[0][-160:]}). "
        "See what that one has printed. The same command carries on from the checkpoint."
    )
