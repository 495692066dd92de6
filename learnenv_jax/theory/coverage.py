"""Which models a theory covers: the built-in classes that it names, and subclasses that keep their dynamics."""

from collections.abc import Collection
from typing import NamedTuple

from ..circuits.base import Circuit
from ..environments.heavy_tailed import HeavyTailed
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..errors import InputError
from ..model import OPTIONAL_METHODS
from ..support.checks import brief

# A subclass that overrides one of these may behave otherwise.
CIRCUIT_METHODS = ("init", "step", "rates", "diffusion", "reactions", "production", "activity", "informed")
DEMAND_METHODS = (
    "init",
    "step",
    "rates",
    "demand",
    "mean_demand",
    "matrix",
    "propagator",
    "relaxation",
    "kick",
    "move",
)


class NotCoveredError(InputError):
    """A model that is valid, but that the mean-field theory does not describe."""


class Mismatch(NamedTuple):
    """Why a model is not covered. `changed` describes an overridden method, or is None for an unrelated class."""

    name: str
    covered: tuple[type, ...]
    changed: str | None

    def reason(self) -> str:
        """Words to follow "the theory"."""
        if self.changed:
            return f"does not cover {self.name}, whose {self.changed}"
        return f"covers {' or '.join(cls.__name__ for cls in self.covered)}, but not {self.name}"


def find_mismatch(model: object, *covered: type, ignoring: Collection[str] = ()) -> Mismatch | None:
    """None if the model has the dynamics of one of the covered classes."""
    name = type(model).__name__
    base = next((cls for cls in type(model).__mro__ if cls in covered), None)
    if base is None:
        return Mismatch(name, covered, changed=None)
    methods = CIRCUIT_METHODS if issubclass(base, Circuit) else DEMAND_METHODS
    for method in methods:
        is_a_field = method in OPTIONAL_METHODS and not callable(getattr(model, method))
        if method not in ignoring and not is_a_field and getattr(type(model), method) is not getattr(base, method):
            return Mismatch(name, covered, changed=f"method {method} differs from that of {base.__name__}")
    return None


def require_mean_field(model: object, *covered: type) -> None:
    """Raise NotCoveredError unless the model has the dynamics of a covered class."""
    if mismatch := find_mismatch(model, *covered):
        raise NotCoveredError(f"the mean-field theory {mismatch.reason()}")


def require_exact_theory(environment: object) -> None:
    """Refuse a demand whose second moments are not known."""
    # Heavy tails leave the second moments, and so the whole linear theory, unchanged.
    if mismatch := find_mismatch(environment, OrnsteinUhlenbeck, HeavyTailed):
        cause = f", since its {mismatch.changed}" if mismatch.changed else ""
        raise InputError(
            f"environment={brief(environment)} has no exact theory{cause}: use OrnsteinUhlenbeck or HeavyTailed."
        )


def require_same_dimension(regulated: int | None, demanded: int) -> None:
    if regulated not in (None, demanded):
        raise InputError(
            f"the circuit regulates {regulated} metabolite(s) but the environment has {demanded}: change one of them."
        )
