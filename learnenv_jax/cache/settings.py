"""The environment variables that set the cache up. An empty one counts as unset."""

import math
import os
from pathlib import Path
from typing import NamedTuple

import platformdirs

from ..errors import InputError

SWITCH, FOLDER, MEGABYTES = "LEARNENV_CACHE", "LEARNENV_CACHE_DIR", "LEARNENV_CACHE_MB"
SWITCH_POSITIONS = {"on": True, "1": True, "true": True, "off": False, "0": False, "false": False}
DEFAULT_MEGABYTES = 250


class Settings(NamedTuple):
    folder: Path
    max_bytes: float


def current_settings() -> Settings | None:
    """None if there is to be no cache."""
    if not is_on():
        return None
    settings = Settings(_folder(), 1e6 * _megabytes())
    return settings if settings.folder.is_absolute() else None  # A user without a home is left with "~/.cache".


def is_on() -> bool:
    position = os.environ.get(SWITCH) or "on"
    if position.lower() not in SWITCH_POSITIONS:
        raise InputError(f"{SWITCH}={position!r} is not understood: use on or off. {FOLDER} names the folder.")
    return SWITCH_POSITIONS[position.lower()]


def _folder() -> Path:
    name = os.environ.get(FOLDER)
    if not name:
        return platformdirs.user_cache_path("learnenv_jax", appauthor=False)
    folder = Path(os.path.expanduser(name))
    if not folder.is_absolute():
        raise InputError(f"{FOLDER}={name!r} is a relative path: give the folder's full path.")
    if os.path.isfile(folder):
        raise InputError(f"{FOLDER}={name!r} is a file: give a folder.")
    return folder


def _megabytes() -> float:
    text = os.environ.get(MEGABYTES)
    if not text:
        return DEFAULT_MEGABYTES
    try:
        megabytes = float(text)
    except ValueError:
        megabytes = math.nan
    if not 0 < megabytes < math.inf:
        raise InputError(
            f"{MEGABYTES}={text!r} is not a size: give a number of megabytes above 0, or set {SWITCH}=off."
        )
    return megabytes
