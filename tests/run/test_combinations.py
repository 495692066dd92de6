"""Options drawn at random, for each entry point: they agree with a plain loop, or are refused before any work."""

import functools
import itertools
import re
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import optax
import pytest

import learnenv_jax as le

from ..cases import Tracker
from ..helpers import DT, ENV
from . import plain_loop
from .plain_loop import DEFAULTS, RECORD, STRIDE

pytestmark = pytest.mark.filterwarnings(
    r"ignore:Of \d+ results. (\d+ (drifting|capped) \([^()]*\)(; )?)+\.$:learnenv_jax.StatusWarning",
    "ignore:steps=.* plays only part",
)
CIRCUITS = {"learning": le.LearningCircuit(le.ring(3), tau=0.1), "sepi": le.SEPI(0.1), "mine": Tracker()}
PARAMETERS = {"learning": ["tau", "kappa"], "sepi": ["tau"], "mine": ["speed"]}
STEPS, BURN_IN = 1000, 300
MANUAL = (Path(__file__).parents[2] / "docs" / "sweeps.md").read_text()
NOT_COMBINING = re.findall(r"^\| `(\w+)` \| `(\w+)` \|", MANUAL.partition("## What does not combine")[2], re.M)


class Case:
    """One draw of the options that an entry point takes."""

    def __init__(self, entry, seed, folder):
        random = np.random.default_rng([seed, len(entry)])

        def chance(share=0.5):
            return random.random() < share

        several = entry in ("sweep", "check_dt") and chance()
        self.labels = random.choice(list(CIRCUITS), 2 if several else 1, replace=False).tolist()
        self.circuit = {label: CIRCUITS[label] for label in self.labels} if several else CIRCUITS[self.labels[0]]
        self.plays_record = chance(0.3)
        self.environment = le.Recorded(RECORD, STRIDE * DT) if self.plays_record else ENV
        self.own_parameters = sorted({name for label in self.labels for name in PARAMETERS[label]})
        self.fitted = self.own_parameters[-1] if entry == "fit" else None
        free = [name for name in self.own_parameters if name != self.fitted] + ([] if self.plays_record else ["gamma"])
        free = random.permutation(free).tolist()

        self.options = options = {"steps": STEPS, "burn_in": BURN_IN, "dtype": "float64"}
        if free and chance():
            name = free.pop()
            options["epochs"] = {name: DEFAULTS[name] * np.array([1, 1.5])}
        if chance():
            options["observe"] = {"gap": lambda now: now.production - now.demand}
        if chance(0.3):
            options["record_every"] = STEPS // 2
        if entry != "simulate":
            options |= {"over": {name: DEFAULTS[name] * np.array([0.8, 1.2]) for name in free[:2] if chance(0.7)}}
            options |= {"zipped": chance(), "independent_noise": chance(), "seed": seed}
            if chance(0.4):
                options["derivatives"] = str(random.choice(self.own_parameters))
            if chance(0.35):
                options |= {"tolerance": 0.5, "control_variates": False}  # The plain loop gives the plain mean.
            if chance():
                options["checkpoint"] = folder / "run"
        self.earlier = le.sweep(self.circuit, ENV, steps=200, seed=99, dtype="float64") if chance() else None
        options["start"] = self.earlier
        if "record_every" in options and chance():
            options["record"] = ["production", *options.get("observe", ())]
        if entry == "simulate" and self.earlier is not None and chance():
            options["state"] = le.simulate(self.circuit, self.environment, jax.random.key(7), 1, dtype="float64").state

        self.present = {entry, *(name for name, value in options.items() if value is not None)}
        if self.plays_record:
            self.present.add("Recorded")
        self.refusals = [pair for pair in NOT_COMBINING if set(pair) <= self.present]

    def plain(self, label, values, key, factor=1, replicas=None):
        start = None
        if self.earlier is not None:
            states = self.earlier.final_state.sel(circuit=label) if len(self.labels) > 1 else self.earlier.final_state
            start = states.squeeze().dropna("state").values
        schedule = self.options.get("epochs", {})
        epochs = [{name: value} for name in schedule for value in schedule[name]] or [{}]
        lengths = {"steps": STEPS * factor, "burn_in": BURN_IN * factor, "dt": DT / factor}
        return plain_loop.one_trajectory(
            label, values, key, epochs=epochs, plays_record=self.plays_record, start=start, replicas=replicas, **lengths
        )

    def runs(self, seed):
        """Each run's circuit, place in the result, parameter values and key."""
        with jax.enable_x64(True):
            key = jax.random.fold_in(jax.random.key(seed), 0)
        for label in self.labels:
            points = plain_loop.grid_points(self.options["over"], self.options["zipped"])
            for number, (place, values) in enumerate(points):
                own_key = jax.random.fold_in(key, number) if self.options["independent_noise"] else key
                yield label, place, DEFAULTS | values, own_key

    def assert_dataset_agrees(self, data, seed, factor=1, **changed):
        # The plain loop is slow for the many replicas of a tolerance, so it follows every other run.
        for label, place, values, key in list(self.runs(seed))[:: 2 if "tolerance" in self.options else 1]:
            run = (data.sel(circuit=label) if len(self.labels) > 1 else data).isel(realization=0, **place)
            replicas = np.ravel(run.replicas).tolist() if "tolerance" in self.options else None
            plain = functools.partial(self.plain, label, key=key, factor=factor, replicas=replicas)
            wanted = plain(values | changed)
            assert_close(run.cip, wanted, "cip")
            assert_close(run.performance**2, wanted, "error")
            if "observe" in self.options:
                assert_close(run.gap, wanted, "gap", atol=1e-6)
            if "record" in self.options:
                assert {name[len("series_") :] for name in run if "series_" in name} == set(self.options["record"])
            if "record_every" in self.options:
                assert_close(run.series_production[1::2], wanted, "production")
            if (name := self.options.get("derivatives")) and name not in self.options.get("epochs", {}):
                value, step = (values | changed)[name], 1e-6 * DEFAULTS[name]
                up, down = (plain(values | changed | {name: value + shift}) for shift in (step, -step))
                slopes = [{"cip": (a["cip"] - b["cip"]) / (2 * step)} for a, b in zip(up, down, strict=True)]
                assert_close(run[f"dcip_d{name}"], slopes, "cip", rtol=1e-3, atol=1e-7)


def assert_close(values, by_epoch, name, rtol=1e-4, atol=0):
    np.testing.assert_allclose(np.ravel(values), np.ravel([epoch[name] for epoch in by_epoch]), rtol, atol, False, name)


def call(entry, case):
    if entry == "fit":
        options = {"optimizer": optax.sgd(0.01), "iterations": 2} | case.options
        return le.fit(lambda run: run.cip.mean(), case.circuit, case.environment, case.fitted, **options)
    if entry == "simulate":
        return le.simulate(case.circuit, case.environment, jax.random.key(7), **case.options)
    return getattr(le, entry)(case.circuit, case.environment, **case.options, **FURTHER.get(entry, {}))


FURTHER = {"check_dt": {"factor": 2}}
OPTIONS = ["epochs", "observe", "record_every", "derivatives", "tolerance", "checkpoint", "start", "Recorded"]
# Chosen to cover the pairs of options. The last two tests name any pair that needs a further seed.
SEEDS = {
    "sweep": [0, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 12, 13, 39],
    "simulate": [0, 1, 2, 4, 15],
    "check_dt": [0, 1, 2, 3, 4],
    "fit": [0, 1, 2, 3, 4, 5, 46],
}
CASES = [
    pytest.param(entry, seed, marks=[pytest.mark.full] if seed or entry in ("fit", "check_dt") else [])
    for entry, seeds in SEEDS.items()
    for seed in seeds
]


@pytest.mark.parametrize(("entry", "seed"), CASES)
def test_options_agree_with_a_plain_loop_or_are_refused_by_name(entry, seed, tmp_path, request):
    case = Case(entry, seed, tmp_path)
    if refusals := case.refusals:
        request.getfixturevalue("nothing_cached")
        events = []
        jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
        with pytest.raises(le.InputError, match="|".join(f"{option}.*{other[1:]}" for option, other in refusals)):
            call(entry, case)
        assert not [event for event in events if "backend_compile" in event] and not list(tmp_path.iterdir())
        return

    result = call(entry, case)
    if "checkpoint" in case.options:
        assert (tmp_path / "run").exists()
        result = call(entry, case)
    if entry == "sweep":
        case.assert_dataset_agrees(result, seed)
    elif entry == "check_dt":
        for index, factor in enumerate((1, 2)):
            case.assert_dataset_agrees(result.isel(dt=index), seed, factor)
    elif entry == "fit":
        first = [case.plain(label, values, key) for label, _, values, key in case.runs(seed)]
        assert result.history.loss[0] == pytest.approx(np.mean([[e["cip"] for e in run] for run in first]), rel=1e-4)
        assert result.history.loss[1] < result.history.loss[0]
        case.assert_dataset_agrees(result.data, result.data.seed, **result.parameters)
    else:
        wanted = case.plain(case.labels[0], DEFAULTS, jax.random.key(7))
        assert_close(result.cip, wanted, "cip")
        if "observe" in case.options:
            assert_close(result.observed["gap"], wanted, "gap", atol=1e-6)
        if "record_every" in case.options:
            assert_close(np.asarray(result.series.production)[1::2], wanted, "production")


@pytest.fixture
def cases(tmp_path, monkeypatch):
    """Every draw, without the runs that it would start from."""
    monkeypatch.setattr(le, "sweep", mock.Mock())
    monkeypatch.setattr(le, "simulate", mock.Mock())
    return [Case(entry, seed, tmp_path) for entry, seeds in SEEDS.items() for seed in seeds]


def test_every_pair_of_options_that_combine_is_in_a_draw_that_runs(cases):
    running = [case.present for case in cases if not case.refusals]
    refused = [set(pair) for pair in NOT_COMBINING]
    combining = [set(pair) for pair in itertools.combinations(OPTIONS, 2) if set(pair) not in refused]
    assert [pair for pair in combining if not any(pair <= present for present in running)] == []
    assert [entry for entry in SEEDS if not any(entry in present for present in running)] == []


def test_every_pair_that_does_not_combine_is_the_only_reason_to_refuse_some_draw(cases):
    # A draw with two such pairs is refused for one of them, which shows nothing of the other.
    reasons = [case.refusals for case in cases]
    assert NOT_COMBINING and [pair for pair in NOT_COMBINING if [pair] not in reasons] == []
