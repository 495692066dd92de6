"""The package's source files, which an editable install changes without a new version."""

import functools
import hashlib
import os
from pathlib import Path

# Editors leave files with names such as ".#sweep.py".
FILES = [path for path in Path(__file__).parents[1].rglob("*.py") if path.stem.isidentifier()]


def _stamps() -> list[tuple[int, int]] | None:
    try:
        return [(status.st_size, status.st_mtime_ns) for status in map(os.stat, FILES)]
    except OSError:
        return None


_stamps_at_import = _stamps()


def are_as_imported() -> bool:
    """After an edit or an upgrade, the files no longer tell which code this process runs."""
    return _stamps_at_import is not None and _stamps() == _stamps_at_import


@functools.cache
def source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(FILES, key=str):
        digest.update(path.name.encode() + b"\0" + path.read_bytes() + b"\0")
    return digest.hexdigest()
