"""What `ceiling` and its like accept: an environment and a CIP, or a result, which holds both."""

import functools
import json
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..environments.recorded import Recorded
from ..errors import FitWarning, InputError, StatusWarning
from ..model import Value
from ..results.provenance import BUILT_IN, demand_statistics, environment_of
from ..results.solvers import WITH_THE_BIAS_OF_A_STEP, solver_in
from ..support.checks import bounded, brief, real_array
from .coverage import require_exact_theory
from .modes import as_solved, over_points


def at_budgets(solve: Callable[..., Any], environment: Any, cip: Value, dt: Value, solver: Any) -> Any:
    """`solve(modes, cip)` at every point, by the theory of this solver or else of the data's own."""
    if isinstance(environment, xr.Dataset):
        if cip is None:
            cip = environment
        elif "solver" not in getattr(cip, "attrs", {}):
            solver = solver or solver_in(environment.attrs.get("solver"), environment)
        environment = environment_of(environment)
    if cip is None or (isinstance(cip, xr.Dataset) and "cip" not in cip):
        raise InputError("cip is missing: pass an environment and a CIP, or the whole Dataset that sweep returned.")
    result = None
    if isinstance(cip, xr.Dataset):
        result = cip
        cip = result["cip"]
    values = real_array("cip", cip)
    # NaN stands for a failed run, and infinity for no limit.
    bounded("cip", values[np.isfinite(values) | (values < 0)], at_least=0)
    labels = {**getattr(cip, "attrs", {}), **getattr(result, "attrs", {})}
    solvers = solver_in(labels.get("solver"), cip) if solver is None else solver
    if isinstance(environment, Recorded):
        return _of_record(functools.partial(_by_solver, solvers, solve), environment, cip, dt, result)
    require_exact_theory(environment)
    if result is None:
        if contradiction := _contradiction(environment, _noted_on(cip)):
            fix = "Pass the whole result, as in ceiling(data), to use its own environment."
            warnings.warn(f"These data were made with {contradiction}. {fix}", StatusWarning, stacklevel=3)
    elif contradiction := _contradiction(environment, demand_statistics(result)):
        raise InputError(f"these data were made with {contradiction}: pass theirs, or the result alone.")
    return _by_solver(solvers, solve, environment, dt, cip, result)


def _by_solver(
    solvers: Any, solve: Callable[..., Any], environment: Any, dt: Value, cip: Value, result: Any = None
) -> Any:
    """`solvers` is one name, or a name for each circuit."""

    def under(solver: str | None) -> Any:
        return over_points(solve, as_solved(environment, solver), dt, cip, result=result)

    if not isinstance(solvers, xr.DataArray):
        return under(solvers)
    stepped = under("step")
    chosen = xr.where(solvers.isin(WITH_THE_BIAS_OF_A_STEP), stepped, under("heun"))
    return chosen.transpose(..., *getattr(stepped, "dims", ())).assign_attrs(getattr(stepped, "attrs", {}))


def with_theory(environment: Any) -> Any:
    """The environment whose exact theory stands for this one's. It refuses one for which there is none."""
    if isinstance(environment, Recorded):
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # Callers pass the verdict on.
            return OrnsteinUhlenbeck.fitted_to(environment)
    require_exact_theory(environment)
    return environment


def fitted_note(subject: str, fitted: Any) -> str:
    model = f"the Ornstein-Uhlenbeck model fitted to the record (Γ = {fitted.gamma:.3g})"
    return f"The {subject} is that of {model}, not of the record itself."


def _of_record(
    over_its_points: Callable[..., Any], record: Recorded, cip: Value, dt: Value, result: xr.Dataset | None
) -> Any:
    if result is not None and not _same(getattr(environment_of(result), "series", None), record.series):
        raise InputError("these data were not made with the record given: pass theirs, or the result alone.")
    fitted = with_theory(record)
    if not fitted.estimate.adequate:
        warnings.warn(fitted.estimate.verdict, FitWarning, stacklevel=4)
    if dt is None and "dt" not in getattr(cip, "coords", ()):
        dt = record.default_dt()
    limit = over_its_points(fitted, dt, cip)
    note = fitted_note("ceiling", fitted)
    exact_cip = np.sum(np.diff(record.series, axis=0) ** 2, axis=1).mean() / record.interval**2
    if (np.asarray(cip) > exact_cip / 10).any():
        note += (
            " The record is smoother, since it runs straight from sample to sample. A CIP of "
            f"{exact_cip:.3g} follows it exactly, and a circuit that spends over a tenth of that may pass this ceiling."
        )
    return limit.assign_attrs(note=note) if isinstance(limit, xr.DataArray) else limit


def _noted_on(cip: Value) -> dict[str, Any]:
    """The statistics that `with_provenance` left on a result's CIP, but for those that its coordinates give."""
    try:
        noted = dict(json.loads(cip.attrs["environment"]))
    except (AttributeError, KeyError, TypeError, ValueError):
        return {}
    varied = {str(name).removeprefix("environment.") for name in cip.coords}
    return {name: value for name, value in noted.items() if name not in varied}


def _contradiction(environment: Any, noted: dict[str, Any]) -> str:
    """How the environment differs from the one noted on some data, in words, or "" if it does not."""
    kind = BUILT_IN.get(str(noted.pop("class", None)))
    if kind is not None and kind.__name__ in ("Cycle", "LongRange", "Pulses", "Switching"):
        return f"a {kind.__name__} demand, but the environment given is {type(environment).__name__}"
    given = {name: getattr(environment, name, None) for name in noted}
    differing = [name for name in noted if not _same(noted[name], given[name])]
    if not differing:
        return ""
    theirs = ", ".join(f"{name}={brief(noted[name])}" for name in differing)
    ours = ", ".join(f"{name}={brief(given[name])}" for name in differing)
    return f"{theirs}, but the environment given has {ours}"


def _same(first: Any, second: Any) -> bool:
    if any(value is None or isinstance(value, str) for value in (first, second)):
        return type(first) is type(second) and first == second
    return np.size(first) == np.size(second) and np.allclose(np.ravel(first), np.ravel(second), rtol=1e-6, atol=0)
