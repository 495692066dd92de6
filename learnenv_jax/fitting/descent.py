"""The optimizer's way downhill for `fit`: one step at a time, backing off from bad points, and its checkpoint."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from .held import Hold
from .objective import NoGradientError, Objective, Values
from .result import on_one_line
from .scale import Scale

MAX_HALVINGS = 10


class Iterate(NamedTuple):
    """A point with a finite loss and gradient. The names of the fields are keys in a checkpoint.

    Attributes:
        free: the numbers that the optimizer moves, by parameter. See `Scale`.
        halvings: how often the step that led here was halved.
        anchor: what it keeps of a held quantity, if there is one. See `Hold`.
    """

    free: Values
    loss: Any
    gradient: Values
    halvings: Any
    anchor: Values | None = None


class FitState(NamedTuple):
    """It is replaced whole after each step, so that Ctrl-C always finds it in one piece."""

    iterates: list[Iterate]
    optimizer_state: Any


class Descent:
    """Making one evaluates the starting point."""

    def __init__(self, objective: Objective, scales: dict[str, Scale], optimizer: Any, hold: Hold | None) -> None:
        self.objective, self.scales, self.optimizer, self.hold = objective, scales, optimizer, hold
        self._latest: Iterate | None = None
        start = {name: scale.start for name, scale in scales.items()}
        try:
            self.state = FitState([self._evaluate(start, None)], optimizer.init(jax.tree.map(jnp.asarray, start)))
        except NoGradientError as error:
            raise InputError(
                f"the fit cannot start from {self._in_words(start)}, where {error}: the objective and its gradient "
                "must be finite there. Lower dt if runs diverge, and keep gamma above 0."
            ) from None

    def values_at(self, free: Mapping[str, Any]) -> Values:
        return {name: scale.value(free[name]) for name, scale in self.scales.items()}

    def step(self) -> None:
        """Add an iterate, or raise NoGradientError if even a very short step leads to a bad point."""
        iterates, optimizer_state = self.state
        last = iterates[-1]
        free, loss, gradient = _in_float32((last.free, last.loss, last.gradient))
        with jax.disable_jit():  # A line search then calls the loss with plain numbers.
            moves, optimizer_state = self.optimizer.update(
                gradient, optimizer_state, free, value=loss, grad=gradient, value_fn=self._loss_function()
            )
        # Next to a bad region the last step's length is the best guess, so it only doubles.
        for halvings in range(max(last.halvings - 1, 0), MAX_HALVINGS + 1):
            trial = {}
            for name, scale in self.scales.items():
                move = np.asarray(moves[name], np.float32) / 2**halvings
                trial[name] = np.clip(last.free[name] + move, scale.low, scale.high)
            try:
                iterate = self._evaluate(trial, last)._replace(halvings=halvings)
            except NoGradientError as error:
                problem = f"{error} with {self._in_words(trial)}"
            else:
                self.state = FitState([*iterates, iterate], optimizer_state)
                return
        raise NoGradientError(problem)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The state, as a checkpoint holds it."""
        iterates, optimizer_state = self.state
        history = jax.tree.map(lambda *rows: np.array(rows), *iterates)
        return {key: _as_array(leaf) for key, leaf in _by_key((history, optimizer_state)).items()}

    def restore(self, arrays: Mapping[str, np.ndarray], source: str) -> None:
        fix = "It is left as it is: repeat the earlier call, delete it, or choose another checkpoint."
        first, fresh_optimizer_state = self.state.iterates[0], self.state.optimizer_state
        example = first, fresh_optimizer_state
        if set(_by_key(example)) != set(arrays):
            raise InputError(f"{source} is from another kind of optimizer. {fix}")
        leaves = [arrays[key] for key in _by_key(example)]
        history, optimizer_state = jax.tree.unflatten(jax.tree.structure(example), leaves)
        iterates = [jax.tree.map(lambda rows, row=row: rows[row], history) for row in range(len(history.loss))]

        gradient, saved_gradient = _flattened(first.gradient), _flattened(iterates[0].gradient)
        same_loss = np.isclose(iterates[0].loss, first.loss, rtol=1e-3, atol=1e-7)
        same_gradient = np.abs(gradient - saved_gradient).max() <= 0.05 * np.abs(gradient).max()
        if not (same_loss and same_gradient):
            raise InputError(
                f"{source} is from another objective, or from a model whose code differs: the loss at the start was "
                f"{iterates[0].loss:.6g} and is now {first.loss:.6g}, or its gradient has changed. {fix}"
            )
        iterates = [iterate._replace(halvings=int(iterate.halvings)) for iterate in iterates]
        self.state = FitState(iterates, jax.tree.map(_from_array, fresh_optimizer_state, optimizer_state))

    def _in_words(self, free: Mapping[str, Any]) -> str:
        return ", ".join(f"{name}={on_one_line(value)}" for name, value in self.values_at(free).items())

    def _evaluate(self, free: Values, last: Iterate | None) -> Iterate:
        # A line search has usually just been at the point that it chose.
        if self._latest is None or not all(np.array_equal(free[name], self._latest.free[name]) for name in free):
            self._latest = self.measure(free, last)
        return self._latest

    def measure(self, free: Values, last: Iterate | None, seed: int | None = None) -> Iterate:
        """The iterate at these numbers, by default on the fit's own noise. A held quantity is followed from `last`."""
        values, anchor = self.values_at(free), None
        if self.hold is None:
            [(loss, gradient)] = self.objective.evaluate(values, seed=seed)
        else:
            anchor = self.hold.first_anchor(self.objective) if last is None else last.anchor
            assert anchor is not None
            position = self.hold.foreseen(anchor, self.values_at(free if last is None else last.free), values)
            loss, gradient, anchor = self.hold.along(self.objective, values, position, float(anchor["slope"]), seed)
        free_gradient = {name: gradient[name] * scale.slope(free[name]) for name, scale in self.scales.items()}
        return Iterate(free, loss, free_gradient, 0, anchor)

    def _loss_function(self) -> Any:
        """For optimizers that evaluate and differentiate the loss themselves. It is NaN at a bad point."""

        def loss_and_gradient(free: Any) -> Any:
            try:
                iterate = self._evaluate(jax.tree.map(np.asarray, free), self.state.iterates[-1])
            except NoGradientError:
                return _in_float32((np.nan, jax.tree.map(lambda value: np.nan * value, free)))
            return _in_float32((iterate.loss, iterate.gradient))

        def vjp(gradient: Any, cotangent: Any) -> tuple[Any]:
            return (jax.tree.map(lambda slope: cotangent * slope, gradient),)

        loss = jax.custom_vjp(lambda free: loss_and_gradient(free)[0])
        loss.defvjp(loss_and_gradient, vjp)
        return loss


def _in_float32(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), tree)


def _flattened(tree: Any) -> np.ndarray:
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _by_key(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _is_random_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _as_array(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_random_key(leaf) else leaf)


def _from_array(like: Any, array: Any) -> Any:
    if _is_random_key(like):
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
    return jnp.asarray(array)
