"""Refusals of bad input: each names the argument, the value and the fix."""

import difflib
import inspect
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..errors import InputError


def is_traced(*values: Any) -> bool:
    """Whether any value is only known at run time, so that it cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the user's own line, however deep in the package it arises."""
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def brief(value: Any) -> str:
    """A value on one short line."""
    if isinstance(value, float | np.floating):
        return f"{value:.8g}"
    text = " ".join(repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def real_array(name: str, value: Any) -> np.ndarray:
    """A float64 copy of `value`."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has {np.ma.count_masked(value)} masked value(s): leave them out, with .compressed().")
    try:
        array = np.asarray(value, float if type(value) is int else None)  # NumPy has no integer of over 64 bits.
    except (TypeError, ValueError, OverflowError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name}={brief(value)} is not numeric: give a real number or a regular array.")
    return array.astype(np.float64)


def bounded(
    name: str, value: Any, *, above: float | None = None, at_least: float | None = None, at_most: float | None = None
) -> np.ndarray:
    """`value` as float64, every element of it finite and within the bounds."""
    array = real_array(name, value)
    rules = [(np.isfinite(array), "a finite number")]
    if above is not None:
        rules.append((array > above, f"a value above {above:g}"))
    if at_least is not None:
        rules.append((array >= at_least, f"a value of at least {at_least:g}"))
    if at_most is not None:
        rules.append((array <= at_most, f"a value of at most {at_most:g}"))
    for holds, fix in rules:
        if not holds.all():
            raise InputError(f"{name}={brief(array[~holds].flat[0])} is out of range: use {fix}.")
    return array


def positive(name: str, value: Any) -> float:
    """One positive, finite number."""
    array = bounded(name, value, above=0)
    if array.ndim:
        raise InputError(f"{name}={brief(array)} has several values: give one number.")
    return float(array)


def whole(name: str, value: Any, *, at_least: int = 1, at_most: int | None = None) -> int:
    """One whole number, however it was typed: 5, 5e7 or an array scalar."""
    if is_traced(value):
        raise InputError(f"{name} is traced, but it fixes the shape of the run: pass it as a static number.")
    array = bounded(name, value, at_least=at_least)
    # 0.7 * 1e5 is meant as a whole number, though rounding leaves it a hair short of one.
    is_whole = array.ndim == 0 and abs(array - np.round(array)) <= 1e-15 * abs(array)
    if isinstance(value, bool) or not is_whole:
        raise InputError(f"{name}={brief(value)} is not a whole number: give one, such as 8 or 5e7.")
    number = int(value) if np.asarray(value).dtype.kind in "iuO" else round(float(array))
    if at_most is not None and number > at_most:
        raise InputError(f"{name}={brief(value)} is past the limit: use at most {at_most:,}.")
    return number


def one_of(name: str, value: Any, known: Collection[str]) -> str:
    """`value` if it is one of the `known` words."""
    if isinstance(value, str) and value in known:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    raise InputError(f"{name} {brief(value)} is not known: {hint} from {', '.join(known)}.")


def switch(name: str, value: object) -> bool:
    """True or False. A word such as "no" is refused, since Python would take it for True."""
    if value is None or (isinstance(value, int | np.integer | np.bool_) and value in (0, 1)):
        return bool(value)
    raise InputError(f"{name}={brief(value)} is not a switch: use True or False.")


def precision(dtype: Any) -> np.dtype:
    """float32 or float64, from a name or a type."""
    try:
        name = np.dtype(dtype).name if dtype is not None else None
    except TypeError:
        name = dtype
    return np.dtype(one_of("dtype", name, ("float32", "float64")))


def readable_size(size: float) -> str:
    """A number of bytes in the nearest unit."""
    power = min(int(np.log10(max(size, 1)) // 3), 5)
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
