"""The calls from which release 0.4.0 wrote `data/release-0.4/NAME.nc`, and half of them `NAME.checkpoint` there.

Both the calls and the files are a promise to users, so neither may change.
"""

import jax.numpy as jnp

import learnenv_jax as le

from .released import ENV

GENE = "-> X; 40 * D;  X -> ; g * X;  P := X / 10;  g = 4; D = 1; X = 10"
ONE_DEMAND = le.OrnsteinUhlenbeck.from_stiffness(10.0, gamma=0.05)


class Cascade(le.Circuit):
    """A fast sensor in front of a slow, saturating producer."""

    sensing: float = le.parameter(1e5, above=0)

    def init(self, mean):
        return {"sensor": mean, "product": mean}

    def production(self, state):
        return state["product"]

    def rates(self, state, demand):
        return {
            "sensor": self.sensing * (demand - state["sensor"]),
            "product": 5 * jnp.tanh(state["sensor"] - state["product"]),
        }


def gene():
    return le.Reactions(GENE, production="P", demand="D")


def with_control_variates(**options):
    run = {"solver": "heun", "control_variates": True, "steps": 1e6}
    return le.sweep(le.SEPI(), ENV, {"tau": [0.3, 1]}, **run | options)


def to_a_tolerance(**options):
    return le.sweep(Cascade(), ENV, {"sensing": [1e4, 1e6]}, tolerance=0.003, start="settled", **options)


def in_jumps(**options):
    return le.sweep(gene(), ONE_DEMAND, {"g": [2, 4]}, solver="jumps", steps=1e6, **options)


def response(**options):
    return le.frequency_response(le.SEPI(), ENV, [1, 10], **options)


def waiting_times(**options):
    def is_high(now):
        return now.production[0] > 1.8

    return le.first_passage(gene(), ONE_DEMAND, is_high, solver="langevin", realizations=32, steps=1e5, **options)


def course(**options):
    return le.time_course(gene(), times=[0, 0.1, 1, 10], over={"g": [1, 100]}, **options)


CALLS = {
    "control-variates": with_control_variates,
    "tolerance": to_a_tolerance,
    "jumps": in_jumps,
    "response": response,
    "waiting-times": waiting_times,
    "course": course,
}
