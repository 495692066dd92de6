"""Chooses a back end for a loop: the best kernel that passes its trial on the device, or else the scan."""

import contextlib
import functools
import importlib.util
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from ..cache import executables
from ..compiler.loop import Loop
from ..errors import InputError
from . import scan, trial
from .fall_back import warn_of_the_scan
from .identity import verdict_entry
from .interface import Backend

ENGINES = ("auto", "scan", "kernel")
TITLES = {"llvm": "LLVM", "ptx": "PTX", "triton": "Pallas/Triton", "tpu": "Pallas/TPU", "scan": "scan"}
# The kernels that cannot run an adjoint.
FORWARD_ONLY = ("triton", "tpu")
# Their 16 KiB of scalar memory cannot hold a launch's share of a recorded demand.
SMALL_TPUS = ("TPU v2", "TPU v3")
# The compute capability of the oldest NVIDIA card that the kernel is compiled for.
MIN_CAPABILITY = 6
# The only verdict that is kept for later processes, since a failure may not last.
PASSED = b"passed"
_set_aside: set[str] = set()


def platform_of(device: Any) -> str:
    """As JAX names it when lowering: "cpu", "cuda", "rocm" or "tpu"."""
    if device.platform != "gpu":
        return device.platform
    return "rocm" if "rocm" in device.client.platform_version.lower() else "cuda"


def kernel_names(platform: str, device: Any) -> list[str]:
    """The kernels to try, best first."""
    if platform == "cuda" and float(getattr(device, "compute_capability", "inf")) < MIN_CAPABILITY:
        return []
    return {"cpu": ["llvm"], "cuda": ["ptx"], "rocm": ["triton"], "tpu": ["tpu"]}.get(platform, [])


def backend(name: str, platform: str) -> Backend:
    """Kernels are imported when they are needed, so one that JAX has dropped is only one more that fails."""
    if name == "scan":
        return Backend(name, functools.partial(scan.run, on_cpu=platform == "cpu"))
    if name == "llvm":
        from . import cpu

        return Backend(name, cpu.run)
    if name == "ptx":
        from . import cuda

        return Backend(name, cuda.run)
    if name == "triton" and not has_triton():
        raise ImportError(f"JAX {jax.__version__} has dropped Pallas/Triton, which 0.11 has")
    from . import pallas

    return Backend(name, functools.partial(pallas.run, platform=platform))


def has_triton() -> bool:
    return importlib.util.find_spec("jax.experimental.pallas.triton") is not None


@contextlib.contextmanager
def only(name: str) -> Iterator[None]:
    """Set the other kernels aside, in the whole process, so that this one can be checked. No trial is skipped."""
    try:
        _set_aside.update(TITLES.keys() - {name})
        _forget_choices()
        with executables.set_aside():  # They call whichever kernel was chosen when they were kept.
            yield
    finally:
        _set_aside.clear()
        _forget_choices()


def _forget_choices() -> None:
    _examine.cache_clear()
    jax.clear_caches()


def choose(loop: Loop, platform: str, engine: str) -> Backend:
    """The back end for this loop. If no kernel can run it, "auto" warns and "kernel" raises."""
    if engine == "scan":
        return backend("scan", platform)
    name, reason = _examine(loop, platform)
    if reason and engine == "kernel":
        raise InputError(f"engine='kernel' cannot run here ({reason}): use engine='auto' or 'scan'.")
    if reason:
        warn_of_the_scan(reason, loop)
    return backend(name, platform)


def objection(name: str, loop: Loop, platform: str, device: Any) -> str:
    """Why this kernel cannot run the loop on the device, or nothing if it agrees with the scan there."""
    kind = getattr(device, "device_kind", platform)
    if name not in kernel_names(platform, device):
        return f"the {kind} is too old for it"
    if name in FORWARD_ONLY and loop.feed.retraced:
        return "it has no reverse mode"
    if loop.feed.played and kind.startswith(SMALL_TPUS):
        return f"a {kind} has too little scalar memory for a recorded demand"
    try:
        loop.require_program()
        kernel = backend(name, platform)
        if device is not None:
            # Threads of their own are outside whatever JAX is tracing, and the two compile side by side.
            with ThreadPoolExecutor(2) as pool:
                expected = pool.submit(trial.by_definition, loop)
                actual = pool.submit(trial.outcome, loop, kernel.run, kernel.form_of, device)
                trial.compare(actual.result(), expected.result())
    except Exception as error:  # Compilers fail in too many ways to list.
        return _failure_of_the_model(loop, device) or _first_line(error)
    return ""


def _failure_of_the_model(loop: Loop, device: Any) -> str:
    """Why the loop fails on an accelerator even without a kernel, as it does if it needs a library that is missing."""
    if device is None or device.platform == "cpu" or loop.program is None:
        return ""
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(trial.by_definition, loop, device).result()
    except Exception as error:
        return f"the model's own code fails on the {device.device_kind}, with the scan too: {_first_line(error)}"
    return ""


def _first_line(error: Exception) -> str:
    message = str(error).strip() or repr(error)
    return message.splitlines()[0][:300]


def _one_of_each_kind(platform: str) -> list[Any]:
    first_of_kind: dict[str, Any] = {}
    for device in jax.local_devices(backend=platform):
        first_of_kind.setdefault(device.device_kind, device)
    return list(first_of_kind.values())


def _objection_unless_passed(name: str, loop: Loop, platform: str, device: Any) -> str:
    """The `objection`, without a trial if the kernel has passed one in an earlier process."""
    if device is None:
        return objection(name, loop, platform, device)
    verdict = verdict_entry(name, loop, device)
    is_being_checked = bool(_set_aside)
    if not is_being_checked and verdict.read() == PASSED:
        return ""
    reason = objection(name, loop, platform, device)
    if reason:
        verdict.remove()
    else:
        verdict.write(PASSED)
    return reason


def _first_objection(name: str, loop: Loop, platform: str, devices: list[Any]) -> str:
    for device in devices:
        if reason := _objection_unless_passed(name, loop, platform, device):
            return reason
    return ""


@functools.lru_cache(maxsize=256)
def _examine(loop: Loop, platform: str) -> tuple[str, str]:
    """The back end's name, and if that is the scan, why.

    Lowering does not say which device will run the kernel, so it must pass on every kind that is here.
    """
    try:
        devices = _one_of_each_kind(platform)
    except RuntimeError:  # Lowering for a machine that is not here, where nothing can be tried or run.
        devices = [None]
    reasons = []
    for name in kernel_names(platform, devices[0]):
        if name in _set_aside:
            continue
        reason = _first_objection(name, loop, platform, devices)
        if not reason:
            return name, ""
        reasons.append(f"{name}: {reason}")
    if reasons:
        return "scan", "; ".join(reasons)
    kind = getattr(devices[0], "device_kind", platform)
    return "scan", f"there is none for {kind}"
