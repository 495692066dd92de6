"""Adds the sums over windows up to those over batches, phases and samples.

Each total takes its windows one after another, in float64, so it does not depend on how many came in one round.
Diverged lanes hold anything, so overflow and NaN pass without a warning.
"""

import numpy as np


def first_windows(parts: np.ndarray) -> np.ndarray:
    """Where each run of windows that lie in the same part begins."""
    return np.flatnonzero(np.append(True, parts[1:] != parts[:-1]))


def last_windows(parts: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.append(parts[1:] != parts[:-1], True))


@np.errstate(invalid="ignore", over="ignore")
def add_to_long_parts(totals: np.ndarray, parts: np.ndarray, sums: np.ndarray) -> None:
    """For parts that may have many windows each.

    Args:
        totals: [part][lane][term].
        parts: the one in which each window lies, or -1.
        sums: [window][lane][term].
    """
    for first, last in zip(first_windows(parts).tolist(), last_windows(parts).tolist(), strict=True):
        if (part := parts[first]) < 0:
            continue
        addends = np.empty((last - first + 2, *totals.shape[1:]))
        addends[0], addends[1:] = totals[part], sums[first : last + 1]
        # NumPy adds in order along any axis but the one that is fastest in memory.
        totals[part] = addends.sum(axis=0)


@np.errstate(invalid="ignore", over="ignore")
def totals_of_short_parts(carried: np.ndarray, parts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """For consecutive parts, most of which are a single window. The totals are [lane][part][term].

    Args:
        carried: [lane][term], what earlier rounds have added to the first part.
        parts: the one in which each window lies.
        sums: [lane][window][term].
    """
    totals = sums.take(first_windows(parts), axis=1).astype(np.float64)
    totals[:, 0] += carried
    later_windows = 1 + np.flatnonzero(parts[1:] == parts[:-1])
    for window in later_windows.tolist():
        totals[:, parts[window] - parts[0]] += sums[:, window]
    return totals
