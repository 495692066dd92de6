"""A run's time line: epochs, burn-in, batches and recorded samples, cut into windows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..statistics.uncertainty import BATCHES
from ..support.checks import brief, whole
from ..support.integers import ceil_div
from ..systems.system import System

PAPER_STEPS, PAPER_AVERAGED = 5 * 10**7, 10**7
MAX_STEPS = 10**12
MAX_SAMPLES = 10**7
MAX_EPOCHS = 1000
# A window of this many steps costs little more than its steps.
CHEAP_WINDOW, MIN_FOLDED_PASSES = 4096, 16

# A number of steps, such as 5e7, or one for each epoch.
Lengths = float | Sequence[float] | np.ndarray


class Windows(NamedTuple):
    """One entry a window. Each lies in one epoch, one batch and one sample's interval.

    Attributes:
        batch: counted across epochs, or -1 in a burn-in.
        folded: likewise, the folded batch of a repeated record, or -1 if there is none.
        sample: -1 if nothing is recorded.
    """

    start: np.ndarray
    length: np.ndarray
    epoch: np.ndarray
    batch: np.ndarray
    folded: np.ndarray
    sample: np.ndarray

    @property
    def end(self) -> np.ndarray:
        return self.start + self.length

    @property
    def is_measured(self) -> np.ndarray:
        return (self.batch >= 0) | (self.sample >= 0)

    def table(self) -> np.ndarray:
        """As `advance` takes them."""
        return np.stack([self.length, self.epoch, self.is_measured], axis=1).astype(np.int32)

    def with_burn_in_joined(self) -> "Windows":
        """These windows of one epoch, with those that are not measured as a single one."""
        first_kept = max(np.count_nonzero(~self.is_measured) - 1, 0)
        kept = Windows(*(column[first_kept:] for column in self))
        start = np.append(self.start[0], kept.start[1:])
        return kept._replace(start=start, length=kept.end - start)


class Timeline:
    """`steps` and `burn_in` have one entry an epoch. `period` is the length of a record that is repeated.

    `batches` is their number in each epoch, a multiple of the usual one.

    Attributes:
        ends: the step at which each epoch ends.
        spans: for each epoch, how many steps of distinct demand are averaged.
        batch_edges: [epoch][edge].
        folded_starts, folded: where each batch of each averaged pass of a repeated record begins, and which folded
            batch it belongs to. That is the sum of the same batch of those passes.
        sample_ends: the step that ends each recorded sample.
    """

    def __init__(
        self,
        steps: list[int],
        burn_in: list[int],
        record_every: int | None = None,
        period: int | None = None,
        batches: int = BATCHES,
    ) -> None:
        self.steps, self.burn_in = np.array(steps), np.array(burn_in)
        self.ends = np.cumsum(self.steps)
        self.total = int(self.ends[-1])
        averaged = self.steps - self.burn_in
        self.spans = averaged if period is None else np.minimum(averaged, period)
        self.batch_edges = (self.ends - averaged)[:, None] + averaged[:, None] * np.arange(batches + 1) // batches

        nothing: np.ndarray = np.zeros(0, np.int64)
        self.folded_starts, self.folded = (nothing, nothing) if period is None else self._cut_the_passes()
        self.sample_ends = nothing if record_every is None else self._cut_into_samples(record_every)

    def batch_lengths(self) -> np.ndarray:
        """[epoch][batch]"""
        return np.diff(self.batch_edges, axis=1)

    def folded_lengths(self) -> np.ndarray:
        """[epoch][folded batch], summed over the passes. It has no rows unless a record is repeated."""
        next_starts = np.append(self.folded_starts[1:], self.total)
        stops = np.minimum(next_starts, self.ends[self.folded // BATCHES])
        return np.bincount(self.folded, stops - self.folded_starts).astype(np.int64).reshape(-1, BATCHES)

    def sample_lengths(self) -> np.ndarray:
        return np.diff(self.sample_ends, prepend=0)

    def sample_epochs(self) -> np.ndarray:
        return np.searchsorted(self.ends, self.sample_ends)

    def all_windows(self) -> Windows:
        """The whole run. Empty windows are kept, so that their number does not depend on the lengths."""
        cuts = np.concatenate([[0], self.batch_edges.ravel(), self.folded_starts, self.sample_ends])
        return self._between(np.sort(cuts))

    def next_windows(self, position: int, count: int, longest: int) -> Windows:
        """Up to `count` windows within one epoch, none of them empty.

        They end on every multiple of `longest`, so a sweep's sums do not depend on where it paused.
        """

        def next_of(cuts: np.ndarray) -> np.ndarray:
            return cuts[np.searchsorted(cuts, position, "right") :][:count]

        epoch = np.searchsorted(self.ends, position, "right")
        regular = (position // longest + 1 + np.arange(count)) * longest
        candidates = [regular, self.batch_edges[epoch], next_of(self.folded_starts), next_of(self.sample_ends)]
        # Merging sorted arrays in this way is many times faster than np.unique.
        merged = np.sort(np.concatenate(candidates), kind="stable")
        cuts = next_of(merged[np.diff(merged, prepend=position) > 0])
        return self._between(np.append(position, cuts[cuts <= self.ends[epoch]]))

    def _cut_the_passes(self) -> tuple[np.ndarray, np.ndarray]:
        """Cut the averaged passes into the same batches: of a short record, only as many of the last as are cheap."""
        starts, folded = [], []
        for epoch, period in enumerate(self.spans):
            pass_starts = np.arange(self.batch_edges[epoch, 0], self.ends[epoch], period)
            affordable = max(len(pass_starts) * period // (BATCHES * CHEAP_WINDOW), MIN_FOLDED_PASSES)
            pass_starts = pass_starts[-affordable:]
            cuts = (pass_starts[:, None] + period * np.arange(BATCHES) // BATCHES).ravel()
            cuts = cuts[cuts < self.ends[epoch]]
            starts.append(cuts)
            folded.append(epoch * BATCHES + np.arange(len(cuts)) % BATCHES)
        return np.concatenate(starts), np.concatenate(folded)

    def _cut_into_samples(self, record_every: int) -> np.ndarray:
        num_samples = int(np.sum(ceil_div(self.steps, record_every)))
        if num_samples > MAX_SAMPLES:
            enough = ceil_div(self.total, MAX_SAMPLES - len(self.steps))
            raise InputError(
                f"record_every={record_every} gives {num_samples:,} samples (over {num_samples * 40 / 1e9:.3g} GB "
                f"a trajectory), past the limit of {MAX_SAMPLES:,}: use record_every={enough:,} or more."
            )
        epoch_starts = self.ends - self.steps
        within = [np.arange(start, end, record_every)[1:] for start, end in zip(epoch_starts, self.ends, strict=True)]
        return np.sort(np.concatenate([*within, self.ends]))

    def _between(self, cuts: np.ndarray) -> Windows:
        start = cuts[:-1]
        epoch = np.minimum(np.searchsorted(self.ends, start, "right"), len(self.ends) - 1)
        sample = np.minimum(np.searchsorted(self.sample_ends, start, "right"), len(self.sample_ends) - 1)
        batch = np.searchsorted(self.batch_edges[:, :-1].ravel(), start, "right") - 1
        batch = np.where(start < self.batch_edges[epoch, 0], -1, batch)
        folded = np.append(-1, self.folded)[np.searchsorted(self.folded_starts, start, "right")]
        folded = np.where(folded // BATCHES == epoch, folded, -1)
        return Windows(start, np.diff(cuts), epoch, batch, folded, sample)


def make_timeline(
    system: System,
    num_epochs: int,
    steps: Any,
    burn_in: Any,
    record_every: int | None,
    limit: int,
    settling: int | None,
    batches: int,
) -> Timeline:
    """The checked time line. By default the paper's length is run, and its last fifth is averaged.

    Args:
        limit: the most steps that are allowed in all.
        settling: the shorter burn-in that the first epoch needs after a settled start.
    """
    burn_ins = None if burn_in is None else per_epoch("burn_in", burn_in, num_epochs, 0, limit)
    if steps is None:
        first_burn_in = settling if settling is None or burn_ins is None else burn_ins[0]
        steps = _default_steps(system, num_epochs, first_burn_in)
    lengths = per_epoch("steps", steps, num_epochs, 1, limit)
    if burn_ins is None:
        burn_ins = _default_burn_ins(system, lengths, settling)

    for length, skipped in zip(lengths, burn_ins, strict=True):
        if skipped >= length:
            raise InputError(
                f"burn_in={skipped:,} leaves nothing to average, since steps={length:,} includes it: "
                "use a burn_in below steps."
            )
    whole("steps, summed over the epochs,", sum(lengths), at_most=limit)
    return Timeline(lengths, burn_ins, record_every, system.pass_steps(), batches)


def _default_steps(system: System, num_epochs: int, settled_burn_in: int | None) -> list[int]:
    if (recorded := system.recorded_steps()) is not None:
        return [recorded // num_epochs] * num_epochs
    steps = [PAPER_STEPS] * num_epochs
    if settled_burn_in is not None:
        steps[0] = settled_burn_in + PAPER_AVERAGED
    return steps


def _default_burn_ins(system: System, lengths: list[int], settling: int | None) -> list[int]:
    if system.recording() is not None:  # Every sample counts, so only whole passes are left out.
        period = system.pass_steps()
        return [0 if period is None else (length // period * 4 // 5) * period for length in lengths]
    burn_ins = [length * 4 // 5 for length in lengths]
    if settling is not None:
        burn_ins[0] = min(burn_ins[0], settling)
    return burn_ins


def per_epoch(name: str, value: Any, num_epochs: int, least: int, limit: int) -> list[int]:
    is_list = np.iterable(value) and not isinstance(value, str)
    values = list(value) if is_list else [value] * num_epochs
    if len(values) != num_epochs:
        raise InputError(f"{name}={brief(value)} does not fit {num_epochs} epoch(s): give one number, or one an epoch.")
    return [whole(name, length, at_least=least, at_most=limit) for length in values]
