"""CIP as a function of κ at the points of a grid, by theory or by simulation, for `fit_kappa`."""

import contextlib
import dataclasses
import hashlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..checks import brief, one_of
from ..engine.observables import Now
from ..environments.base import LOWEST_DEMAND
from ..errors import InputError
from ..integers import ceil_div
from ..results.status import Status
from ..run.checkpoint import Checkpoint
from ..run.request import Request
from ..run.resources import Resources
from ..run.start import settled_rows
from ..run.sweep import run_request
from .tools import other_seed, quietly

# By the start: a run lasts about this many of the regulators' decay times τ/κ, and at least so many steps.
LENGTHS = {"usual": (60, 2_500_000), "settled": (18, 750_000)}
SURVEY_KAPPA = 0.015
# A demand whose mean is this many standard deviations above its clip has the variance that the theory gives.
CLEAR_OF_THE_CLIP = 5


class Runs(NamedTuple):
    """What the fit reads from one sweep. Each array begins with [realization][pair of a point and a κ].

    Attributes:
        control_variate: by how much more than expected the demand happened to vary, or NaN if that is not known.
        dcip_dkappa: NaN unless it was asked for.
        quarter_cip, quarter_activity: the means over each quarter of the run.
    """

    cip: np.ndarray
    cip_se: np.ndarray
    performance: np.ndarray
    performance_se: np.ndarray
    status: np.ndarray
    slow_variable: np.ndarray
    control_variate: np.ndarray
    dcip_dkappa: np.ndarray
    quarter_cip: np.ndarray
    quarter_activity: np.ndarray


class CipCurve:
    """It remembers every sweep that it has run. The search is the same each time, so that is its checkpoint.

    Attributes:
        start: "settled" or "usual". Given None, it is settled if the models allow.
    """

    def __init__(self, request: Request, resources: Resources, start: str | None) -> None:
        self.request, self.resources = request, resources
        self.job, self.grid, self.system = request.jobs[""], request.grid, request.systems.first
        if not self.system.matching("kappa"):
            raise InputError(f"circuit={brief(request.circuit)} has no kappa to fit: use a LearningCircuit.")
        if self.system.find("kappa").path in [request.systems.find(name).path for name in self.grid.columns]:
            raise InputError("kappa is what is fitted: leave it out of over.")
        self.start = self._checked_start(start)
        self.plays_a_record = self.system.recording() is not None
        self.bar: Any = None
        self._checkpoint: Checkpoint | None = None
        self._remembered: dict[str, np.ndarray] = {}
        self._next_save = time.monotonic() + resources.checkpoint_every

    def resume_from(self, checkpoint: Checkpoint | None) -> None:
        if checkpoint is not None:
            self._checkpoint, self._remembered = checkpoint, checkpoint.load() or {}

    def save(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save(self._remembered)
        self._next_save = time.monotonic() + self.resources.checkpoint_every

    def steps(self, points: np.ndarray, kappa: Any, start: str) -> np.ndarray:
        """A length that outlasts the transient. It is rounded coarsely, so that many pairs can run together."""
        decay_times, min_steps = LENGTHS[start]
        swept = self.grid.at(points)
        fixed_tau = np.full(len(points), getattr(self.system.circuit, "tau", 1.0))
        tau = swept.get("tau", swept.get("circuit.tau", fixed_tau))
        doublings = np.round(np.log2(decay_times * tau / (kappa * self.system.dt) / min_steps))
        return min_steps * 2 ** np.maximum(doublings, 0).astype(np.int64)

    def predicted_cip(self, points: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """By the mean-field theory, and NaN for models that it does not cover."""
        from ..theory import mean_field  # SciPy is slow to import.

        circuit, environment, dt = self.system
        pairs = self.grid.at(points) | {"kappa": kappa}
        with quietly(), contextlib.suppress(InputError):
            return mean_field(circuit, environment, pairs, zipped=True, dt=dt)["cip"].values
        return np.full(len(points), np.nan)

    def surveyed_cip(self, points: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """From one run each, and NaN where that is not resolved. It leans on no theory, even for its start."""
        steps = int(self.steps(points, SURVEY_KAPPA, "usual").max())
        runs = self.run(points, kappa, steps, quarters_skipped=2, stream=0, realizations=1, start="usual")
        return np.where(np.isin(runs.status[0], [Status.DIVERGED, Status.UNDER_RESOLVED]), np.nan, runs.cip[0])

    def run(self, points: np.ndarray, kappa: np.ndarray, steps: int, **options: Any) -> Runs:
        """The runs of `_simulate`, unless they have been made before."""
        call = repr((points.tolist(), kappa.tolist(), steps, sorted(options.items())))
        prefix = hashlib.sha256(call.encode()).hexdigest()[:16]
        keys = [f"{prefix}.{name}" for name in Runs._fields]
        if keys[0] not in self._remembered:
            self.bar.set_description(f"{len(points)} x {steps:.1e} steps", refresh=False)
            self._remembered |= dict(zip(keys, self._simulate(points, kappa, steps, **options), strict=True))
            if time.monotonic() > self._next_save:
                self.save()
        self.bar.update()
        return Runs(*(self._remembered[key] for key in keys))

    def demand_spread(self, points: np.ndarray) -> tuple[Callable[[Now], Any] | None, np.ndarray]:
        """An observable of the demand's spread, and its exact mean at each point, or NaN where that is not known."""
        from ..theory.points import NotCoveredError, Points

        try:
            mean, modes = Points.of(self.system, self.grid.at(points), len(points)).demand()
        except NotCoveredError:
            return None, np.full(len(points), np.nan)
        variance = np.diagonal(modes.matrix(modes.variance), axis1=1, axis2=2)
        centre = np.asarray(self.system.environment.mean_demand(), np.float64)
        is_unclipped = (mean - LOWEST_DEMAND > CLEAR_OF_THE_CLIP * np.sqrt(variance)).all(axis=1)
        expected = np.where(is_unclipped, np.sum(variance + (mean - centre) ** 2, axis=1), np.nan)
        return _Spread(tuple(centre.tolist())), np.broadcast_to(expected, len(points))

    def _checked_start(self, start: str | None) -> str:
        if start is not None and one_of("start", start, LENGTHS) == "usual":
            return "usual"
        try:
            settled_rows(self.system, {"kappa": np.array([SURVEY_KAPPA])}, 1)
        except InputError:
            if start is not None:
                raise
            return "usual"
        return "settled"

    def _simulate(
        self,
        points: np.ndarray,
        kappa: np.ndarray,
        steps: int,
        *,
        quarters_skipped: int,
        stream: int,
        realizations: int,
        start: str,
        with_slope: bool = False,
    ) -> Runs:
        """A run in four quarters, of which the first few are burn-in. Each `stream` has its own noise."""
        steps = self.system.recorded_steps() or steps
        spread, expected_spread = self.demand_spread(points) if start == "settled" else (None, np.nan)
        with quietly():
            request = self.request.replace(
                over=self.grid.at(points) | {"kappa": kappa},
                zipped=True,
                steps=steps,
                burn_in=steps * quarters_skipped // 4,
                record_every=ceil_div(steps, 4),
                seed=other_seed(self.request.seed, stream),
                realizations=realizations,
                start=start,
                observe=None if spread is None else {"demand_spread": spread},
                derivatives="kappa" if with_slope else (),
            )
            data = run_request(request, self.resources.for_an_inner_run()).transpose("realization", "point", ...)
        unknown = xr.full_like(data["cip"], np.nan)
        return Runs(
            cip=data["cip"].values,
            cip_se=data["cip_se"].values,
            performance=data["performance"].values,
            performance_se=data["performance_se"].values,
            status=np.vectorize(lambda word: Status[word.upper()].value)(data["status"].values),
            slow_variable=data["slow_variable"].values,
            control_variate=data.get("demand_spread", unknown).values - expected_spread,
            dcip_dkappa=data.get("dcip_dkappa", unknown).values,
            quarter_cip=data["series_cip"].values,
            quarter_activity=data["series_activity"].transpose("realization", "point", "step", "regulator").values,
        )


@dataclasses.dataclass(frozen=True)
class _Spread:
    centre: tuple[float, ...]

    def __call__(self, now: Now) -> Any:
        return jnp.sum((now.demand - jnp.array(self.centre)) ** 2)
