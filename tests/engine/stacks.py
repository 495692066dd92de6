"""Random stacks of JAX transforms over `simulate`, against Python loops and differences of a NumPy model.

`python -m tests.engine.stacks SEED COUNT` runs them one after another. It needs JAX_NUM_CPU_DEVICES=2.
"""

import functools
import random
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import learnenv_jax as le

from ..helpers import DT, KEY, LINE, normals

STEPS = 40
BURN_IN = 7
FACTORS = np.array([0.8, 1.3])
WEIGHTS = np.array([0.6, -0.25])


class Polynomial(le.Circuit):
    """A smooth circuit with any number of parameters."""

    gains: np.ndarray = le.parameter(dims=("power",))

    def init(self, mean):
        return mean * self.gains[0]

    def production(self, state):
        return state

    def step(self, state, demand, dt):
        return state + 20 * dt * jnp.polyval(self.gains, 0.5 * state) * (demand - state)


def by_engine(engine, gains, stream):
    key = jax.random.fold_in(KEY, stream)
    run = le.simulate(Polynomial(gains), LINE, key, STEPS, BURN_IN, dtype="float64", engine=engine)
    return run.performance + run.activity[0]


@functools.cache
def demands(stream):
    path = [1.0]
    for kick in normals(STEPS, 1, jax.random.fold_in(KEY, stream))[:-1, 0]:
        path.append(path[-1] - 7.5 * (path[-1] - 1) * DT + np.sqrt(2 * 0.05 * DT) * kick)
    return np.array(path)


def by_hand(gains, stream):
    levels = [gains[0]]
    for demand in demands(stream)[:-1]:
        levels.append(levels[-1] + 20 * DT * np.polyval(gains, 0.5 * levels[-1]) * (demand - levels[-1]))
    return np.mean(levels[BURN_IN:]) - np.sqrt(np.mean((levels - demands(stream))[BURN_IN:] ** 2))


def looped(points, streams):
    """What `mapped` means, as a Python loop."""

    def transform(f):
        def whole(x, stream):
            results = [f(x * FACTORS[k] if points else x, stream + k if streams else stream) for k in range(2)]
            return WEIGHTS @ results

        return whole

    return transform


def mapped(mapper, points=True, streams=False):
    """A weighted sum over two members, which differ in their parameters, their keys or both."""

    def transform(f):
        def whole(x, stream):
            def member(index):
                factor = FACTORS[0] + index * (FACTORS[1] - FACTORS[0])
                return f(x * factor if points else x, stream + index if streams else stream)

            return jnp.sum(WEIGHTS * mapper(member)(jnp.arange(2)))

        return whole

    return transform, looped(points, streams)


def sharded(f, **options):
    mesh = jax.sharding.Mesh(jax.devices(), ("members",))
    spec = PartitionSpec("members")
    return jax.shard_map(lambda index: f(index[0])[None], mesh=mesh, in_specs=spec, out_specs=spec, **options)


def mesh_of(axis_type):
    return jax.make_mesh((2,), ("members",), axis_types=(axis_type,))


def over_a_sharded_input(f, axis_type):
    """`vmap` under `jit`, over members that lie on different devices."""
    sharding = NamedSharding(mesh_of(axis_type), PartitionSpec("members"))
    place = jax.reshard if axis_type == AxisType.Explicit else lax.with_sharding_constraint
    return jax.jit(lambda indices: jax.vmap(f)(place(indices, sharding)))


def direction(x):
    return np.cos(np.arange(len(x)))


def differenced(f):
    return lambda x, stream: (f(x + 1e-4 * direction(x), stream) - f(x - 1e-4 * direction(x), stream)) / 2e-4


def derived(jacobian):
    def transform(f):
        return lambda x, stream: jacobian(f)(x, stream) @ direction(x)

    return transform, differenced


def by_jvp(f):
    def derivative(x, stream):
        _, tangent = jax.jvp(lambda x: f(x, stream), (x,), (direction(x),))
        return tangent

    return derivative


def unchanged(f):
    return f


def branching(f):
    return lambda x, stream: lax.cond(x[0] > 0, f, lambda x, stream: x[0], x, stream)


# Each is the transform, and what it means in plain Python.
DERIVATIVES = {
    "jvp": (by_jvp, differenced),
    "grad": derived(jax.grad),
    "jacfwd": derived(jax.jacfwd),
    "jacrev": derived(jax.jacrev),
}
SHARDED = {
    "shard_map": mapped(sharded, streams=True),
    "unchecked shard_map": mapped(functools.partial(sharded, check_vma=False)),
    "automatic mesh": mapped(functools.partial(over_a_sharded_input, axis_type=AxisType.Auto), streams=True),
    "explicit mesh": mapped(functools.partial(over_a_sharded_input, axis_type=AxisType.Explicit), streams=True),
}
TRANSFORMS = {
    **DERIVATIVES,
    **SHARDED,
    "jit": (jax.jit, unchanged),
    "checkpoint": (jax.checkpoint, unchanged),
    "cond": (branching, unchanged),
    "vmap": mapped(jax.vmap),
    "vmap over keys": mapped(jax.vmap, points=False, streams=True),
    "vmap over both": mapped(jax.vmap, streams=True),
    "map": mapped(lambda f: functools.partial(lax.map, f), streams=True),
    "scan": mapped(lambda f: lambda xs: lax.scan(lambda carry, x: (carry, f(x)), 0, xs)[1]),
    "pmap": mapped(jax.pmap),
}
ALWAYS_CHECKED = [
    ["vmap", "grad", "jit"],
    ["unchecked shard_map"],
    ["pmap"],
    ["shard_map", "grad"],
    ["explicit mesh", "grad"],
]


def check(names, engine, size):
    """`names` go from the innermost transform outwards."""
    actual = functools.partial(by_engine, engine)
    expected = by_hand
    for name in names:
        transform, meaning = TRANSFORMS[name]
        actual = transform(actual)
        expected = meaning(expected)
    gains = np.linspace(0.7, 1.4, size)
    print(engine, size, names, flush=True)
    wanted = expected(gains, 0)
    # Outside of jit, JAX's own transforms need to be told of an explicit mesh.
    with jax.set_mesh(mesh_of(AxisType.Explicit) if "explicit mesh" in names else None):
        np.testing.assert_allclose(actual(jnp.asarray(gains), 0), wanted, rtol=1e-5, atol=1e-7)


def main(seed, count):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", le.StatusWarning)
    for names in ALWAYS_CHECKED:
        check(names, "kernel", 2)
    choices = random.Random(seed)
    while count:
        names = choices.choices([name for name in TRANSFORMS if name != "pmap"], k=choices.randint(2, 5))
        if "explicit mesh" in names and "cond" in names:  # JAX fails at that if a branch holds any constant array.
            continue
        # JAX cannot nest one mesh axis in itself, and third differences are too rough to judge by.
        if sum(name in SHARDED for name in names) <= 1 and sum(name in DERIVATIVES for name in names) <= 2:
            # Two parameters take forward mode, and six the adjoint.
            check(names, choices.choice(["kernel", "scan"]), choices.choice([2, 6]))
            count -= 1


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
