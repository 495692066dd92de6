"""The sweeps that a match has run. Its search is the same each time, so they are all that a checkpoint needs."""

import hashlib
from collections.abc import Callable
from typing import Any

from ..execution.checkpoint import Checkpoint
from ..execution.migration import Arrays
from ..plan.stopping import with_prefix


class RunMemory:
    """Runs each sweep once.

    Args:
        bar: the progress bar, which counts sweeps.
    """

    def __init__(self, checkpoint: Checkpoint, bar: Any) -> None:
        self.checkpoint, self.bar = checkpoint, bar
        self.arrays = checkpoint.load()

    def recall_or_run(self, call: tuple, title: str, run: Callable[[], Arrays]) -> Arrays:
        """`call` is plain data that tells this sweep from every other."""
        prefix = hashlib.sha256(repr(call).encode()).hexdigest()[:16] + "."
        if not (arrays := with_prefix(prefix, self.arrays)):
            self.bar.set_description(title, refresh=False)
            arrays = run()
            self.arrays |= {prefix + name: array for name, array in arrays.items()}
            self.checkpoint.save_if_due(self.arrays.copy)
        self.bar.update()
        return arrays
