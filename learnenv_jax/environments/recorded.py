"""A measured demand, played back."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import bounded, brief, is_traced, positive, readable_size, real_array, whole
from ..errors import InputError
from ..model import Scalar, Value, parameter
from .base import DEFAULT_DT, Environment

# Repeats are laid end to end in memory.
MAX_PLAYED_VALUES = 4 * 10**8


class Recorded(Environment):
    """A demand series, interpolated linearly between its samples. `read_demand` makes one from a file.

    Args:
        series: positive demands, one row a sample and one column a metabolite.
        interval: the time from one sample to the next. It must be a whole number of steps, which the default
            dt sees to.
        names: one name a metabolite, to label results.
        repeats: how many times the series is played, by default once. Its last sample then leads back to its first.
    """

    series: Value = parameter(dims=("sample", "metabolite"))
    interval: float = parameter(above=0)
    names: tuple[str, ...] | None = None
    repeats: int | None = None
    # The report of `read_demand`. It is no field, so that it stays out of compiled code and checkpoints.
    reading: ClassVar[Any] = None

    def __post_init__(self) -> None:
        series = self.series
        if not is_traced(series):
            series = np.where(np.ma.getmask(series), np.nan, real_array("series", series))
            _check_samples(series)
        object.__setattr__(self, "series", series.reshape(len(series), -1))
        if self.names is not None:
            object.__setattr__(self, "names", _checked_names(self.names, self.series.shape[1]))
        repeats = None if self.repeats is None else whole("repeats", self.repeats)
        super().__post_init__()
        # Both are settings even when unset: they can be neither swept nor traced.
        vars(self).update(repeats=repeats, _settings=vars(self)["_settings"] | {"names", "repeats"})

    @classmethod
    def from_times(cls, times: Value, series: Value) -> Self:
        """The series sampled at `times`, which must be evenly spaced."""
        if np.asarray(times).dtype.kind in "Mm":
            raise InputError(
                f"times={brief(times)} are not in model units: for dates, pass a DataFrame to read_demand."
            )
        times = bounded("times", times)
        if times.shape != np.shape(series)[:1] or len(times) < 2:
            raise InputError(f"times has shape {times.shape}: give one time for each of two or more samples.")
        gaps = np.diff(times)
        usual = positive("the spacing of times", np.median(gaps))
        if (uneven := np.flatnonzero(np.abs(gaps - usual) > 1e-3 * usual)).size:
            start, stop = times[uneven[0] : uneven[0] + 2]
            raise InputError(
                f"times has a gap from {start:g} to {stop:g}, where the usual spacing is {usual:g}: "
                "fill it or resample the series."
            )
        return cls(series, float(np.mean(gaps)))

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
        """The steps of one pass if the series is repeated, or else None."""
        return None if self.repeats in (None, 1) else len(self.series) * self._stride(dt)

    def recording(self, dt: float) -> tuple[Value, int]:
        stride = self._stride(dt)
        if self.repeats is None or self.repeats == 1:
            return self.series, stride
        if (values := self.repeats * self.series.size) > MAX_PLAYED_VALUES:
            raise InputError(
                f"repeats={self.repeats:,} needs {readable_size(8 * values)} for this series: "
                f"use at most {max(MAX_PLAYED_VALUES // self.series.size, 1):,}, or fewer metabolites."
            )
        # One more sample closes the last pass, so that all passes are alike.
        tile = jnp.tile if is_traced(self.series) else np.tile
        return tile(self.series, (self.repeats + 1, 1))[: self.repeats * len(self.series) + 1], stride

    def mean_demand(self) -> Array:
        return jnp.mean(self.series, axis=0)

    def init(self) -> Any:
        return self.series[0]

    def step(self, state: Any, noise: Array, dt: Scalar) -> Any:
        return noise  # The engine passes the next interpolated sample in its place.


def _checked_names(names: Any, count: int) -> tuple[str, ...]:
    listed = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if not all(isinstance(name, str) for name in listed) or not len(listed) == len(set(listed)) == count:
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
