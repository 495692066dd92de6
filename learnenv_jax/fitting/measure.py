"""Sweeps as the fits use them."""

import warnings
from typing import Any

import xarray as xr

from ..sweeps.run import sweep
from ..sweeps.status import StatusWarning


class FitWarning(UserWarning):
    """A fit has not reached what was asked of it."""


def quiet_sweep(*args: Any, **options: Any) -> xr.Dataset:
    """A sweep without bar or warning: a fit visits bad points on purpose, and reads their status itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StatusWarning)
        return sweep(*args, progress=False, **options)
