"""`check_dt`: how much a result depends on the time step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..circuits.base import Circuit
from ..environments.base import Environment
from ..execution.resources import Resources
from ..plan.plan import Request, check_option_names
from ..run.sweep import run_request
from ..support.checks import whole
from .limit import LEVELS, limits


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
    check_option_names(options)
    arguments = options | {"circuit": circuit, "environment": environment, "over": over}
    resources = Resources.from_call(arguments)
    request = Request.from_call("check_dt", arguments)
    fine_request = request.replace(
        dt=request.dt / factor, steps=request.steps * factor, burn_in=request.burn_in * factor
    )

    coarse, fine = run_request(request, resources), run_request(fine_request, resources.for_a_further_run("fine"))
    measured = [name for name in coarse.data_vars if "realization" in coarse[name].dims]
    both = xr.concat([coarse, fine], "dt", data_vars=measured, coords="minimal", compat="override")
    coarse, fine = coarse.drop_vars("dt"), fine.drop_vars("dt")
    for name in ("performance", "cip"):
        ratio = fine[name] / coarse[name]
        both[f"{name}_change"] = ratio - 1
        both[f"{name}_change_se"] = np.hypot(fine[f"{name}_se"], coarse[f"{name}_se"] * ratio) / abs(coarse[name])
    return both.assign(limits(request, resources, max(factor // LEVELS[-1], 1)))
