"""`jax.jit` for functions whose compiled form is kept for later processes.

JAX's own cache is one setting for the whole process, which is the user's to make, and it spares no tracing.
"""

import contextlib
import functools
import hashlib
import pickle
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from .names import UnnamedError, name_of
from .settings import is_on
from .store import Entry

CUSTOM_CALL = re.compile(r"custom_call @\"?([\w$.]+)")
# How the targets of custom calls begin. Any other, such as a Python callback, may mean nothing in another process.
LAPACK, KERNEL = "lapack_", "learnenv_"
# How the names begin of JAX's options that change no code for the CPU. Every other option is part of the key.
IDLE_OPTIONS = (
    "jax_compilation_cache",
    "jax_default_device",
    "jax_log_",
    "jax_logging",
    "jax_mosaic",
    "jax_pallas",
    "jax_persistent_cache",
    "jax_platforms",
    "jax_traceback",
)


class Signature(NamedTuple):
    """What a call is compiled for, beside its function."""

    structure: Any
    types: tuple[jax.ShapeDtypeStruct, ...]
    device: Any
    jax_options: str

    def labels(self) -> tuple:
        return self.structure, self.types, self.device.id, self.device.process_index, self.jax_options


class KeptJit:
    """A jitted function of positional arguments. Plain calls on the CPU use the cache, and others are left to JAX."""

    def __init__(self, function: Callable[..., Any], compiler_options: dict[str, Any]) -> None:
        self.function = function
        self.compiler_options = compiler_options
        # If unused arguments were dropped, a lowered text would not say which ones it reads.
        self.jitted = jax.jit(function, compiler_options=compiler_options, keep_unused=True)

    def __call__(self, *arguments: Any) -> Any:
        signature = _signature(arguments) if is_on() else None
        if signature is None:
            return self.jitted(*arguments)
        return _executable(self, signature)(*arguments)


def forget_loaded() -> None:
    """What `jax.clear_caches` does for `jax.jit`."""
    _executable.cache_clear()


def _signature(arguments: tuple) -> Signature | None:
    """None unless the call is to run now, and on one CPU device."""
    options = jax.config.values
    device = options["jax_default_device"]
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    if device.platform != "cpu" or options["jax_disable_jit"] or not jax.sharding.get_abstract_mesh().empty:
        return None

    leaves, structure = jax.tree.flatten(arguments)
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer) or (isinstance(leaf, jax.Array) and leaf.devices() != {device}):
            return None
    types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in map(jax.typeof, leaves)]
    active_options = sorted((name, value) for name, value in options.items() if not name.startswith(IDLE_OPTIONS))
    return Signature(structure, tuple(types), device, repr(active_options))


@functools.lru_cache(maxsize=512)
def _executable(kept: KeptJit, signature: Signature) -> Compiled:
    """A function with a name is looked up before it is traced, and any other by its lowered text."""

    def lower() -> Lowered:
        return kept.jitted.lower(*signature.structure.unflatten(signature.types))

    labels = kept.compiler_options, signature.labels()
    try:
        name = name_of(kept.function)
    except UnnamedError:
        lowered = lower()
        entry = Entry("lowered function", _contents_of(lowered), labels)
        # Lowering has registered the kernels, whose names are hashes of their code.
        return _load(entry, signature) or _compile(lowered, entry, may_call=(LAPACK, KERNEL))
    entry = Entry("named function", name, labels)
    return _load(entry, signature) or _compile(lower(), entry, may_call=(LAPACK,))


def _contents_of(lowered: Lowered) -> tuple:
    """JAX may leave large constants out of the text, and pass them as hidden arguments."""
    constants = [hashlib.sha256(np.asarray(array).tobytes()).hexdigest() for array in lowered._lowering.const_args]
    return lowered.as_text(), constants, lowered.out_tree


def _compile(lowered: Lowered, entry: Entry, may_call: tuple[str, ...]) -> Compiled:
    compiled = lowered.compile()
    targets = CUSTOM_CALL.findall(lowered.as_text())
    if all(target.startswith(may_call) for target in targets):
        calls_lapack = any(target.startswith(LAPACK) for target in targets)
        with contextlib.suppress(Exception):  # What JAX cannot serialize is compiled in every process.
            entry.write(pickle.dumps((serialize_executable.serialize(compiled), calls_lapack)))
    return compiled


def _load(entry: Entry, signature: Signature) -> Compiled | None:
    contents = entry.read()
    if contents is None:
        return None
    try:
        serialized, calls_lapack = pickle.loads(contents)
        if calls_lapack:
            _link_lapack()
        device = signature.device
        return serialize_executable.deserialize_and_load(*serialized, device.client, [device])
    except Exception:  # It is compiled again, and the entry replaced.
        return None


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Code that calls one before that crashes."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)).lower(matrix)
