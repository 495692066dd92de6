"""A model from a text goes wherever a circuit goes."""

import copy
import pickle

import jax
import numpy as np
import pytest
from pytest import approx

import learnenv_jax as le
from learnenv_jax.cli import main
from learnenv_jax.model import walk
from learnenv_jax.results.fields import Fields

from .models import GENE, ONE, decay

ENV = le.OrnsteinUhlenbeck.from_stiffness(1.0, 0.02)


def gene(**values):
    return le.Reactions(GENE, production="P", demand="D", **values)


def test_copies_keep_the_model_and_its_values():
    circuit = gene(g=2).replace(b=3, copies=5)
    for other in (circuit, pickle.loads(pickle.dumps(circuit)), copy.deepcopy(circuit), jax.tree.map(float, circuit)):
        assert isinstance(other, le.Reactions) and type(other) is type(gene())
        assert (other.b, other.g, other.copies, other.text) == (3, 2, 5, GENE)
    assert circuit.replace(production="X").production({"X": 7.0}).tolist() == [7]
    assert repr(circuit) == "Reactions(<1 species, 2 reactions>, production='P', demand='D', copies=5, b=3, g=2)"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_a_file_in_any_encoding(encoding, tmp_path):
    path = tmp_path / "model.xml"
    path.write_text(f'<?xml version="1.0" encoding="{encoding}"?>\n<!-- Schlögl -->{decay()}', encoding=encoding)
    assert le.read_sbml(path).k == 2


def test_a_name_that_is_taken_gets_an_underscore():
    fields = {"gamma": "gamma", "time": "time", "lambda": "lambda__", "lambda_": "lambda_"}
    fields |= {name: f"{name}_" for name in ("rates", "step", "copies", "production", "self", "text", "cip")}
    law = " + ".join(f"p{index}" for index in range(len(fields)))
    text = decay(law, [(name, 0) for name in fields])
    for index, name in enumerate(fields):
        text = text.replace(f"<ci> p{index} </ci>", f"<ci> {name} </ci>")
    circuit = le.Reactions(text).replace(**{field: 2**index for index, field in enumerate(fields.values())})
    assert circuit.rates({"X": 1.0}, ONE)["X"] == 1 - 2 ** len(fields)
    assert le.Reactions(text, **{"lambda": 3}).lambda__ == 3


def test_no_parameter_keeps_the_name_of_a_result():
    fields = Fields({}, [], ["steps_used"])
    circuit = le.Reactions(decay("X", [(name, 1) for name in fields.by_name]))
    names = [path[-1] for path, _, _ in walk(circuit)]
    assert len(names) == len(fields.by_name) + 1
    fields.check_parameters(names, ["ceiling"])
