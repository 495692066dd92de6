"""The warning that the scan runs in place of a kernel."""

import warnings
import weakref

from ..compiler.loop import Loop
from ..errors import EngineWarning

_reasons_given: weakref.WeakKeyDictionary[Loop, set[str]] = weakref.WeakKeyDictionary()


def warn_of_the_scan(reason: str, loop: Loop) -> None:
    """Once for each model and reason, however many runs a fit or a script makes."""
    given = _reasons_given.setdefault(loop, set())
    if reason not in given:
        warnings.warn(f"The fused kernel cannot be used ({reason}), so the scan runs.", EngineWarning, stacklevel=3)
        given.add(reason)  # Only now, so that a warning that is set to raise does so every time.
