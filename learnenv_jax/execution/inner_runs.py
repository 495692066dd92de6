"""For the runs that a fit or an analysis makes on its own account."""

import contextlib
import warnings
from collections.abc import Iterator

from ..errors import StatusWarning


def other_seed(seed: int, stream: int) -> int:
    """A seed for fresh noise. It differs in the upper 32 bits, so it is none that a user would pick next."""
    return (seed + stream * 2**32) % 2**63


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Their caller visits bad points on purpose, or reads their status itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StatusWarning)
        yield
