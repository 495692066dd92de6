"""Public calls of release 0.1.0. `data/released.json` holds what that release returned for them.

Both the calls and the values are a promise to users, so neither may change.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import learnenv_jax as le

FIVE, ENV = le.LearningCircuit(le.ring(5), tau=0.3), le.OrnsteinUhlenbeck(0.05)
LINE = le.OrnsteinUhlenbeck.from_stiffness(3.0, 0.025)
RECORD = le.Recorded(1 + 0.1 * np.sin(np.arange(400)[:, None] / [7, 11]), 0.01)
MEASURED = ("performance", "cip", "activity", "performance_se", "cip_se", "guarded_fraction", "diverged_at")


def of_run(run):
    found = {name: getattr(run, name) for name in (*MEASURED, "status", "responsiveness", "deviation")}
    found |= {f"state {index}": leaf for index, leaf in enumerate(jax.tree.leaves(run.state))}
    if run.series is not None:
        found |= {f"series {name}": getattr(run.series, name) for name in ("step", "demand", "production", "cip")}
    return {name: value for name, value in found.items() if value is not None}


def of_data(data):
    return {name: array.values for name, array in data.variables.items() if array.dtype.kind in "fib"}


def simulated(circuit, environment, *lengths, **options):
    return lambda: of_run(le.simulate(circuit, environment, jax.random.key(3), *lengths, **options))


def swept(*arguments, **options):
    return lambda: of_data(le.sweep(*arguments, **{"steps": 20_000} | options))


def continued():
    first = le.simulate(FIVE, ENV, jax.random.PRNGKey(1), 1000)
    return of_run(le.simulate(FIVE, ENV, jax.random.PRNGKey(1), 3000, state=le.State(*first.state)))


def derivatives():
    def cip(kappa, key=jax.random.key(0)):  # noqa: B008
        return le.simulate(FIVE.replace(kappa=kappa), ENV, key, 20_000).cip

    by_circuit = jax.grad(lambda circuit: le.simulate(circuit, ENV, jax.random.key(0), 5000).performance)(FIVE)
    members = jax.vmap(jax.grad(cip))(jnp.array([0.01, 0.02]), jax.random.split(jax.random.key(5)))
    return {"grad": jax.grad(cip)(0.015), "members": members, "sigma": by_circuit.sigma, "tau": by_circuit.tau}


def fitted():
    options = {"optimizer": optax.adam(0.1), "iterations": 4, "steps": 5000, "over": {"alpha": [0, 45]}}
    fit = le.fit(lambda run: jnp.log(run.cip.mean() / 0.1) ** 2, le.SEPI(), ENV, "tau", **options)
    return {"tau": fit.parameters["tau"], "loss": fit.loss, "history": fit.history.loss.values, **of_data(fit.data)}


def theory():
    return {
        "ceiling": le.ceiling(ENV, [0.1, 1]),
        "best_independent": le.best_independent(ENV, cip=1.0, dt=1e-3),
        "threshold": le.learning_threshold(FIVE, ENV),
        "policy": le.theory.optimal_policy(ENV, 50).forecast,
        "sepi": np.array(le.theory.sepi_prediction(le.SEPI(), ENV)),
        "static": le.theory.static_fixed_point(FIVE).offset,
    }


def half_finished(**options):
    """The run that `data/format-1-second-circuit.checkpoint` was taken from, part way through "five"."""
    circuits, over = {"sepi": le.SEPI(), "five": FIVE}, {"gamma": np.linspace(0.01, 0.1, 10)}
    lengths = {"steps": 60_000, "burn_in": 10_000, "record_every": 25_000, "realizations": 2}
    return le.sweep(circuits, ENV, over, derivatives=["tau", "alpha"], **lengths | options)


CALLS = {
    "simulate": simulated(FIVE, ENV, 20_000),
    "simulate in float64": simulated(FIVE, ENV, 5000, 100, dtype="float64", dt=1e-3),
    "simulate with epochs": simulated(FIVE, ENV, [900, 1100], epochs={"alpha": [0, 60]}, record_every=500),
    "simulate an enzyme": simulated(le.AllostericPair(), LINE, 5000, dt=3e-3),
    "simulate a record": simulated(FIVE, RECORD),
    "simulate a divergence": simulated(le.SEPI(1e-4, "euler"), LINE, 1000),
    "continue": continued,
    "derivatives": derivatives,
    "sweep": swept({"five": FIVE, "sepi": le.SEPI()}, ENV, {"gamma": [0.02, 0.1], "kappa": [0.01]}, ceiling=True),
    "sweep with its own noise": swept(FIVE, ENV, {"alpha": [0, 9]}, independent_noise=True, seed=2**40, realizations=2),
    "sweep zipped": swept(FIVE, le.HeavyTailed(0.05), {"nu": [3, 5], "tau": [1, 2]}, zipped=True, engine="scan"),
    "sweep layouts": swept(FIVE, le.LongRange(0.05), {"expressed": 1 - np.eye(5)[:2]}, derivatives="sigma"),
    "sweep a switch": swept(le.LearningCircuit(le.ring(3), nonlinearity=le.Hill()), le.Switching(0.05, rate=2)),
    "sweep the controller": swept(le.OptimalController(), ENV, {"rho": [1, 100]}, dtype="float64"),
    "sweep a record": swept(le.SEPI(), RECORD, {"tau": [0.1, 1]}, steps=None, record_every=1000),
    "check_dt": lambda: of_data(le.check_dt(le.SEPI(), ENV, factor=2, steps=5000)),
    "half finished": lambda: of_data(half_finished()),
    "fit": fitted,
    "theory": theory,
}
