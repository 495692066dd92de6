"""The calls from which release 0.3.0 wrote `data/format-3-NAME.nc`, and half of them `data/format-3-NAME.checkpoint`.

Both the calls and the files are a promise to users, so neither may change.
"""

import learnenv_jax as le

from .released import ENV, FIVE
from .released_0_2 import SHORTAGE, TunedGain

QUICK = FIVE.replace(tau=0.3)


def swept(**options):
    circuits = {"five": QUICK, "mine": TunedGain()}
    schedule = {"epochs": {"alpha": [0, 60]}, "steps": 60_000, "record_every": 25_000}
    over = {"gamma": [0.02, 0.05]}
    return le.sweep(circuits, ENV, over, derivatives="tau", observe=SHORTAGE, realizations=2, **schedule | options)


def to_a_tolerance(**options):
    schedule = {"epochs": {"gamma": [0.02, 0.05]}, "tolerance": {"cip": 0.03, "shortage": 0.05}}
    return le.sweep(le.SEPI(), ENV, {"tau": [0.3, 1]}, observe=SHORTAGE, start="settled", **schedule | options)


def matched(**options):
    return le.match({"five": QUICK, "sepi": le.SEPI()}, ENV, [1, 2], tolerance=0.05, **options)


def fitted(iterations=4, **options):
    circuit, lengths = le.LearningCircuit(le.ring(4), tau=0.3), {"steps": 4e5, "realizations": 2, "start": "settled"}
    held = {"hold": {"cip": 1.0}, "iterations": iterations}
    return le.fit(lambda run: -run.performance, circuit, ENV, "tau", **held | lengths | options)


def extrapolated(**options):
    return le.check_dt(le.SEPI(0.3), ENV, steps=1e5, factor=2, **options)
