"""Small models for the tests, and an integrator that owes nothing to the package's solvers."""

import jax
import libsbml
import numpy as np
from scipy.integrate import solve_ivp

GENE = """
    -> X; b * D
    X -> ; g * X
    P := X / 10
    b = 40; g = 4; D = 1; X = 10
"""
ONE = np.ones(1)


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2].replace("\n", "")


def sbml(*lines, level=2, root=""):
    """A document whose model holds these lines, the first of which is line 3."""
    namespace = "level2/version4" if level == 2 else "level3/version2/core"
    version = 4 if level == 2 else 2
    head = f'<sbml xmlns="http://www.sbml.org/sbml/{namespace}" level="{level}" version="{version}" {root}>'
    return "\n".join([head, "<model>", *lines, "</model>", "</sbml>"])


def decay(
    law="k * X", parameters=(("k", 2),), species='initialAmount="6"', reaction="", local="", reactant="", rest=""
):
    """X is removed from a compartment of size 3. The reaction is on line 7."""
    values = ["" if value is None else f'value="{value}"' for _, value in parameters]
    declared = "".join(f'<parameter id="{name}" {value}/>' for (name, _), value in zip(parameters, values, strict=True))
    return sbml(
        '<listOfCompartments><compartment id="cell" size="3"/></listOfCompartments>',
        f'<listOfSpecies><species id="X" compartment="cell" {species}/></listOfSpecies>',
        f"<listOfParameters>{declared}</listOfParameters>",
        f"{rest}<listOfReactions>",
        f'<reaction id="removal" {reaction}><listOfReactants><speciesReference species="X">{reactant}'
        f"</speciesReference></listOfReactants><kineticLaw>{math(law)}{local}</kineticLaw></reaction>",
        "</listOfReactions>",
    )


def solved(circuit, end):
    """The reported variables at the end of the rate equations of a model without events."""
    with jax.enable_x64(True):
        demand = circuit._own_demand()
        first = circuit.init(demand)
        rates = jax.jit(lambda values: list(circuit.rates(dict(zip(first, values, strict=True)), demand).values()))
        path = solve_ivp(lambda _, values: rates(values), (0, end), list(first.values()), rtol=1e-10, atol=1e-12)
        return plain(circuit._variables(dict(zip(first, path.y[:, -1], strict=True)), demand))


def plain(values):
    return {name: float(value) for name, value in values.items()}
