"""Several devices and processes, all on loopback."""

import contextlib
import ipaddress
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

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


MEMBER = """
import os, signal, socket, sys, time, warnings, jax, learnenv_jax as le
address, rank, joined_by = sys.argv[1], int(sys.argv[2]), sys.argv[3]
warnings.simplefilter("ignore")
{before}
if joined_by == "us":
    le.join_cluster(address, 2, rank)
else:
    options = dict(cluster_detection_method="deactivate", coordinator_bind_address=address)
    jax.distributed.initialize(address, 2, rank, **options)
    jax.devices()
{after}
data = le.sweep(le.SEPI(), le.OrnsteinUhlenbeck(0.05), steps={steps}, realizations=5, distributed=True, device="cpu")
print(data.cip.values.tolist())
"""
on_loopback = pytest.mark.skipif(not host_name_is_loopback(), reason="gloo would listen beyond loopback")


@contextlib.contextmanager
def two_members(folder, joined_by, before="", after="", steps=50_000, devices=(1, 1)):
    program, address = MEMBER.format(before=before, after=after, steps=steps), free_address()
    with contextlib.ExitStack() as running:
        yield [
            running.enter_context(
                command(address, rank, joined_by, folder=folder, prefix=("-c", program), JAX_NUM_CPU_DEVICES=str(count))
            )
            for rank, count in enumerate(devices)
        ]


@pytest.mark.full
@on_loopback
def test_a_late_process_with_more_devices_gets_the_result_however_it_was_joined(tmp_path):
    late = {"after": "time.sleep(36 * rank)", "devices": (1, 3)}
    with two_members(tmp_path, "us", **late) as ours, two_members(tmp_path, "the user", **late) as theirs:
        wanted = le.sweep(le.SEPI(), ENV, steps=50_000, realizations=5).cip.values.tolist()
        assert [finish(process)[0].splitlines()[-1] for process in ours + theirs] == [str(wanted)] * 4


@pytest.mark.full
@on_loopback
def test_a_sigterm_that_jax_has_caught_before_the_first_round_stops_all(tmp_path):
    signalled = "rank and os.kill(os.getpid(), signal.SIGTERM)"
    with two_members(tmp_path, "the user", after=signalled, steps=10**11) as processes:
        for process in processes:
            finish(process, 128 + signal.SIGTERM, patience=60)


@pytest.mark.full
@on_loopback
def test_hosts_whose_names_are_loopback_are_refused_at_once(tmp_path):
    """The names are made up within Python, and are never looked up."""
    pretence = 'socket.gethostname, socket.gethostbyname = lambda: f"node{rank}", lambda name: "127.0.1.1"'
    with two_members(tmp_path, "us", before=pretence) as processes:
        for process in processes:
            assert "the host node0 gives its own name the address 127.0.1.1" in process.communicate(timeout=60)[1]


WRITER = """
import pathlib, sys, time
from learnenv_jax.support.files import write_atomically

def write(file):
    file.write(sys.argv[1].encode() * 10**5)
    pathlib.Path(sys.argv[1]).touch()
    while not all(pathlib.Path(name).exists() for name in "ab"):
        time.sleep(0.01)
    file.write(sys.argv[1].encode() * 10**5)

write_atomically(pathlib.Path("result"), write, overwrite=sys.argv[2] == "True")
"""


@pytest.mark.parametrize("overwrite", [True, False])
def test_two_writers_of_one_file_leave_a_whole_one(overwrite, tmp_path):
    writer = {"folder": tmp_path, "prefix": ("-c", WRITER)}
    with command("a", overwrite, **writer) as first, command("b", overwrite, **writer) as second:
        errors = "".join(process.communicate(timeout=60)[1] for process in (first, second))
    assert (tmp_path / "result").read_text() in ("a" * 2 * 10**5, "b" * 2 * 10**5)
    assert errors.count("InputError: result was written by another process") == (not overwrite)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b", "result"]


def test_what_a_killed_run_left_half_written_is_cleared(tmp_path):
    (tmp_path / ".run.0123abcd.partial").write_text("half")
    le.sweep(le.SEPI(), ENV, steps=100, checkpoint=tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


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
    monkeypatch.setattr("learnenv_jax.execution.exchange.connect", lambda: None)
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


def test_mpi4py_is_used_when_it_is_asked_for(joined, monkeypatch):
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    with pytest.raises(le.InputError, match="pip install mpi4py"):
        le.join_cluster(mpi4py=True)
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", mock.Mock())
    with pytest.raises(le.InputError, match="not both"):
        le.join_cluster("127.0.0.1:8476", 2, 0, mpi4py=True)
    le.join_cluster()
    assert "cluster_detection_method" not in joined
    assert main("sweep --distributed --mpi4py --gamma -1".split()) == 2
    assert joined["cluster_detection_method"] == "mpi4py"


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
