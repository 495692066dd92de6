"""Several devices and processes, all on loopback."""

import contextlib
import ipaddress
import os
import re
import signal
import socket
import subprocess
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.cli import main

from ..helpers import ENV, FIVE, command, finish, wait_for_save

pytestmark = pytest.mark.short_runs


@pytest.mark.full
@pytest.mark.parametrize("engine", ["kernel", "scan"])
def test_four_devices_give_what_one_gives(tmp_path, engine):
    words = f"sweep --gamma 0.01:0.1:149 --steps 40000 --engine {engine} --device cpu".split()
    with command(*words, folder=tmp_path, JAX_NUM_CPU_DEVICES="4") as process:
        finish(process)
    found, names = le.load(tmp_path / "sweep.nc"), ["performance", "cip", "activity", "final_state"]
    np.testing.assert_allclose(found.gamma, np.linspace(0.01, 0.1, 149), rtol=1e-13)  # The command tidies its labels.
    wanted = le.sweep(FIVE, ENV, {"gamma": found.gamma.values}, steps=40000, engine=engine)
    # XLA fuses the scan's arithmetic in another way for each width of a tile.
    xr.testing.assert_allclose(found[names], wanted[names], rtol=1e-4 if engine == "scan" else 0, atol=0)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def two_processes(folder, words):
    words = f"{words} --distributed --coordinator {free_address()} --processes 2 --process-id"
    with command(*words.split(), 0, folder=folder) as first, command(*words.split(), 1, folder=folder) as second:
        yield first, second


def host_name_is_loopback():
    # Gloo listens at the host's own name, and JAX has no setting for it.
    with contextlib.suppress(OSError):
        return all(
            ipaddress.ip_address(entry[4][0]).is_loopback for entry in socket.getaddrinfo(socket.gethostname(), None)
        )
    return False


@pytest.mark.full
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
    xr.testing.assert_allclose(le.load(tmp_path / "sweep.nc"), wanted, rtol=1e-15, atol=0)
    np.testing.assert_array_equal(le.load(tmp_path / "sweep.nc").cip, wanted.cip)


def test_sigterm_stops_a_process_that_has_joined(tmp_path):
    program = (
        f"import os, signal, time, learnenv_jax as le; le.join_cluster({free_address()!r}, 1, 0); "
        "os.kill(os.getpid(), signal.SIGTERM); time.sleep(5)"
    )
    with command(folder=tmp_path, prefix=("-c", program)) as process:
        finish(process, -signal.SIGTERM)


@pytest.fixture
def joined(monkeypatch):
    """What JAX is asked for. Nothing is looked up, bound or connected to."""
    options = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda **given: options.update(given))
    monkeypatch.setattr(socket, "gethostbyname", lambda host: "127.0.1.1")
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    return options


def test_the_bind_address_can_be_chosen(joined, monkeypatch):
    with pytest.warns(UserWarning, match="node1 is 127.0.1.1 on this host.*--bind-address"):
        le.join_cluster("node1:8476", 2, 0)
    assert joined["coordinator_bind_address"] == "node1:8476"
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "127.0.0.2:8476")
    le.join_cluster("node1:8476", 2, 0)
    assert joined["coordinator_bind_address"] == "127.0.0.2:8476"
    with pytest.raises(le.InputError, match="bind_address"):
        le.join_cluster("node1:8476", 2, 0, bind_address="127.0.0.3")


def test_the_command_line_passes_the_bind_address_and_the_devices(joined, monkeypatch):
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    words = "--distributed --coordinator node1:1 --processes 2 --process-id 1 --bind-address 127.0.0.3:1"
    assert main(f"sweep {words} --local-devices 2,3 --gamma -1".split()) == 2
    assert joined["coordinator_bind_address"] == "127.0.0.3:1" and joined["local_device_ids"] == [2, 3]


def test_the_slurm_script_requeues_itself_at_the_warning_and_waits_for_the_save(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text()
    script = next(block for block in re.findall(r"```sh\n(.*?)```", manual, re.DOTALL) if "--signal=B:USR1@" in block)
    stand_ins = {
        "srun": "trap 'sleep 0.2; touch saved; exit 143' TERM; echo $$ >step; for _ in $(seq 400); do sleep 0.05; done",
        "scontrol": 'echo "$@" >asked; kill -TERM "$(cat step)"',
    }
    for name, text in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    with subprocess.Popen(["bash", "-c", script], cwd=tmp_path, env=variables) as job:
        while not (tmp_path / "step").exists() and job.poll() is None:
            time.sleep(0.01)
        job.send_signal(signal.SIGUSR1)
    assert (tmp_path / "asked").read_text() == "requeue 7\n" and (tmp_path / "saved").exists()
