"""`jax.jit` for functions whose compiled form is kept for later processes.

JAX's own cache is one setting for the whole process, which is the user's to make, and it spares no tracing.
"""

import contextlib
import functools
import hashlib
import pickle
import re
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from .names import UnnamedError, name_of
from .settings import is_on
from .store import Entry, is_usable

CUSTOM_CALL = re.compile(r"custom_call @\"?([\w$.]+)")
RANDOM_NAME = re.compile(r"kept_[0-9a-f]{32}")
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
# XLA maps memory for every piece of an executable, and crashes once the process has as many maps as Linux allows.
MAX_LOADED = 128
_is_set_aside = threading.Event()
_array_type = functools.lru_cache(maxsize=1024)(jax.ShapeDtypeStruct)  # Every call needs one for each argument.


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
        self.jitted = jax.jit(function, compiler_options=compiler_options)

    def __call__(self, *arguments: Any) -> Any:
        signature = _signature(arguments) if is_on() and not _is_set_aside.is_set() else None
        if signature is None:
            return self.jitted(*arguments)
        return _executable(self, signature)(*arguments)


@contextlib.contextmanager
def set_aside() -> Iterator[None]:
    """Leave every call to JAX, in the whole process."""
    _is_set_aside.set()
    try:
        yield
    finally:
        _is_set_aside.clear()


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
    types = [_array_type(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in map(jax.typeof, leaves)]
    active_options = sorted((name, value) for name, value in options.items() if not name.startswith(IDLE_OPTIONS))
    return Signature(structure, tuple(types), device, repr(active_options))


@functools.lru_cache(maxsize=MAX_LOADED)
def _executable(kept: KeptJit, signature: Signature) -> Callable[..., Any]:
    """A function with a name is looked up before it is traced, and any other by its lowered text."""
    if not is_usable():
        return kept.jitted
    lowered = functools.cache(lambda: _lower(kept, signature))
    identity = _name_if_any(kept.function) or _contents_of(lowered())
    if identity is None:
        return kept.jitted
    entry = Entry("executable", identity, kept.compiler_options, signature.labels())
    return _load(entry, signature.device) or _compile(lowered(), entry)


def _name_if_any(function: Callable[..., Any]) -> str | None:
    try:
        return name_of(function)
    except UnnamedError:
        return None


def _lower(kept: KeptJit, signature: Signature) -> Lowered:
    def function(*arguments: Any) -> Any:
        return kept.function(*arguments)

    # What comes out of JAX's own cache loses its machine code when it is serialized again. A new name is not in there.
    function.__name__ = f"kept_{uuid.uuid4().hex}"
    # If unused arguments were dropped, the text would not say which ones it reads.
    jitted = jax.jit(function, compiler_options=kept.compiler_options, keep_unused=True)
    return jitted.lower(*signature.structure.unflatten(signature.types))


def _contents_of(lowered: Lowered) -> tuple | None:
    """The text, and the large constants that JAX leaves out of it. None if this JAX does not show those."""
    hidden_arguments = getattr(lowered._lowering, "const_args", None)
    if hidden_arguments is None:
        return None
    constants = [hashlib.sha256(np.asarray(array).tobytes()).hexdigest() for array in hidden_arguments]
    return RANDOM_NAME.sub("", lowered.as_text()), constants, lowered.out_tree


def _compile(lowered: Lowered, entry: Entry) -> Compiled:
    compiled = lowered.compile()
    targets = set(CUSTOM_CALL.findall(lowered.as_text()))
    if all(_family(target) in LINKERS for target in targets):
        with contextlib.suppress(Exception):  # What JAX cannot serialize is compiled in every process.
            entry.write(pickle.dumps((serialize_executable.serialize(compiled), targets)))
    return compiled


def _load(entry: Entry, device: Any) -> Compiled | None:
    contents = entry.read()
    if contents is None:
        return None
    try:
        (payload, in_tree, out_tree), targets = pickle.loads(contents)
        for target in targets:
            LINKERS[_family(target)](target)
        return serialize_executable.deserialize_and_load(payload, in_tree, out_tree, device.client, [device])
    except Exception:  # It is compiled again, and the entry replaced.
        return None


def _family(target: str) -> str:
    return target.partition("_")[0]


@functools.cache
def _link_lapack() -> None:
    """JAX finds all of LAPACK's routines when it first lowers a call to one. Code that calls one before crashes."""
    cholesky = jax.jit(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False))
    cholesky.trace(jax.ShapeDtypeStruct((2, 2), np.float32)).lower(lowering_platforms=("cpu",))


# By the first word of a custom call's target, what makes it callable without the lowering, or raises if it cannot.
# A function that calls any other, such as a Python callback, is not kept.
LINKERS: dict[str, Callable[[str], None]] = {"lapack": lambda target: _link_lapack()}
