"""What a rule must do that says how long trajectories run. The rules themselves are in the folder `stopping`."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..backends import noise
from ..results.fields import Table
from ..statistics.uncertainty import BATCHES
from ..systems.system_grid import SystemGrid
from .job import Job
from .options import Options
from .timeline import Timeline, Windows


class Stage(NamedTuple):
    """A time line to follow with the present lanes.

    Attributes:
        first_epoch: the plan's epoch that is this time line's first.
        first_step: the number, for the noise, of this time line's step 0.
    """

    timeline: Timeline
    first_epoch: int = 0
    first_step: int = 0


class Progress(NamedTuple):
    """What a round gave.

    Attributes:
        states, sums: [window][lane][row].
        finite_steps: [lane], over all the windows.
    """

    states: Any
    sums: Any
    finite_steps: Any

    @classmethod
    def side_by_side(cls, parts: Sequence["Progress"]) -> "Progress":
        """From those of consecutive lanes."""
        if len(parts) == 1:
            return parts[0]
        states, sums, finite_steps = zip(*parts, strict=True)
        return cls(np.concatenate(states, axis=1), np.concatenate(sums, axis=1), np.concatenate(finite_steps))

    def of_the_first(self, num_lanes: int) -> "Progress":
        return Progress(self.states[:, :num_lanes], self.sums[:, :num_lanes], self.finite_steps[:num_lanes])


def saved_as(key: str) -> Any:
    """Declare a field of a rule. Its key in a checkpoint is part of the file format, and so outlives its name."""
    return dataclasses.field(metadata={"key": key, "by_name": False})


def saved_by_name(key: str) -> Any:
    """Likewise for a dict of arrays, each of which is saved as "key.name"."""
    return dataclasses.field(metadata={"key": key, "by_name": True})


@dataclasses.dataclass
class Stopping(abc.ABC):
    """The trajectories from `first` up to `stop`, under way together.

    The driver asks for the `next_stage`, takes the lanes through it a few windows at a time, and hands each
    round to `absorb`. When there is no further stage it takes the `results`. Between any two rounds the fields
    may be saved, so they must hold everything.

    Attributes:
        position: the step that the lanes have reached, in the present stage's time line.
        state: [lane][row].
        finite_steps: [lane], how many steps were taken before any divergence.
    """

    # The runs, each with noise of its own, as which a trajectory begins.
    first_replicas: ClassVar[int] = 1
    # Whether all trajectories take the same steps, so that they can be recorded.
    has_one_length: ClassVar[bool] = True
    # Whether stopping short of a record's end is worth a warning.
    plays_a_whole_record: ClassVar[bool] = True
    # The names of any further numbers that its results give for each trajectory and epoch.
    diagnostics: ClassVar[tuple[str, ...]] = ()

    first: int = saved_as("first")
    stop: int = saved_as("stop")
    position: int = saved_as("position")
    state: np.ndarray = saved_as("state")
    finite_steps: np.ndarray = saved_as("lived")

    @classmethod
    def prepare(cls, options: Options, systems: SystemGrid) -> Options:
        """The options with this rule's own defaults. It refuses those that the rule cannot go with."""
        return options

    @classmethod
    def batches(cls, systems: SystemGrid) -> int:
        """Into how many each epoch's average is cut."""
        return BATCHES

    @classmethod
    def first_keys(cls, job: Job) -> np.ndarray:
        """The key of each realization, at the first point and in the first replica."""
        keys = job.keys(np.arange(job.options.realizations) * job.grid.size * job.lanes_per_trajectory)
        return keys if cls.first_replicas == 1 else noise.fold_in(keys, np.zeros(len(keys)))

    @classmethod
    @abc.abstractmethod
    def lanes_needed(cls, job: Job, platform: str) -> int:
        """The most lanes that the job could use at once."""

    @classmethod
    @abc.abstractmethod
    def begin(cls, job: Job, first: int, platform: str, max_lanes: int) -> Self:
        """The next trajectories at step 0. `max_lanes` is what the processes can advance well together."""

    def lanes(self, job: Job) -> np.ndarray:
        """For each row of `state`, the job's lane whose parameters it has."""
        return job.lanes_of(self.first, self.stop)

    def keys(self, job: Job) -> np.ndarray:
        """For each row of `state`, the key of its noise."""
        return job.keys(self.lanes(job))

    @abc.abstractmethod
    def next_stage(self, job: Job) -> Stage | None:
        """What to follow now, or None at the end. The lanes stay as they are until its last step."""

    @abc.abstractmethod
    def absorb(self, job: Job, windows: Windows, progress: Progress) -> None:
        """Take in a round. The outcome must not depend on how the windows were shared among rounds."""

    def steps_done(self, job: Job) -> int:
        """For the progress bar, where each finished trajectory counts as the job's whole time line."""
        return self.position * (self.stop - self.first)

    @abc.abstractmethod
    def results(self, job: Job) -> Table:
        """One row a trajectory."""

    def move_on(self, windows: Windows, progress: Progress) -> None:
        """The part of `absorb` that every rule shares."""
        self.finite_steps += progress.finite_steps
        self.state = progress.states[-1].copy()
        self.position = int(windows.end[-1])

    def to_arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for field in dataclasses.fields(self):
            key, value = field.metadata["key"], getattr(self, field.name)
            if field.metadata["by_name"]:
                arrays |= {f"{key}.{name}": array for name, array in value.items()}
            else:
                arrays[key] = value
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        values: dict[str, Any] = {}
        for field in dataclasses.fields(cls):
            key = field.metadata["key"]
            if field.metadata["by_name"]:
                values[field.name] = with_prefix(f"{key}.", arrays)
            else:
                values[field.name] = arrays[key] if arrays[key].ndim else int(arrays[key])
        return cls(**values)


def with_prefix(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays whose keys begin so, by the rest of their keys."""
    return {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}


def over_epochs(tables: list[Table]) -> Table:
    """From one table an epoch to one with an axis over the epochs."""
    return {field: np.stack([table[field] for table in tables], axis=1) for field in tables[0]}
