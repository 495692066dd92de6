"""Several devices and processes, all on loopback."""

import contextlib
import ipaddress
import signal
import socket

import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le

from .helpers import ENV, FIVE, command, finish, wait_for_save


def test_four_devices_give_what_one_gives(tmp_path):
    words = "sweep --gamma 0.01:0.1:149 --steps 40000 --engine scan".split()
    with command(*words, folder=tmp_path, JAX_NUM_CPU_DEVICES="4") as process:
        finish(process)
    wanted = le.sweep(FIVE, ENV, {"gamma": np.linspace(0.01, 0.1, 149)}, steps=40000, engine="scan")
    xr.testing.assert_equal(le.load(tmp_path / "sweep.nc"), wanted)


@contextlib.contextmanager
def two_processes(folder, words):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        words = f"{words} --distributed --coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2 --process-id"
    with command(*words.split(), 0, folder=folder) as first, command(*words.split(), 1, folder=folder) as second:
        yield first, second


def host_name_is_loopback():
    # Gloo listens at the host's own name, and JAX has no setting for it.
    with contextlib.suppress(OSError):
        return all(
            ipaddress.ip_address(entry[4][0]).is_loopback for entry in socket.getaddrinfo(socket.gethostname(), None)
        )
    return False


@pytest.mark.skipif(not host_name_is_loopback(), reason="gloo would listen beyond loopback")
def test_two_processes_stop_together_survive_a_death_and_match_one(tmp_path):
    words, path = (
        "sweep --gamma 0.01:0.1:7 --realizations 3 --steps 2e7 --checkpoint-every 0.05",
        tmp_path / "sweep.nc.checkpoint",
    )
    with two_processes(tmp_path, words) as (first, second):
        wait_for_save(path, first)
        second.send_signal(signal.SIGTERM)
        finish(first, 143)
        finish(second, 143)
    with two_processes(tmp_path, words) as (first, second):
        wait_for_save(path, first)
        second.kill()
        assert "another process of this sweep has stopped" in finish(first, 1)[1]
    with two_processes(tmp_path, words) as (first, second):
        assert "performance" in finish(first)[0] and "performance" not in finish(second)[0]
    wanted = le.sweep(FIVE, ENV, {"gamma": np.linspace(0.01, 0.1, 7)}, steps=2e7, realizations=3)
    xr.testing.assert_equal(le.load(tmp_path / "sweep.nc"), wanted)
