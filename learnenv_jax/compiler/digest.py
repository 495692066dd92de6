"""A hash of what traced functions compute, whatever the Python objects that they were traced from."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Var

from ..support import ops
from .jaxprs import CUSTOM_CALLS, PLAIN_CALLS, all_equations, bind, called_by, opened

ADDRESS = re.compile(r" at 0x\w+")


def digest(traced: Iterable[Any], *labels: object) -> str:
    """Of these jaxprs with their constants and derivative rules, and of the labels' text. Any process gets the same."""
    words = [word for closed in traced for word in _describe(closed, with_rules=True)]
    return hashlib.sha256(" ".join([*words, *map(str, labels)]).encode()).hexdigest()


def callbacks(closed: Any) -> tuple:
    """The Python functions that a jaxpr calls as it runs, which a digest cannot look into."""
    return tuple(eqn.params["callback"] for eqn in all_equations(closed) if "callback" in eqn.params)


def _describe(closed: Any, *, with_rules: bool) -> Iterator[str]:
    jaxpr, consts = opened(closed)
    numbers: dict[Var, int] = {}

    def name_of(atom: Any) -> str:
        if isinstance(atom, Var):
            return f"%{numbers.setdefault(atom, len(numbers))}{atom.aval.str_short()}"
        return _contents(atom.val)

    yield from map(_contents, consts)
    yield from map(name_of, [*jaxpr.constvars, *jaxpr.invars])
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        yield name
        yield from map(name_of, eqn.invars)
        if name in (*PLAIN_CALLS, *CUSTOM_CALLS):
            yield from _describe(called_by(eqn), with_rules=with_rules)
        else:
            yield from _describe_params(sorted(eqn.params.items()), with_rules)
        if name in CUSTOM_CALLS and with_rules:
            yield from _describe_rule(eqn)
        yield "->"
        yield from (f"%{numbers.setdefault(var, len(numbers))}" for var in eqn.outvars)
    yield "return"
    yield from map(name_of, jaxpr.outvars)


def _describe_params(value: Any, with_rules: bool) -> Iterator[str]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield from _describe(value, with_rules=with_rules)
    elif isinstance(value, tuple | list):
        yield f"({len(value)}"
        for item in value:
            yield from _describe_params(item, with_rules)
    elif isinstance(value, np.ndarray):
        yield _contents(value)
    else:
        yield ADDRESS.sub("", repr(value))


def _describe_rule(eqn: Any) -> Iterator[str]:
    if opened(called_by(eqn))[0].debug_info.func_filename == ops.__file__:  # The package's own rules do not change.
        return
    types = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars]

    def differentiated(*operands: Any) -> Any:
        results, vjp = jax.vjp(lambda *moving: bind(eqn, moving), *operands)
        return vjp(results)

    try:
        rule = jax.make_jaxpr(differentiated)(*types)
    except Exception:  # A rule that cannot be traced fails in its own way, if it is ever used.
        return
    yield from _describe(rule, with_rules=False)


def _contents(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype.str}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
