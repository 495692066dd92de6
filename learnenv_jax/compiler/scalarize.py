"""Turns a function on small arrays into a scalar `Program`.

Whatever depends on the parameters alone is split off into a set-up function, which runs once and may use all
of JAX. What depends on nothing is worked out at once. Repeated operations are merged. A product with a large
fixed matrix stays one operation, so that the program grows with the matrix's sides and not with its area.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arithmetic import EXACT, Arithmetic, Numbers
from .jaxprs import CUSTOM_CALLS, PLAIN_CALLS, called_by, opened
from .program import Matrix, Op, Program, UnsupportedError
from .rearrange import REARRANGEMENTS, summed_axis_last
from .regions import ALGEBRAIC, IN_LOCKSTEP, cut_out_body
from .set_up import SetUp
from .unroll import may_give_positions, unrolled

# The operand that leaves the other as it is.
NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0}
COMMUTATIVE = ("add", "mul", "and", "or")
# A larger array of plain numbers is left to the set-up function.
LARGEST_FOLDED = 10_000
# A matrix with fewer entries is faster written out, where its operands stay in registers.
SMALLEST_MATRIX = 128


class Fixed:
    """An array that no step changes. It becomes constants of the program only if a step reads it.

    Attributes:
        value: a NumPy array if it is known now, or a tracer of the set-up function if it depends on parameters.
        positions: gives the positions of its elements in the program, or is None if they have not been asked for.
    """

    def __init__(self, value: Any, positions: Callable[[], np.ndarray] | None = None) -> None:
        self.value = value
        self.positions = positions
        self.as_matrix: dict[tuple[int, ...], Matrix] = {}  # By the axes that a product sums over.
        self.reciprocal: Fixed | None = None


class _Choice(NamedTuple):
    """A result of a cond, the index that chose it, and its value in each branch."""

    result: Any  # Holding it keeps its id from being given to another array.
    index: Any
    cases: tuple


def _is_known(array: Any) -> bool:
    return isinstance(array, Fixed) and isinstance(array.value, np.ndarray)


def _has_known_zeros(array: Any) -> bool:
    return _is_known(array) and not array.value.all()


class Builder(Arithmetic):
    """Walks a jaxpr. A varying array is held as an array of positions in `ops`."""

    def __init__(self, dtype: np.dtype, *, unroll_products: bool) -> None:
        self.dtype = dtype
        self.unroll_products = unroll_products
        self.ops: list[Op] = []
        self.seen: dict[Op, int] = {}
        self.constants: list[Array] = []
        self.matrices: list[Array] = []
        self.choices: dict[int, _Choice] = {}  # By the id of the result.
        self.regions: list[str] = []  # Those that the walk is in.

    def op(self, name: str, *args: Any, dtype: Any = None, value: Any = None) -> int:
        """The position of an operation, which is added unless the program has its value already."""
        args = tuple(int(arg) for arg in args)
        if dtype is None:
            dtype = self.ops[args[-1]].dtype
        op = Op(name, args, np.dtype(dtype), value)
        if args and (simpler := self.simplify(op)) is not None:
            return simpler
        key_args = tuple(sorted(args)) if name in COMMUTATIVE else args
        # As text, 0.0 differs from -0.0 and NaN equals itself.
        key = Op(name, key_args, op.dtype, repr(value))
        if key not in self.seen:
            self.seen[key] = len(self.ops)
            self.ops.append(op)
        return self.seen[key]

    def simplify(self, op: Op) -> int | None:
        """A shorter way to the same value, but for the sign of a zero. Outside regions 0·x stays: x may be NaN."""
        name = op.name
        args = op.args
        sources = [self.ops[arg] for arg in args]
        first = sources[0]
        if name in EXACT and all(source.name == "literal" for source in sources):
            numbers = [np.asarray(source.value, source.dtype) for source in sources]
            result = Numbers().each(name, *numbers, dtype=op.dtype)
            return self.op("literal", dtype=op.dtype, value=result.item())
        if self.regions and name in ("mul", "div") and op.dtype.kind == "f":
            for position, source in zip(args, sources if name == "mul" else [first], strict=False):
                if source.name == "literal" and source.value == 0:
                    return position
        if self.regions and name == "sub" and first.name == "literal" and first.value == 0:
            return self.op("neg", args[1])
        if name in NEUTRAL:
            sides = (0, 1) if name in COMMUTATIVE else (1,)
            for side in sides:
                operand = sources[side]
                other = args[1 - side]
                if operand.name == "literal" and operand.value == NEUTRAL[name]:
                    return other
                if operand.name == "neg" and name in ("add", "sub"):  # x + (-y) is x - y, and x - (-y) is x + y.
                    return self.op("sub" if name == "add" else "add", other, *operand.args)
        if name == "select" and (first.name == "literal" or args[1] == args[2]):
            return args[1] if first.value else args[2]
        if self.regions and name in ("and", "or") and op.dtype == bool:
            for side, source in enumerate(sources):
                if source.name == "literal":
                    return args[side] if source.value == (name == "or") else args[1 - side]
        if name == first.name == "neg":
            return first.args[0]
        if name == "convert" and op.dtype == first.dtype:
            return args[0]
        if name == first.name == "convert" and self.ops[first.args[0]].dtype == op.dtype == bool:
            return first.args[0]  # A truth value went to a number and back.
        return None

    def each(self, name: str, *arrays: np.ndarray, dtype: Any = None, value: Any = None) -> np.ndarray:
        positions = [self.op(name, *args, dtype=dtype, value=value) for args in np.broadcast(*arrays)]
        return np.array(positions, int).reshape(np.broadcast(*arrays).shape)

    def leaves(self, name: str, values: np.ndarray, dtype: Any) -> np.ndarray:
        """The positions of literals, constants or inputs with these values."""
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
        """Where an array's elements are in the program. A fixed one is put there when it is first asked for."""
        if not isinstance(array, Fixed):
            return array
        if array.positions is None:
            stored = self.store(array.value)
            array.positions = lambda: stored
        return array.positions()

    def store(self, value: Any) -> np.ndarray:
        """Put a fixed array in the program: as literals if it is known, and otherwise as constants."""
        if not isinstance(value, jax.core.Tracer):
            return self.literal(value, value.dtype)
        first_slot = sum(constant.size for constant in self.constants)
        slots = first_slot + np.arange(value.size)
        self.constants.append(jnp.ravel(value).astype(self.dtype))  # type: ignore[arg-type]
        stored = self.leaves("constant", slots.reshape(value.shape), self.dtype)
        return self.each("convert", stored, dtype=value.dtype)

    def call(self, closed: Any, args: Sequence[Any]) -> list[Any]:
        """Walk through a jaxpr. Its arguments and results are each `Fixed`, or an array of positions."""
        jaxpr, const_values = opened(closed)
        consts = [Fixed(np.asarray(const)) for const in const_values]
        value_of = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

        def read(atom: Any) -> Any:
            if hasattr(atom, "val"):  # It is a literal.
                return Fixed(np.asarray(atom.val, atom.aval.dtype))
            return value_of[atom]

        for eqn in jaxpr.eqns:
            results = self.equation(eqn, [read(atom) for atom in eqn.invars])
            value_of.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def equation(self, eqn: Any, args: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name in (*PLAIN_CALLS, *CUSTOM_CALLS):
            with self.entering(eqn.params.get("name")):
                return self.call(called_by(eqn), args)
        if name == "cond":
            return self.cond(eqn, *args)
        if name == "while" and self.regions[-1:] == [IN_LOCKSTEP]:
            return self.repeat(eqn, args)
        is_fixed = [isinstance(arg, Fixed) for arg in args]
        if all(is_fixed) and not may_give_positions(eqn) and not self.would_hide_zeros(name, args):
            return self.hoist(eqn, args)
        if name == "div" and is_fixed[1] and self.regions and IN_LOCKSTEP not in self.regions:
            return [self.by_reciprocal(eqn, *args)]
        if name in ("scan", "call_hi_primitive"):
            expand = unrolled if name == "scan" else eqn.primitive.to_lojax
            arg_types = [atom.aval for atom in eqn.invars]
            expanded = jax.make_jaxpr(functools.partial(expand, **eqn.params))(*arg_types)
            return self.call(expanded, args)
        if name == "dot_general" and self.is_large_product(eqn, args):
            return [self.product(eqn, *args)]
        return self.apply(eqn, [self.positions(arg) for arg in args])

    @contextlib.contextmanager
    def entering(self, name: str | None) -> Iterator[None]:
        outer = self.regions
        self.regions = [*outer, name] if name in (ALGEBRAIC, IN_LOCKSTEP) else outer
        yield
        self.regions = outer

    def would_hide_zeros(self, name: str, args: list[Any]) -> bool:
        """Of what the set-up function computes, the program cannot tell which elements are zero."""
        multiplies = name in ("mul", "div", "dot_general", "scale")
        return bool(self.regions) and multiplies and any(map(_has_known_zeros, args)) and not all(map(_is_known, args))

    def by_reciprocal(self, eqn: Any, top: Any, bottom: Fixed) -> np.ndarray:
        if eqn.outvars[0].aval.dtype.kind != "f":
            return self.apply(eqn, [self.positions(top), self.positions(bottom)])[0]
        if bottom.reciprocal is None:
            with np.errstate(divide="ignore"):
                inverse = np.asarray(1 / bottom.value) if _is_known(bottom) else 1 / bottom.value
            bottom.reciprocal = Fixed(inverse)
        return self.each("mul", self.positions(top), self.positions(bottom.reciprocal))

    def repeat(self, eqn: Any, args: list[Any]) -> list[np.ndarray]:
        """A while loop, as one "repeat". Whatever its trips have in common is computed before it."""
        for_test, for_trip = eqn.params["cond_nconsts"], eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
        first = [self.positions(arg) for arg in args[for_trip:]]
        carried = []
        for array, variable in zip(first, eqn.outvars, strict=True):
            unused_labels = len(self.ops) + np.arange(array.size).reshape(array.shape)
            carried.append(self.leaves("carried", unused_labels, variable.aval.dtype))
        with self.entering(ALGEBRAIC):  # A model's own while loop makes no promise about spare trips.
            following = self.call(eqn.params["body_jaxpr"], [*args[for_test:for_trip], *carried])
            following += self.call(eqn.params["cond_jaxpr"], [*args[:for_test], *following])

        def flat(arrays: list[Any]) -> list[int]:
            return [position for array in arrays for position in self.positions(array).ravel().tolist()]

        outputs = flat(following)
        body, fixed = cut_out_body(self.ops, flat(carried), outputs)
        loop = self.op("repeat", *flat(first), *fixed, dtype=self.dtype, value=body)
        results = (
            self.op("result", loop, dtype=self.ops[position].dtype, value=index)
            for index, position in enumerate(flat(carried))
        )
        return [np.fromiter(results, int, array.size).reshape(array.shape) for array in first]

    def is_large_product(self, eqn: Any, args: list[Any]) -> bool:
        """Whether a `dot_general` multiplies vectors by one large fixed matrix, in the precision of the step."""
        summed_axes, (batch_axes, _) = eqn.params["dimension_numbers"]
        is_sparse = bool(self.regions) and any(map(_has_known_zeros, args))
        if self.unroll_products or batch_axes or is_sparse or IN_LOCKSTEP in self.regions:
            return False
        if any(atom.aval.dtype != self.dtype for atom in (*eqn.invars, *eqn.outvars)):
            return False
        for arg, summed in zip(args, summed_axes, strict=True):
            if isinstance(arg, Fixed):
                size = arg.value.size
                columns = math.prod(arg.value.shape[axis] for axis in summed)
                return size >= SMALLEST_MATRIX and 1 < columns < size
        return False

    def product(self, eqn: Any, left: Any, right: Any) -> np.ndarray:
        """Such a `dot_general`, as one "product" for each vector."""
        (left_summed, right_summed), _ = eqn.params["dimension_numbers"]
        matrix_is_left = isinstance(left, Fixed)
        if matrix_is_left:
            matrix, vectors = self.matrix(left, left_summed), summed_axis_last(right, right_summed)
        else:
            matrix, vectors = self.matrix(right, right_summed), summed_axis_last(left, left_summed)

        results = []
        for vector in vectors.reshape(-1, matrix.columns):
            product = self.op("product", *vector, value=matrix)
            results.append([self.op("element", product, value=row) for row in range(matrix.rows)])
        by_vector = np.array(results, int)
        return (by_vector.T if matrix_is_left else by_vector).reshape(eqn.outvars[0].aval.shape)

    def matrix(self, array: Fixed, summed_axes: tuple[int, ...]) -> Matrix:
        """Make a fixed array one of the set-up's matrices, with these axes as its columns."""
        if summed_axes not in array.as_matrix:
            by_row = summed_axis_last(array.value, summed_axes)
            entries = jnp.reshape(by_row, (-1, by_row.shape[-1]))
            array.as_matrix[summed_axes] = Matrix(len(self.matrices), *entries.shape)
            self.matrices.append(entries)
        return array.as_matrix[summed_axes]

    def cond(self, eqn: Any, which: Any, *operands: Any) -> list[Any]:
        """Run every branch, and select."""
        branches = eqn.params["branches"]
        if _is_known(which):
            return self.call(branches[int(which.value)], operands)

        def as_seen_by(branch_number: int, operand: Any) -> Any:
            # Reverse mode hands a branch's fixed positions to a second cond with the same index.
            choice = self.choices.get(id(operand))
            if choice is not None and choice.index is which and len(choice.cases) == len(branches):
                return choice.cases[branch_number]
            return operand

        results_by_branch = []
        for number, branch in enumerate(branches):
            results_by_branch.append(self.call(branch, [as_seen_by(number, operand) for operand in operands]))

        results = []
        index_type = eqn.invars[0].aval
        for variable, *cases in zip(eqn.outvars, *results_by_branch, strict=True):
            select = jax.make_jaxpr(lax.select_n)(index_type, *(variable.aval for _ in cases))
            (result,) = self.call(select, [which, *cases])
            self.choices[id(result)] = _Choice(result, which, tuple(cases))
            results.append(result)
        return results

    def hoist(self, eqn: Any, args: list[Fixed]) -> list[Fixed]:
        """Take an equation of fixed arrays out of the step: work it out now, or leave it to the set-up function."""
        name = eqn.primitive.name
        values = [arg.value for arg in args]
        evaluate_now = False
        if all(map(_is_known, args)) and all(var.aval.size <= LARGEST_FOLDED for var in (*eqn.invars, *eqn.outvars)):
            with contextlib.suppress(UnsupportedError):
                return [Fixed(array) for array in Numbers().apply(eqn, values)]
            # Asking JAX costs a compilation, which is worth it only for what may be positions, as from argsort.
            gives_integers = any(jnp.issubdtype(var.aval.dtype, np.integer) for var in eqn.outvars)
            evaluate_now = gives_integers and not eqn.effects

        with jax.ensure_compile_time_eval() if evaluate_now else contextlib.nullcontext():
            result = eqn.primitive.bind(*values, **eqn.params)
        if name == "broadcast_in_dim":  # Copies of one number should take one register.
            return [Fixed(result, lambda: REARRANGEMENTS[name](self.positions(args[0]), **eqn.params))]
        results = result if eqn.primitive.multiple_results else [result]
        return [Fixed(np.asarray(array) if evaluate_now else array) for array in results]


def scalarize(
    function: Callable[..., Any], fixed: Any, varying: Sequence[Any], dtype: np.dtype, *, unroll_products: bool = False
) -> tuple[SetUp, Program]:
    """Split `function(fixed, *varying)`, whose arguments are given by shape and type alone.

    Returns the set-up, from the leaves of `fixed` to the constants and matrices, and the program from those and
    the elements of `varying` to the elements of the results. With `unroll_products` there are no matrices.
    """
    closed = jax.make_jaxpr(function)(fixed, *varying)
    builder = Builder(dtype, unroll_products=unroll_products)
    outputs: list[int] = []

    def build(fixed_leaves: list[Array]) -> list[Array]:
        """Tracing this builds the program, and what JAX records meanwhile is the set-up function."""
        args: list[Any] = [Fixed(leaf) for leaf in fixed_leaves]
        num_inputs = 0
        for spec in varying:
            slots = num_inputs + np.arange(spec.size).reshape(spec.shape)
            args.append(builder.leaves("input", slots, spec.dtype))
            num_inputs += spec.size
        for result in builder.call(closed, args):
            outputs.extend(builder.positions(result).ravel().tolist())
        return [jnp.concatenate(builder.constants or [jnp.zeros(1, dtype)]), *builder.matrices]

    set_up = SetUp(jax.make_jaxpr(build)(jax.tree.leaves(fixed)))
    return set_up, Program(tuple(builder.ops), ()).keeping(outputs)


@functools.cache
def program_of(function: Callable[..., Any], *dtypes: str, **options: Any) -> Program:
    """The program of a function of scalars that has no parameters."""
    specs = [jax.ShapeDtypeStruct((), np.dtype(dtype)) for dtype in dtypes]

    def without_parameters(_: Any, *args: Array) -> Any:
        return function(*args, **options)

    with jax.enable_x64(any(np.dtype(dtype).itemsize == 8 for dtype in dtypes)):
        _, program = scalarize(without_parameters, (), specs, np.dtype("float32"))
    if program.slots_read("constant"):  # Such as log(2), which is left to a set-up that nothing here would run.
        raise UnsupportedError("one of the kernel's own functions needs a number that was not worked out")
    return program
