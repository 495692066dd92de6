"""Checkpoint files: a ZIP of NumPy arrays with a JSON header, and no pickle."""

import contextlib
import hashlib
import json
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..checks import brief
from ..errors import InputError
from ..files import check_destination, exclusive, write_atomically
from ..model import settings
from .identity import identify, same_code
from .job import Job

FORMAT, VERSION = "learnenv_jax checkpoint", 3


def describe(jobs: dict[str, Job]) -> dict[str, str]:
    """Everything that the result depends on, by name."""
    found: dict[str, Any] = {"circuits": list(jobs)}
    for label, job in jobs.items():
        own = {name: parameter.value for name, parameter in job.system.parameters().items()}
        own |= {f"over {name}": column for name, column in job.grid.columns.items()}
        own |= {f"epochs {name}": column for name, column in job.schedule.items()}
        for owner in ("circuit", "environment"):
            own |= {f"{owner} {name}": value for name, value in settings(getattr(job.system, owner)).items()}
        own |= {"over": job.grid.dim_of, "epochs": list(job.schedule), "dt": job.system.dt, "dtype": job.dtype.name}
        own |= {name: getattr(job.plan, name) for name in ("steps", "burn_in", "record_every")}
        own |= {name: getattr(job, name) for name in ("realizations", "seed", "independent_noise", "derivatives")}
        own |= {"start": "settled" if job.settled else job.cells, "observe": sorted(job.observe) or None}
        own |= {"tolerance": job.tolerance}
        # Swept and scheduled values first: a parameter's own value only mirrors them.
        ordered = sorted(own.items(), key=lambda item: not item[0].startswith(("over", "epochs")))
        found |= {f"{label} {name}".strip(): value for name, value in ordered}
    return {name: _fingerprint(value) for name, value in found.items()}


def _fingerprint(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size > 4:
        digest = hashlib.sha256(value.astype("<f8").tobytes()).hexdigest()[:16]
        return f"{value.shape} values from {value.flat[0]:g} to {value.flat[-1]:g} (digest {digest})"
    return json.dumps(value.tolist() if isinstance(value, np.ndarray) else value)


class Checkpoint:
    """`old_probes` gives the numbers by which formats 1 and 2 told apart models whose code differs."""

    def __init__(
        self, path: Path, description: dict[str, str], jobs: list[Job], old_probes: Callable[[], Any] = list
    ) -> None:
        self.path, self.description, self.old_probes = path, description, old_probes
        self.code = [identify(job) for job in jobs]

    def save(self, arrays: dict[str, Any]) -> None:
        header = {"format": FORMAT, "version": VERSION, "package_version": __version__}
        text = json.dumps(header | {"run": self.description, "code": self.code})
        try:
            write_atomically(self.path, lambda file: np.savez(file, header=text, contents=list(arrays), **arrays))
        except OSError as error:
            warnings.warn(
                f"The checkpoint {self.path} could not be updated ({error.strerror}). "
                "The previous one is intact: free some space.",
                stacklevel=1,
            )

    def load(self) -> dict[str, np.ndarray] | None:
        if not self.path.exists():
            return None
        header, arrays = read_checkpoint(self.path)
        fix = "It is left as it is: repeat the earlier parameters, delete it, or choose another checkpoint."
        for name in header["run"] | self.description:
            # An option that the file's release did not have counts as unset.
            if (saved := header["run"].get(name, "null")) != (now := self.description.get(name, "null")):
                raise InputError(
                    f"checkpoint {self.path} is from different parameters: {name} was {saved}, and is now {now}. {fix}"
                )
        if "code" in header:
            unchanged = all(map(same_code, header["code"], self.code))
        else:
            unchanged = np.allclose(header["probes"], self.old_probes(), rtol=1e-2, atol=1e-12, equal_nan=True)
        if not unchanged:
            raise InputError(
                f"checkpoint {self.path} is from a model or an observable whose code gives different steps. {fix}"
            )
        return arrays


def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with zipfile.ZipFile(path) as archive:
            if (member := archive.testzip()) is not None:
                raise ValueError(f"wrong checksum in {member}")
        with np.load(path) as stored:
            arrays = dict(stored)
        header = json.loads(str(arrays.pop("header")))
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {brief(header['format'])}")
        newer = header["version"] > VERSION
        if not newer and set(arrays.pop("contents").tolist()) != set(arrays):
            raise ValueError("arrays are missing")
    except Exception as error:  # A damaged archive fails in many ways.
        raise InputError(
            f"checkpoint {path} is damaged or is not a checkpoint ({error}). "
            "It is left as it is: delete it to start again, or choose another checkpoint."
        ) from error
    if newer:
        raise InputError(
            f"checkpoint {path} has the newer format {header['version']}, and this release reads up to {VERSION}: "
            "upgrade learnenv_jax."
        )
    if header["version"] == 1 and "block.batch_sums" in arrays:  # It had no repeated records.
        arrays["block.phase_sums"] = arrays["block.batch_sums"][:0]
    return header, arrays


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Hold `path` against other runs, once it is known to be writable."""
    check_destination("checkpoint", path, overwrite=True)
    with exclusive("checkpoint", path):
        yield
