"""The named fields of a sweep's result. Every variable's name is made here, so collisions are found here."""

import enum
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..errors import InputError


class Kind(enum.Enum):
    """What a field says of its quantity. The value is the pattern of its name."""

    MEAN = "{quantity}"
    ERROR = "{quantity}_se"
    SERIES = "series_{quantity}"
    DERIVATIVE = "d{quantity}_d{wrt}"
    DERIVATIVE_ERROR = "d{quantity}_d{wrt}_se"


class Field(NamedTuple):
    """One variable of a result.

    Attributes:
        dims: the quantity's own dimensions, after those of the grid, the realizations and time.
        wrt: for a derivative, the parameter.
    """

    kind: Kind
    quantity: str
    dims: tuple[str, ...] = ()
    wrt: str = ""

    @property
    def name(self) -> str:
        return self.kind.value.format(quantity=self.quantity, wrt=self.wrt)

    @property
    def time_dim(self) -> str | None:
        if self.kind is Kind.SERIES:
            return "step"
        return None if self.quantity in AT_THE_END or self == EXTINCT else "epoch"


# Each array has one row a trajectory, then the field's time, its own dimensions, and those of its `wrt`.
Table = dict[Field, np.ndarray]

# The built-in quantities, with their own dimensions.
AVERAGED = {
    "performance": (),
    "cip": (),
    "activity": ("regulator",),
    "responsiveness": ("metabolite", "other_metabolite"),
    "learned_angle": (),
    "deviation": (),
}
WITH_ERRORS = ("performance", "cip")
SAMPLED = {"production": ("metabolite",), "demand": ("metabolite",)}
DIAGNOSTICS = ("status", "slow_variable", "guarded_fraction")
AT_THE_END = {"diverged_at": (), "final_state": ("state",)}
# Only runs by exact jumps have it.
EXTINCT = Field(Kind.MEAN, "extinct", ("regulator",))
# Only runs with control variates have it.
CONTROLLED = "used_control_variates"
LABELS = ("realization", "epoch", "step", "time", "dt", "circuit", "point")
# An observable may not have these names either, since some results or functions give them a meaning.
NOT_FOR_OBSERVABLES = (
    *("regulator", "metabolite", "other_metabolite", "state", "sample", "regulator_name", "ceiling"),
    *("seed", "noise_seed", "series", "observed", "steps_used"),
)


class Fields:
    """Every field that a run may have.

    Args:
        observables: the number of axes of each.
        derivatives: the names of the parameters that are differentiated.
        diagnostics: those that the rule for stopping adds.
    """

    def __init__(self, observables: Mapping[str, int], derivatives: Iterable[str], diagnostics: Iterable[str]) -> None:
        own_dims = {name: tuple(f"{name}_axis{axis}" for axis in range(ndim)) for name, ndim in observables.items()}
        self.observables, self.derivatives = list(observables), list(derivatives)

        self.built_in = self._of_averages(AVERAGED, WITH_ERRORS)
        self.built_in += [Field(Kind.SERIES, quantity, dims) for quantity, dims in SAMPLED.items()]
        self.built_in += [Field(Kind.MEAN, quantity, dims) for quantity, dims in AT_THE_END.items()]
        self.built_in += [Field(Kind.MEAN, quantity) for quantity in (*DIAGNOSTICS, *diagnostics)]
        self.observed = self._of_averages(own_dims, own_dims)

        self.by_name = {field.name: field for field in self.built_in + self.observed}
        self._by_meaning = {(field.kind, field.quantity, field.wrt): field for field in self.built_in + self.observed}

    def table(self, kind: Kind, arrays: Mapping[str, np.ndarray], wrt: str = "") -> Table:
        """The arrays of these quantities, as fields of one kind."""
        return {self._by_meaning[kind, quantity, wrt]: array for quantity, array in arrays.items()}

    def check_observables(self, parameters: Iterable[str]) -> None:
        """Refuse an observable whose variables would take the place of others."""
        taken = {*self._built_in_names(), *NOT_FOR_OBSERVABLES, *parameters}
        for name in self.observables:
            own_fields = [field for field in self.observed if field.quantity == name]
            names = {field.name for field in own_fields} | {dim for field in own_fields for dim in field.dims}
            if name.endswith("_se"):
                raise InputError(f"observe has the name {name!r}, but _se marks a standard error: choose another.")
            if clashes := sorted(names & taken):
                raise InputError(
                    f"observe has the name {name!r}, but {clashes[0]!r} is taken by a result or a parameter: "
                    "choose another."
                )
            taken |= names

    def check_parameters(self, parameters: Iterable[str], further_names: Iterable[str]) -> None:
        """Refuse a parameter that a result would overwrite."""
        if clashes := sorted({*self._built_in_names(), *further_names}.intersection(parameters)):
            raise InputError(f"the parameter name {clashes[0]!r} is taken by a result: rename that field.")

    def _built_in_names(self) -> set[str]:
        flags = [differentiable_in(parameter) for parameter in self.derivatives]
        return {*(field.name for field in self.built_in), *SAMPLED, *LABELS, *flags}

    def _of_averages(self, quantities: Mapping[str, tuple[str, ...]], with_errors: Iterable[str]) -> list[Field]:
        fields = []
        for quantity, dims in quantities.items():
            fields += [Field(Kind.MEAN, quantity, dims), Field(Kind.SERIES, quantity, dims)]
            fields += [Field(Kind.DERIVATIVE, quantity, dims, parameter) for parameter in self.derivatives]
            if quantity in with_errors:
                fields += [Field(Kind.ERROR, quantity, dims)]
                fields += [Field(Kind.DERIVATIVE_ERROR, quantity, dims, parameter) for parameter in self.derivatives]
        return fields


def differentiable_in(parameter: str) -> str:
    """The name of the variable that says where the derivatives in this parameter exist."""
    return f"differentiable_in_{parameter}"
