"""Exact jumps beside rebop, libRoadRunner and GillesPy2, in processor time for 1,000 trajectories."""

import functools
import resource
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import learnenv_jax as le

from .measuring import in_fresh_process, rounds_within, seconds, with_bar

TRAJECTORIES, SAMPLES = 1000, 200
# A peer runs as many trajectories as take about so long, and its time is scaled up.
SECONDS_A_PEER = 1.5
SECONDS_A_CASE = 30


class Network(NamedTuple):
    """Mass action, where no reaction takes two of one species. A reaction is its rate, reactants and products."""

    reactions: list[tuple[float, str, str]]
    first: dict[str, int]
    end: float
    reported: str

    def split(self) -> list[tuple[float, list[str], list[str]]]:
        return [(rate, left.split(), right.split()) for rate, left, right in self.reactions]

    def counts(self) -> dict[str, int]:
        return {name: self.first.get(name, 0) for _, left, right in self.split() for name in (*left, *right)}

    def antimony(self) -> str:
        lines = [f"{name} = {count}" for name, count in self.counts().items()]
        for rate, left, right in self.split():
            lines.append(f"{' + '.join(left)} => {' + '.join(right)}; {' * '.join([repr(rate), *left])}")
        return "\n".join(lines)


# Vilar, Kueh, Barkai and Leibler, PNAS 99:5988 (2002).
VILAR = Network(
    [
        *[(1.0, "Da A", "Dab"), (50.0, "Dab", "Da A"), (1.0, "Dr A", "Drb"), (100.0, "Drb", "Dr A")],
        *[(50.0, "Da", "Da Ma"), (500.0, "Dab", "Dab Ma"), (0.01, "Dr", "Dr Mr"), (50.0, "Drb", "Drb Mr")],
        *[(50.0, "Ma", "Ma A"), (5.0, "Mr", "Mr R"), (2.0, "A R", "C"), (1.0, "C", "R")],
        *[(10.0, "Ma", ""), (0.5, "Mr", ""), (1.0, "A", ""), (0.2, "R", "")],
    ],
    {"Da": 1, "Dr": 1},
    end=200,
    reported="R",
)
# A gene that its own protein represses.
GENE = Network(
    [(10.0, "G", "G M"), (1.0, "M", ""), (10.0, "M", "M P"), (0.1, "P", ""), (0.01, "G P", "Off"), (1.0, "Off", "G P")],
    {"G": 1},
    end=200,
    reported="P",
)
# Each gives a function from a number of trajectories to their last counts of the reported species.
Simulator = Callable[[Network, int], Callable[[int], np.ndarray]]


def _ours(network: Network, samples: int) -> Callable[[int], np.ndarray]:
    model, times = le.Reactions(network.antimony()), np.linspace(0, network.end, samples + 1)
    run = functools.partial(le.time_course, model, times=times, solver="jumps", progress=False)
    return lambda count: run(realizations=count)[network.reported].values[:, -1]


def _rebop(network: Network, samples: int) -> Callable[[int], np.ndarray]:
    import rebop

    model = rebop.Gillespie()
    for reaction in network.split():
        model.add_reaction(*reaction)
    run = functools.partial(model.run, network.first, network.end, samples)
    return lambda count: np.array([run(rng=seed)[network.reported].values[-1] for seed in range(count)])


def _roadrunner(network: Network, samples: int) -> Callable[[int], np.ndarray]:
    import antimony
    import roadrunner

    antimony.clearPreviousLoads()
    antimony.loadAntimonyString(network.antimony())
    model = roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))
    model.setIntegrator("gillespie")
    model.integrator.variable_step_size = False

    def one_run() -> float:
        model.reset()
        return model.simulate(0, network.end, samples + 1)[f"[{network.reported}]"][-1]

    return lambda count: np.array([one_run() for _ in range(count)])


def _gillespy2(network: Network, samples: int) -> Callable[[int], np.ndarray]:
    import gillespy2

    model = gillespy2.Model()
    model.add_species([gillespy2.Species(name, count, mode="discrete") for name, count in network.counts().items()])
    for number, (rate, left, right) in enumerate(network.split()):
        model.add_parameter(gillespy2.Parameter(f"k{number}", rate))
        model.add_reaction(
            gillespy2.Reaction(f"r{number}", dict.fromkeys(left, 1), dict.fromkeys(right, 1), rate=f"k{number}")
        )
    model.timespan(np.linspace(0, network.end, samples + 1))
    solver = gillespy2.SSACSolver(model=model)
    return lambda count: np.array([it[network.reported][-1] for it in solver.run(number_of_trajectories=count)])


PEERS: dict[str, Simulator] = {"rebop": _rebop, "libRoadRunner": _roadrunner, "GillesPy2": _gillespy2}


def _processor_time(run: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    """Of all threads, and of any child processes."""

    def used() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before, counts = used(), run()
    return used() - before, counts


def _compare(title: str, network: Network, samples: int, rounds: int) -> list[dict[str, Any]]:
    runs = {"learnenv_jax": _ours(network, samples)} | {name: peer(network, samples) for name, peer in PEERS.items()}
    sizes = {}
    for name, run in runs.items():
        run(2)
        sizes[name] = int(np.clip(4 * SECONDS_A_PEER / _processor_time(functools.partial(run, 4))[0], 4, TRAJECTORIES))
    sizes["learnenv_jax"] = TRAJECTORIES
    results = [
        {name: _processor_time(functools.partial(run, sizes[name])) for name, run in runs.items()}
        for _ in rounds_within(SECONDS_A_CASE, rounds, title)
    ]

    rows, own_counts = [], results[0]["learnenv_jax"][1]
    times = {name: np.array([result[name][0] for result in results]) * TRAJECTORIES / sizes[name] for name in runs}
    for name, own in times.items():
        if abs(results[0][name][1].mean() - own_counts.mean()) > 6 * own_counts.std() / sizes[name] ** 0.5:
            raise ArithmeticError(f"{name} gives another mean of {network.reported} than we do.")
        ratio = float(np.median(own / times["learnenv_jax"]))
        rows.append({"case": title, "by": name, "seconds": float(np.median(own)), "over ours": ratio})
    return rows


def _first_result_of_a_large_network(solver: str | None) -> float:
    """A ring of 100 species, each of which passes molecules on, and reacts with another further along."""
    names = [f"S{number}" for number in range(100)]
    reactions = [(1.0, name, names[(place + 1) % 100]) for place, name in enumerate(names)]
    reactions += [
        (0.01, f"{name} {names[place - 7]}", f"{names[place - 3]} {names[place - 40]}")
        for place, name in enumerate(names)
    ]
    text = Network(reactions, dict.fromkeys(names[::2], 40), 10, "S0").antimony()
    return seconds(lambda: le.time_course(le.Reactions(text), times=np.arange(11), solver=solver, progress=False))


def measure(rounds: int) -> dict[str, list[dict[str, Any]]]:
    cases = [("Vilar", VILAR, SAMPLES), ("Vilar, its end", VILAR, 1), ("gene", GENE, SAMPLES)]
    waits = {
        name or "rate equations": in_fresh_process(_first_result_of_a_large_network, name)
        for name in with_bar(("jumps", "langevin", None), "First results")
    }
    return {
        f"Processor time for {TRAJECTORIES:,} trajectories": [row for case in cases for row in _compare(*case, rounds)],
        "Seconds to a first result for 100 species and 200 reactions": [waits],
    }
