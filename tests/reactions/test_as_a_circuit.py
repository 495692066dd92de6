"""A model from a text goes wherever a circuit goes."""

import copy
import pickle
from pathlib import Path

import jax
import pytest
from pytest import approx

import learnenv_jax as le
from learnenv_jax.cli import main
from learnenv_jax.model import walk
from learnenv_jax.results.fields import LABELS, Fields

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
    fields = {"gamma": "gamma", "lambda": "lambda__", "lambda_": "lambda_"}
    fields |= {name: f"{name}_" for name in ("time", "rates", "step", "copies", "production", "self", "text", "cip")}
    law = " + ".join(f"p{index}" for index in range(len(fields)))
    text = decay(law, [(name, 0) for name in fields])
    for index, name in enumerate(fields):
        text = text.replace(f"<ci> p{index} </ci>", f"<ci> {name} </ci>")
    circuit = le.Reactions(text).replace(**{field: 2**index for index, field in enumerate(fields.values())})
    assert circuit.rates({"X": 1.0}, ONE)["X"] == 1 - 2 ** len(fields)
    assert le.Reactions(text, **{"lambda": 3}).lambda__ == 3


def test_no_parameter_keeps_the_name_of_a_result():
    fields = Fields({}, [], ["steps_used"])
    taken = {*fields.by_name, *LABELS}
    circuit = le.Reactions(decay("X", [(name, 1) for name in taken]))
    names = [path[-1] for path, _, _ in walk(circuit)]
    assert len(names) == len(taken) + 1
    fields.check_parameters(names, ["ceiling"])


@pytest.mark.full
@pytest.mark.short_runs
def test_a_joined_file_holds_the_models_of_several_circuits(tmp_path):
    circuits = {"gene": gene(b=20), "sepi": le.SEPI(), "other": le.Reactions(decay(), production="X", k=0)}
    parts = [le.sweep(circuits, ENV, {"g": [2, 4]}, steps=2e4, seed=seed) for seed in (0, 1)]
    le.save(le.join(parts), tmp_path / "run.nc")
    data = le.load(tmp_path / "run.nc")
    rebuilt, _ = le.models(data.sel(g=2))
    assert type(rebuilt["gene"]) is type(gene()) and (rebuilt["gene"].b, rebuilt["gene"].g) == (20, 2)
    assert rebuilt["other"].text == decay() and rebuilt["other"].k == 0 and isinstance(rebuilt["sepi"], le.SEPI)
    assert data.regulator_name.sel(circuit="gene").values[0] == "X"
    assert data.activity.sel(circuit="gene", regulator=0).mean("realization").values == approx([10, 5], rel=0.1)


@pytest.mark.full
@pytest.mark.short_runs
def test_different_models_are_not_joined():
    texts = [decay("0 * k * X"), decay("0 * k * X^2")]
    parts = [le.sweep(le.Reactions(text, "X"), ENV, steps=1e3, seed=seed) for seed, text in enumerate(texts)]
    with pytest.raises(le.InputError, match="text") as refusal:
        le.join(parts)
    assert len(str(refusal.value)) < 400


@pytest.mark.full
@pytest.mark.short_runs
def test_a_parameter_may_share_its_name_with_the_environments():
    circuit = le.Reactions(decay("X - gamma * D", [("gamma", 2), ("D", 1)]), production="X", demand="D")
    data = le.sweep(circuit, ENV, {"circuit.gamma": [1, 3]}, steps=1e5, burn_in=5e4)
    assert data.activity.values.ravel() == approx([1, 3], rel=0.15)
    assert le.models(data.isel({"circuit.gamma": 1}))[0].gamma == 3


@pytest.mark.short_runs
@pytest.mark.full
def test_a_sweep_from_the_command_line_keeps_its_model_and_the_names_of_its_species(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("gene.ant").write_text(GENE.replace("g = 4;", ""))
    command = "sweep --circuit gene.ant --set production=P --set demand=D --set g=2,4 --set circuit.b=20 --gamma 0.01"
    assert main([*command.split(), "--steps", "1e5", "--record-every", "1e4", "--out", "gene.nc"]) == 0
    data = le.load("gene.nc")
    assert data.activity.values.ravel() == approx([10, 5], rel=0.05)
    circuit, _ = le.models(data.sel(g=4))
    assert (circuit.b, circuit.g) == (20, 4) and circuit.production({"X": 5.0}).tolist() == [0.5]
    assert data.regulator_name.values.tolist() == ["X"]


def test_the_command_line_names_what_a_file_lacks(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("decay.xml").write_text(decay())
    Path("typo.ant").write_text("X = 1\nX -> ; kk * X")
    for file, words in {"decay.xml": "--set production=P", "typo.ant": "typo.ant: kk (line 2)"}.items():
        assert main(["sweep", "--circuit", file]) != 0
        assert words in " ".join(capsys.readouterr().err.split())
