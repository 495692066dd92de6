"""The JAX settings that the package works under, whatever the caller's are."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from ..cache.executables import KeptJit

T = TypeVar("T")
QUICK_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # The older code generator compiles twice as fast, while it lasts.
    QUICK_OPTIONS["xla_cpu_use_fusion_emitters"] = False

# A new number makes JAX trace again what it has traced before. Making the setting has that effect once too, so it is
# made here, when the first model is imported, and not while a user's function is being traced.
trace_number = jax.make_user_context(default_value=0)


@contextlib.contextmanager
def working_in(dtype: Any) -> Iterator[None]:
    """Make `dtype` JAX's default float on this thread, with full-precision products and NumPy's promotion."""
    with (
        jax.enable_x64(np.dtype(dtype) == np.float64),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextlib.contextmanager
def tracing_apart(dtype: Any, abstract_device: Any = None) -> Iterator[None]:
    """For traces that are cached, and so must not remember the mesh of their first caller."""
    no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=abstract_device))
    with working_in(dtype), no_mesh, jax.disable_jit(False):
        yield


@contextlib.contextmanager
def running_on(device: Any, dtype: Any) -> Iterator[None]:
    """For a sweep's own computations, whose spare and diverged lanes may hold NaN, and which ignore any mesh."""
    no_mesh = contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    with no_mesh, working_in(dtype), jax.default_device(device), jax.debug_nans(False):
        yield


def outside_any_trace(function: Callable[[], T]) -> T:
    """`function()` on a thread of its own, where JAX computes at once whatever the caller may be tracing."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def varying_alike(*arrays: Any) -> list[Array]:
    """The arrays, marked as varying over the same mesh axes, as `shard_map` asks of a primitive's operands."""
    axes_of_each = [jax.typeof(array).mat.varying for array in arrays]
    all_axes = frozenset().union(*axes_of_each)
    results = []
    for array, axes in zip(arrays, axes_of_each, strict=True):
        missing = tuple(all_axes - axes)
        results.append(lax.pcast(array, missing, to="varying") if missing else array)
    return results


def host_device() -> Any:
    """The CPU, which has float64 and is near the data, unless JAX was told to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def hinted_jit(function: Any, options: dict[str, Any], jit: Callable[..., Any] = jax.jit) -> Callable[..., Any]:
    """`jit` with compiler options that affect speed only. One that this XLA does not know is left out."""
    jitted = jit(function, compiler_options=options)

    def call(*arguments: Any) -> Any:
        nonlocal jitted
        try:
            return jitted(*arguments)
        except jax.errors.JaxRuntimeError as error:
            known = {name: value for name, value in options.items() if name not in str(error)}
            if known == options:
                raise
        jitted = hinted_jit(function, known, jit)
        return jitted(*arguments)

    return call


def quick_jit(function: Any) -> Callable[..., Any]:
    """`jax.jit` for small computations around the loop, which take longer to compile than to run.

    What is compiled for the CPU is kept for later processes. They need not even trace a function that
    `cache.names.name_of` can name, so such a function may read of a model only what its digest covers.
    """
    return hinted_jit(function, QUICK_OPTIONS, KeptJit)
