"""The same runs on two kinds of processor, for `.ci/arm`: `save FILE` on each, and then `compare FILE FILE`."""

import platform
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import learnenv_jax as le

CIRCUIT = le.LearningCircuit(le.ring(5), tau=0.1)
ENVIRONMENT = le.OrnsteinUhlenbeck(gamma=0.05)
STEPS = 5000


def swept(dtype):
    """Several vectors of lanes, the last not full, on two threads."""
    grid = {"gamma": np.linspace(0.01, 0.1, 19)}
    data = le.sweep(CIRCUIT, ENVIRONMENT, grid, steps=STEPS, dtype=dtype, engine="kernel", threads=2, progress=False)
    return np.stack([data.performance, data.cip])


def gradient():
    def cip(sigma):
        return le.simulate(CIRCUIT.replace(sigma=sigma), ENVIRONMENT, jax.random.key(0), STEPS, 0, engine="kernel").cip

    return jax.jit(jax.grad(cip))(jnp.asarray(CIRCUIT.sigma))


# Each run, and how far the machines may differ as a share of its largest value. Noise is float32 in either precision.
RUNS = {
    "sweep in float32": (lambda: swept("float32"), 1e-4),
    "sweep in float64": (lambda: swept("float64"), 1e-6),
    "gradient in reverse mode": (gradient, 1e-3),
}


def save(path):
    warnings.simplefilter("ignore", le.StatusWarning)  # The runs are too short to settle.
    np.savez(path, machine=platform.machine(), **{name: run() for name, (run, _) in RUNS.items()})


def compare(*paths):
    here, there = map(np.load, paths)
    assert here["machine"] != there["machine"], f"both ran on {here['machine']}"
    for name, (_, allowed) in RUNS.items():
        difference = np.abs(there[name] - here[name]).max() / np.abs(here[name]).max()
        print(f"{name}: {there['machine']} differs from {here['machine']} by {difference:.1e}")
        assert difference <= allowed, f"only {allowed:g} is allowed"


if __name__ == "__main__":
    {"save": save, "compare": compare}[sys.argv[1]](*sys.argv[2:])
