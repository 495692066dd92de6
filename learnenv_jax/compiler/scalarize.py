"""Turns a function on small arrays into a scalar `Program`.

Whatever depends on the parameters alone is split off into a set-up function, which runs once and may use all
of JAX. What depends on nothing is worked out at once. Repeated operations are merged.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from .arithmetic import EXACT, Arithmetic, Numbers
from .jaxprs import CUSTOM_CALLS, PLAIN_CALLS, called_by, opened
from .program import Op, Program, UnsupportedError
from .rearrange import REARRANGEMENTS
from .unroll import may_give_positions, unrolled

# The operand that leaves the other as it is.
NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0}
COMMUTATIVE = ("add", "mul", "and", "or")
# A larger array of plain numbers is left to the set-up function.
LARGEST_FOLDED = 10_000


class Fixed:
    """An array that no step changes. It becomes constants of the program only if a step reads it."""

    def __init__(self, value: Any, positions: Callable[[], np.ndarray] | None = None) -> None:
        self.value, self.positions = value, positions


def _is_known(array: Fixed | np.ndarray) -> bool:
    return isinstance(array, Fixed) and isinstance(array.value, np.ndarray)


class Builder(Arithmetic):
    """Walks a jaxpr. A varying array is held as an array of positions in `ops`."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self.ops: list[Op] = []
        self.seen: dict[Op, int] = {}
        self.constants: list[Array] = []
        # By id, the results of each cond: the array, which keeps its id taken, the index and the branches' values.
        self.choices: dict[int, tuple[Any, Any, tuple]] = {}

    def op(self, name: str, *args: Any, dtype: Any = None, value: Any = None) -> int:
        args = tuple(map(int, args))
        op = Op(name, args, np.dtype(self.ops[args[-1]].dtype if dtype is None else dtype), value)
        if args and (simpler := self.simplify(op)) is not None:
            return simpler
        # As text, 0.0 differs from -0.0 and NaN equals itself.
        key = Op(name, tuple(sorted(args)) if name in COMMUTATIVE else args, op.dtype, repr(value))
        if key not in self.seen:
            self.seen[key] = len(self.ops)
            self.ops.append(op)
        return self.seen[key]

    def simplify(self, op: Op) -> int | None:
        """A shorter way to the same value, but for the sign of a zero. 0·x stays, since x may be NaN."""
        name, args, sources = op.name, op.args, [self.ops[arg] for arg in op.args]
        first = sources[0]
        if name in EXACT and all(source.name == "literal" for source in sources):
            numbers = [np.asarray(source.value, source.dtype) for source in sources]
            return self.op("literal", dtype=op.dtype, value=Numbers().each(name, *numbers, dtype=op.dtype).item())
        if name in NEUTRAL:
            for side in (0, 1) if name in COMMUTATIVE else (1,):
                if sources[side].name == "literal" and sources[side].value == NEUTRAL[name]:
                    return args[1 - side]
                if sources[side].name == "neg" and name in ("add", "sub"):
                    return self.op("sub" if name == "add" else "add", args[1 - side], *sources[side].args)
        if name == "select" and (first.name == "literal" or args[1] == args[2]):
            return args[1] if first.value else args[2]
        if name == first.name == "neg":
            return first.args[0]
        if name == "convert" and op.dtype == first.dtype:
            return args[0]
        if name == first.name == "convert" and self.ops[first.args[0]].dtype == op.dtype == bool:
            return first.args[0]
        return None

    def each(self, name: str, *arrays: np.ndarray, dtype: Any = None, value: Any = None) -> np.ndarray:
        positions = [self.op(name, *args, dtype=dtype, value=value) for args in np.broadcast(*arrays)]
        return np.array(positions, int).reshape(np.broadcast(*arrays).shape)

    def leaves(self, name: str, values: np.ndarray, dtype: Any) -> np.ndarray:
        positions = [self.op(name, dtype=dtype, value=value) for value in values.ravel().tolist()]
        return np.array(positions, int).reshape(values.shape)

    def literal(self, value: Any, dtype: Any) -> np.ndarray:
        return self.leaves("literal", np.asarray(value).astype(dtype), dtype)

    def indices(self, array: np.ndarray) -> np.ndarray:
        ops = [self.ops[position] for position in array.flat]
        if any(op.name != "literal" for op in ops):
            raise UnsupportedError(
                "the step indexes an array at positions that are not fixed numbers "
                "(they may not depend on a parameter or on the state)"
            )
        return np.array([op.value for op in ops], int).reshape(array.shape)

    def positions(self, array: Fixed | np.ndarray) -> np.ndarray:
        if not isinstance(array, Fixed):
            return array
        if array.positions is None:
            found = self.store(array.value)
            array.positions = lambda: found
        return array.positions()

    def store(self, value: Any) -> np.ndarray:
        if not isinstance(value, jax.core.Tracer):
            return self.literal(value, value.dtype)
        slots = sum(constant.size for constant in self.constants) + np.arange(value.size)
        self.constants.append(jnp.ravel(value).astype(self.dtype))  # type: ignore[arg-type]
        stored = self.leaves("constant", slots.reshape(value.shape), self.dtype)
        return self.each("convert", stored, dtype=value.dtype)

    def call(self, closed: Any, args: Sequence[Any]) -> list[Any]:
        jaxpr, const_values = opened(closed)
        consts = [Fixed(np.asarray(const)) for const in const_values]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

        def read(atom: Any) -> Any:
            return Fixed(np.asarray(atom.val, atom.aval.dtype)) if hasattr(atom, "val") else known[atom]

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, self.equation(eqn, list(map(read, eqn.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def equation(self, eqn: Any, args: list[Any]) -> list[Any]:
        name, params = eqn.primitive.name, eqn.params
        if name in (*PLAIN_CALLS, *CUSTOM_CALLS):
            return self.call(called_by(eqn), args)
        if name == "cond":
            return self.cond(eqn, *args)
        if all(isinstance(arg, Fixed) for arg in args) and not may_give_positions(eqn):
            return self.hoist(eqn, args)
        if name in ("scan", "call_hi_primitive"):
            plain = functools.partial(unrolled if name == "scan" else eqn.primitive.to_lojax, **params)
            return self.call(jax.make_jaxpr(plain)(*(atom.aval for atom in eqn.invars)), args)
        return self.apply(eqn, list(map(self.positions, args)))

    def cond(self, eqn: Any, which: Any, *operands: Any) -> list[Any]:
        """Run every branch, and select."""
        branches = eqn.params["branches"]
        if _is_known(which):
            return self.call(branches[int(which.value)], operands)

        def within(branch: int, operand: Any) -> Any:
            # Reverse mode hands a branch's fixed positions to a second cond with the same index.
            _, index, cases = self.choices.get(id(operand), (None, None, ()))
            return cases[branch] if index is which and len(cases) == len(branches) else operand

        results = []
        taken = [self.call(branch, [within(k, operand) for operand in operands]) for k, branch in enumerate(branches)]
        for variable, *cases in zip(eqn.outvars, *taken, strict=True):
            select = jax.make_jaxpr(lax.select_n)(eqn.invars[0].aval, *[variable.aval] * len(cases))
            results += self.call(select, [which, *cases])
            self.choices[id(results[-1])] = results[-1], which, tuple(cases)
        return results

    def hoist(self, eqn: Any, args: list[Fixed]) -> list[Fixed]:
        name, values, at_once = eqn.primitive.name, [arg.value for arg in args], False
        if all(map(_is_known, args)) and all(v.aval.size <= LARGEST_FOLDED for v in (*eqn.invars, *eqn.outvars)):
            with contextlib.suppress(UnsupportedError):
                return list(map(Fixed, Numbers().apply(eqn, values)))
            # This costs a compilation, which is worth it only for what may be positions, as from argsort.
            at_once = not eqn.effects and any(jnp.issubdtype(v.aval.dtype, np.integer) for v in eqn.outvars)
        with jax.ensure_compile_time_eval() if at_once else contextlib.nullcontext():
            result = eqn.primitive.bind(*values, **eqn.params)
        if name == "broadcast_in_dim":  # Copies of one number should take one register.
            return [Fixed(result, lambda: REARRANGEMENTS[name](self.positions(args[0]), **eqn.params))]
        parts = result if eqn.primitive.multiple_results else [result]
        return [Fixed(np.asarray(part) if at_once else part) for part in parts]


def scalarize(
    function: Callable[..., Any], fixed: Any, varying: Sequence[Any], dtype: np.dtype
) -> tuple[Callable[[Any], Array], Program]:
    """Split `function(fixed, *varying)`, whose arguments are given by shape and type alone.

    Returns the set-up function from `fixed` to the vector of constants, and the program from those and
    the elements of `varying` to the elements of the results.
    """
    closed = jax.make_jaxpr(function)(fixed, *varying)
    builder, outputs = Builder(dtype), []

    def split(leaves: list[Array]) -> Array:
        args: list[Any] = list(map(Fixed, leaves))
        count = 0
        for spec in varying:
            args.append(builder.leaves("input", count + np.arange(spec.size).reshape(spec.shape), spec.dtype))
            count += spec.size
        for result in builder.call(closed, args):
            outputs.extend(builder.positions(result).ravel().tolist())
        return jnp.concatenate(builder.constants or [jnp.zeros(1, dtype)])

    setup = jaxpr_as_fun(jax.make_jaxpr(split)(jax.tree.leaves(fixed)))
    program = Program(tuple(builder.ops), ()).keeping(outputs)
    return lambda values: setup(*jax.tree.leaves(values))[0], program


@functools.cache
def program_of(function: Callable[..., Any], *dtypes: str, **options: Any) -> Program:
    """The program of a function of scalars that has no parameters."""
    specs = [jax.ShapeDtypeStruct((), np.dtype(dtype)) for dtype in dtypes]
    with jax.enable_x64("float64" in dtypes or "int64" in dtypes):
        return scalarize(lambda _, *args: function(*args, **options), (), specs, np.dtype("float32"))[1]
