"""The textbook vmap(scan), and Diffrax. Both share noise across points, and each core takes a part of them."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from learnenv_jax.support.machine import core_count

from .. import problem
from ..problem import DT, FLOOR, KAPPA, LOWEST_DEMAND, PROPAGATOR, SIGMA, TAU


def _changes(a: Array, demand: Array, kappa: Any, sigma: Any) -> tuple[Array, Array, Array]:
    """One step's change of the activities, of the demand before its kick, and of the sums."""
    production, guard = a @ sigma, DT / TAU / 2 * a.sum()
    drive = sigma @ (1 - production / jnp.maximum(demand, guard))
    change = jnp.maximum(DT / TAU * a * (jnp.maximum(drive, 0) - kappa), FLOOR - a)
    terms = [jnp.sum((production - demand) ** 2), jnp.sum((change @ sigma) ** 2), demand.min() < guard]
    return change, (PROPAGATOR - np.eye(2)) @ (demand - 1), jnp.append(jnp.array(terms), a)


def _normals(step: Array, table: Array | None) -> Array:
    return jax.random.normal(jax.random.fold_in(jax.random.key(0), step), (2,)) if table is None else table[step]


def _start(sigma: Any) -> Array:
    return jnp.asarray(1 + 2 / len(sigma) * sigma.sum(axis=1))


def scan_sums(gamma: Any, kappa: Any, steps: int, table: Array | None = None, sigma: Any = SIGMA) -> Array:
    def one(state: tuple, step: Array) -> tuple[tuple, None]:
        a, demand, sums = state
        change, pull, terms = _changes(a, demand, kappa, sigma)
        kick = jnp.sqrt(2 * gamma * DT) * _normals(step, table)
        return (a + change, jnp.maximum(demand + pull + kick, LOWEST_DEMAND), sums + terms), None

    return jax.lax.scan(one, (_start(sigma), jnp.ones(2), jnp.zeros(3 + len(sigma))), jnp.arange(steps))[0][2]


def diffrax_sums(
    gamma: Any, kappa: Any, steps: int, table: Array | None = None, sigma: Any = SIGMA, adjoint: bool = False
) -> Array:
    """Time is counted in steps. The demand is not clipped, which these Γ never need."""
    import diffrax

    count = len(sigma)

    def drift(time: Any, state: Any, args: tuple) -> Array:
        return jnp.concatenate(_changes(state[:count], state[count : count + 2], *args))

    def diffusion(time: Any, state: Any, args: tuple) -> Array:
        return jnp.sqrt(2 * gamma * DT) * jnp.eye(len(state), 2, -count)

    # Cheaper than Diffrax's own Brownian paths, and it allows the adjoint.
    kicks = diffrax.ControlTerm(diffusion, lambda start, stop, **_: _normals(start.astype(int), table))
    solution = diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(drift), kicks),
        diffrax.Euler(),
        t0=0,
        t1=steps,
        dt0=1,
        y0=jnp.concatenate([_start(sigma), jnp.ones(2), jnp.zeros(3 + count)]),
        args=(kappa, sigma),
        max_steps=steps,
        adjoint=diffrax.RecursiveCheckpointAdjoint() if adjoint else diffrax.ForwardMode(),
    )
    return solution.ys[0, count + 2 :]


@functools.partial(jax.jit, static_argnums=(0, 2))
def _mapped(sums: Any, gammas: Array, steps: int, table: Array | None) -> Array:
    return jax.vmap(lambda gamma: sums(gamma, KAPPA, steps, table))(gammas)


def run(sums: Any, points: int, steps: int, table: np.ndarray | None = None) -> problem.Answer:
    parts = np.array_split(problem.gammas(points), min(core_count(), points))
    with ThreadPoolExecutor(len(parts)) as pool:
        results = list(pool.map(lambda gammas: np.asarray(_mapped(sums, gammas, steps, table)), parts))
    return problem.Answer.from_sums(np.concatenate(results), steps)
