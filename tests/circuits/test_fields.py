"""How a model's fields become parameters and settings."""

import jax
import numpy as np
import pytest

import learnenv_jax as le
from learnenv_jax.model import settings
from learnenv_jax.system import assemble

from ..helpers import ENV, FIVE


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
