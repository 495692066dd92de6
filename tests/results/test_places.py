"""`places_among` finds what comparing every pair would, without doing so."""

import numpy as np
import pytest

from learnenv_jax.systems.grid import are_same, places_among


@pytest.mark.parametrize("scale_of_zero", [0.0, 1.0])
@pytest.mark.parametrize("columns", [1, 2, 3])
def test_it_agrees_with_a_comparison_of_every_pair(columns, scale_of_zero):
    numbers = [0, 1e-17, -3e-7, 1e-6, 0.1, float(np.float32(0.1)), 0.10000004, 0.1000001, -1, -1 - 2**-22, -1 + 2**-22]
    generator = np.random.default_rng(0)
    for count in range(1, 40):
        rows, known = generator.choice(numbers, (30, columns)), generator.choice(numbers, (count, columns))
        matches = are_same(rows[:, None], known, scale_of_zero).all(axis=2)
        distances = np.where(matches, np.abs(rows[:, None] - known).sum(axis=2), np.inf)
        wanted = np.where(matches.any(axis=1), distances.argmin(axis=1), -1)
        np.testing.assert_array_equal(places_among(rows, known, scale_of_zero), wanted)


def test_a_large_grid_is_found_after_float32():
    mesh = np.meshgrid(np.geomspace(1e-12, 1, 400), np.linspace(-1, 1, 401))
    known = np.stack(mesh, axis=-1).reshape(-1, 2)
    order = np.random.default_rng(0).permutation(len(known))
    np.testing.assert_array_equal(places_among(known[order].astype(np.float32), known, 1.0), order)
