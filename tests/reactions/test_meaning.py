"""Each construct of SBML means what a closed form says."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import learnenv_jax as le

from . import models
from .models import GENE, ONE, decay, plain, solved


@pytest.mark.parametrize(
    ("species", "expected"),
    [
        ('initialAmount="6"', 2 * math.exp(-2 / 3)),
        ('initialConcentration="6"', 6 * math.exp(-2 / 3)),
        ('initialAmount="6" hasOnlySubstanceUnits="true"', 6 * math.exp(-2)),
        ('initialConcentration="6" hasOnlySubstanceUnits="true"', 18 * math.exp(-2)),
        ('initialAmount="6" boundaryCondition="true"', 2),
        ('initialConcentration="6" boundaryCondition="true" constant="true"', 6),
    ],
)
def test_a_species_is_reported_in_the_models_own_terms(species, expected):
    assert solved(le.Reactions(decay(species=species)), 1)["X"] == approx(expected)


def test_the_state_holds_amounts_and_no_clock_unless_time_is_used():
    circuit = le.Reactions(decay(species='initialConcentration="6"'))
    assert plain(circuit.init(ONE)) == {"X": 18} and circuit._clock is None
    ((rate, change, name),) = circuit.reactions({"X": 18.0}, ONE)
    assert (rate, change) == (12, {"X": -1}) and "removal" in name


def test_a_local_parameter_hides_a_global_one():
    local = '<listOfParameters><parameter id="k" value="3"/></listOfParameters>'
    assert solved(le.Reactions(decay(local=local), k=100), 1)["X"] == approx(2 * math.exp(-1))


def test_a_stoichiometry_may_follow_a_parameter_in_rate_equations_only():
    circuit = le.Reactions(decay(reactant=f"<stoichiometryMath>{models.math('k + 1')}</stoichiometryMath>"))
    assert solved(circuit, 1)["X"] == approx(2 * math.exp(-2))
    with pytest.raises(le.InputError, match=r"removal.*stoichiometry"):
        circuit._check_solver("langevin")


def test_functions_initial_assignments_and_rules_in_any_order():
    text = """
        function square(x) x^2 end
        function twice_square(k) 2 * square(k) end
        2 A -> B; rate * square(A)
        late := early + 1;  early := twice_square(B)
        swept' = time;  swept = 1
        rate = k / 2;  k = 1;  A = 3 * k;  B = 0
    """
    for k in (1, 2):
        a = 3 * k / (1 + 3 * k * k * 2)
        b = (3 * k - a) / 2
        expected = {"A": a, "B": b, "early": 2 * b**2, "late": 2 * b**2 + 1, "swept": 3}
        assert solved(le.Reactions(text, k=k), 2) == approx(expected)
    assert solved(le.Reactions(text, rate=0), 2)["A"] == 3


def test_a_growing_compartment_dilutes_what_is_in_it():
    text = """
        compartment cell = 2;  cell' = cell
        species A in cell, $B in cell
        A -> ; A * cell
        A = 5; B = 7;  slope := rateOf(A)
    """
    a = 5 * math.exp(-2)
    assert solved(le.Reactions(text), 1) == approx({"A": a, "B": 7 / math.e, "cell": 2 * math.e, "slope": -2 * a})


FORMULAS = {
    "x^3 - x^-2 + 2^x": lambda x: x**3 - x**-2 + 2**x,
    "root(3, x) + sqrt(x) + abs(-x)": lambda x: x ** (1 / 3) + math.sqrt(x) + x,
    "log(2, x) + 3 * log10(x) + 5 * ln(x) + exp(x)": lambda x: (
        math.log2(x) + 3 * math.log10(x) + 5 * math.log(x) + math.exp(x)
    ),
    "floor(x) + 10 * ceil(x) + factorial(ceil(3 * x))": lambda x: 0 + 10 + 6,
    "sec(x) + 2 * coth(x) + 3 * arcsech(x) + arctan(pi * x)": lambda x: (
        1 / math.cos(x) + 2 / math.tanh(x) + 3 * math.acosh(1 / x) + math.atan(math.pi * x)
    ),
    "piecewise(1, x > 1, 2, 0 < x < 0.5, 3, xor(x > 0, x < 0), 4)": lambda x: 3,
    "max(x, 0.2, -1) - min(x, 0.2) + (x > 0) + (x > 0)": lambda x: x - 0.2 + 2,
    "rem(-10 * x, 4) + 10 * quotient(-10 * x, 4)": lambda x: -3 - 10,
}


def test_the_functions_of_mathml_traced_and_plain():
    circuit = le.Reactions("x' = 0; x = 0.7\n" + "\n".join(f"y{at} := {text}" for at, text in enumerate(FORMULAS)))
    expected = {"x": 0.7} | {f"y{at}": function(0.7) for at, function in enumerate(FORMULAS.values())}
    assert plain(jax.jit(circuit._variables)({"x": 0.7}, ONE)) == approx(expected, rel=1e-5)
    assert plain(circuit._variables({"x": 0.7}, ONE)) == approx(expected, rel=1e-5)


def test_a_whole_power_is_multiplied_out():
    circuit = le.Reactions(decay("k * X^2"))
    assert "integer_pow" in str(jax.make_jaxpr(circuit.rates)({"X": 1.0}, ONE))


def test_a_long_chain_of_rules():
    formulas = {"y0": "1"} | {f"y{at + 1}": f"y{at} + 1" for at in range(1200)}
    parameters = "".join(f'<parameter id="{name}" constant="false"/>' for name in formulas)
    rules = "".join(f'<assignmentRule variable="{y}">{models.math(it)}</assignmentRule>' for y, it in formulas.items())
    text = models.sbml(f"<listOfParameters>{parameters}</listOfParameters>", f"<listOfRules>{rules}</listOfRules>")
    circuit = le.Reactions(text, production="y1200")
    assert circuit.production(circuit.init(ONE)).tolist() == [1201]


def test_a_long_sum_is_not_nested():
    circuit = le.Reactions(f"x = 2; x' = {' + '.join(['x'] * 300)}")
    assert circuit.rates({"x": 2.0}, ONE)["x"] == 600


def test_the_demand_takes_the_place_of_its_names():
    text = "$S -> A; k * S;  -> B; D;  k = 2; S = 3; D = 5; A = S; B = 0; kept = 2 * D;  C := kept"
    circuit = le.Reactions(text, production=["A", "B"], demand=["S", "D"])
    assert circuit.dimension == 2 and circuit._own_demand().tolist() == [3, 5]
    state, demand = circuit.init(jnp.array([7.0, 11.0])), jnp.array([13.0, 17.0])
    assert circuit.production(state).tolist() == [7, 0]
    assert plain(circuit.rates(state, demand)) == {"A": 26, "B": 17, "kept": 0}
    assert plain(circuit._variables(state, demand)) == {"S": 13, "A": 7, "B": 0, "C": 22}
    assert circuit._activity_names() == ["A", "B"]
    with pytest.raises(le.InputError, match="1 metabolite"):
        circuit.rates(state, ONE)


def test_parameters_have_derivatives():
    def rate(circuit):
        return circuit.rates({"X": 5.0}, 3 * ONE)["X"]

    slopes = jax.grad(rate)(le.Reactions(GENE, demand="D"))
    assert (slopes.b, slopes.g) == (3, -5)


def test_only_species_that_cannot_fall_below_zero_are_held_there():
    text = """
        A -> B; k * A / (1 + A) - k * B
        C -> ; k;  -> E; C;  -> F; D;  G -> ; k * G
        A = 1; B = 0; C = 1; E = 0; F = 0; G = -1; k = 1; D = 1
    """
    circuit = le.Reactions(text, demand="D")
    state = circuit.init(ONE)
    assert circuit.non_negative == ("A", "B")
    assert circuit._floors(state)["A"] == 0 and circuit.replace(k=-1)._floors(state)["A"] == -np.inf


def test_a_species_without_a_value_starts_at_zero_with_a_warning():
    with pytest.warns(UserWarning, match="no initial value for X"):
        assert plain(le.Reactions(decay(species="")).init(ONE)) == {"X": 0}
