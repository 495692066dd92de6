"""`Resources`: how and where a plan is run. None of it changes the answer."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from ..backends.choice import ENGINES
from ..plan.declaring import Declared, option, optional
from ..plan.options import Options
from ..support.checks import one_of, positive, switch
from ..support.files import as_path
from ..support.machine import thread_count
from .distributed import ProcessGroup


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Resources(Declared):
    """The fields are the arguments of `sweep` of the same names.

    Make it before the `Plan`: JAX can join a cluster only until its first computation.
    """

    engine: str = option("auto", lambda name, value: one_of(name, value, ENGINES))
    device: Any = option(None)
    threads: int = option(None, lambda name, value: thread_count(value))
    checkpoint: Path | None = option(None, optional(as_path))
    checkpoint_every: float = option(10.0, positive)
    distributed: bool = option(False, switch)
    progress: bool | None = option(None, optional(switch))
    processes: ProcessGroup = dataclasses.field(init=False)

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        object.__setattr__(self, "processes", ProcessGroup(self.distributed))

    @property
    def shows_progress(self) -> bool | None:
        """Of several processes only the first does."""
        return self.progress if self.processes.rank == 0 else False

    def for_an_inner_run(self) -> Self:
        """For the sweeps that a fit makes, which has its own checkpoint and progress bar."""
        return self.replace(checkpoint=None, progress=False)

    def for_a_further_run(self, name: str) -> Self:
        """Its checkpoint lies beside this one, with the name added."""
        if self.checkpoint is None:
            return self
        return self.replace(checkpoint=self.checkpoint.with_name(f"{self.checkpoint.name}.{name}"))


def split_keywords(keywords: Mapping[str, Any]) -> tuple[dict[str, Any], Resources]:
    """For an entry point that takes those of `sweep` as further keywords: the `Options` among them, and the rest."""
    for name in keywords:
        one_of("the option", name, Options.options() | Resources.options())
    options = {name: value for name, value in keywords.items() if name in Options.options()}
    return options, Resources(**{name: value for name, value in keywords.items() if name not in options})
