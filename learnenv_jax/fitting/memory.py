"""The sweeps that a match has run. Its search is the same each time, so they are all that a checkpoint needs."""

import hashlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..execution.checkpoint import Checkpoint
from ..execution.resources import Resources
from ..plan.stopping import with_prefix

Arrays = dict[str, np.ndarray]


class RunMemory:
    """Runs each sweep once.

    Args:
        bar: the progress bar, which counts sweeps.
    """

    def __init__(self, checkpoint: Checkpoint | None, resources: Resources, bar: Any) -> None:
        self.checkpoint, self.resources, self.bar = checkpoint, resources, bar
        self._arrays = {} if checkpoint is None else resources.processes.from_leader(checkpoint.load)
        self._next_save = time.monotonic() + resources.checkpoint_every

    def recall_or_run(self, call: tuple, title: str, run: Callable[[], Arrays]) -> Arrays:
        """`call` is plain data that tells this sweep from every other."""
        prefix = hashlib.sha256(repr(call).encode()).hexdigest()[:16] + "."
        if not (arrays := with_prefix(prefix, self._arrays)):
            self.bar.set_description(title, refresh=False)
            arrays = run()
            self._arrays |= {prefix + name: array for name, array in arrays.items()}
            if time.monotonic() > self._next_save:
                self.save()
        self.bar.update()
        return arrays

    def save(self) -> None:
        if self.checkpoint is not None and self.resources.processes.rank == 0:
            self.checkpoint.save(self._arrays)
        self._next_save = time.monotonic() + self.resources.checkpoint_every
