"""How a model's fields become parameters and settings."""

import json

import jax
import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.model import settings
from learnenv_jax.systems.system import assemble

from ..helpers import ENV, FIVE

pytestmark = pytest.mark.short_runs


class Parent(le.SEPI):
    gain: float = le.parameter(4.0, above=0)
    stages: int = 2
    names: tuple[str, ...] = ("a", "b")


class Mutant(Parent):
    gain = 8.0
    stages = 3
    scheme = "euler"


def test_plain_assignment_changes_a_default_and_keeps_its_place_and_bounds():
    assert (Mutant().gain, Mutant().stages, Mutant().scheme, Parent().gain) == (8, 3, "euler", 4)
    assert Mutant(1.0, "guarded", 2.0).gain == 2 and jax.tree.leaves(Mutant()) == [3, 8]
    with pytest.raises(le.InputError, match="gain=-1 is out of range"):
        Mutant(gain=-1)


def test_defaults_come_from_grandparents_mixins_and_both_parents():
    class Slow(Parent):
        tau = 30.0

    class Strong:
        gain = 100.0

    class Both(Mutant, Slow):
        pass

    class Mixed(Strong, Slow):
        pass

    class Grandchild(Both):
        gain = le.parameter(-1.0)

    assert [(kind().tau, kind().gain) for kind in (Both, Mixed, Grandchild)] == [(30, 8), (30, 100), (30, -1)]


def test_an_array_or_a_function_can_be_assigned():
    class Square(le.LearningCircuit):
        sigma = le.ring(4)
        nonlinearity = jax.nn.relu

    np.testing.assert_array_equal(Square().sigma, le.ring(4))
    assert Square().nonlinearity is jax.nn.relu
    assemble(Square(), ENV, None).check()


def test_a_tuple_of_strings_is_a_setting():
    assert settings(Parent(names=("x",)))["names"] == ["x"]
    assert jax.tree.map(lambda leaf: leaf, Parent()).names == ("a", "b")


@pytest.mark.parametrize(
    ("circuit", "name"), [(Parent(), "stages"), (Parent(), "scheme"), (FIVE, "self_activation"), (FIVE, "components")]
)
def test_a_setting_is_not_called_unknown(circuit, name):
    with pytest.raises(le.InputError, match=f"{name} is a setting of .* to compare its values"):
        assemble(circuit, le.LongRange(), None).find(name)


def test_a_results_arrays_and_numpys_switches_make_models_again():
    circuit = FIVE.replace(self_activation=np.False_)
    data = le.sweep(circuit, ENV, steps=100)
    assert le.models(data)[0].self_activation is False
    again = le.sweep(le.LearningCircuit(data.sigma, self_activation=False), ENV, steps=100)
    assert again.cip.item() == data.cip.item()


def test_labels_are_dropped_from_arrays_and_kept_on_a_series_of_numbers():
    transposed = xr.DataArray(le.ring(5).T, dims=("metabolite", "regulator"))
    circuit = le.LearningCircuit(transposed, kappa=xr.DataArray([0.01, 0.02], dims="kappa"))
    environment = le.OrnsteinUhlenbeck(mean=xr.DataArray([1.0, 2.0]), stiffness=xr.DataArray(np.eye(2)))
    assert {type(array) for array in (circuit.sigma, environment.mean, environment.stiffness)} == {np.ndarray}
    np.testing.assert_array_equal(circuit.sigma, le.ring(5))
    assert le.learning_threshold(circuit, environment).dims == ("kappa",)


def test_numpy_scalars_as_settings_are_pythons_own():
    class Optional(Parent):
        flag: bool | None = None

    plain = Optional(scheme="euler", stages=3, flag=True)
    for stages in (np.int64(3), np.array(3), xr.DataArray(3)):
        given = Optional(scheme=np.str_("euler"), stages=stages, flag=np.True_)
        assert json.dumps(settings(given)) == json.dumps(settings(plain))
        assert jax.tree.structure(given) == jax.tree.structure(plain)


class Rounder(le.OrnsteinUhlenbeck):
    anisotropy = 2.0


@pytest.mark.parametrize("kind", [le.OrnsteinUhlenbeck, le.HeavyTailed, le.LongRange, le.Switching, Rounder])
def test_a_stiffness_takes_the_place_of_the_default_anisotropy_and_alpha(kind):
    matrix = np.diag([1.0, 2, 3, 4, 5])
    for environment in (kind(stiffness=matrix), kind(alpha=10).replace(stiffness=matrix)):
        assert (environment.dimension, environment.anisotropy, environment.alpha) == (5, None, None)
        np.testing.assert_array_equal(environment.matrix(), matrix)
    for name in ("anisotropy", "alpha"):
        explicit = {name: getattr(kind(), name)}
        with pytest.raises(le.InputError, match=f"{name}=.* does not go with a stiffness"):
            kind(stiffness=matrix, **explicit)
        with pytest.raises(le.InputError, match=f"{name}=.* does not go with a stiffness"):
            kind().replace(stiffness=matrix, **explicit)
