"""`check_dt`: how much a result depends on the time step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..circuits.base import Circuit
from ..environments.base import Environment
from ..errors import InputError
from ..execution.execute import execute
from ..execution.resources import split_keywords
from ..plan.options import Options
from ..plan.plan import plan_sweep
from ..plan.timeline import MAX_STEPS
from ..run.sweep import plan_as_asked
from ..support.checks import whole
from .limit import LEVELS, limits, with_shorter_steps


def check_dt(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment,
    over: Mapping[str, ArrayLike] | None = None,
    *,
    factor: int = 4,
    **options: Any,
) -> xr.Dataset:
    """Run a sweep at its dt and again at dt/factor, over the same span of time, and extrapolate it to dt → 0.

    Args:
        circuit: one circuit, or several by name.
        environment: the demand that they track.
        over: for any parameters, a list of values, as in `sweep`.
        factor: a whole number from 2 on, by which the step is divided.
        **options: those of `sweep`, but for `record_every` and `record`. The further runs' `checkpoint` files have
            ".fine" and ".limit" added to the name.

    Returns:
        Both sweeps along the dimension "dt", and the relative changes `performance_change` and `cip_change` with
        their standard errors. The two runs see different noise. `performance_limit` and `cip_limit` come from three
        further runs on one path of noise, and their errors `NAME_limit_se` include that of the extrapolation.
        Where there is no limit it is NaN, `NAME_has_limit` is false, and a warning says why.

    Examples:
        >>> check = le.check_dt(le.SEPI(), le.OrnsteinUhlenbeck(gamma=0.05), factor=2, steps=1e6)
        >>> check.cip.dims, check.cip_change.dims
        (('dt', 'realization'), ('realization',))
    """
    factor = whole("factor", factor, at_least=2)
    keywords, resources = split_keywords(options)
    asked = Options(circuit, environment, over=over, **keywords)
    asked.refuse_tracers("check_dt")
    if asked.record_every is not None:
        raise InputError("record_every does not apply to check_dt, whose two runs differ in their steps: leave it out.")
    plan = plan_as_asked(asked, resources)
    if plan.timeline.total * factor > MAX_STEPS:
        raise InputError(
            f"factor={factor:,} turns {plan.timeline.total:,} steps into more than the limit of {MAX_STEPS:,}: "
            f"use at most {MAX_STEPS // plan.timeline.total:,}, or fewer steps."
        )
    fine_plan = plan_sweep(with_shorter_steps(plan.options, factor), plan.rule)

    coarse, fine = execute(plan, resources), execute(fine_plan, resources.for_a_further_run("fine"))
    measured = [name for name in coarse.data_vars if "realization" in coarse[name].dims]
    both = xr.concat([coarse, fine], "dt", data_vars=measured, coords="minimal", compat="override")
    coarse, fine = coarse.drop_vars("dt"), fine.drop_vars("dt")
    for name in ("performance", "cip"):
        ratio = fine[name] / coarse[name]
        both[f"{name}_change"] = ratio - 1
        both[f"{name}_change_se"] = np.hypot(fine[f"{name}_se"], coarse[f"{name}_se"] * ratio) / abs(coarse[name])
    return both.assign(limits(plan, resources, max(factor // LEVELS[-1], 1)))
