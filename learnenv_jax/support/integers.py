"""Rounding of whole numbers. It works on Python, NumPy and JAX integers alike."""

from typing import Any


def ceil_div(dividend: Any, divisor: Any) -> Any:
    """The quotient, rounded up. No intermediate value is larger than the dividend, so int32 cannot overflow."""
    return dividend // divisor + (dividend % divisor > 0)


def next_power_of_two(number: int) -> int:
    """The smallest power of two that is at least `number`."""
    return 1 << max(number - 1, 0).bit_length()
