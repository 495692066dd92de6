"""Means with less scatter, from quantities whose own mean is known to be 0.

Those are the controls, and the change of the state over a batch. A slow variable remembers the noise of many batches,
so the controls alone explain little of whatever follows it. But its change is those controls less its own relaxation,
and the right multiple of that change cancels its level. So the change is regressed on with the level as its instrument.

Arrays begin with [point][group][batch]. The groups are independent runs, or long spans of one.
"""

from typing import NamedTuple

import numpy as np

MAX_MODES, SQUARED_MODES = 12, 2
# A mode of the state counts if it has this share of the largest one's variance. Less is a conserved total.
SMALLEST_MODE = 1e-6
# A variable counts if it moves by this share of its size, and has this share of the largest size among its model's.
SMALLEST_MOVE, SMALLEST_SIZE = 1e-6, 1e-3
# One that moves the same way in this share of the batches is a clock or a tally, whose change has no mean of 0.
ONE_WAY = 0.9
# Each mode is taken to relax this many times more in the whole of the data, so that none stands still.
DAMPING = 0.3


class Samples(NamedTuple):
    """Each has one more last axis.

    Attributes:
        values, controls: their means over the batch.
        before, after: the state at its start and at its end.
    """

    values: np.ndarray
    controls: np.ndarray
    before: np.ndarray
    after: np.ndarray


class Controlled(NamedTuple):
    """NaN where the fit is singular.

    Attributes:
        mean: [point][value].
        by_group: [point][group][value], the jackknife's pseudo-values, centred on that. They scatter as
            independent estimates would, so they show the uncertainty of the slopes too.
    """

    mean: np.ndarray
    by_group: np.ndarray


@np.errstate(all="ignore")  # Diverged runs hold anything.
def controlled_means(samples: Samples, circuit_size: int) -> Controlled:
    """`circuit_size` is the number of the state's first values that are the circuit's."""
    is_finite = np.all([np.isfinite(part).all(axis=(1, 2, 3)) for part in samples[1:]], axis=0)
    values = samples.values
    controls, before, after = (np.where(is_finite[:, None, None, None], part, 0.0) for part in samples[1:])
    _, num_groups, num_batches, _ = values.shape
    levels, changes = _modes(before, after, circuit_size)
    controls = np.nan_to_num(controls / np.sqrt(np.mean(controls**2, axis=(1, 2), keepdims=True)))
    ones, plain = np.ones_like(values[..., :1]), values.mean(axis=(1, 2), keepdims=True)

    instruments = np.concatenate([ones, controls, levels], axis=-1)
    damped = np.concatenate([ones, controls, changes - DAMPING / (num_groups * num_batches) * levels], axis=-1)
    matrices = _of_all_and_without_each(instruments.swapaxes(2, 3) @ damped)
    right_sides = _of_all_and_without_each(instruments.swapaxes(2, 3) @ (values - plain))
    # A column that is all zero gets the slope 0, and two that are alike share theirs.
    slopes = np.linalg.solve(matrices + 1e-9 * num_batches * np.eye(instruments.shape[-1]), right_sides)[:, :, 1:]

    sums = _of_all_and_without_each(np.concatenate([values - plain, controls, changes], axis=-1).sum(axis=2))
    means = sums / (num_batches * np.append(num_groups, np.full(num_groups, num_groups - 1))[:, None])
    of_values, of_controls = np.split(means, [values.shape[-1]], axis=-1)
    estimates = plain[:, 0] + of_values - (of_controls[:, :, None] @ slopes)[:, :, 0]
    estimates[~is_finite] = np.nan
    departures = estimates[:, 1:].mean(axis=1, keepdims=True) - estimates[:, 1:]
    return Controlled(estimates[:, 0], estimates[:, :1] + (num_groups - 1) * departures)


def _of_all_and_without_each(by_group: np.ndarray) -> np.ndarray:
    total = by_group.sum(axis=1, keepdims=True)
    return np.concatenate([total, total - by_group], axis=1)


def _modes(before: np.ndarray, after: np.ndarray, circuit_size: int) -> tuple[np.ndarray, np.ndarray]:
    """The levels and the changes of the state's principal components, each level with a variance of 1."""
    centre, spread = before.mean(axis=(1, 2), keepdims=True), before.std(axis=(1, 2), keepdims=True)
    sizes, changes = np.abs(centre) + spread, after - before
    counts = (spread > SMALLEST_MOVE * sizes) & (np.abs(np.sign(changes).mean(axis=(1, 2), keepdims=True)) < ONE_WAY)
    of_circuit = sizes[..., :circuit_size]
    counts[..., :circuit_size] &= of_circuit >= SMALLEST_SIZE * of_circuit.max(axis=-1, keepdims=True, initial=0)
    scale = np.where(counts, 1 / spread, 0)

    levels = (before - centre) * scale
    rows = levels.reshape(len(levels), -1, levels.shape[-1])
    variances, directions = np.linalg.eigh(rows.swapaxes(1, 2) @ rows / rows.shape[1])
    variances, directions = variances[:, None, -MAX_MODES:], directions[..., -MAX_MODES:]
    whitening = np.where(variances > SMALLEST_MODE * variances[..., -1:], directions / np.sqrt(variances), 0)[:, None]
    at_start, at_end = levels @ whitening, (after - centre) * scale @ whitening
    # Errors and CIP are squares, so the leading components' squares count as components too.
    at_start, at_end = (np.concatenate([it, it[..., -SQUARED_MODES:] ** 2 / 2], axis=-1) for it in (at_start, at_end))
    return at_start - at_start.mean(axis=(1, 2), keepdims=True), at_end - at_start
