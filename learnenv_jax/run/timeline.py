"""A run's time line: epochs, burn-in, batches and recorded samples, cut into windows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..checks import brief, is_traced, real_array, whole
from ..errors import InputError
from ..statistics.uncertainty import BATCHES
from ..system import System

# A sweep's windows end on multiples of this, so its sums do not depend on where it paused.
GRAIN = 2**14
PAPER_STEPS, PAPER_AVERAGED = 5 * 10**7, 10**7
MAX_STEPS = 10**12
MAX_SAMPLES = 10**7
MAX_EPOCHS = 1000


class Windows(NamedTuple):
    """Stretches of steps. Each lies in one epoch, one batch (or the burn-in) and one sample's interval."""

    start: np.ndarray
    length: np.ndarray
    epoch: np.ndarray
    batch: np.ndarray  # Counted across epochs; -1 in a burn-in.
    phase: np.ndarray  # Likewise, the part of a repeated record; -1 if there is none.
    sample: np.ndarray  # -1 if nothing is recorded.

    def table(self) -> np.ndarray:
        """As `advance` takes them."""
        return np.stack([self.length, self.epoch, (self.batch >= 0) | (self.sample >= 0)], axis=1).astype(np.int32)


class Timeline:
    """`steps` and `burn_in` have one entry an epoch. `period` is the length of a record that is repeated."""

    def __init__(self, steps: list[int], burn_in: list[int], record_every: int | None, period: int | None) -> None:
        self.steps, self.burn_in, self.record_every = np.array(steps), np.array(burn_in), record_every
        self.ends = np.cumsum(self.steps)
        self.total = int(self.ends[-1])
        averaged = self.steps - self.burn_in
        self.edges = (self.ends - averaged)[:, None] + averaged[:, None] * np.arange(BATCHES + 1) // BATCHES
        self.phase_starts, self.phases, self.sample_ends = np.zeros((3, 0), np.int64)
        self.spans = averaged if period is None else np.minimum(averaged, period)  # The distinct steps of demand.
        if period is not None:
            self._fold(self.spans)
        if record_every is not None:
            if (samples := int(np.sum(-(-self.steps // record_every)))) > MAX_SAMPLES:
                raise InputError(
                    f"record_every={record_every} gives {samples:,} samples (over {samples * 40 / 1e9:.3g} GB "
                    f"a trajectory), past the limit of {MAX_SAMPLES:,}: "
                    f"use record_every={-(-self.total // (MAX_SAMPLES - len(steps))):,} or more."
                )
            inner = [np.arange(end - n, end, record_every)[1:] for n, end in zip(steps, self.ends, strict=True)]
            self.sample_ends = np.sort(np.concatenate([*inner, self.ends]))

    def _fold(self, periods: np.ndarray) -> None:
        """Cut every averaged pass into the same parts."""
        starts, phases = [], []
        for epoch, (period, first, end) in enumerate(zip(periods, self.edges[:, 0], self.ends, strict=True)):
            cuts = (np.arange(first, end, period)[:, None] + period * np.arange(BATCHES) // BATCHES).ravel()
            starts.append(cuts[cuts < end])
            phases.append(epoch * BATCHES + np.arange(len(starts[-1])) % BATCHES)
        self.phase_starts, self.phases = np.concatenate(starts), np.concatenate(phases)

    def phase_lengths(self) -> np.ndarray:
        """With no rows unless a record is repeated."""
        stops = np.minimum(np.append(self.phase_starts[1:], self.total), self.ends[self.phases // BATCHES])
        return np.bincount(self.phases, stops - self.phase_starts).astype(np.int64).reshape(-1, BATCHES)

    def batch_lengths(self) -> np.ndarray:
        return np.diff(self.edges, axis=1)

    def sample_lengths(self) -> np.ndarray:
        return np.diff(self.sample_ends, prepend=0)

    def sample_epochs(self) -> np.ndarray:
        return np.searchsorted(self.ends, self.sample_ends)

    def all_windows(self) -> Windows:
        """The whole run. Empty windows are kept, so that their number does not depend on the lengths."""
        return self._between(np.sort(np.concatenate([[0], self.edges.ravel(), self.phase_starts, self.sample_ends])))

    @staticmethod
    def last_windows(parts: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The last window of each batch or phase, given the part in which each window lies."""
        last = np.zeros(shape, int)
        np.maximum.at(last.reshape(-1), parts[parts >= 0], np.flatnonzero(parts >= 0))
        return last

    def next_windows(self, position: int, count: int) -> Windows:
        """Up to `count` windows within one epoch, none of them empty or longer than a grain."""
        epoch = np.searchsorted(self.ends, position, "right")
        ahead = [
            cuts[np.searchsorted(cuts, position, "right") :][:count] for cuts in (self.phase_starts, self.sample_ends)
        ]
        grains = (position // GRAIN + 1 + np.arange(count)) * GRAIN
        cuts = np.unique(np.concatenate([grains, self.edges[epoch], *ahead]))
        return self._between(np.append(position, cuts[(cuts > position) & (cuts <= self.ends[epoch])][:count]))

    def _between(self, cuts: np.ndarray) -> Windows:
        start = cuts[:-1]
        epoch = np.minimum(np.searchsorted(self.ends, start, "right"), len(self.ends) - 1)
        batch = np.searchsorted(self.edges[:, :-1].ravel(), start, "right") - 1
        sample = np.minimum(np.searchsorted(self.sample_ends, start, "right"), len(self.sample_ends) - 1)
        phase = self.phases[np.searchsorted(self.phase_starts, start, "right") - 1] if len(self.phases) else -1
        batch, phase = (np.where(start < self.edges[epoch, 0], -1, part) for part in (batch, phase))
        return Windows(start, np.diff(cuts), epoch, batch, phase, sample)


def check_epochs(epochs: Any, system: System) -> dict[str, Any]:
    """The schedule as one array a parameter, with one row an epoch."""
    if epochs is None:
        return {}
    if not isinstance(epochs, Mapping) or not epochs:
        raise InputError(f"epochs={brief(epochs)} is not a schedule: give one like {{'gamma': [0.1, 0.2]}}.")
    schedule = {name: values if is_traced(values) else real_array(name, values) for name, values in epochs.items()}
    counts = {
        name: len(values) if isinstance(values, list | tuple) or values.ndim else 0 for name, values in schedule.items()
    }
    if len(set(counts.values())) > 1 or not 0 < min(counts.values()) <= MAX_EPOCHS:
        raise InputError(
            f"epochs has the lengths {counts}: give each parameter a list of the same 1 to {MAX_EPOCHS} values."
        )
    system.check_values({name: values for name, values in schedule.items() if not is_traced(values)}, crossed=False)
    return schedule


def make_plan(
    system: System,
    schedule: Mapping[str, Any],
    steps: Any,
    burn_in: Any,
    record_every: Any,
    limit: int,
    settling: int | None = None,
) -> Timeline:
    """The checked plan. By default the paper's length is run and its last fifth is averaged.

    `settling` is the shorter burn-in that the first epoch needs after a settled start.
    """
    epochs, recorded = len(next(iter(schedule.values()), [None])), system.recorded_steps()
    period = system.pass_steps()
    skipped = None if burn_in is None else _per_epoch("burn_in", burn_in, epochs, 0, limit)
    if steps is None and recorded is None and settling is not None:
        steps = [(skipped or [settling])[0] + PAPER_AVERAGED] + [PAPER_STEPS] * (epochs - 1)
    if steps is None:
        steps = PAPER_STEPS if recorded is None else recorded // epochs
    lengths = _per_epoch("steps", steps, epochs, 1, limit)
    if skipped is None and recorded is not None:  # Every sample counts, so only whole passes are left out.
        skipped = [n // period * 4 // 5 * period if period else 0 for n in lengths]
    if skipped is None:
        skipped = [min(n * 4 // 5, settling if settling and not k else n) for k, n in enumerate(lengths)]
    for length, skip in zip(lengths, skipped, strict=True):
        if skip >= length:
            raise InputError(
                f"burn_in={skip:,} leaves nothing to average, since steps={length:,} includes it: "
                "use a burn_in below steps."
            )
    whole("steps, summed over the epochs,", sum(lengths), at_most=limit)
    interval = None if record_every is None else whole("record_every", record_every, at_most=MAX_STEPS)
    return Timeline(lengths, skipped, interval, period)


def _per_epoch(name: str, value: Any, epochs: int, least: int, limit: int) -> list[int]:
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value] * epochs
    if len(values) != epochs:
        raise InputError(f"{name}={brief(value)} does not fit {epochs} epoch(s): give one number, or one an epoch.")
    return [whole(name, one, at_least=least, at_most=limit) for one in values]
