"""What the architecture's page promises to someone who adds to the package."""

import ast
import collections
import dataclasses
import re
import signal
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.execution.execute import execute
from learnenv_jax.execution.resources import Resources
from learnenv_jax.plan.options import Options
from learnenv_jax.plan.plan import plan_sweep
from learnenv_jax.plan.stopping import Stage, Stopping, saved_as
from learnenv_jax.results.fields import Kind
from learnenv_jax.solvers.base import Inputs, ModelStates, Move, Solver, Traits
from learnenv_jax.stopping.fixed_length import FixedLength

from ..cases import Tracker
from ..helpers import DT, ENV, KEY

PACKAGE = Path(le.__file__).parent
PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
CLASSES = [
    node.name
    for file in PACKAGE.rglob("*.py")
    for node in ast.walk(ast.parse(file.read_text()))
    if isinstance(node, ast.ClassDef)
]


def test_no_two_classes_share_a_name():
    assert [name for name, count in collections.Counter(CLASSES).items() if count > 1] == []


def test_the_page_has_every_folder_and_names_only_what_exists():
    parts = [f"{file.parent.name}/" for file in PACKAGE.glob("*/__init__.py")]
    parts += [file.name for file in PACKAGE.glob("[a-z]*.py")]
    assert [part for part in parts if f"`{part}`" not in PAGE] == []
    files = re.findall(r"`([\w/]+\.pyi?)`", PAGE)
    assert [name for name in files if not any(PACKAGE.rglob(name)) and not (PACKAGE.parent / name).exists()] == []
    assert [name for name in re.findall(r"`([A-Z][a-z]\w+)`", PAGE) if name not in CLASSES] == []


@dataclasses.dataclass
class FirstRise(Stopping):
    """Notes the end of the first batch at which each trajectory's level is above 1.05."""

    diagnostics = ("risen_at",)

    risen_at: np.ndarray = saved_as("risen_at")

    @classmethod
    def prepare(cls, options, systems):
        return options.replace(burn_in=0)

    @classmethod
    def lanes_needed(cls, job, platform):
        return job.num_trajectories

    @classmethod
    def begin(cls, job, first, platform, max_lanes):
        lanes = np.arange(job.num_trajectories)
        return cls(0, len(lanes), 0, job.first_states(lanes), 0 * lanes, np.full(len(lanes), np.inf))

    def next_stage(self, job):
        return Stage(job.timeline) if self.position < job.timeline.total else None

    def absorb(self, job, windows, progress):
        level = job.dynamics.states.unpack(progress.states[..., job.dynamics.layout.values]).circuit["level"][..., 0]
        self.risen_at = np.minimum(self.risen_at, np.where(level > 1.05, windows.end[:, None], np.inf).min(axis=0))
        self.move_on(windows, progress)

    def results(self, job):
        rows = {"risen_at": self.risen_at, "cip": 0 * self.risen_at, "slow_variable": np.full(self.stop, -1)}
        rows["status"] = np.where(np.isfinite(self.risen_at), le.Status.OK, le.Status.CAPPED)
        return job.fields.table(Kind.MEAN, {name: values[:, None] for name, values in rows.items()})


@pytest.mark.full
def test_a_rule_for_stopping_is_one_subclass(tmp_path, monkeypatch):
    plan = plan_sweep(Options(Tracker(), ENV, over={"speed": [5, 20]}, steps=64_000), FirstRise)
    data = execute(plan, Resources())
    for speed in (5, 20):
        series = le.simulate(Tracker(speed), ENV, KEY, 64_000, record_every=2000).series
        assert data.risen_at.sel(speed=speed) == series.step[np.argmax(series.production[:, 0] > 1.05)]

    absorb = FirstRise.absorb
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FirstRise, "absorb", lambda *it: (absorb(*it), signal.raise_signal(signal.SIGINT)))
        execute(plan, Resources(checkpoint=tmp_path / "run"))
    xr.testing.assert_identical(execute(plan, Resources(checkpoint=tmp_path / "run")), data)


class ExactRelaxation(Solver):
    def traits(self, system):
        return Traits("exact")

    def input_counts(self, system, states):
        return Inputs(system.environment.noise_count(), 0)

    def step(self, system, states, inputs):
        circuit, environment, dt = system
        level, demand = states.circuit["level"], states.environment
        change = -jnp.expm1(-circuit.speed * dt) * (demand - level)
        end = ModelStates({"level": level + change}, environment.step(demand, inputs.environment, dt))
        return [Move(system, states, end, demand, level, change, False)]


@pytest.mark.short_runs
@pytest.mark.full
def test_a_solver_is_one_subclass():
    options = Options(Tracker(500), ENV, steps=5000).replace(around_solver=lambda _: ExactRelaxation())
    data = execute(plan_sweep(options, FixedLength), Resources())
    same_step = le.simulate(Tracker(-np.expm1(-500 * DT) / DT), ENV, KEY, 5000)
    assert data.cip.item() == pytest.approx(float(same_step.cip), rel=1e-4)
