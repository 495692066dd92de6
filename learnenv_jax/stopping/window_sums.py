"""Adds the sums over windows up to those over batches and samples.

Each total takes its windows one after another, in float64, so it does not depend on how many came in one round.
Diverged lanes hold anything, so overflow and NaN pass without a warning.
"""

import numpy as np


def first_windows(owners: np.ndarray) -> np.ndarray:
    """Where each run of windows that lie in the same batch or sample begins."""
    return np.flatnonzero(np.append(True, owners[1:] != owners[:-1]))


def last_windows(owners: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.append(owners[1:] != owners[:-1], True))


@np.errstate(invalid="ignore", over="ignore")
def add_to_batches(totals: np.ndarray, batches: np.ndarray, sums: np.ndarray) -> None:
    """A batch may have many windows.

    Args:
        totals: [batch][lane][term].
        batches: the one in which each window lies, or -1.
        sums: [window][lane][term].
    """
    for first, last in zip(first_windows(batches).tolist(), last_windows(batches).tolist(), strict=True):
        if (batch := batches[first]) < 0:
            continue
        addends = np.empty((last - first + 2, *totals.shape[1:]))
        addends[0], addends[1:] = totals[batch], sums[first : last + 1]
        # NumPy adds in order along any axis but the one that is fastest in memory.
        totals[batch] = addends.sum(axis=0)


@np.errstate(invalid="ignore", over="ignore")
def totals_of_samples(carried: np.ndarray, samples: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """For consecutive samples, most of which are a single window. The totals are [lane][sample][term].

    Args:
        carried: [lane][term], what earlier rounds have added to the first sample.
        samples: the one in which each window lies.
        sums: [lane][window][term].
    """
    totals = sums.take(first_windows(samples), axis=1).astype(np.float64)
    totals[:, 0] += carried
    later_windows = 1 + np.flatnonzero(samples[1:] == samples[:-1])
    for window in later_windows.tolist():
        totals[:, samples[window] - samples[0]] += sums[:, window]
    return totals
