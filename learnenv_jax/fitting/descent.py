"""The optimizer's walk downhill for `fit`: one step at a time, backing off from bad points, and its checkpoint."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..checks import brief
from ..errors import InputError
from .ensemble import Ensemble, NoGradientError, Values
from .result import shown
from .scale import Scale

MAX_HALVINGS = 10


class Iterate(NamedTuple):
    """A point with a finite loss and gradient. The step that led to it was halved `halvings` times."""

    free: Values
    loss: Any
    gradient: Values
    halvings: Any


class FitState(NamedTuple):
    """It is replaced whole after each step, so that Ctrl-C always finds it in one piece."""

    visits: list[Iterate]
    optimizer_state: Any


class Descent:
    """Making one evaluates the starting point."""

    def __init__(self, ensemble: Ensemble, scales: dict[str, Scale], optimizer: Any) -> None:
        import optax

        if not all(hasattr(optimizer, method) for method in ("init", "update")):
            raise InputError(f"optimizer={brief(optimizer)} is not an optax optimizer: give one like optax.adam(0.05).")
        self.ensemble, self.scales, self.optimizer = ensemble, scales, optax.with_extra_args_support(optimizer)
        self._latest: Iterate | None = None
        start = {name: scale.start for name, scale in scales.items()}
        try:
            self.walk = FitState([self._visit(start)], self.optimizer.init(jax.tree.map(jnp.asarray, start)))
        except NoGradientError as error:
            raise InputError(
                f"the fit cannot start from {self.name_of(start)}, where {error}: the objective and its gradient "
                "must be finite there. Lower dt if runs diverge, and keep gamma above 0."
            ) from None

    def values_at(self, free: Mapping[str, Any]) -> Values:
        return {name: scale.value(free[name]) for name, scale in self.scales.items()}

    def name_of(self, free: Mapping[str, Any]) -> str:
        return ", ".join(f"{name}={shown(value)}" for name, value in self.values_at(free).items())

    def step(self) -> None:
        """Add a visit, or raise NoGradientError if even a very short step leads to a bad point."""
        visits, state = self.walk
        last = visits[-1]
        free, loss, gradient = jax.tree.map(lambda part: jnp.asarray(part, jnp.float32), last[:3])
        with jax.disable_jit():  # A line search then calls the loss with plain numbers.
            moves, state = self.optimizer.update(
                gradient, state, free, value=loss, grad=gradient, value_fn=self._loss()
            )
        # Next to a bad region the last step's length is the best guess, so it only doubles.
        for halvings in range(max(last.halvings - 1, 0), MAX_HALVINGS + 1):
            trial = {
                name: np.clip(last.free[name] + np.asarray(moves[name], np.float32) / 2**halvings, s.low, s.high)
                for name, s in self.scales.items()
            }
            try:
                self.walk = FitState([*visits, self._visit(trial)._replace(halvings=halvings)], state)
                return
            except NoGradientError as error:
                problem = f"{error} with {self.name_of(trial)}"
        raise NoGradientError(problem)

    def _visit(self, free: Values) -> Iterate:
        # A line search has usually just been at the point that it chose.
        if self._latest is None or not all(np.array_equal(free[name], self._latest.free[name]) for name in free):
            loss, gradient = self.ensemble.value_and_gradient(self.values_at(free))
            gradient = {name: gradient[name] * scale.slope(free[name]) for name, scale in self.scales.items()}
            self._latest = Iterate(free, loss, gradient, 0)
        return self._latest

    def _loss(self) -> Any:
        """For optimizers that evaluate and differentiate the loss themselves. It is NaN at a bad point."""

        def with_gradient(free: Any) -> Any:
            try:
                found: Any = self._visit(jax.tree.map(np.asarray, free))[1:3]
            except NoGradientError:
                found = np.nan, jax.tree.map(lambda part: np.nan * part, free)
            return jax.tree.map(lambda part: jnp.asarray(part, jnp.float32), found)

        loss = jax.custom_vjp(lambda free: with_gradient(free)[0])
        loss.defvjp(with_gradient, lambda gradient, seed: (jax.tree.map(lambda part: seed * part, gradient),))
        return loss

    def arrays(self) -> dict[str, np.ndarray]:
        """The walk, as a checkpoint holds it."""
        visits, state = self.walk
        trail = jax.tree.map(lambda *parts: np.array(parts), *visits)
        return {name: _as_array(leaf) for name, leaf in _named((trail, state)).items()}

    def restore(self, arrays: Mapping[str, np.ndarray], source: str) -> None:
        fix = "It is left as it is: repeat the earlier call, delete it, or choose another checkpoint."
        start, state = self.walk.visits[0], self.walk.optimizer_state
        fresh = _named((start, state))
        if set(fresh) != set(arrays):
            raise InputError(f"{source} is from another kind of optimizer. {fix}")
        trail, saved = jax.tree.unflatten(jax.tree.structure((start, state)), [arrays[name] for name in fresh])
        visits = [jax.tree.map(lambda rows: rows[k], trail) for k in range(len(trail.loss))]  # noqa: B023
        now, then = (
            np.hstack([np.ravel(part) for part in jax.tree.leaves(one.gradient)]) for one in (start, visits[0])
        )
        if (
            not np.isclose(visits[0].loss, start.loss, 1e-3, 1e-7)
            or np.abs(now - then).max() > 0.05 * np.abs(now).max()
        ):
            raise InputError(
                f"{source} is from another objective, or from a model whose code differs: the loss at the start was "
                f"{visits[0].loss:.6g} and is now {start.loss:.6g}, or its gradient has changed. {fix}"
            )
        visits = [visit._replace(halvings=int(visit.halvings)) for visit in visits]
        self.walk = FitState(visits, jax.tree.map(_like, state, saved))


def _named(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _as_array(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _like(leaf: Any, array: Any) -> Any:
    return jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf)) if _is_key(leaf) else jnp.asarray(array)
