"""Checkpoint files: a ZIP of NumPy arrays with a JSON header, and no pickle."""

import contextlib
import hashlib
import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..errors import InputError
from ..plan.plan import Request
from ..support.checks import brief, warn
from ..support.files import check_destination, exclusive, write_atomically
from .identity import identify, same_code
from .resources import Resources

FORMAT, VERSION = "learnenv_jax checkpoint", 3
Arrays = dict[str, np.ndarray]


class Checkpoint:
    """The file that belongs to one request.

    Attributes:
        old_probes: gives the numbers by which formats 1 and 2 told apart models whose code differs.
        from_format_2: brings the arrays of those formats up to date.
        from_sample_sums: likewise for a file of any format that holds sums in place of its recorded series.
    """

    def __init__(self, path: Path, request: Request, description: dict[str, str]) -> None:
        self.path, self.description = path, description
        self.defaults = _as_text(request.default_description())
        self.code = [identify(job) for job in request.jobs.values()]
        self.old_probes: Callable[[], Any] = list
        self.from_format_2: Callable[[Arrays], Arrays] = dict
        self.from_sample_sums: Callable[[Arrays], Arrays] = dict

    def save(self, arrays: Mapping[str, Any]) -> None:
        about = {"format": FORMAT, "version": VERSION, "package_version": __version__}
        header = json.dumps(about | {"run": self.description, "code": self.code})
        try:
            write_atomically(self.path, lambda file: np.savez(file, header=header, contents=list(arrays), **arrays))
        except OSError as error:
            warn(
                f"The checkpoint {self.path} could not be updated ({error.strerror}). "
                "The previous one is intact: free some space."
            )

    def load(self) -> Arrays | None:
        """What was saved, or None if there is no file yet. That of another request is refused."""
        if not self.path.exists():
            return None
        header, arrays = read_checkpoint(self.path)
        fix = "It is left as it is: repeat the earlier parameters, delete it, or choose another checkpoint."
        for name in header["run"] | self.description:
            default = self.defaults.get(name, "null")
            saved, now = header["run"].get(name, default), self.description.get(name, default)
            if saved != now:
                raise InputError(
                    f"checkpoint {self.path} is from different parameters: {name} was {saved}, and is now {now}. {fix}"
                )
        is_old = header["version"] < 3
        if is_old:
            unchanged = np.allclose(header["probes"], self.old_probes(), rtol=1e-2, atol=1e-12, equal_nan=True)
        else:
            unchanged = all(map(same_code, header["code"], self.code))
        if not unchanged:
            raise InputError(
                f"checkpoint {self.path} is from a model or an observable whose code gives different steps. {fix}"
            )
        return self.from_sample_sums(self.from_format_2(arrays) if is_old else arrays)


@contextlib.contextmanager
def open_checkpoint(request: Request, resources: Resources, **further: Any) -> Iterator[Checkpoint | None]:
    """The request's checkpoint, if one was asked for, held against other runs.

    It also sees to it that all processes were given the same request. `further` is what else a fit depends on.
    """
    processes, path = resources.processes, resources.checkpoint
    description = _as_text({name.replace("_", " "): value for name, value in further.items()} | request.description())
    processes.check_same(description)
    if path is None:
        yield None
        return
    with contextlib.ExitStack() as held:

        def claim() -> None:
            check_destination("checkpoint", path, overwrite=True)
            held.enter_context(exclusive("checkpoint", path))

        processes.from_leader(claim)
        yield Checkpoint(path, request, description)


def read_checkpoint(path: Path) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays of a file that is whole."""
    try:
        with zipfile.ZipFile(path) as archive:
            if (member := archive.testzip()) is not None:
                raise ValueError(f"wrong checksum in {member}")
        with np.load(path) as stored:
            arrays = dict(stored)
        header = json.loads(str(arrays.pop("header")))
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {brief(header['format'])}")
        is_newer = header["version"] > VERSION
        if not is_newer and set(arrays.pop("contents").tolist()) != set(arrays):
            raise ValueError("arrays are missing")
    except Exception as error:  # A damaged archive fails in many ways.
        raise InputError(
            f"checkpoint {path} is damaged or is not a checkpoint ({error}). "
            "It is left as it is: delete it to start again, or choose another checkpoint."
        ) from error
    if is_newer:
        raise InputError(
            f"checkpoint {path} has the newer format {header['version']}, and this release reads up to {VERSION}: "
            "upgrade learnenv_jax."
        )
    return header, arrays


def _as_text(description: Mapping[str, Any]) -> dict[str, str]:
    return {name: _fingerprint(value) for name, value in description.items()}


def _fingerprint(value: Any) -> str:
    if not hasattr(value, "shape"):
        return json.dumps(value)
    array = np.asarray(value)
    if array.size <= 4:
        return json.dumps(array.tolist())
    digest = hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()[:16]
    return f"{array.shape} values from {array.flat[0]:g} to {array.flat[-1]:g} (digest {digest})"
