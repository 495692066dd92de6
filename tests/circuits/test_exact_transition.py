"""The exact transition of two metabolites, against SciPy, from an isotropic demand to a sharp one."""

import functools

import jax
import numpy as np
import scipy.linalg
from hypothesis import example, given
from hypothesis import strategies as st

import learnenv_jax as le

ENV = le.OrnsteinUhlenbeck.from_stiffness(np.eye(2), transition="exact")


@jax.jit
def ours(matrix, dt):
    factor = ENV.kick(matrix, 1.0, np.eye(2), dt)
    return jax.numpy.stack([ENV.relaxation(matrix, dt), factor @ factor.T])


def by_scipy(matrix, dt):
    return np.stack([np.eye(2) - scipy.linalg.expm(-k * matrix * dt) for k in (1, 2)]) @ [
        np.eye(2),
        np.linalg.inv(matrix),
    ]


@given(st.floats(-8, 3).map(lambda decades: 10**decades), st.floats(0, 3), st.floats(-3, 1))
@example(0.0, 1.0, -1.0)
def test_it_and_its_derivative_hold_at_any_anisotropy(excess, angle, decades_of_dt):
    axis, dt, push = np.array([np.cos(angle), np.sin(angle)]), 10**decades_of_dt, np.array([[1, 2], [2, -0.5]])
    matrix = np.eye(2) + excess * np.outer(axis, axis)
    wanted, slope = (
        by_scipy(matrix, dt),
        (by_scipy(matrix + 1e-5 * push, dt) - by_scipy(matrix - 1e-5 * push, dt)) / 2e-5,
    )
    with jax.enable_x64(True):
        found, tangent = jax.jvp(functools.partial(ours, dt=dt), (matrix,), (push,))
    np.testing.assert_allclose(found, wanted, atol=1e-9 * wanted.max())
    np.testing.assert_allclose(tangent, slope, atol=1e-5 * wanted.max())
    np.testing.assert_allclose(ours(matrix, dt), wanted, atol=1e-6 * (10 + excess) * wanted.max())
