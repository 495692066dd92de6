"""The small programs around the loop. A new `quick_jit` knows nothing of an earlier one, like a new process."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from learnenv_jax.cache import executables
from learnenv_jax.cache.names import UnnamedError, name_of
from learnenv_jax.support.integers import ceil_div
from learnenv_jax.support.tracing import quick_jit, working_in

X = np.arange(3, dtype=np.float32)


@pytest.fixture
def compilations(monkeypatch):
    calls, compile_and_keep = [], executables._compile
    monkeypatch.setattr(executables, "_compile", lambda *args: calls.append(args) or compile_and_keep(*args))
    return calls


def test_a_function_is_compiled_once_for_each_type(compilations):
    for _ in range(2):
        assert quick_jit(lambda x: {"twice": 2 * x})(X)["twice"].tolist() == [0, 2, 4]
        assert quick_jit(lambda x: {"twice": 2 * x})(X[:2])["twice"].tolist() == [0, 2]
    assert len(compilations) == 2


def test_new_values_do_not_go_back_to_the_disk(folder, compilations):
    twice = quick_jit(lambda x: 2 * x)
    twice(X)
    (path,) = folder.iterdir()
    path.unlink()
    assert twice(X + 1).tolist() == [2, 4, 6] and len(compilations) == 1


def test_functions_that_lower_almost_alike_are_told_apart():
    assert quick_jit(lambda x, y: x + 1)(X, -X).tolist() == [1, 2, 3]
    assert quick_jit(lambda x, y: y + 1)(X, -X).tolist() == [1, 0, -1]
    assert type(quick_jit(lambda x: [x + 1])(X)) is list
    assert type(quick_jit(lambda x: (x + 1,))(X)) is tuple


@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
def test_an_edit_deep_in_a_large_constant_is_noticed(as_array):
    def middle(value):
        table = np.arange(5000, dtype=np.float32)
        table[2500] = value
        constant = as_array(table)
        return quick_jit(lambda x: x + constant)(np.float32(0))[2500]

    assert [middle(value) for value in (1, 2, 1)] == [1, 2, 1]


def test_the_options_of_jax_are_part_of_the_key(monkeypatch):
    monkeypatch.setattr(executables, "name_of", lambda function: "ones")

    def result_type():
        return quick_jit(lambda: jnp.ones(2))().dtype

    with working_in("float64"):
        assert result_type() == np.float64
    assert result_type() == np.float32


def test_a_function_that_calls_python_is_not_kept(folder):
    def shifted(by):
        return quick_jit(lambda x: jax.pure_callback(lambda x: x + by, x, x))(X).tolist()

    assert (shifted(1), shifted(2)) == ([1, 2, 3], [2, 3, 4])
    assert not list(folder.iterdir())


def test_it_works_beside_the_cache_of_jax():
    """Most test runs have that one switched on. What is taken from it cannot be serialized again."""
    usual = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        for number in range(3):
            with jax.debug_infs(number > 0):  # This changes our key but not that of JAX.
                assert quick_jit(lambda x: jnp.cumsum(x) * 7)(X).tolist() == [0, 7, 21]
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", usual)


def test_nothing_is_unpickled_from_a_folder_that_is_open_to_others(folder, monkeypatch):
    unpickled, loads = [], pickle.loads
    monkeypatch.setattr(pickle, "loads", lambda contents: unpickled.append(contents) or loads(contents))
    for _ in range(2):
        quick_jit(lambda x: 3 * x)(X)
    assert len(unpickled) == 1
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="another user"):
        assert quick_jit(lambda x: 3 * x)(X).tolist() == [0, 3, 6]
    assert len(unpickled) == 1


def test_only_the_packages_own_code_is_known_without_a_trace():
    assert name_of(functools.partial(ceil_div, 1)) != name_of(functools.partial(ceil_div, True))
    for value in (lambda: 0, compilations, jnp.sin, functools.partial(ceil_div, X), (1, object())):
        with pytest.raises(UnnamedError):
            name_of(value)
