"""`simulate` on sharded inputs. `python -m tests.engine.sharded CASE...` needs JAX_NUM_CPU_DEVICES=4."""

import contextlib
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import learnenv_jax as le

from ..helpers import ENV, KEY

CIRCUIT = le.LearningCircuit(le.ring(3), tau=0.3)
KAPPAS = np.linspace(0.01, 0.03, 12, dtype=np.float32)
KEYS = jax.random.split(KEY, 12)
COLLECTIVE = re.compile(r"= \(?\w+\[([\d,]*)\].* (?:all-gather|all-to-all|all-reduce|collective-permute)(?:-start)?\(")
# The first result of a kernel, which is the states as [lane][window][row].
KERNEL = re.compile(r"= \(f32\[(\d+),\d+,\d+\].* custom-call\(.*learnenv_")


def cip(key=KEY, **parameters):
    return le.simulate(CIRCUIT.replace(**parameters), ENV, key, 300).cip


def over_kappa(kappas):
    return jax.vmap(lambda kappa: cip(kappa=kappa))(kappas)


def over_both(kappas, keys):
    return jax.vmap(lambda key: jax.vmap(lambda kappa: cip(key, kappa=kappa))(kappas))(keys)


def with_epochs_and_series(kappas):
    def run(kappa):
        options = {"epochs": {"gamma": [0.05, 0.1]}, "record_every": 100}
        first = le.simulate(CIRCUIT.replace(kappa=kappa), ENV, KEY, 300, **options)
        second = le.simulate(CIRCUIT.replace(kappa=kappa), ENV, KEY, 300, state=first.state, **options)
        return second.series.cip

    return jax.vmap(run)(kappas)


def shared_gradient(keys):
    return jax.grad(lambda sigma: jax.vmap(lambda key: cip(key, sigma=sigma))(keys).mean())(jnp.asarray(le.ring(3)))


# The function, its arguments, the mesh axes of each, and the most lanes that a device may be given.
BOTH = ("x", "y")
CASES = {
    "values": (over_kappa, [KAPPAS], [BOTH], 3),
    "one axis": (over_kappa, [KAPPAS[:6]], ["y"], 3),
    "nested": (over_both, [KAPPAS[:6], KEYS[:4]], ["y", "x"], 6),
    "series": (with_epochs_and_series, [KAPPAS], [BOTH], 3),
    "forward": (jax.grad(lambda kappas: over_kappa(kappas).sum()), [KAPPAS], [BOTH], 3),
    "shared adjoint": (shared_gradient, [KEYS], [BOTH], 3),
}


def check(name, expected, axis_type, is_set):
    function, arguments, axes, max_lanes = CASES[name]
    mesh = jax.make_mesh((2, 2), BOTH, axis_types=(axis_type,) * 2)
    shardings = [NamedSharding(mesh, PartitionSpec(own_axes)) for own_axes in axes]
    sharded = jax.device_put(arguments, shardings)
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        compiled = jax.jit(function).lower(*sharded).compile()
        np.testing.assert_allclose(compiled(*sharded), expected, rtol=1e-3, atol=1e-4 * np.abs(expected).max())
    text = compiled.as_text()
    assert max(map(int, KERNEL.findall(text))) <= max_lanes
    # One lane's states at the ends of its windows alone would be several hundred numbers.
    exchanged = [np.prod([int(size) for size in shape.split(",") if size]) for shape in COLLECTIVE.findall(text)]
    assert max(exchanged, default=0) < 100, exchanged


def main(names):
    for name in names:
        function, arguments, *_ = CASES[name]
        expected = jax.jit(function)(*arguments)
        for axis_type, is_set in ((AxisType.Explicit, False), (AxisType.Explicit, True), (AxisType.Auto, False)):
            check(name, expected, axis_type, is_set)
        print(name, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
