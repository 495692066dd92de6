"""Between a parameter and the free number that an optimizer moves."""

from typing import Any

import numpy as np

from ..systems.system import Parameter


class Scale:
    """The free number is the parameter's logarithm if it is positive, and else the parameter in its own unit."""

    def __init__(self, parameter: Parameter) -> None:
        self.spec, value = parameter.spec, np.asarray(parameter.value)
        positive = self.spec.above is not None or (self.spec.at_least == 0 and (value > 0).all())
        self.origin = (self.spec.above or 0.0) if positive else None
        self.unit = max(1.0, np.abs(value).max())
        self.start = self._free(value)
        self.low = self._free(-np.inf if self.spec.at_least is None else self.spec.at_least)
        self.high = self._free(np.inf if self.spec.at_most is None else self.spec.at_most)

    def _free(self, value: Any) -> np.ndarray:
        if self.origin is None:
            return np.asarray(value / self.unit, np.float32)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.maximum(value - self.origin, 0)), np.float32)

    def value(self, free: Any) -> np.ndarray:
        free = np.asarray(free, np.float64)
        with np.errstate(over="ignore"):
            raw = free * self.unit if self.origin is None else self.origin + np.exp(free)
        return np.clip(raw, self.spec.at_least, self.spec.at_most)

    def slope(self, free: Any) -> Any:
        """The derivative of `value`."""
        return self.unit if self.origin is None else np.exp(np.asarray(free, np.float64))

    def held(self, free: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Where a bound keeps the number from going downhill."""
        return ((free <= self.low) & (gradient > 0)) | ((free >= self.high) & (gradient < 0))
