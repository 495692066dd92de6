"""What both kinds of fit need."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, Protocol

from ..errors import InputError, StatusWarning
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


def other_seed(seed: int, stream: int) -> int:
    """A seed for fresh noise. It differs in the upper 32 bits, so it is none that a user would pick next."""
    return (seed + stream * 2**32) % 2**63


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """A fit visits bad points on purpose, and reads their status itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StatusWarning)
        yield
