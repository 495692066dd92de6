"""Bad input gets an error that names the line or the element."""

import sys

import pytest

import learnenv_jax as le
from learnenv_jax.reactions import source

from .models import GENE, ONE, decay, math, sbml

PACKAGE = 'xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" qual:required="true"'
DOUBLING = "function f0(x) x end\n" + "".join(f"function f{n + 1}(x) f{n}(x) + f{n}(x) end\n" for n in range(30))
RECURSIVE = f'<functionDefinition id="f">{math("lambda(x, f(x))")}</functionDefinition>'
ALGEBRAIC = f"<listOfRules><algebraicRule>{math('X - k')}</algebraicRule></listOfRules>"


def with_rule(name):
    return decay(rest=f'<listOfRules><assignmentRule variable="{name}">{math("1")}</assignmentRule></listOfRules>')


REFUSED = {
    "syntax": ("k = 1\n\nX -> ; k * \nX = 1", r"line 3 .*syntax error"),
    "unknown function": ("X = 1\nX -> ; hill(X)\nk = 1", r"line 2 .*'hill'"),
    "misspelt in Antimony": ("X = 1; k = 1\nX -> ; kk * X", r"kk \(line 2\) is an unknown name"),
    "broken XML": (decay().replace("</listOfSpecies>", ""), "line 9 is not valid XML"),
    "invalid SBML": (decay(species='initialAmount="six"'), "line 4 is not valid SBML"),
    "not SBML": ("<html/>", "<html>, not <sbml>"),
    "unknown name": (decay("q * X"), r"reaction removal .*line 7.* unknown name 'q'"),
    "no value": (decay(parameters=[("k", None)]), "k is .* a parameter with no value"),
    "no local value": (decay(local='<listOfParameters><parameter id="q"/></listOfParameters>'), "removal.* q with no"),
    "no first value": ("x' = 1", "x has no value to start from"),
    "infinite value": (decay(parameters=[("k", "INF")]), "k is inf"),
    "one id twice": (decay(parameters=[("k", 1), ("X", 1)]), "parameter X .*id of its own"),
    "no rate law": ("X = 1; J: X -> ;", "reaction J .*no rate law"),
    "algebraic rule": (decay(rest=ALGEBRAIC), r"algebraic rule 0 = X - k \(line 6\)"),
    "rule on a constant": (with_rule("k"), "changes k, which is constant"),
    "rule on a reactant": (with_rule("X"), "removal.*changes X.*boundary"),
    "circle": (
        decay(
            rest=f'<listOfInitialAssignments><initialAssignment symbol="k">{math("2 * k")}</initialAssignment>'
            "</listOfInitialAssignments>"
        ),
        "k depend on themselves",
    ),
    "delay": (decay("delay(X, 1)"), "reaction removal .*delay"),
    "delayed event": ("x = 0; dose: at 2 after time > 1: x = 1", "event dose has a delay"),
    "fast": (decay(reaction='fast="true"'), "reaction removal .*fast"),
    "package": (sbml(level=3, root=PACKAGE), "line 1 requires the SBML package 'qual'"),
    "random numbers": ("X = 1; -> X; normal(0, 1)", "package 'distrib'"),
    "size": ("#" * (source.MAX_BYTES + 1), "limit of 10 MB"),
    "nesting": (sbml("<annotation>" + "<a>" * 200 + "</a>" * 200 + "</annotation>"), "line 3 .*limit of 100 levels"),
    "nesting in Antimony": ("x = 1; x' = " + "sin(" * 150 + "x" + ")" * 150, "limit of 100 levels"),
    "long formula": (sbml("<math>" + "<cn>1</cn>" * 10_001 + "</math>"), "line 3 .*limit of 10,000 elements"),
    "functions that multiply": (DOUBLING + "x = 1; x' = f30(x)", "rule for x .*limit of 100,000 operations"),
    "recursion": (
        decay("f(X)").replace("<model>", f"<model><listOfFunctionDefinitions>{RECURSIVE}</listOfFunctionDefinitions>"),
        "removal.*call itself",
    ),
    "many events": ("x = 0\n" + "at time > 1: x = 1\n" * 101, "101 events, past the limit of 100"),
    "empty": ("", "no species and no rules"),
    "binary": ("X = 1\0", "not text"),
    "not text": (3, "text=3 is not a model"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_model_is_refused(case):
    text, message = REFUSED[case]
    with pytest.raises(le.InputError, match=message) as refusal:
        le.Reactions(text)
    assert len(str(refusal.value)) < 500


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"production": "PP"}, "production 'PP' is not in the model: did you mean 'P'"),
        ({"production": 1}, "production=1 is not a name"),
        ({"demand": "Q"}, "demand 'Q' is not in the model"),
        ({"demand": "X"}, "demand='X' is changed by the model"),
        ({"demand": ["D", "D"]}, "repeats a name"),
        ({"demand": "D", "production": "D"}, "depends directly on the demand"),
        ({"demand": "D", "production": ["P", "X"]}, "one of each"),
        ({"demand": "D", "D": 2}, "D is the demand"),
        ({"gg": 2}, "parameter 'gg' is not in the model: did you mean 'g'"),
        ({"X": 2}, "X is not a constant parameter"),
        ({"g": "fast"}, "g='fast' is not numeric"),
        ({"copies": 0}, "copies=0 is out of range"),
    ],
)
def test_an_argument_is_refused(arguments, message):
    with pytest.raises(le.InputError, match=message):
        le.Reactions(GENE, **arguments)


def test_other_files_are_never_read(tmp_path):
    other = tmp_path / "other.ant"
    other.write_text("k = 1")
    with pytest.raises(le.InputError, match="line 2 has an import"):
        le.Reactions(f'X = 1; X -> ; k * X\nimport "{other}"')
    with pytest.raises(le.InputError, match="line 1 has a DOCTYPE"):
        le.Reactions(f'<!DOCTYPE sbml [<!ENTITY other SYSTEM "{other.as_uri()}">]>' + sbml("<notes>&other;</notes>"))
    with pytest.raises(le.InputError, match="line 3 has an import"):
        le.Reactions(sbml(f'<externalModelDefinition source="{other}"/>'))
    assert le.Reactions('# The import "of X"\nnuclear_import: X -> ; k * X;  X = 1; k = 2').k == 2


def test_files_that_are_no_sbml(tmp_path):
    (tmp_path / "gene.ant").write_text(GENE)
    (tmp_path / "fast.xml").write_text(decay(reaction='fast="true"'))
    for name, message in {"gone.xml": "no file", "gene.ant": "not SBML", "fast.xml": "fast.xml: reaction"}.items():
        with pytest.raises(le.InputError, match=message):
            le.read_sbml(tmp_path / name)


def test_antimony_is_given_only_so_long(monkeypatch):
    monkeypatch.setattr(source, "MAX_ANTIMONY_SECONDS", 0.001)
    with pytest.raises(le.InputError, match="within the limit"):
        le.Reactions("slow = 1")


@pytest.mark.parametrize("module", ["antimony", "libsbml"])
def test_without_the_extra(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(le.InputError, match=rf"needs {module}.*\[sbml\]"):
        le.Reactions("new = 1")


def test_what_is_missing_only_when_it_is_needed():
    circuit = le.Reactions("-> X; D;  X = 0", demand="D")
    with pytest.raises(le.InputError, match="production='P'"):
        circuit.production(circuit.init(ONE))
    with pytest.raises(le.InputError, match="the demand D has no value"):
        circuit._own_demand()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("J: A -> B; k * A - 2 * B", r"reaction J \(A -> B\) is reversible.*split it"),
        ("J: A -> B; net / (1 + A);  net := k * (A - B)", "reaction J .*split it"),
        ("J: -> A; k - 0.1 * A", "reaction J .*split it"),
        ("A -> B; k * A;  k' = 1", "k has a rate rule"),
        ("A -> B; A;  dawn: at sin(time) > 0: A = 5", "event dawn .*steadily with time"),
    ],
)
def test_what_jumps_cannot_do(line, message):
    circuit = le.Reactions(f"{line};  A = 9; B = 0; k = 1")
    circuit._check_solver("langevin")
    with pytest.raises(le.InputError, match=message):
        circuit._check_solver("jumps")


def test_jumps_take_differences_that_are_no_net_rates():
    text = """
        2 A -> B; k * A * (A - 1) / 2
        -> G; k * (1 - G)
        -> B; (100 - 2 * B) * (99 - 2 * B)
        -> A; 1 - B^2 / (k + B^2)
        -> A; piecewise(k, time > 5, 0)
        A = 9; B = 0; G = 0; k = 1
    """
    le.Reactions(text)._check_solver("jumps")
