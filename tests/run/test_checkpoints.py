import json
import resource
import shutil
import signal

import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.execution.checkpoint import read_checkpoint
from learnenv_jax.execution.runners import on_cores
from learnenv_jax.stopping.fixed_length import FixedLength

from ..cases import Tracker
from ..helpers import DATA, ENV, FIVE, command, finish, wait_for_save

pytestmark = pytest.mark.short_runs


def small(**options):
    """The run from which the files in tests/data come. Its arguments must stay as they are."""
    defaults = {"steps": 40_000, "epochs": {"alpha": [0, 60]}, "record_every": 20_000, "derivatives": "tau", "seed": 1}
    circuits = {"five": FIVE, "sepi": le.SEPI()}
    return le.sweep(circuits, ENV, {"gamma": [0.02, 0.05, 0.1]}, **defaults | options)


def interrupt(monkeypatch, after):
    """A real Ctrl-C, after so many rounds."""
    absorb, rounds = FixedLength.absorb, iter(range(10**6))

    def absorbing(*args):
        absorb(*args)
        if next(rounds) == after:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(FixedLength, "absorb", absorbing)


@pytest.mark.parametrize("after", [0, 2, 5, 8])
def test_resuming_anywhere_is_bit_for_bit(after, tmp_path, monkeypatch):
    wanted = small()
    monkeypatch.setattr(on_cores, "_lanes_a_core", lambda operations: 1)
    interrupt(monkeypatch, after)
    with pytest.raises(KeyboardInterrupt):
        small(checkpoint=tmp_path / "run")
    monkeypatch.undo()
    xr.testing.assert_identical(small(checkpoint=tmp_path / "run"), wanted)


@pytest.mark.full
def test_signals_to_a_real_process(tmp_path):
    words = "sweep --gamma 0.01:0.1:16 --steps 4e7 --checkpoint-every 0.05 --out run.nc".split()
    path, positions = tmp_path / "run.nc.checkpoint", []
    for number, code in ((signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        with command(*words, folder=tmp_path) as process:
            wait_for_save(path, process)
            if number == signal.SIGINT:
                with pytest.raises(le.InputError, match="in use by another run"):
                    small(checkpoint=path)
            process.send_signal(number)
            errors = finish(process, code)[1]
        assert number == signal.SIGKILL or "same command" in errors
        positions.append(int(read_checkpoint(path)[1]["block.position"]))
    assert 0 < positions[0] < positions[1] < positions[2] < 4e7
    with command(*words, folder=tmp_path) as process:
        finish(process)
    assert [file.name for file in tmp_path.iterdir()] == ["run.nc"]
    wanted = le.sweep(FIVE, ENV, {"gamma": np.linspace(0.01, 0.1, 16).round(3)}, steps=4e7)
    xr.testing.assert_equal(le.load(tmp_path / "run.nc"), wanted)


def rewritten(path, **changes):
    with np.load(path) as stored:
        arrays = dict(stored)
    with path.open("wb") as file:
        np.savez(file, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | changes)})


def flipped(path):
    contents = bytearray(path.read_bytes())
    contents[contents.index(b"block.batch_sums") + 2000] ^= 1
    path.write_bytes(contents)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (flipped, {}, "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-50]), {}, "damaged"),
        (lambda path: path.write_text("notes"), {}, "not a checkpoint"),
        (lambda path: rewritten(path, version=4), {}, "newer format 4"),
        (lambda path: None, {"seed": 2}, "seed was 1, and is now 2"),
        (lambda path: None, {"epochs": {"alpha": [0, 61]}}, "epochs alpha was"),
    ],
)
def test_unusable_checkpoints_are_refused_and_left_alone(spoil, options, message, tmp_path):
    path = tmp_path / "run"
    shutil.copy(DATA / "format-1.checkpoint", path)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(le.InputError, match=message):
        small(checkpoint=path, **options)
    assert path.read_bytes() == before


def test_a_checkpoint_notices_changed_code(tmp_path):
    le.sweep(Tracker(), ENV, steps=1000, checkpoint=tmp_path / "run")
    edited = type("Tracker", (Tracker,), {"step": lambda self, state, demand, dt: {"level": demand}})
    with pytest.raises(le.InputError, match="code gives different steps"):
        le.sweep(edited(), ENV, steps=1000, checkpoint=tmp_path / "run")


@pytest.mark.full
def test_a_failing_write_keeps_the_previous_files(tmp_path):
    path, result, wanted = tmp_path / "run", tmp_path / "run.nc", small()
    shutil.copy(DATA / "format-1.checkpoint", path)
    result.write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))  # Writes now fail part way, as on a full disk.
    try:
        with pytest.warns(UserWarning, match="previous one is intact"):
            data = small(checkpoint=path)
        with pytest.raises(OSError, match="too large"):
            le.save(data, result, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == (DATA / "format-1.checkpoint").read_bytes() and result.read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2
    np.testing.assert_allclose(data.cip, wanted.cip, rtol=2e-3)  # Rounding had biased the stored part.


def test_files_of_format_1_open_whole(tmp_path):
    shutil.copy(DATA / "format-1.checkpoint", tmp_path / "run")
    assert read_checkpoint(tmp_path / "run")[1]["block.position"] > 0
    stored, resumed = le.load(DATA / "format-1.nc"), small(checkpoint=tmp_path / "run")
    assert (stored.status == resumed.status).all() and (stored.slow_variable == -1).all()
    assert (stored.cip_se > 0).all() and (resumed.cip_se > 0).all()
    for name in set(stored) - {"status", "slow_variable", "performance_se", "cip_se"}:
        xr.testing.assert_allclose(stored[name], resumed[name], rtol=0.02, atol=1e-5)


def test_results_round_trip_and_newer_ones_are_refused(tmp_path):
    data = small()
    le.save(data, tmp_path / "x.nc")
    xr.testing.assert_identical(le.load(tmp_path / "x.nc"), data)
    with pytest.raises(le.InputError, match="exists already"):
        le.save(data, tmp_path / "x.nc")
    data.assign_attrs(format_version=4).to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    with pytest.raises(le.InputError, match="newer format 4"):
        le.load(tmp_path / "new.nc")


@pytest.mark.full
def test_a_checkpoint_notices_a_changed_observable_of_a_rare_event(tmp_path):
    def run(limit):
        observe = {"far": lambda now: abs(now.demand[0] - 1) > limit}
        return le.sweep(le.SEPI(), ENV, steps=1000, observe=observe, checkpoint=tmp_path / "run")

    assert run(0.5).far == 0 and run(0.5).far == 0
    with pytest.raises(le.InputError, match="observable whose code"):
        run(0.6)
