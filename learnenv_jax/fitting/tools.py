"""What both kinds of fit need."""

from typing import Any, Protocol

from ..errors import InputError
from ..support.checks import brief


class Optimizer(Protocol):
    """Any optax optimizer, such as `optax.adam(0.05)`. optax itself is slow to import."""

    @property
    def init(self) -> Any: ...

    @property
    def update(self) -> Any: ...


def check_optimizer(optimizer: Any) -> Any:
    """The optimizer, made to accept the further arguments that a line search needs."""
    import optax

    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer={brief(optimizer)} is not an optax optimizer: give one like optax.adam(0.05).")
    return optax.with_extra_args_support(optimizer)


def newton() -> Any:
    """The optimizer with which a match takes Newton's full steps."""
    import optax

    return check_optimizer(optax.sgd(1.0))
