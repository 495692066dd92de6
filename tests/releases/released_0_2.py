"""Public calls that release 0.2.0 added. `data/released-0.2.json` holds what that release returned for them.

Both the calls and the values are a promise to users, so neither may change.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import learnenv_jax as le

from .released import ENV, FIVE, LINE, RECORD, of_data, of_run, simulated, swept

SHORTAGE = {"shortage": lambda now: jax.nn.sigmoid((now.demand - now.production) / 0.01)}
LOOPED = RECORD.replace(repeats=5)


class TunedGain(le.Circuit):
    threshold: float = le.parameter(0.04, above=0)
    tau: float = le.parameter(0.3, above=0)

    def init(self, mean):
        return {"level": mean, "gain": jnp.ones_like(mean)}

    def production(self, state):
        return state["level"]

    def step(self, state, demand, dt):
        level, gain = state["level"], state["gain"]
        lack, rate = 1 - level / demand, dt / self.tau
        return {"level": level + rate * gain * lack, "gain": gain + rate * gain * (jnp.abs(lack) - self.threshold)}


def observed():
    run = le.simulate(FIVE, ENV, jax.random.key(1), 20_000, observe=SHORTAGE, start="settled", threads=1)
    return of_run(run) | run.observed


def started_from_a_run():
    first = le.simulate(FIVE, ENV, jax.random.key(1), 5000)
    circuit, environment, step, alive = first.state
    state = le.State(circuit=circuit, environment=environment, step=step, alive=alive)._replace(circuit=2 * circuit)
    return of_run(le.simulate(FIVE, ENV, jax.random.key(2), 3000, start=state))


def started_from_a_sweep():
    first = le.sweep(FIVE, ENV, {"kappa": [0.01, 0.02]}, steps=5000, realizations=2)
    return of_data(le.sweep(FIVE, ENV.replace(alpha=0), {"kappa": [0.02]}, start=first, steps=5000, device="cpu"))


def reverse_mode():
    def cip(sigma):
        return le.simulate(FIVE.replace(sigma=sigma), ENV, jax.random.key(0), 5000, epochs={"alpha": [0, 60]}).cip[1]

    return {"grad": jax.grad(cip)(le.ring(5))}


def joined():
    parts = [le.sweep(le.SEPI(tau), ENV, steps=5000, seed=seed) for tau in (1, 3) for seed in (0, 1)]
    data = le.join(parts)
    circuit, environment = le.models(data.sel(tau=3))
    found = {"ceiling": le.ceiling(data).values, "tau of the model": circuit.tau, "gamma": environment.gamma}
    return of_data(le.means(data)) | found


def read():
    hours = pd.date_range("2024-01-01", periods=400, freq="h", name="time")
    table = pd.DataFrame(100 + 10 * np.sin(np.arange(400)[:, None] ** 2 / [7, 11]), hours, ["A", "B"]).ewm(4).mean()
    record = le.read_demand(table, ["A", "B"], repeats=2)
    return {"series": record.series[::40], "interval": record.interval}


def theory():
    guess = le.theory.mean_field({"five": FIVE, "sepi": le.SEPI()}, ENV, {"gamma": [0.01, 0.05]})
    return of_data(guess) | {"threshold": le.learning_threshold(FIVE, ENV, method="mean_field")}


def fitted_kappa():
    found = le.fit_kappa(FIVE, ENV, [0.5, 2], start="settled")
    return {"kappa": found.kappa.values, "converged": found.converged.values}


def half_finished(**options):
    """The run that `data/format-2-own-circuit.checkpoint` was taken from, part way through "mine"."""
    circuits = {"five": FIVE, "mine": TunedGain()}
    lengths = {"burn_in": 4000, "record_every": 5000, "realizations": 2}
    return le.sweep(circuits, LOOPED, {"tau": [0.3, 1]}, derivatives="tau", observe=SHORTAGE, **lengths | options)


CALLS = {
    "observe from a settled start": observed,
    "start from a run": started_from_a_run,
    "start from a sweep": started_from_a_sweep,
    "reverse mode": reverse_mode,
    "two components": simulated(le.TwoComponent(tau_kinase=2), LINE, 20_000),
    "bifunctional": simulated(le.BifunctionalEnzyme(), LINE, 20_000, dt=3e-3),
    "molecules": swept(FIVE.replace(copies=1e3, activators=0.8 * np.eye(5) + 0.05), ENV, {"copies": [1e3, 1e4]}),
    "a repeated record": swept(le.SEPI(0.1), LOOPED, steps=None),
    "own circuit": swept(TunedGain(), ENV, {"threshold": [0.03, 0.04]}, observe=SHORTAGE),
    "join": joined,
    "read_demand": read,
    "mean field": theory,
    "fit_kappa": fitted_kappa,
    "half finished": lambda: of_data(half_finished()),
}
