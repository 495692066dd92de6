import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from learnenv_jax.circuits.pseudoinverse import pseudoinverse

compiled = jax.jit(pseudoinverse)


@given(st.sampled_from([(12, 5), (4, 9)]), st.integers(0, 5), st.sampled_from([1e-6, 1, 1e6]), st.integers(0, 99))
def test_it_is_numpys_at_every_rank_and_scale(shape, rank, scale, seed):
    random = np.random.default_rng(seed)
    matrix = scale * random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1]))
    matrix[:, seed % 4] *= seed % 2  # A metabolite that nothing regulates.
    expected = np.linalg.pinv(matrix, rcond=1e-10)
    np.testing.assert_allclose(compiled(np.float32(matrix)), expected, atol=1e-3 * abs(expected).max())
