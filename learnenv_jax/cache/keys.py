"""The key of an entry: a hash of its own labels, and of everything else on which compiled code depends."""

import functools
import hashlib
import os
import platform
import sys

import jax
import jaxlib
import numpy as np

from .._version import __version__
from .sources import are_as_imported, source_digest

COMPILER_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")


def key_of(*labels: object) -> str | None:
    """Labels count by their `repr`. There is no key if this process cannot tell what its code depends on."""
    if not are_as_imported():
        return None
    try:
        surroundings = source_digest(), _versions(), _processor()
    except (ImportError, OSError):  # The scan still runs if llvmlite does not load.
        return None
    flags = [os.environ.get(name, "") for name in COMPILER_VARIABLES]
    return hashlib.sha256(repr((surroundings, flags, labels)).encode()).hexdigest()


def _versions() -> list[str]:
    import llvmlite

    return [__version__, sys.version, *(library.__version__ for library in (jax, jaxlib, llvmlite, np))]


@functools.cache
def _processor() -> tuple[str, str, str]:
    import llvmlite.binding as llvm

    # Some systems tell no features, and then no other machine may share this one's code.
    features = llvm.get_host_cpu_features().flatten() or f"those of {platform.node()}"
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features
