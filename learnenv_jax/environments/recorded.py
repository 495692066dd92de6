"""A measured demand, played back."""

import math
from typing import Any, ClassVar, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model import Scalar, Value, parameter
from ..support.checks import bounded, brief, is_traced, positive, readable_size, real_array, whole
from .base import DEFAULT_DT, Environment

# Repeats are laid end to end in memory.
MAX_PLAYED_VALUES = 4 * 10**8
# Times count as even if every spacing is within this share of the usual one, besides their own rounding.
SPACING_TOLERANCE = 1e-3


class Recorded(Environment[Array]):
    """A demand series, interpolated linearly between its samples. `read_demand` makes one from a file.

    Args:
        series: positive demands, shape (samples, metabolites), or (samples,) for one metabolite.
        interval: the time from one sample to the next. It must be a whole number of steps, which the default
            dt sees to.
        names: one name a metabolite, to label results.
        repeats: how many times the series is played, by default once. Its last sample then leads back to its first.

    Examples:
        >>> record = le.Recorded([[1.0, 2.0], [1.2, 1.9], [0.9, 2.1]], interval=0.5, names=("glucose", "acetate"))
        >>> record.series.shape
        (3, 2)
    """

    series: ArrayLike = parameter(dims=("sample", "metabolite"))
    interval: float = parameter(above=0)
    names: tuple[str, ...] | None = None
    repeats: int | None = None
    # The report of `read_demand`. It is no field, so that it stays out of compiled code and checkpoints.
    reading: ClassVar[Any] = None

    def __post_init__(self) -> None:
        series: Any = self.series
        if not is_traced(series):
            series = np.where(
                np.ma.getmask(series),
                np.nan,
                real_array("series", np.ma.getdata(series) if np.ma.isMA(series) else series),
            )
            _check_samples(series)
        object.__setattr__(self, "series", series.reshape(len(series), -1))
        if self.names is not None:
            object.__setattr__(self, "names", _checked_names(self.names, np.shape(self.series)[1]))
        repeats = None if self.repeats is None else whole("repeats", self.repeats)
        super().__post_init__()
        # Both are settings even when unset: they can be neither swept nor traced.
        object.__setattr__(self, "repeats", repeats)
        object.__setattr__(self, "_settings", vars(self)["_settings"] | {"names", "repeats"})

    @classmethod
    def from_times(cls, times: ArrayLike, series: ArrayLike) -> Self:
        """The series sampled at `times`, which must be evenly spaced.

        Args:
            times: increasing times in model units, shape (samples,). float32 is allowed its rounding.
            series: positive demands, shape (samples, metabolites) or (samples,).

        Returns:
            The record, whose `interval` is the spacing of the times.

        Examples:
            >>> le.Recorded.from_times([10.0, 10.5, 11.0], [1.0, 1.2, 0.9]).interval
            0.5
        """
        if np.asarray(times).dtype.kind in "Mm":
            raise InputError(
                f"times={brief(times)} are not in model units: for dates, pass a DataFrame to read_demand."
            )
        dtype = np.asarray(times).dtype
        times = bounded("times", times)
        if times.shape != np.shape(series)[:1] or len(times) < 2:
            raise InputError(f"times has shape {times.shape}: give one time for each of two or more samples.")
        return cls(series, _even_interval(times, dtype))

    def default_dt(self) -> float:
        self._require_static(DEFAULT_DT)
        return self.interval / math.ceil(self.interval / DEFAULT_DT - 1e-6)

    def _require_static(self, dt: float) -> None:
        if is_traced(self.interval, dt):
            raise InputError("interval and dt fix the length of a recorded run: pass them as static numbers.")

    def _stride(self, dt: float) -> int:
        self._require_static(dt)
        stride = max(round(self.interval / dt), 1)
        if abs(stride * dt - self.interval) > 1e-6 * self.interval:
            raise InputError(
                f"dt={dt:.8g} does not divide the sampling interval {self.interval:.8g}: "
                f"use dt={self.interval / stride:.8g}, or leave dt out."
            )
        return stride

    def period(self, dt: float) -> int | None:
        """The steps of one pass if the series is repeated, or else None.

        Args:
            dt: the time step, which must divide the interval.

        Returns:
            A whole number of steps, or None.

        Examples:
            >>> le.Recorded([1.0, 1.2, 0.9], interval=1, repeats=5).period(dt=0.25)
            12
        """
        if self.repeats in (None, 1):
            return None
        return np.shape(self.series)[0] * self._stride(dt)

    def recording(self, dt: float) -> tuple[Value, int]:
        stride = self._stride(dt)
        series = cast(Array, self.series)
        if self.repeats is None or self.repeats == 1:
            return series, stride
        played_values = self.repeats * series.size
        if played_values > MAX_PLAYED_VALUES:
            raise InputError(
                f"repeats={self.repeats:,} needs {readable_size(8 * played_values)} for this series: "
                f"use at most {max(MAX_PLAYED_VALUES // series.size, 1):,}, or fewer metabolites."
            )
        # One more sample closes the last pass, so that all passes are alike.
        played_samples = self.repeats * len(series) + 1
        tile = jnp.tile if is_traced(series) else np.tile
        return tile(series, (self.repeats + 1, 1))[:played_samples], stride

    def mean_demand(self) -> Array:
        return jnp.mean(cast(Array, self.series), axis=0)

    def init(self) -> Array:
        return cast(Array, self.series)[0]

    def step(self, state: Array, noise: Array, dt: Scalar) -> Array:
        return noise  # The engine passes the next interpolated sample in its place.


def _even_interval(times: np.ndarray, dtype: np.dtype) -> float:
    """The spacing of evenly spaced times. `dtype` is the type they came in, which says how they were rounded."""
    spacings = np.diff(times)
    rounding = 0.0
    if dtype.kind == "f" and dtype.itemsize < 8:
        # Each of two times may be a last digit off, and so may the usual spacing.
        rounding = 3 * float(np.spacing(np.abs(times).max().astype(dtype)))
    usual = positive("the spacing of times", np.median(spacings))
    # However coarse the rounding, a missing or a repeated sample must show.
    allowed = SPACING_TOLERANCE * usual + min(rounding, usual / 3)
    misses = np.abs(spacings - usual)
    uneven = np.flatnonzero(misses > allowed)
    if uneven.size and misses.max() <= rounding:
        raise InputError(
            f"times is {dtype}, too coarse to show whether a spacing of {usual:g} holds up to {times[-1]:g}: "
            "compute the times in float64, or use Recorded(series, interval)."
        )
    if uneven.size:
        start, stop = times[uneven[0] : uneven[0] + 2]
        raise InputError(
            f"times has a gap from {start:g} to {stop:g}, where the usual spacing is {usual:g}: "
            "fill it or resample the series."
        )
    return _shortest_decimal(float(np.mean(spacings)), rounding / len(spacings))


def _shortest_decimal(number: float, uncertainty: float) -> float:
    """The number with the fewest digits within the uncertainty, so that a dt which divides 0.1 still does."""
    for digits in range(1, 17):
        rounded = float(f"{number:.{digits}g}")
        if abs(rounded - number) <= uncertainty:
            return rounded
    return number


def _checked_names(names: Any, count: int) -> tuple[str, ...]:
    listed = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    all_strings = all(isinstance(name, str) for name in listed)
    if not all_strings or len(listed) != count or len(set(listed)) != count:
        raise InputError(f"names={brief(names)} does not fit: give {count} different string(s), one a metabolite.")
    return tuple(map(str, listed))


def _check_samples(series: np.ndarray) -> None:
    if series.ndim not in (1, 2) or len(series) < 2 or not series.size:
        raise InputError(f"series has shape {series.shape}: give two or more rows, one a sample.")
    for bad, fault, fix in [
        (~np.isfinite(series), "a gap", "fill it or trim the series"),
        (series <= 0, "a value that is not positive", "shift or clip the series, since x = P/D"),
    ]:
        if bad.any():
            first = np.argwhere(bad)[0]
            raise InputError(
                f"series has {fault} at sample {first[0]} ({series[tuple(first)]:g}; {bad.sum()} in all): {fix}."
            )
