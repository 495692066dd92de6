"""Writing files so that a crash, a full disk or a second run cannot spoil them."""

import contextlib
import glob
import os
import secrets
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import filelock

from ..errors import InputError
from .checks import brief


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{name}={brief(value)} is not a path: give a file name.")
    return Path(value).expanduser()


def check_destination(name: str, path: Path, *, overwrite: bool) -> None:
    """Refuse now what would fail after the work is done."""
    try:
        if path.is_dir():
            raise InputError(f"{name} {path} is a folder: give a file name.")
        if path.exists() and not overwrite:
            raise InputError(
                f"{name} {path} exists already: choose another name, or pass --overwrite (overwrite=True)."
            )
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix=path.name) as trial:
            trial.write(b"0")
            trial.flush()
    except OSError as error:
        raise InputError(
            f"{name} {path} cannot be written ({error.strerror}): choose a folder that exists and is writable."
        ) from error


def write_atomically(path: Path, write: Callable[[BinaryIO], Any], *, overwrite: bool = True) -> None:
    """`path` holds either its old contents or all of one writer's, at every moment."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if overwrite or not _linked(partial, path):
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _linked(partial: Path, path: Path) -> bool:
    """Give the file its name, unless another writer has taken that meanwhile. Some file systems cannot link."""
    try:
        os.link(partial, path)
    except FileExistsError:
        raise InputError(
            f"{path} was written by another process meanwhile: choose another name, or pass overwrite=True."
        ) from None
    except OSError:
        return False
    return True


@contextlib.contextmanager
def exclusive(name: str, path: Path) -> Iterator[None]:
    """Hold a lock beside `path`. The system releases it if the process is killed."""
    reason = _why_no_locks(path.parent)
    if reason is not None:
        warnings.warn(
            f"The file system of {path.parent.resolve()} has no locks ({reason}), so nothing stops a second run "
            "from writing the same files: give each run its own names.",
            stacklevel=1,
        )
        yield
        return
    lock_file = path.with_name(f".{path.name}.lock")
    lock = filelock.FileLock(lock_file)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"{name} {path} is in use by another run: wait for it, or choose another name.") from None
    try:
        for left_by_a_killed_run in path.parent.glob(f".{glob.escape(path.name)}.????????.partial"):
            with contextlib.suppress(OSError):
                left_by_a_killed_run.unlink()
        yield
    finally:
        with contextlib.suppress(OSError):
            lock_file.unlink()
        lock.release()


def _why_no_locks(folder: Path) -> str | None:
    """Lustre and NFS may refuse every lock, which filelock takes for a busy file or an error, by its version."""
    if sys.platform == "win32":
        return None
    import fcntl

    with tempfile.NamedTemporaryFile(dir=folder, prefix=".lock") as trial:
        try:
            fcntl.flock(trial, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.strerror or str(error)
    return None
