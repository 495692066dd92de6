"""Every option of a sweep, written out as a plain NumPy loop in float64."""

import itertools

import jax
import numpy as np

from ..helpers import DT, normals, stiffness

SIGMA = np.array([[1, 0], [-0.5, 0.75**0.5], [-0.5, -(0.75**0.5)]])
STRIDE = 5
RECORD = 1 + 0.2 * np.sin(np.arange(901)[:, None] / [7, 11])
DEFAULTS = {"gamma": 0.05, "tau": 0.1, "kappa": 0.015, "speed": 5.0}


def first_state(circuit, mean):
    return mean.max() + 2 / 3 * SIGMA @ mean if circuit == "learning" else mean


def production_of(circuit, state):
    return state @ SIGMA if circuit == "learning" else state


def next_state(circuit, state, demand, values, dt):
    if circuit == "mine":
        return state + dt * values["speed"] * (demand - state)
    lack = 1 - production_of(circuit, state) / demand
    if circuit == "sepi":
        return state + dt / values["tau"] * lack
    return state + dt / values["tau"] * state * (np.maximum(SIGMA @ lack, 0) - values["kappa"])


def follow(circuit, state, demand, values, dt, kicks, first_step, plays_record):
    """P and D before each step and after the last, and the last state."""
    productions, demands, matrix = [production_of(circuit, state)], [demand], stiffness()
    record_steps = STRIDE * round(DT / dt) * np.arange(len(RECORD))
    for step, kick in enumerate(kicks, first_step + 1):
        state = next_state(circuit, state, demand, values, dt)
        if plays_record:
            demand = np.array([np.interp(step, record_steps, column) for column in RECORD.T])
        else:
            demand = demand - dt * matrix @ (demand - 1) + np.sqrt(2 * values["gamma"] * dt) * kick
        productions.append(production_of(circuit, state))
        demands.append(demand)
    return np.array(productions), np.array(demands), state


def averages(productions, demands, burn_in, dt):
    gaps = (productions - demands)[burn_in:-1]
    cip = np.sum(np.diff(productions, axis=0)[burn_in:] ** 2, axis=1).mean() / dt**2
    return {"error": np.sum(gaps**2, axis=1).mean(), "cip": cip, "gap": gaps.mean(axis=0)}


def one_trajectory(circuit, values, key, *, epochs, steps, burn_in, dt, plays_record, start=None, replicas=None):
    """Each epoch's averages, and P at its end. With `replicas`, it is a run to a tolerance that has two stages."""
    state = first_state(circuit, RECORD.mean(axis=0) if plays_record else np.ones(2)) if start is None else start
    demand, results = RECORD[0] if plays_record else np.ones(2), []
    chains = [(state, demand)] * 8

    def noise(key, epoch):
        return normals((epoch + 1) * steps, key=key)[epoch * steps :]

    for epoch, changes in enumerate(epochs):
        now = values | changes
        if replicas is None:
            productions, demands, state = follow(
                circuit, state, demand, now, dt, noise(key, epoch), epoch * steps, plays_record
            )
            demand = demands[-1]
            results.append(averages(productions, demands, burn_in, dt) | {"production": productions[-1]})
            continue
        by_replica, ends, half = [], [], steps // 2
        for replica in range(replicas[epoch]):
            founder, own = (noise(jax.random.fold_in(key, number), epoch) for number in (replica % 8, replica))
            kicks = np.concatenate([founder[:half], own[half:]])
            productions, demands, state = follow(circuit, *chains[replica % 8], now, dt, kicks, 0, False)
            by_replica.append(averages(productions, demands, half, dt))
            ends.append((state, demands[-1]))
        chains = ends[:8]
        results.append({name: np.mean([part[name] for part in by_replica], axis=0) for name in by_replica[0]})
    return results


def grid_points(over, zipped):
    """Each point's place in a result, and its values."""
    if zipped and over:
        rows = enumerate(zip(*over.values(), strict=True))
        return [({"point": index}, dict(zip(over, row, strict=True))) for index, row in rows]
    places = itertools.product(*(range(len(column)) for column in over.values()))
    return [
        (dict(zip(over, place, strict=True)), {name: over[name][at] for name, at in zip(over, place, strict=True)})
        for place in places
    ]
