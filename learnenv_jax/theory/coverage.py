"""Which models a theory covers: the built-in classes that it names, and subclasses that keep their dynamics."""

from collections.abc import Collection

from ..checks import brief
from ..circuits.base import Circuit
from ..environments.heavy_tailed import HeavyTailed
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..errors import InputError

# A subclass that overrides one of these may behave otherwise.
CIRCUIT_METHODS = ("init", "step", "production", "activity", "informed")
DEMAND_METHODS = ("init", "step", "demand", "mean_demand", "matrix", "propagator", "relaxation", "kick", "move")


class NotCoveredError(InputError):
    """A model that is valid, but that the mean-field theory does not describe."""


def why_not_covered(model: object, *covered: type, ignoring: Collection[str] = ()) -> str | None:
    """None if the model has the dynamics of a covered class. Otherwise the reason, to follow "the theory"."""
    name = type(model).__name__
    base = next((cls for cls in type(model).__mro__ if cls in covered), None)
    if base is None:
        return f"covers {' or '.join(cls.__name__ for cls in covered)}, but not {name}"
    methods = CIRCUIT_METHODS if issubclass(base, Circuit) else DEMAND_METHODS
    for method in methods:
        if method not in ignoring and getattr(type(model), method) is not getattr(base, method):
            return f"does not cover {name}, whose method {method} differs from that of {base.__name__}"
    return None


def require_mean_field(model: object, *covered: type) -> None:
    """Raise NotCoveredError unless the model has the dynamics of a covered class."""
    if reason := why_not_covered(model, *covered):
        raise NotCoveredError(f"the mean-field theory {reason}")


def require_exact_theory(environment: object) -> None:
    """Refuse a demand whose second moments are not known."""
    # Heavy tails leave the second moments, and so the whole linear theory, unchanged.
    if reason := why_not_covered(environment, OrnsteinUhlenbeck, HeavyTailed):
        raise InputError(
            f"environment={brief(environment)} has no exact theory, since the theory {reason}: "
            "use OrnsteinUhlenbeck or HeavyTailed."
        )


def require_same_dimension(regulated: int | None, demanded: int) -> None:
    if regulated not in (None, demanded):
        raise InputError(
            f"the circuit regulates {regulated} metabolite(s) but the environment has {demanded}: change one of them."
        )
