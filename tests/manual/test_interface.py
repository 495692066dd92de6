"""What every public name owes its reader."""

import inspect
import re

import pytest

import learnenv_jax as le

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (le, le.theory, le.plot)
    for name in module.__all__
    if callable(getattr(module, name))
}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_each_argument_and_its_result_and_has_an_example(name):
    docstring = inspect.getdoc(FUNCTIONS[name])
    arguments = inspect.signature(FUNCTIONS[name]).parameters
    assert [one for one in arguments if not re.search(rf"^ +(\w+, )*\**{one}\b[^:\n]*:", docstring, re.M)] == []
    assert "Returns:" in docstring and ">>> " in docstring
