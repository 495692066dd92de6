"""What `fit` returns, and its file."""

import dataclasses
import json
import os
from typing import Any

import numpy as np
import xarray as xr

from ..circuits.base import Circuit
from ..environments.base import Environment
from ..errors import InputError
from ..files import as_path
from ..results.provenance import circuit_of, environment_of
from ..results.storage import load, save
from ..system import assemble

PREFIX = "history_"


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """The iterate with the lowest loss, which need not be the last.

    Attributes:
        parameters: the fitted values, which `circuit` and `environment` hold too.
        loss: the objective there, on fresh noise.
        data: the sweep from which `loss` comes.
        history: at each iteration, the parameters, their `loss` on the fit's own noise, and how many `halvings`
            the step to them needed.
        converged: whether this seems to be a minimum. `reason` says why, or what to change.
    """

    circuit: Circuit
    environment: Environment
    parameters: dict[str, Any]
    loss: float
    data: xr.Dataset
    history: xr.Dataset
    converged: bool = False
    reason: str = ""

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={shown(value)}" for name, value in self.parameters.items())
        verdict = f"{'converged' if self.converged else 'not converged'}, as {self.reason}"
        return f"Fit({values}, loss={self.loss:.5g} after {self.history.sizes['iteration']} iterations; {verdict})"

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write a netCDF file, atomically. It is the sweep `data`, with the history and the verdict added."""
        if as_path("path", path).suffix.lower() != ".nc":
            raise InputError(f"path {path} is not netCDF: end it in .nc, or use le.save(fit.history, ...) for a table.")
        about = {
            "parameters": [*self.parameters],
            "loss": self.loss,
            "converged": self.converged,
            "reason": self.reason,
        }
        history = {f"{PREFIX}{name}": array.variable for name, array in self.history.data_vars.items()}
        save(self.data.assign(history).assign_attrs(fit=json.dumps(about)), path, overwrite=overwrite)

    @classmethod
    def load(
        cls, path: str | os.PathLike, circuit: Circuit | None = None, environment: Environment | None = None
    ) -> "Fit":
        """Read what `save` wrote. No code is loaded from a file, so pass any model of your own: it gets the values."""
        saved = load(path)
        if "fit" not in saved.attrs:
            raise InputError(f"{path} was not written by Fit.save: open it with le.load.")
        about, data = json.loads(saved.attrs.pop("fit")), saved.drop_dims("iteration")
        trails = {str(name): array.variable for name, array in saved.data_vars.items() if "iteration" in array.dims}
        history = xr.Dataset({name.removeprefix(PREFIX): trail for name, trail in trails.items()})
        parameters = {name: data[name].values[()] for name in about.pop("parameters")}
        try:
            models = circuit or circuit_of(data), environment or environment_of(data)
        except InputError as error:
            raise InputError(f"{error} Pass it to Fit.load as circuit= or environment=.") from None
        fitted = assemble(*models, float(data["dt"])).set(parameters, checked=True)
        return cls(fitted.circuit, fitted.environment, parameters, data=data, history=history, **about)


def shown(value: Any) -> str:
    """A parameter's value on one short line."""
    if np.size(value) > 12:
        return f"<{' x '.join(map(str, np.shape(value)))} array>"
    return " ".join(np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:.5g}".format}).split())
