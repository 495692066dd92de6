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
from ..results.provenance import circuit_of, environment_of
from ..results.storage import load, save
from ..support.files import as_path
from ..systems.system import assemble

PREFIX = "history_"


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """The iterate with the lowest loss, which need not be the last.

    Attributes:
        circuit, environment: the models with the fitted values.
        parameters: those values, by name.
        loss: the objective there, on fresh noise.
        data: the sweep from which `loss` comes.
        history: at each iteration, the parameters, their `loss` on the fit's own noise, and how many `halvings`
            the step to them needed.
        converged: whether this seems to be a minimum. `reason` says why, or what to change.

    Examples:
        >>> environment = le.OrnsteinUhlenbeck(gamma=0.05)
        >>> tuned = le.fit(lambda run: run.cip, le.SEPI(), environment, "tau", iterations=2, steps=1e6)
        >>> tuned.save("tuned.nc")
        >>> le.Fit.load("tuned.nc").history.sizes["iteration"]
        2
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
        values = ", ".join(f"{name}={on_one_line(value)}" for name, value in self.parameters.items())
        verdict = f"{'converged' if self.converged else 'not converged'}, as {self.reason}"
        return f"Fit({values}, loss={self.loss:.5g} after {self.history.sizes['iteration']} iterations; {verdict})"

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write a netCDF file, atomically. It is the sweep `data`, with the history and the verdict added.

        Args:
            path: a file name that ends in .nc.
            overwrite: whether an existing file may be replaced.

        Returns:
            None. The example under `Fit` saves and loads one.
        """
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
        """Read what `save` wrote.

        Args:
            path: the file.
            circuit: needed for a circuit of your own, since no code is loaded from a file. It gets the values.
            environment: likewise.

        Returns:
            The `Fit` as it was saved. The example under `Fit` saves and loads one.
        """
        saved = load(path)
        if "fit" not in saved.attrs:
            raise InputError(f"{path} was not written by Fit.save: open it with le.load.")
        about, data = json.loads(saved.attrs.pop("fit")), saved.drop_dims("iteration")
        by_iteration = {
            str(name): array.variable for name, array in saved.data_vars.items() if "iteration" in array.dims
        }
        history = xr.Dataset({name.removeprefix(PREFIX): rows for name, rows in by_iteration.items()})
        parameters = {name: data[name].values[()] for name in about.pop("parameters")}
        try:
            models = circuit or circuit_of(data), environment or environment_of(data)
        except InputError as error:
            raise InputError(f"{error} Pass it to Fit.load as circuit= or environment=.") from None
        fitted = assemble(*models, float(data["dt"])).set(parameters, checked=True)
        return cls(fitted.circuit, fitted.environment, parameters, data=data, history=history, **about)


def on_one_line(value: Any) -> str:
    """A parameter's value on one short line."""
    if np.size(value) > 12:
        return f"<{' x '.join(map(str, np.shape(value)))} array>"
    return " ".join(np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:.5g}".format}).split())
