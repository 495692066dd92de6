"""The statistics of a recorded series, and the Ornstein-Uhlenbeck model that is nearest to them."""

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..support.integers import next_power_of_two

MIN_SAMPLES = 30
# A record of fewer correlation times than this says little about its own variance.
MIN_CORRELATION_TIMES = 30
# The autocorrelation may miss the model's by this much, beyond MISFIT_ERRORS of its standard errors.
MISFIT_ALLOWED = 0.05
MISFIT_ERRORS = 4


class Estimate(NamedTuple):
    """M and Γ with their standard errors, in model units. `faults` are the ways in which the model fails."""

    stiffness: np.ndarray
    stiffness_se: np.ndarray
    gamma: float
    gamma_se: float
    mean: np.ndarray
    faults: tuple[str, ...]

    @property
    def adequate(self) -> bool:
        return not self.faults

    @property
    def verdict(self) -> str:
        if self.adequate:
            return "The Ornstein-Uhlenbeck model describes the record well."
        return (
            f"The Ornstein-Uhlenbeck model describes the record badly: {'; '.join(self.faults)}. "
            "Take its M, Γ, errors and ceiling as a rough guide only."
        )


def autocorrelation(values: np.ndarray) -> np.ndarray:
    """Of one series, at every lag from 0. A constant has none: it gives 1 and then 0."""
    if not np.ptp(values):
        curve = np.zeros(len(values))
        curve[0] = 1
        return curve
    padded_size = next_power_of_two(2 * len(values))  # Padding keeps the end from wrapping round to the start.
    power = np.abs(np.fft.rfft(values - values.mean(), padded_size)) ** 2
    sums = np.fft.irfft(power)[: len(values)]
    return sums / sums[0]


def stuck_stretch(values: np.ndarray) -> range | None:
    """The longest run of one value, if it is far too long for a series that moves as often as this one."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(values))
    if len(lengths) < 2 or lengths.max() < max(10, len(values) / 20, 10 * np.quantile(lengths, 0.9, method="lower")):
        return None
    first = int(starts[lengths.argmax()])
    return range(first, first + int(lengths.max()))


def principal_axes(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variances along the axes of the cloud of samples, largest first, and those axes as columns."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(series.T)))
    axes = axes * np.where(axes[0] < 0, -1, 1)  # The sign of an eigenvector is arbitrary, so fix it.
    return variances[::-1], axes[:, ::-1]


def correlation_time(series: np.ndarray) -> float:
    """The lag, in samples, at which the autocorrelation along the main direction first falls to 1/e."""
    _, axes = principal_axes(series)
    curve = autocorrelation(series @ axes[:, 0])
    lag = int(np.argmax(curve < 1 / np.e))
    return float(lag - (1 / np.e - curve[lag]) / (curve[lag - 1] - curve[lag]))


def estimate(series: np.ndarray, interval: float) -> Estimate:
    """M and Γ from samples that lie `interval` apart.

    The model's covariance Γ M⁻¹ is set to the record's. That leaves Γ, which maximises the likelihood of each
    sample given the one before. The errors come from leaving out one stretch of the record at a time.
    """
    if len(series) < MIN_SAMPLES:
        raise InputError(f"the record has {len(series)} samples, too few for a fit: give {MIN_SAMPLES} or more.")
    mean = series.mean(axis=0)
    variances, axes = principal_axes(series)
    if variances[-1] <= max(1e-10 * variances[0], 1e-24 * mean.max() ** 2):
        raise InputError(
            "the record does not vary in every direction, so no M fits it: "
            "leave out any column that is constant, or is a sum or a multiple of others."
        )
    pairs = np.hstack([series[:-1] - mean, series[1:] - mean])
    total = pairs.T @ pairs
    stiffness, gamma = _from_moments(total / len(pairs), interval)

    stretch_count = int(np.clip(len(series) / (10 * correlation_time(series)), 10, 40))
    jackknife_stiffness = []
    jackknife_gamma = []
    for stretch in np.array_split(pairs, stretch_count):
        moments_without = (total - stretch.T @ stretch) / (len(pairs) - len(stretch))
        stiffness_without, gamma_without = _from_moments(moments_without, interval)
        jackknife_stiffness.append(stiffness_without)
        jackknife_gamma.append(gamma_without)
    stiffness_se = np.std(jackknife_stiffness, axis=0) * np.sqrt(stretch_count - 1)
    gamma_se = np.std(jackknife_gamma) * np.sqrt(stretch_count - 1)

    faults = _faults((series - mean) @ axes, gamma * interval / variances)
    if stretches := [stuck for column in series.T if (stuck := stuck_stretch(column))]:
        faults.append(f"it is stuck at one value for {max(map(len, stretches)):,} samples in a row")
    if (np.std(series, axis=0) > 0.45 * mean).any():
        faults.append("it varies so widely that the model's demand would often be clipped near 0")
    return Estimate(stiffness, stiffness_se, gamma, float(gamma_se), mean, tuple(faults))


def _from_moments(moments: np.ndarray, interval: float) -> tuple[np.ndarray, float]:
    """M and Γ from the second moments of pairs of successive samples."""
    from scipy.optimize import minimize_scalar

    size = len(moments) // 2
    variances, axes = np.linalg.eigh((moments[:size, :size] + moments[size:, size:]) / 2)
    variances = np.maximum(variances, 1e-12 * variances[-1])
    lag_one = np.diag(axes.T @ moments[:size, size:] @ axes) / variances

    def negative_log_likelihood(log_rate: float) -> float:
        rates = np.exp(log_rate) * variances[-1] / variances
        kept = np.exp(-rates)
        renewed = -np.expm1(-2 * rates)
        return np.sum(np.log(renewed) + ((1 - kept) ** 2 + 2 * kept * (1 - lag_one)) / renewed)

    # The unknown is the slowest mode's decay in one sample. Beyond e² nothing of a sample is left in the next.
    best = minimize_scalar(negative_log_likelihood, bounds=(-30, 2), method="bounded", options={"xatol": 1e-9})
    gamma = float(np.exp(best.x) * variances[-1] / interval)
    return (axes * (gamma / variances)) @ axes.T, gamma


def _faults(modes: np.ndarray, rates: np.ndarray) -> list[str]:
    """Where the record departs from the model. `modes` run along its axes, and decay at `rates` a sample."""
    samples = len(modes)
    faults = []
    if np.exp(-rates[0]) < 3 / np.sqrt(samples):
        faults.append("successive samples are unrelated, so it was sampled too slowly to show its time scale")
    if period := _cycle(modes):
        faults.append(f"it has a cycle of {period:.3g} samples")
    if misfit := _autocorrelation_misfit(modes, rates):
        faults.append(misfit)
    correlation_times = samples * rates[0]
    if correlation_times < MIN_CORRELATION_TIMES:
        faults.append(f"it lasts only {correlation_times:.2g} of the model's correlation times")
    kurtosis = np.mean(modes**4, axis=0) / np.mean(modes**2, axis=0) ** 2
    kurtosis_se = np.sqrt(24 / samples / np.tanh(2 * rates))
    heavy = kurtosis - 3 > 1 + 5 * kurtosis_se
    if heavy.any():
        faults.append(f"it has heavy tails (a kurtosis of {kurtosis[heavy].max():.2g}, where a Gaussian has 3)")
    return faults


def _autocorrelation_misfit(modes: np.ndarray, rates: np.ndarray) -> str | None:
    """The worst lag of the first mode whose autocorrelation is not the model's, in words."""
    samples = len(modes)
    lags = np.arange(1, int(min(samples / 4, max(10 / rates[0], 400))))
    for index, (mode, rate) in enumerate(zip(modes.T, rates, strict=True)):
        seen = autocorrelation(mode)[lags]
        wanted = np.exp(-rate * lags)
        kept = np.exp(-2 * rate)
        # Bartlett's variance of the autocorrelation of such a process.
        variance = ((1 + kept) * np.expm1(-2 * rate * lags) / np.expm1(-2 * rate) - 2 * lags * wanted**2) / samples
        excess = np.abs(seen - wanted) - MISFIT_ERRORS * np.sqrt(np.abs(variance)) - MISFIT_ALLOWED
        worst = np.argmax(excess)
        if excess[worst] > 0:
            axis = "its main direction" if index == 0 else f"its axis {index + 1}"
            return (
                f"along {axis} the autocorrelation at {lags[worst]} samples is {seen[worst]:.2f}, "
                f"not {wanted[worst]:.2f}"
            )
    return None


def _cycle(modes: np.ndarray) -> float | None:
    """The period, in samples, of a line in the spectrum that towers over its neighbours and carries real variance."""
    for mode in modes.T:
        power = np.abs(np.fft.rfft(mode)) ** 2
        strongest = np.argsort(power)[::-1][:20]
        for line in strongest[(strongest >= 3) & (power[strongest] > 0.02 * power.sum())]:
            neighbours = np.concatenate([power[max(line - 12, 1) : line - 1], power[line + 2 : line + 13]])
            # The lower frequencies count by themselves too: the model's own spectrum falls steeply.
            if power[line] > max(30 * np.median(neighbours), 5 * neighbours.max()):
                near = np.arange(line - 1, min(line + 2, len(power)))
                return float(len(mode) / np.average(near, weights=power[near]))
    return None
