"""What the solvers for rate equations cost, beside Euler's step, `check_dt` and Diffrax."""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import solve_ivp

import learnenv_jax as le

from .measuring import in_turns, seconds, speed_ratio, steps_in, with_bar

FIVE, PAPER = le.LearningCircuit(le.ring(5)), le.OrnsteinUhlenbeck(gamma=0.05)
CONTINUOUS_CIP = 0.675
ENSEMBLE, CHECKED = 1024, (0, 400, 1023)
DIFFRAX_TOLERANCES = np.geomspace(1e-2, 1e-7, 11)
# Diffrax runs one member in so many, and its time is scaled up.
DIFFRAX_SPACING = 4
SECONDS_A_RUN, SECONDS_FOR_ROUNDS = 1.0, 15


class Antithetic(le.Circuit):
    eta: float = le.parameter(1e5, above=0)

    def init(self, mean: Array) -> Array:
        return jnp.array([1.0, 0.0, 1.0])

    def production(self, state: Array) -> Array:
        return state[2:]

    def rates(self, state: Array, demand: Array) -> Array:
        return jnp.stack(_antithetic(state, demand[0], self.eta))


class Robertson(Antithetic):
    def init(self, mean: Array) -> Array:
        return jnp.array([1.0, 0.0, 0.0])

    def rates(self, state: Array, demand: Array) -> Array:
        return jnp.stack(_robertson(state, demand[0], self.eta))


def _antithetic(state: Any, demand: Any, eta: Any) -> list:
    z1, z2, p = state
    return [10 - eta * z1 * z2, 10 * p / demand - eta * z1 * z2, 100 * (z1 - p)]


def _robertson(state: Any, demand: Any, eta: Any) -> list:
    slow, back, fast = 0.04 * state[0], 1e4 * state[1] * state[2], eta * state[1] ** 2
    return [back - slow, slow - back - fast, fast]


def _cost_of_a_step(rounds: int) -> list[dict[str, Any]]:
    gammas = np.linspace(0.02, 0.1, 128)

    def run(solver: str, steps: int) -> None:
        le.sweep(FIVE, PAPER, {"gamma": gammas}, steps=steps, burn_in=0, solver=solver, progress=False)

    solvers = ("step", "euler", "heun", "stiff")
    steps = {name: steps_in(SECONDS_A_RUN, functools.partial(run, name), 10**5) for name in solvers}
    calls = {name: functools.partial(run, name, steps[name]) for name in solvers}
    times = in_turns(calls, rounds, SECONDS_FOR_ROUNDS, "Cost of a step")
    rates = {name: len(gammas) * steps[name] / times[name] / 1e6 for name in solvers}
    return [
        {"solver": name, "million steps/s": float(np.median(own))} | speed_ratio(rates["step"], own)
        for name, own in rates.items()
    ]


def _time_to_the_continuous_cip() -> list[dict[str, Any]]:
    """Each has the least of these realizations with which its standard error is within 0.5%."""
    options: dict[str, Any] = {"start": "settled", "progress": False}
    longer_steps: dict[str, Any] = {"dt": 4 / 875, "steps": 3e6, "burn_in": 5e5}
    controlled: dict[str, Any] = {"control_variates": True, "steps": 7e6}
    ways: dict[str, tuple[Callable[..., Any], str]] = {
        "check_dt, factor 8": (functools.partial(le.check_dt, factor=8), "cip_limit"),
        "heun": (functools.partial(le.sweep, solver="heun"), "cip"),
        "heun with control variates": (functools.partial(le.sweep, solver="heun", **controlled), "cip"),
        "heun at 4 dt": (functools.partial(le.sweep, solver="heun", **longer_steps), "cip"),
    }
    rows = []
    for name, (run, quantity) in with_bar(ways.items(), "Continuous-time CIP"):
        run(FIVE, PAPER, **options | {"steps": 1e4, "burn_in": 0})  # Compiles.
        for realizations in (1, 8, 16, 32) if "heun" in name else (8, 16, 32):
            began = time.perf_counter()
            table = le.means(run(FIVE, PAPER, realizations=realizations, **options))
            elapsed = time.perf_counter() - began
            if (error := (table[f"{quantity}_se"] / table[quantity]).item()) <= 0.005:
                break
        miss = table[quantity].item() / CONTINUOUS_CIP - 1
        rows.append({"way": name, "realizations": realizations, "error, %": 100 * error, "miss, %": 100 * miss})
        rows[-1]["seconds"] = elapsed
    return [row | {"times faster": rows[0]["seconds"] / row["seconds"]} for row in rows]


def _beside_diffrax(
    title: str,
    ours: Callable[[], np.ndarray],
    rates: Callable,
    first: list,
    etas: np.ndarray,
    demand: np.ndarray,
    end: float,
) -> list[dict[str, Any]]:
    """The fastest of its solvers, at the loosest tolerance at which its worst error at the end is no more than ours."""
    import diffrax

    knots = np.linspace(0, end, len(demand))

    def by_radau(eta: float) -> np.ndarray:
        state = first
        for span in itertools.pairwise(knots):
            solved = solve_ivp(
                lambda t, y: rates(y, np.interp(t, knots, demand), eta), span, state, "Radau", rtol=1e-10, atol=1e-18
            )
            state = solved.y[:, -1]
        return np.asarray(state)

    exact = np.array([by_radau(etas[member]) for member in CHECKED])

    def error_of(ends: Any) -> float:
        return float(np.abs(np.asarray(ends) / exact - 1).max())

    def by_diffrax(solver: Any, tolerance: Array, eta: Array) -> Array:
        term = diffrax.ODETerm(lambda t, y, _: jnp.stack(rates(y, jnp.interp(t, knots, demand), eta)))
        control = diffrax.ClipStepSizeController(diffrax.PIDController(tolerance, 1e-8 * tolerance), step_ts=knots)
        options: dict[str, Any] = {"stepsize_controller": control, "max_steps": 10**6, "throw": False}
        return diffrax.diffeqsolve(term, solver, 0, end, None, jnp.array(first), **options).ys[0]

    own_error, own_seconds = error_of(ours()[list(CHECKED)]), min(seconds(ours) for _ in range(3))
    rows = [{"problem": title, "by": "learnenv_jax", "error": own_error, "seconds": own_seconds}]

    def timed(run: Any, tolerance: float, members: np.ndarray) -> float:
        compiled = run.lower(tolerance, members).compile()
        return seconds(lambda: compiled(tolerance, members).block_until_ready())

    with jax.enable_x64(True):
        tried, few = [], etas[list(CHECKED)]
        for solver in with_bar((diffrax.Kvaerno3(), diffrax.Kvaerno5()), f"Diffrax on {title}"):
            run = jax.jit(jax.vmap(functools.partial(by_diffrax, solver), (None, 0)))
            for tolerance in DIFFRAX_TOLERANCES:
                if (error := error_of(run(tolerance, few))) <= own_error:
                    break
            tried.append((seconds(lambda: run(tolerance, few).block_until_ready()), solver, run, tolerance, error))  # noqa: B023
        _, solver, run, tolerance, error = min(tried, key=lambda it: it[0])
        elapsed = DIFFRAX_SPACING * timed(run, tolerance, etas[::DIFFRAX_SPACING])
    row = {"problem": title, "by": f"Diffrax, {type(solver).__name__}", "error": error, "seconds": elapsed}
    return [*rows, row | {"over ours": elapsed / own_seconds}]


def _stiff_ensembles() -> list[dict[str, Any]]:
    etas, line = np.geomspace(1e5, 1e8, ENSEMBLE), le.OrnsteinUhlenbeck(gamma=0.05, stiffness=8.75)
    demand = le.time_course(le.SEPI(), line, np.linspace(0, 30, 601)).demand.values.ravel()

    def in_a_record() -> np.ndarray:
        options: dict[str, Any] = {"solver": "stiff", "dtype": "float64", "progress": False}
        return le.sweep(Antithetic(), le.Recorded(demand, 0.05), {"eta": etas}, **options).final_state.values[:, 0]

    def by_itself() -> np.ndarray:
        return le.time_course(Robertson(), times=[1e4], over={"eta": etas}, progress=False).final_state.values[:, 0]

    return [
        *_beside_diffrax("antithetic circuit, sweep", in_a_record, _antithetic, [1.0, 0, 1], etas, demand, 30),
        *_beside_diffrax("Robertson, time course", by_itself, _robertson, [1.0, 0, 0], etas, np.ones(2), 1e4),
    ]


def _cost_of_a_response(rounds: int) -> list[dict[str, Any]]:
    rows, frequencies = [], np.geomspace(1, 300, 30)
    for name, circuit in {"five regulators": FIVE, "SEPI": le.SEPI(tau=0.1)}.items():
        response = functools.partial(le.frequency_response, circuit, PAPER, frequencies, progress=False)
        calls = {"sweep": functools.partial(le.sweep, circuit, PAPER, progress=False), "response": response}
        _, data = (call() for call in calls.values())  # Compiles.
        times = in_turns(calls, rounds, SECONDS_FOR_ROUNDS, f"Response of {name}")
        worst = (100 * data.gain_along_se / data.gain_along).max(["realization", "frequency"]).values
        row = {"circuit": name, "seconds": float(np.median(times["response"]))}
        rows.append(
            row | speed_ratio(times["response"], times["sweep"]) | {"worst error, soft, %": worst[0], "stiff": worst[1]}
        )
    return rows


def measure(rounds: int) -> dict[str, list[dict[str, Any]]]:
    return {
        "Time of a step over that of the learning circuit's own": _cost_of_a_step(rounds),
        "The continuous-time CIP to 0.5%": _time_to_the_continuous_cip(),
        f"Stiff ensembles of {ENSEMBLE}": _stiff_ensembles(),
        "Time of a response at 30 frequencies over that of a default sweep": _cost_of_a_response(rounds),
    }
