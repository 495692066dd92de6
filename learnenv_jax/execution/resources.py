"""`Resources`: how and where a request is run. None of it changes the answer."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from ..backends.choice import ENGINES
from ..plan.options import check_each, chosen_for, option, optional
from ..support.checks import one_of, positive, switch
from ..support.files import as_path
from ..support.machine import thread_count
from .distributed import ProcessGroup


@dataclasses.dataclass(kw_only=True)
class Resources:
    """The fields are the arguments of `sweep` of the same names.

    Make it before the `Request`: JAX can join a cluster only until its first computation.
    """

    engine: str = option("auto", lambda name, value: one_of(name, value, ENGINES))
    device: Any = option(None)
    threads: int = option(None, lambda name, value: thread_count(value))
    checkpoint: Path | None = option(None, optional(as_path))
    checkpoint_every: float = option(10.0, positive)
    distributed: bool = option(False, switch)
    progress: bool | None = option(None, optional(switch))

    def __post_init__(self) -> None:
        check_each(self)
        self.processes = ProcessGroup(self.distributed)

    @classmethod
    def from_call(cls, arguments: Mapping[str, Any]) -> Self:
        return cls(**chosen_for(cls, arguments))

    def for_an_inner_run(self) -> Self:
        """For the sweeps that a fit makes, which has its own checkpoint and progress bar."""
        return dataclasses.replace(self, checkpoint=None, progress=False)

    def for_a_further_run(self, name: str) -> Self:
        """Its checkpoint lies beside this one, with the name added."""
        if self.checkpoint is None:
            return self
        return dataclasses.replace(self, checkpoint=self.checkpoint.with_name(f"{self.checkpoint.name}.{name}"))
