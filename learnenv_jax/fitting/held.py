"""`hold=`: a fit in which one further parameter follows the others, so that a quantity stays at its target.

At every iterate Newton's method puts that parameter on the constraint, and the loss is differentiated along it.
The optimizer thus sees a problem with no constraint, and there is no penalty to tune.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jax import Array

from ..errors import FitWarning, InputError
from ..execution.checkpoint import open_checkpoint
from ..execution.execute import execute
from ..execution.inner_runs import other_seed, quietly
from ..plan.plan import Plan, plan_sweep
from ..results.types import Averages
from ..stopping.fixed_length import FixedLength
from ..support.checks import brief, warn
from ..support.progress import progress_bar
from .matching import Matching
from .memory import RunMemory
from .moved import Moved, checked_aim
from .objective import AVERAGES_ONLY, NoGradientError, Objective, Values
from .response import Response
from .roots import RootFinder
from .tools import newton

TOLERANCE = 0.02
# Within this of the target's level, a straight line takes the loss and the moved parameter the rest of the way.
CLOSE_BY = 0.1
LONGEST_MOVE, MAX_MOVES = 0.3, 8
# The last search takes so many realizations that their mean is known to this share of the tolerance.
NOISE_SHARE, MIN_REALIZATIONS, MAX_REALIZATIONS = 0.2, 16, 1024
# A first guess need not be precise.
ROUGHLY = 0.2
# The stream of noise for the last search. The check that follows it has the first.
LAST_SEARCH = 2


class Hold:
    """The constraint of a fit.

    An *anchor* is what an iterate keeps of it: the moved parameter's "position", the "slope" of the held quantity's
    level in that, and under "with NAME" how the position follows each fitted parameter.
    """

    def __init__(self, plan: Plan, hold: Any, by: str | None, fitted: list[str]) -> None:
        if not isinstance(hold, Mapping) or len(hold) != 1 or np.ndim(next(iter(hold.values()))):
            raise InputError(f"hold={brief(hold)} is not one quantity at one value: give one like {{'cip': 1.0}}.")
        [(quantity, target)] = hold.items()
        self.aim = checked_aim(plan, quantity, target, f"hold[{quantity!r}]")
        self.moved = Moved(plan.jobs[""], by)
        if self.moved.name in fitted:
            raise InputError(
                f"{self.moved.name} is moved to hold the {quantity}, so it cannot be fitted too: "
                "leave it out of parameters, or name another in by."
            )

    def first_anchor(self, objective: Objective) -> Values:
        """From a rough match at the starting values."""
        simpler = dict.fromkeys(("epochs", "steps", "burn_in", "start", "realizations")) | AVERAGES_ONLY
        with quietly():
            plan = plan_sweep(objective.options.replace(**simpler, independent_noise=False), FixedLength)
        with quietly(), open_checkpoint(plan, objective.resources) as no_file, progress_bar(None, "", False) as bar:
            response = Response(plan.jobs[""], self.moved, self.aim, None, objective.resources, RunMemory(no_file, bar))
            matching = Matching(response, ROUGHLY, newton(), MAX_MOVES)
            matching.run()
        values = matching.results[self.moved.name]
        if np.isnan(values).all():
            raise InputError(f"the fit cannot hold its {self.aim.quantity} at the start: {matching.misses()[0]}")
        return {
            "position": np.nanmedian(self.moved.position(values)),
            "slope": np.nanmedian(matching.results["slope"]),
        }

    def along(
        self, objective: Objective, values: Values, position: float, slope: float, seed: int | None
    ) -> tuple[float, Values, Values]:
        """The loss and its gradient on the constraint, and the anchor there. The search begins at `position`."""
        name, target = self.moved.name, float(self.aim.targets)
        roots = RootFinder(position, LONGEST_MOVE)
        for _ in range(MAX_MOVES):
            position = float(roots.position)
            all_values = values | {name: self.moved.value(position)}
            (loss, loss_gradient), (held, held_gradient) = objective.evaluate(all_values, self._held, seed=seed)
            miss = float(self.aim.level(held) - self.aim.level(target))
            if not np.isfinite(miss):
                break
            own_slope = float(held_gradient[name] * self.moved.slope(position) / held)
            is_on_the_branch = own_slope * slope > 0
            if is_on_the_branch and abs(miss) <= CLOSE_BY:
                loss_slope = float(loss_gradient[name] * self.moved.slope(position))
                follows = {fitted: -held_gradient[fitted] / held / own_slope for fitted in values}
                gradient = {fitted: loss_gradient[fitted] + loss_slope * follows[fitted] for fitted in values}
                anchor = {"position": np.array(position - miss / own_slope), "slope": np.array(own_slope)}
                anchor |= {f"with {fitted}": rate for fitted, rate in follows.items()}
                return loss - loss_slope * miss / own_slope, gradient, anchor
            # A slope that has flattened out would throw the position far past the target.
            steeper = max(own_slope, slope, key=abs) if is_on_the_branch else slope
            roots.move(miss, steeper)
        raise NoGradientError(f"no {name} holds the {self.aim.quantity} at {target:g}")

    def foreseen(self, anchor: Values, before: Values, after: Values) -> float:
        """The position that should hold the quantity once the fitted parameters have changed so."""
        move = sum(np.sum(anchor.get(f"with {name}", 0) * (after[name] - before[name])) for name in after)
        return float(anchor["position"] + np.clip(move, -LONGEST_MOVE, LONGEST_MOVE))

    def settle(self, objective: Objective, values: Values, anchor: Values) -> tuple[Values, int]:
        """The values with the moved parameter set on noise that the fit has not seen, and the realizations it took."""
        roots, system = RootFinder(float(anchor["position"]), LONGEST_MOVE), objective.job.system
        runs_differ = system.recording() is None or system.circuit.noise_count()
        can_add_runs = runs_differ and not objective.options.start.fixes_realizations
        realizations = max(objective.options.realizations, MIN_REALIZATIONS if can_add_runs else 1)
        seed = other_seed(objective.options.seed, LAST_SEARCH)
        for _ in range(MAX_MOVES):
            all_values = values | {self.moved.name: self.moved.value(roots.position)}
            trial = objective.plan_at(all_values, seed=seed, realizations=realizations, **AVERAGES_ONLY)
            with quietly():
                miss, error = self._miss(execute(trial, objective.resources))
            if not np.isfinite(miss):
                break
            wanted = min(int(np.ceil(realizations * (error / (NOISE_SHARE * TOLERANCE)) ** 2)), MAX_REALIZATIONS)
            needs_more_runs = can_add_runs and wanted > 1.5 * realizations
            roots.move(miss, float(anchor["slope"]), afresh=needs_more_runs)
            if needs_more_runs:
                realizations = wanted
            elif abs(miss) < TOLERANCE:
                break
        return values | {self.moved.name: self.moved.value(roots.position)}, realizations

    def warn_unless_held(self, data: xr.Dataset) -> None:
        miss, error = self._miss(data)
        if not abs(np.expm1(miss)) <= TOLERANCE:
            warn(
                f"The {self.aim.quantity} ends {np.expm1(miss):+.1%} from {float(self.aim.targets):g} on fresh noise, "
                f"where its error is {error:.1%}: raise steps.",
                FitWarning,
            )

    def _held(self, averages: Averages) -> Array:
        """Its mean over the grid and the epochs."""
        by_name = {"cip": averages.cip, "performance": averages.performance, **(averages.observed or {})}
        return by_name[self.aim.quantity].mean()

    def _miss(self, data: xr.Dataset) -> tuple[float, float]:
        """By how much the level misses its target in a sweep, and the standard error of that."""
        by_run = data[self.aim.quantity].transpose("realization", ...).values.astype(np.float64)
        means = by_run.reshape(len(by_run), -1).mean(axis=1)
        error = means.std(ddof=1) / np.sqrt(len(means)) / abs(means.mean()) if len(means) > 1 else 0.0
        return float(self.aim.level(means.mean()) - self.aim.level(self.aim.targets)), float(error)
