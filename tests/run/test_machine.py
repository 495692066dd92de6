"""A container's limits, and the CPU kernel on machines other than this one."""

import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import psutil
import pytest

import learnenv_jax as le
from learnenv_jax.backends import ffi
from learnenv_jax.backends.cpu import handler
from learnenv_jax.backends.cpu.tile import Tile
from learnenv_jax.support import machine

from ..helpers import ENV, FIVE, KEY

pytestmark = pytest.mark.short_runs

GIGABYTE = 10**9
GROUPS = {
    "version 2, limited further up": (
        "0::/job/step",
        {
            "job/cpu.max": "250000 100000",
            "job/step/cpu.max": "max 100000",
            "job/memory.max": 3 * GIGABYTE,
            "job/step/memory.max": "max",
        },
    ),
    "version 1, in a container that hides its path": (
        "4:cpu,cpuacct:/docker/a\n3:memory:/docker/a",
        {
            "cpu,cpuacct/cpu.cfs_quota_us": 250000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 3 * GIGABYTE,
        },
    ),
}


@pytest.fixture(params=GROUPS)
def limited(request, tmp_path, monkeypatch):
    """Two and a half cores and 3 GB, of a host with 64 cores and 500 GB. The process holds 1 GB."""
    membership, files = GROUPS[request.param]
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    memory, held = psutil.virtual_memory(), psutil.Process().memory_info()
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory._replace(available=500 * GIGABYTE))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: held._replace(rss=GIGABYTE))
    machine._quotas.cache_clear()
    yield
    machine._quotas.cache_clear()


def test_a_control_groups_limits_are_respected(limited):
    assert (machine.thread_count(None), machine.thread_count(8), machine.free_memory()) == (3, 8, 2 * GIGABYTE)
    with pytest.raises(le.InputError, match="that is free"):
        le.sweep(FIVE, ENV, realizations=1000, steps=1e5, record_every=1)


def test_what_other_processes_of_the_group_hold_is_not_free_but_cached_files_are(limited, tmp_path):
    for folder, usage in (("job", "memory.current"), ("memory", "memory.usage_in_bytes")):
        if (tmp_path / folder).exists():
            (tmp_path / folder / usage).write_text(f"{3 * GIGABYTE - 100}\n")
            (tmp_path / folder / "memory.stat").write_text("anon 5\ninactive_file 4000\nactive_file 900\n")
    assert machine.free_memory() == 5000


class Fading(le.Circuit):
    """It halves on every step, by way of the functions for which a compiler would call the C library."""

    def init(self, mean):
        return mean

    def production(self, state):
        return state

    def step(self, state, demand, dt):
        wild = jnp.exp(demand) + jnp.log(demand) + jnp.sin(demand) + jnp.tanh(demand) + demand**dt
        return state * jnp.where(wild < 1e6, 0.5, 1)


@pytest.fixture(scope="module")
def faded():
    """The state after it has passed below the normal numbers, and the tile of that kernel."""
    tiles, write = [], handler.module
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Tile, "__init__", lambda *given, made=Tile.__init__: (tiles.append(given[1:]), made(*given))[1])
        run = le.simulate(Fading(), ENV, KEY, 1030, dtype="float64", engine="kernel")
    return np.asarray(run.state.circuit), lambda architecture: write(Tile(*tiles[-1]), architecture)


def assembly(text, triple, cpu):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, opt=0, codemodel="small")
    return target.emit_assembly(llvm.parse_assembly(text))


def test_denormals_are_flushed_in_the_kernel_and_nowhere_else(faded):
    assert not faded[0].any() and np.float64(0.5) ** 1030 > 0


def test_on_arm_the_kernel_sets_flush_to_zero_and_puts_it_back(faded):
    code = assembly(faded[1]("aarch64"), "aarch64-unknown-linux-gnu", "generic")
    assert len(re.findall(r"msr\s+FPCR", code)) == 2 and re.search(r"orr\s.*#0x1000000\b", code)


def test_on_windows_the_kernel_calls_nothing_but_the_stack_probe(faded):
    code = assembly(faded[1]("x86_64"), "x86_64-pc-windows-msvc", "haswell")
    assert {"tile", "work"} <= set(re.findall(r"callq\s+(\w+)", code)) <= {"tile", "work", "__chkstk"}


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_handler_reads_xlas_structures_where_its_header_puts_them():
    frame = {"args": "args.args", "rets": "rets.rets"}
    places = [("CallFrame", frame.get(name, name), word) for name, word in ffi.FRAME.items()]
    places += [("Api", f"XLA_FFI_{name}", word) for name, word in ffi.API.items()]
    places += [("Buffer", "data", ffi.BUFFER_DATA), ("Metadata_Extension", "metadata", ffi.METADATA)]
    places += [("Buffer", "dims", ffi.BUFFER_DIMS), ("Stream_Get_Args", "stream", 3)]
    checks = [f"static_assert(offsetof(XLA_FFI_{kind}, {field}) == 8 * {word});" for kind, field, word in places]
    source = "\n".join(['#include "xla/ffi/api/c_api.h"', *checks])
    words = ["c++", "-std=c++17", "-fsyntax-only", "-I", jax.ffi.include_dir(), "-x", "c++", "-"]
    result = subprocess.run(words, input=source, text=True, capture_output=True)
    assert result.returncode == 0, result.stderr
