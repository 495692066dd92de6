import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from scipy import stats

from learnenv_jax.backends import noise

from ..helpers import normals

WORDS = np.random.default_rng(0).integers(0, 2**32, (2, 20000), dtype=np.uint32)


def test_bits_are_jaxs_threefry():
    key = WORDS[:, 0]
    np.testing.assert_array_equal(noise.threefry(key[:1], key[1:], *WORDS), threefry_2x32(key, WORDS))


def test_keys_are_jaxs_fold_in():
    expected = [jax.random.key_data(jax.random.fold_in(jax.random.key(7), n)) for n in range(3)]
    np.testing.assert_array_equal(noise.fold_in(np.array([0, 7], np.uint32), np.arange(3)), expected)


def test_box_muller_matches_the_formula_out_to_the_last_word():
    radial = np.append(WORDS[0], np.uint32([0, 2, 100]))
    angular = np.append(WORDS[1], np.uint32([0, 1, 2**31]))
    radius = np.sqrt(-2 * np.log(((radial >> 1) + 0.5) / 2**31))
    angle = angular.view(np.int32) * np.pi / 2**32
    expected = radius * np.cos(angle) * (1 - 2.0 * (angular & 1)), radius * np.sin(angle)
    np.testing.assert_allclose(noise.box_muller(jnp.array(radial), jnp.array(angular)), expected, atol=1e-5)
    assert np.isfinite(noise.box_muller(jnp.uint32(2**32 - 1), jnp.uint32(5))).all()


def test_normals_are_normal_and_independent_tails_included():
    drawn = normals(2_000_000, 4)
    assert stats.kstest(drawn[:200_000].ravel(), "norm").pvalue > 0.01
    for level in (2, 3, 4, 4.5):
        assert stats.binomtest(int((abs(drawn) > level).sum()), drawn.size, 2 * stats.norm.sf(level)).pvalue > 0.003
    together = np.hstack([drawn[1:], drawn[:-1], drawn[1:] ** 2])
    assert np.abs(np.corrcoef(together.T) - np.eye(12)).max() < 4e-3


def test_step_numbers_carry_past_32_bits():
    low, high = noise.later(jnp.uint32(2**32 - 1), jnp.uint32(0), 3)
    assert (low, high) == (2, 1)
    with_carry = noise.normals(*WORDS[:, 0], low, high, streams=[1])
    without_carry = noise.normals(*WORDS[:, 0], low, jnp.zeros_like(high), streams=[1])
    assert with_carry != without_carry
