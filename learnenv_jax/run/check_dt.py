"""How much a result depends on the time step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..checks import whole
from ..circuits.base import Circuit
from ..environments.base import Environment
from ..errors import InputError
from .sweep import sweep


def check_dt(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment,
    over: Mapping[str, Any] | None = None,
    *,
    factor: Any = 4,
    **options: Any,
) -> xr.Dataset:
    """Run a sweep at its dt and again at dt/factor, over the same span of time.

    Takes the options of `sweep`. The result has both runs along the dimension "dt", and the relative
    changes `performance_change` and `cip_change` with their standard errors. The two runs see different noise.
    """
    factor = whole("factor", factor, at_least=2)
    for name in ("checkpoint", "record_every"):
        if options.get(name) is not None:
            raise InputError(f"{name} does not apply to check_dt, which makes two runs: leave it out.")
    coarse = sweep(circuit, environment, over, **options)
    longer = {name: coarse.attrs[name] * factor for name in ("steps", "burn_in")}
    fine = sweep(circuit, environment, over, **options | longer | {"dt": float(coarse["dt"]) / factor})
    results = [name for name in coarse.data_vars if "realization" in coarse[name].dims]
    both = xr.concat([coarse, fine], "dt", data_vars=results, coords="minimal", compat="override")
    for name in ("performance", "cip"):
        before, after = (run[name].drop_vars("dt") for run in (coarse, fine))
        errors = [run[f"{name}_se"].drop_vars("dt") for run in (coarse, fine)]
        both[f"{name}_change"] = after / before - 1
        both[f"{name}_change_se"] = np.hypot(errors[1], errors[0] * after / before) / abs(before)
    return both
