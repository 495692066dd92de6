"""The cache's folder, with one file an entry.

It needs no locks: a file appears whole by being renamed, and its checksum gives away any damage. Whatever goes wrong
with the disk, the worst outcome is that something is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import re
import stat
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

from .keys import key_of
from .settings import FOLDER, SWITCH, current_settings

SUFFIX = ".learnenv"
# Entries, and the partial ones that a killed process leaves. Nothing else in the folder is ever removed.
OWN_FILE = re.compile(rf"[0-9a-f]{{64}}(\.\w+)?{re.escape(SUFFIX)}")
CHECKSUM_BYTES = hashlib.sha256().digest_size


class Entry:
    """The place of some bytes, which the labels must determine together with what `key_of` adds to them."""

    def __init__(self, *labels: object) -> None:
        self._path: Path | None = None
        settings = current_settings()
        if settings is None or not _prepare(settings.folder):
            return
        self._max_bytes = settings.max_bytes
        if key := key_of(*labels):
            self._path = settings.folder / f"{key}{SUFFIX}"

    def read(self) -> bytes | None:
        """The contents, if they are there, whole, and could have been written by this user alone."""
        if self._path is None:
            return None
        try:
            with self._path.open("rb") as file:
                # The open file is checked too, since the folder may have been open to others before, or swapped since.
                if not _is_private(self._path, os.fstat(file.fileno())):
                    return None
                checksum, contents = file.read(CHECKSUM_BYTES), file.read()
        except OSError:
            return None
        if checksum != _checksum(self._path, contents):
            return None
        with contextlib.suppress(OSError):
            os.utime(self._path)  # What was used last is removed last.
        return contents

    def write(self, contents: bytes) -> None:
        """Keep the contents, if the folder can take them."""
        if self._path is None or CHECKSUM_BYTES + len(contents) > self._max_bytes:
            return
        with contextlib.suppress(OSError):
            _replace(self._path, _checksum(self._path, contents) + contents)
            _trim(self._path.parent, self._max_bytes)

    def read_or_make(self, make: Callable[[], bytes]) -> bytes:
        contents = self.read()
        if contents is None:
            contents = make()
            self.write(contents)
        return contents

    def remove(self) -> None:
        if self._path is not None:
            with contextlib.suppress(OSError):
                self._path.unlink()


def is_usable() -> bool:
    """Whether entries have a place at all."""
    return Entry()._path is not None


def _prepare(folder: Path) -> bool:
    """Make the folder if need be, and say whether it may be used."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        is_private = _is_private(folder, folder.stat())
    except OSError:
        return False
    if not is_private:
        _warn_once(folder)
    return is_private


def _is_private(path: Path, status: os.stat_result) -> bool:
    if sys.platform == "win32":  # Its owners and modes say nothing, but a user's profile is closed to others.
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _warn_once(folder: Path) -> None:
    warnings.warn(
        f"The cache {folder} is ignored, because it holds machine code and another user can write there: "
        f"close it with chmod go-w, name a folder of your own in {FOLDER}, or set {SWITCH}=off.",
        stacklevel=1,
    )


def _checksum(path: Path, contents: bytes) -> bytes:
    """It covers the name, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + contents).digest()


def _replace(path: Path, contents: bytes) -> None:
    """Each writer has a partial file of its own, which no other user can read or write."""
    descriptor, partial = tempfile.mkstemp(prefix=f"{path.stem}.", suffix=SUFFIX, dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(contents)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)


def _trim(folder: Path, max_bytes: float) -> None:
    """Remove the entries that have gone unused for longest, until the rest fit."""
    statuses = {}
    for name in filter(OWN_FILE.fullmatch, os.listdir(folder)):
        with contextlib.suppress(FileNotFoundError):  # Another process is trimming too.
            statuses[name] = (folder / name).stat()
    total_bytes = 0
    for name, status in sorted(statuses.items(), key=lambda item: item[1].st_mtime_ns, reverse=True):
        total_bytes += status.st_size
        if total_bytes > max_bytes:
            (folder / name).unlink(missing_ok=True)
