"""JAX's array primitives in terms of a few operations on single elements."""

import abc
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.lax import RoundingMethod

from ..support.integers import ceil_div
from .indexing import gather_sources, scatter_targets, window
from .program import FUNCTIONS, SMOOTH, UnsupportedError
from .rearrange import REARRANGEMENTS, dot_operands

ALIASES = {"add_any": "add", "convert_element_type": "convert", "bitcast_convert_type": "bitcast"}
ROUNDINGS = {RoundingMethod.TO_NEAREST_EVEN: "round_to_even", RoundingMethod.AWAY_FROM_ZERO: "round_away"}
# Each of these primitives combines elements with the operation that is named here.
REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}
ACCUMULATIONS = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}
SCATTERS = {
    "scatter": None,
    "scatter-add": "add",
    "scatter-sub": "sub",
    "scatter-mul": "mul",
    "scatter-min": "min",
    "scatter-max": "max",
}
# The result of combining no elements at all.
EMPTY_REDUCTIONS = {"add": 0, "or": 0, "mul": 1, "and": -1, "max": -np.inf, "min": np.inf}
# A longer sum is split, so that its additions need not all wait for one another.
LONGEST_CHAIN = 13


class Arithmetic(abc.ABC):
    """A subclass says what the elements of its NumPy arrays stand for, and how to combine them."""

    @abc.abstractmethod
    def each(self, name: str, *arrays: np.ndarray, dtype: Any = None, value: Any = None) -> np.ndarray:
        """An operation of a `Program` on every element. The type is that of the last array unless given."""

    @abc.abstractmethod
    def literal(self, value: Any, dtype: Any) -> np.ndarray:
        """The elements that stand for these numbers."""

    @abc.abstractmethod
    def indices(self, array: np.ndarray) -> np.ndarray:
        """The whole numbers that these elements stand for."""

    def apply(self, eqn: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
        """The results of one equation of a jaxpr."""
        name = eqn.primitive.name
        if name in REARRANGEMENTS:
            result = REARRANGEMENTS[name](*arrays, **eqn.params)
        else:
            result = self.arithmetic(ALIASES.get(name, name), arrays, eqn)
        results = result if eqn.primitive.multiple_results else [result]
        return [np.asarray(array) for array in results]

    def arithmetic(self, name: str, arrays: list[np.ndarray], eqn: Any) -> np.ndarray:
        """The result of a primitive that does more than move elements around."""
        if len(eqn.outvars) != 1:
            raise _unsupported(name)
        params = eqn.params
        shape = eqn.outvars[0].aval.shape
        dtype = eqn.outvars[0].aval.dtype
        if name == "iota":
            return self.literal(np.indices(shape)[params["dimension"]], dtype)
        if name in ("empty", "empty2"):
            return self.literal(np.zeros(shape), dtype)
        if name == "platform_index" and None in params["platforms"]:  # Take the code meant for any device.
            return self.literal(params["platforms"].index(None), dtype)
        if not arrays:
            raise _unsupported(name)
        first = arrays[0]
        source = eqn.invars[0].aval.dtype
        if name in FUNCTIONS or name in ("convert", "bitcast"):
            if name == "pow":
                arrays[1] = self.each("convert", arrays[1], dtype=dtype)
            return self.each(name, *arrays, dtype=dtype)
        if name == "round":
            return self.each(ROUNDINGS[params["rounding_method"]], first)
        if name == "select_n":
            return self.choose(first, source, arrays[1:])
        if name == "scale":
            zero = self.literal(0, dtype)
            is_zero = self.each("eq", first, zero, dtype=bool, value=SMOOTH)
            return self.each("select", is_zero, zero, self.each("mul", *arrays))
        if name in ("integer_pow", "square"):
            return self.power(first, params.get("y", 2), dtype)
        if name == "one_minus_square":
            one = self.literal(1, dtype)
            return self.each("mul", self.each("add", one, first), self.each("sub", one, first))
        if name == "polynomial":
            return self.polynomial(first, arrays[1:])
        if name == "clamp":
            lowest, value, highest = arrays
            return self.each("min", self.each("max", value, lowest), highest)
        if name == "le_to":
            return self.sorts_no_later(arrays[0], arrays[1])
        if name == "lt_to":
            return self.each("not", self.sorts_no_later(arrays[1], arrays[0]))
        if name == "is_finite":
            below = self.each("lt", first, self.literal(np.inf, source), dtype=bool)
            above = self.each("gt", first, self.literal(-np.inf, source), dtype=bool)
            return self.each("and", below, above)
        if name == "dot_general":
            factors = [self.each("convert", array, dtype=dtype) for array in arrays]
            left, right = dot_operands(*factors, **params)
            return self.reduce("add", self.each("mul", left, right), dtype)
        if name in REDUCTIONS:
            axes = tuple(params["axes"])
            reduced_last = np.moveaxis(first, axes, range(-len(axes), 0))
            count = math.prod(first.shape[axis] for axis in axes)
            return self.reduce(REDUCTIONS[name], reduced_last.reshape(*shape, count), dtype)
        if name in ("argmax", "argmin"):
            searched_last = np.moveaxis(first, params["axes"][0], -1)
            return self.locate(name.removeprefix("arg"), searched_last, source, dtype)
        if name in ACCUMULATIONS:
            return self.accumulate(ACCUMULATIONS[name], first, params["axis"], params["reverse"])
        return self.index(name, arrays, params, dtype)

    def is_nan(self, array: np.ndarray) -> np.ndarray:
        return self.each("ne", array, array, dtype=bool)

    def sorts_no_later(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left ≤ right in the order of sorting, where NaN comes last."""
        return self.each("or", self.each("le", left, right, dtype=bool), self.is_nan(right))

    def polynomial(self, x: np.ndarray, coefficients: list[np.ndarray]) -> np.ndarray:
        """Σ coefficients[k]·xᵏ, by Horner's rule."""
        total = coefficients[-1]
        for coefficient in reversed(coefficients[:-1]):
            total = self.each("add", self.each("mul", total, x), coefficient)
        return total

    def accumulate(self, name: str, array: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
        """The running sum, product, maximum or minimum along an axis."""
        if not array.shape[axis]:
            return array
        direction = -1 if reverse else 1
        terms = np.moveaxis(array, axis, 0)[::direction]
        running = list(itertools.accumulate(terms, functools.partial(self.each, name)))
        return np.stack(running[::direction], axis)

    def index(self, name: str, arrays: list[np.ndarray], params: dict, dtype: np.dtype) -> np.ndarray:
        """Read or update the first array at fixed positions."""
        array = arrays[0].copy()
        if name == "dynamic_slice":
            return array[window(array.shape, map(self.indices, arrays[1:]), params["slice_sizes"])]
        if name == "dynamic_update_slice":
            array[window(array.shape, map(self.indices, arrays[2:]), arrays[1].shape)] = arrays[1]
            return array
        if name == "gather":
            sources = gather_sources(array.shape, self.indices(arrays[1]), **params)
            filling = self.literal(params["fill_value"] or 0, dtype)
            return np.append(array, filling)[sources]  # Out of range is -1, which picks the filling.
        # A plain scatter has a function only when it comes from `.at[].apply`.
        if name in SCATTERS and (SCATTERS[name] or params["update_jaxpr"] is None):
            targets = scatter_targets(array.shape, self.indices(arrays[1]), arrays[2].shape, **params)
            combine = SCATTERS[name]
            in_range = targets >= 0
            for target, update in zip(targets[in_range], arrays[2][in_range], strict=True):
                array.flat[target] = self.each(combine, array.flat[target], update) if combine else update
            return array
        raise _unsupported(name)

    def choose(self, which: np.ndarray, dtype: np.dtype, cases: list[np.ndarray]) -> np.ndarray:
        """The case whose number is `which`, element by element."""
        if len(cases) == 2:
            return self.each("select", self.each("convert", which, dtype=bool), cases[1], cases[0])
        result = cases[0]
        for number, case in enumerate(cases[1:], 1):
            is_reached = self.each("ge", which, self.literal(number, dtype), dtype=bool)
            result = self.each("select", is_reached, case, result)
        return result

    def locate(self, name: str, array: np.ndarray, source: np.dtype, dtype: np.dtype) -> np.ndarray:
        """Where along the last axis the first NaN is, or else the first "max" or "min"."""
        count = array.shape[-1]
        extreme = self.reduce(name, array, source)[..., None]
        is_extreme = self.each("eq", array, extreme, dtype=bool)
        qualifies = self.each("or", is_extreme, self.is_nan(array))
        places = self.each("select", qualifies, self.literal(np.arange(count), dtype), self.literal(count, dtype))
        return self.reduce("min", places, dtype)

    def power(self, base: np.ndarray, exponent: int, dtype: np.dtype) -> np.ndarray:
        """A whole power, by repeated squaring."""
        if exponent < 0:
            return self.power(self.each("div", self.literal(1, dtype), base), -exponent, dtype)
        if exponent == 0:
            return np.broadcast_to(self.literal(1, dtype), base.shape)
        half = self.power(base, exponent // 2, dtype)
        square = self.each("mul", half, half)
        return self.each("mul", square, base) if exponent % 2 else square

    def reduce(self, name: str, array: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Combine along the last axis."""
        if not array.shape[-1]:
            return self.literal(np.full(array.shape[:-1], EMPTY_REDUCTIONS[name]), dtype)
        combine = functools.partial(self.each, name)
        terms = np.moveaxis(array, -1, 0)
        num_chains = ceil_div(len(terms), LONGEST_CHAIN)
        chains = [functools.reduce(combine, terms[start::num_chains]) for start in range(num_chains)]
        return np.asarray(functools.reduce(combine, chains))


def _unsupported(name: str) -> UnsupportedError:
    return UnsupportedError(f"the step applies {name!r} to a value that changes from step to step")


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """As in JAX, a quotient of integers is rounded towards zero, and has all its bits set if the divisor is 0."""
    if top.dtype.kind in "iu":
        quotient = (top - np.fmod(top, bottom)) // bottom
        return np.where(bottom == 0, ~bottom, quotient)
    return top / bottom


def _remainder(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """As in JAX, an integer that is divided by 0 is its own remainder."""
    if top.dtype.kind in "iu":
        return np.where(bottom == 0, top, np.fmod(top, bottom))
    return np.fmod(top, bottom)


# The operations on which NumPy and JAX agree to the last bit.
EXACT: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": _remainder,
    "neg": np.negative,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "sqrt": np.sqrt,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.bitwise_not,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "select": np.where,
    "convert": np.asarray,
}


class Numbers(Arithmetic):
    """Works out, with NumPy, what depends on neither parameters nor state."""

    def each(self, name: str, *arrays: np.ndarray, dtype: Any = None, value: Any = None) -> np.ndarray:
        if name not in EXACT:
            raise _unsupported(name)
        with np.errstate(all="ignore"):
            return self.literal(EXACT[name](*arrays), arrays[-1].dtype if dtype is None else dtype)

    def literal(self, value: Any, dtype: Any) -> np.ndarray:
        return np.asarray(value).astype(dtype)

    def indices(self, array: np.ndarray) -> np.ndarray:
        return array.astype(int)
