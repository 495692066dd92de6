"""What a later process takes from the cache, and what it must not."""

import ctypes
import inspect
import json
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import learnenv_jax as le
from benchmarks.gpu_code import loop_of
from learnenv_jax.backends import choice, cuda, nvidia_driver, trial
from learnenv_jax.backends.identity import verdict_entry
from learnenv_jax.compiler.derivatives import adjoint_loop, tangent_loop
from learnenv_jax.compiler.loop import Loop
from learnenv_jax.engine import dynamics

from ..helpers import ENV, LINE, command, finish

pytestmark = pytest.mark.short_runs

# The learning circuit's start calls LAPACK.
SWEEP = """
import json, jax, learnenv_jax as le
from learnenv_jax.backends import trial
from learnenv_jax.backends.cpu import host

work = set()

def watch(module, name):
    function = getattr(module, name)
    setattr(module, name, lambda *args: work.add(name) or function(*args))

def note(event, seconds, fun_name="", **_):
    if "backend_compile" in event or ("to_mlir" in event and "cholesky" not in fun_name):
        work.add("XLA")

watch(trial, "compare")
watch(host, "_object_code")
jax.monitoring.register_event_duration_secs_listener(note)
options = dict(jax.config.values)
data = le.sweep(le.LearningCircuit([[1], [2]]), le.OrnsteinUhlenbeck.from_stiffness(7.5, gamma=0.05), steps=1000)
assert options.items() <= jax.config.values.items() and data.engine == "kernel"
print(json.dumps([sorted(work), [data[name].item() for name in ("cip", "cip_se", "performance")]]))
"""
ALL_THE_WORK = ["XLA", "_object_code", "compare"]


def sweeping(**variables):
    return command(folder=Path(__file__).parents[2], prefix=("-c", SWEEP), **variables)


def work_and_numbers(process):
    return json.loads(finish(process)[0])


@pytest.mark.full
def test_after_two_processes_at_once_a_third_compiles_and_tries_nothing():
    with sweeping() as first, sweeping() as second:
        (first_work, numbers), (second_work, second_numbers) = map(work_and_numbers, (first, second))
    assert sorted({*first_work, *second_work}) == ALL_THE_WORK and second_numbers == numbers
    with sweeping() as third:
        assert work_and_numbers(third) == [[], numbers]


@pytest.mark.full
def test_a_process_gets_the_same_numbers_whatever_has_become_of_the_cache(folder):
    def run(**variables):
        with sweeping(**variables) as process:
            return work_and_numbers(process)

    _, numbers = run(LEARNENV_CACHE="off")
    assert not folder.exists()
    assert run() == [ALL_THE_WORK, numbers]

    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert run() == [ALL_THE_WORK, numbers]

    verdict, kernel, *_ = sorted(folder.iterdir(), key=lambda path: path.stat().st_size)
    kernel.unlink()  # The program that calls it stays.
    assert run() == [["XLA", "_object_code"], numbers]
    assert run() == [[], numbers]
    assert run(LEARNENV_CACHE_DIR=str(verdict / "cannot be made")) == [ALL_THE_WORK, numbers]


@pytest.fixture
def restart():
    """Forget every loop, and with it all that this process has compiled or decided for one."""

    def forget():
        dynamics._loop_of.cache_clear()

    forget()
    yield forget
    forget()


class Follower(le.Circuit):
    SPEED, START, RESPONSE = 1e-3, 0.0, 0.0

    def init(self, mean):
        return jnp.full(1, self.START)

    def production(self, state):
        return state

    def step(self, state, demand, dt):
        return state + self.SPEED

    def responsiveness(self, activity):
        return jnp.full((1, 1), self.RESPONSE)


@pytest.mark.parametrize(
    ("edited", "expected"),
    [
        ("SPEED", [200, 0]),
        pytest.param("START", [2.1, 0], marks=pytest.mark.full),
        pytest.param("RESPONSE", [0.1, 2], marks=pytest.mark.full),
    ],
)
def test_an_edited_model_gets_no_old_code(edited, expected, restart, monkeypatch):
    def results():
        data = le.sweep(Follower(), LINE, steps=100, burn_in=0, engine="kernel")
        return [data.final_state.item(), data.responsiveness.item()]

    assert results() == pytest.approx([0.1, 0])
    restart()
    monkeypatch.setattr(Follower, edited, 2.0)
    assert results() == pytest.approx(expected)


@pytest.fixture
def trials(monkeypatch):
    """Stands in for the trial, which then fails for the `reason` if there is one."""
    staged = SimpleNamespace(count=0, reason="")

    def compare(actual, expected):
        staged.count += 1
        if staged.reason:
            raise RuntimeError(staged.reason)

    monkeypatch.setattr(trial, "outcome", lambda *_, **__: None)
    monkeypatch.setattr(trial, "compare", compare)
    return staged


@pytest.fixture
def chosen(restart):
    """The engine that a new process would choose."""

    def choose(circuit):
        restart()
        return choice.choose(loop_of(circuit, ENV), "cpu", "auto").engine

    return choose


def test_a_pass_stands_for_other_values_but_not_for_other_code(trials, chosen):
    assert [chosen(le.SEPI(tau=tau)) for tau in (1, 2)] == ["kernel"] * 2 and trials.count == 1
    assert chosen(le.LearningCircuit(le.ring(3))) == "kernel" and trials.count == 2


def test_a_failure_is_not_kept(trials, chosen):
    trials.reason = "out of memory"
    with pytest.warns(le.EngineWarning, match="out of memory"):
        assert chosen(le.SEPI()) == "scan"
    trials.reason = ""
    assert chosen(le.SEPI()) == "kernel" and trials.count == 2


def test_a_check_runs_the_trial_and_its_failure_withdraws_the_pass(trials, chosen, monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # That would slow the tests that follow.
    assert chosen(le.SEPI()) == "kernel"
    trials.reason = "it disagrees"
    with choice.only("llvm"), pytest.warns(le.EngineWarning, match="it disagrees"):
        assert chosen(le.SEPI()) == "scan"
    with pytest.warns(le.EngineWarning, match="it disagrees"):
        assert chosen(le.SEPI()) == "scan"


def test_a_verdict_is_for_one_kernel_loop_kind_of_device_and_toolkit():
    def card(kind="A100", toolkit="cuda 12090"):
        return SimpleNamespace(device_kind=kind, client=SimpleNamespace(platform_version=toolkit))

    loop = loop_of(le.SEPI(), ENV)
    wrt = (True,) + (False,) * (len(loop.example) - 1)
    verdict_entry("ptx", loop, card()).write(choice.PASSED)
    others = [
        ("triton", loop, card()),
        ("ptx", tangent_loop(loop, wrt), card()),
        ("ptx", adjoint_loop(loop, wrt).loop, card()),
        ("ptx", loop, card(kind="H100")),
        ("ptx", loop, card(toolkit="cuda 13000")),
    ]
    assert verdict_entry("ptx", loop, card()).read() == choice.PASSED
    assert [verdict_entry(*other).read() for other in others] == [None] * len(others)


def test_another_driver_needs_another_trial(monkeypatch):
    def verdict_with(version):
        @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_int))
        def tell(answer):
            answer[0] = version
            return 0

        monkeypatch.setattr(nvidia_driver, "library", lambda: SimpleNamespace(cuDriverGetVersion=tell))
        return verdict_entry("ptx", loop_of(le.SEPI(), ENV), SimpleNamespace(device_kind="A100"))

    verdict_with(12090).write(choice.PASSED)
    assert [verdict_with(version).read() for version in (12090, 13000)] == [choice.PASSED, None]


def test_a_loop_is_made_of_nothing_that_the_cache_overlooks():
    """A new argument that changes the compiled code has to enter the digest in `backends/identity.py`."""
    assert list(inspect.signature(Loop).parameters) == ["step", "start", "example", "layout", "feed", "warn", "mark"]


def test_ptx_is_kept_by_its_text(monkeypatch):
    one, two = (f"define i32 @number() {{\nret i32 {number}\n}}" for number in (1, 2))
    ptx = cuda.ptx.from_llvm(one)
    monkeypatch.setattr(cuda.ptx, "_compile", lambda text: "compiled anew")
    assert ".target" in ptx and [cuda.ptx.from_llvm(text) for text in (one, two)] == [ptx, "compiled anew"]
