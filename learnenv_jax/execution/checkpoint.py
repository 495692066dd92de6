"""Checkpoint files: a ZIP of NumPy arrays with a JSON header, and no pickle."""

import contextlib
import functools
import hashlib
import json
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..errors import InputError
from ..model import settings
from ..plan.options import Options
from ..plan.plan import Plan
from ..plan.start import SettledStart
from ..support.checks import brief, warn
from ..support.files import check_destination, exclusive, write_atomically
from .identity import identify, same_code, same_samples, settled_samples
from .migration import Arrays, migrated, same_probes
from .resources import Resources

FORMAT, VERSION = "learnenv_jax checkpoint", 3
# The time from one save to the next is at least this many times what a save takes.
SAVE_SPACING = 100


class Checkpoint:
    """The file that belongs to one plan, if one was asked for. Of several processes, only the first touches it.

    Attributes:
        samples: what some functions of the user's give, which are not part of the step, by the words for each.
    """

    def __init__(self, plan: Plan, resources: Resources, description: dict[str, str]) -> None:
        self.path, self.resources = resources.checkpoint, resources
        self.description, self.defaults, self.jobs = description, _as_text(_defaults(plan)), list(plan.jobs.values())
        self.code = [] if self.path is None else list(map(identify, self.jobs))
        self.samples: dict[str, list[float]] = {}
        if isinstance(plan.options.start, SettledStart):
            self.watch_settled_states()
        self.next_save = time.monotonic() + resources.checkpoint_every

    def watch(self, what: str, sample: Callable[[], list[float]]) -> None:
        """Refuse a file that was saved when `sample` gave other numbers."""
        if self.path is not None:
            self.samples[what] = sample()

    def watch_settled_states(self) -> None:
        self.watch("settled_state", lambda: [value for job in self.jobs for value in settled_samples(job)])

    def load(self) -> Arrays:
        """What was saved, which is nothing if there is no file yet. That of another plan is refused."""
        return (
            {} if self.path is None else self.resources.processes.from_leader(functools.partial(self._read, self.path))
        )

    def save(self, arrays: Callable[[], Mapping[str, Any]]) -> None:
        began = time.monotonic()
        if self.path is not None and self.resources.processes.rank == 0:
            self._write(self.path, arrays())
        now = time.monotonic()
        self.next_save = now + max(self.resources.checkpoint_every, SAVE_SPACING * (now - began))

    def save_if_due(self, arrays: Callable[[], Mapping[str, Any]]) -> None:
        if time.monotonic() > self.next_save:
            self.save(arrays)

    def _write(self, path: Path, arrays: Mapping[str, Any]) -> None:
        about = {"format": FORMAT, "version": VERSION, "package_version": __version__}
        header = json.dumps(about | {"run": self.description, "code": self.code, "samples": self.samples})
        try:
            write_atomically(path, lambda file: np.savez(file, header=header, contents=list(arrays), **arrays))
        except OSError as error:
            warn(
                f"The checkpoint {path} could not be updated ({error.strerror}). "
                "The previous one is intact: free some space."
            )

    def _read(self, path: Path) -> Arrays:
        if not path.exists():
            return {}
        header, arrays = read_checkpoint(path)
        fix = "It is left as it is: repeat the earlier parameters, delete it, or choose another checkpoint."
        for name in header["run"] | self.description:
            default = self.defaults.get(name, "null")
            saved, now = header["run"].get(name, default), self.description.get(name, default)
            if saved != now:
                raise InputError(
                    f"checkpoint {path} is from different parameters: {name} was {saved}, and is now {now}. {fix}"
                )
        if "code" in header:
            unchanged = all(map(same_code, header["code"], self.code))
        else:
            unchanged = same_probes(header["probes"], self.jobs)
        if not unchanged:
            raise InputError(
                f"checkpoint {path} is from a model or an observable whose code gives different steps. {fix}"
            )
        for what, saved_samples in header.get("samples", {}).items():
            if not same_samples(saved_samples, self.samples.get(what, saved_samples)):
                raise InputError(f"checkpoint {path} is from another {what}, or one that has been edited since. {fix}")
        return migrated(arrays, header["version"], self.jobs)


@contextlib.contextmanager
def open_checkpoint(plan: Plan, resources: Resources, **further: Any) -> Iterator[Checkpoint]:
    """The plan's checkpoint, held against other runs.

    It also sees to it that all processes were given the same plan. `further` is what else a fit depends on.
    """
    description = _as_text({name.replace("_", " "): value for name, value in further.items()} | _description(plan))
    resources.processes.check_same(description)
    with contextlib.ExitStack() as held:

        def claim(path: Path) -> None:
            check_destination("checkpoint", path, overwrite=True)
            held.enter_context(exclusive("checkpoint", path))

        if resources.checkpoint is not None:
            resources.processes.from_leader(functools.partial(claim, resources.checkpoint))
        yield Checkpoint(plan, resources, description)


def with_control_variates_by_default(options: Options, resources: Resources) -> Options:
    """Unless the option is given, or a checkpoint was begun without them, as all of an earlier release were."""

    def began_without(path: Path) -> Arrays:
        with contextlib.suppress(InputError):  # A damaged file is refused when it is opened.
            run = read_checkpoint(path)[0]["run"] if path.is_file() else None
            if run and not any(name.endswith("control_variates") and run[name] == "true" for name in run):
                return {"without": np.array(True)}
        return {}

    if options.control_variates is not None:
        return options
    path = resources.checkpoint
    is_off = path is not None and resources.processes.from_leader(functools.partial(began_without, path))
    return options.replace(control_variates=not is_off)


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


def _description(plan: Plan) -> dict[str, Any]:
    """Everything that the runs depend on, by name. A checkpoint must match it."""
    grid = plan.systems.grid
    options = {"over": grid.dim_of}
    for name, field in plan.options.options().items():
        if (as_plain_data := field.metadata["in_checkpoint"]) is not None:
            options[name] = as_plain_data(getattr(plan.options, name))

    description: dict[str, Any] = {"circuits": list(plan.jobs), "samples": plan.options.sample_steps}
    for label, job in plan.jobs.items():
        # Swept and scheduled values come first, since a parameter's own value only mirrors them.
        entries: dict[str, Any] = {f"over {name}": column for name, column in grid.columns.items()}
        entries |= {f"epochs {name}": column for name, column in plan.options.epochs.items()}
        parameters = {name: parameter.value for name, parameter in job.system.parameters().items()}
        entries |= parameters | options
        entries |= {f"parameter {name}": parameters[name] for name in parameters.keys() & options.keys()}
        for owner in ("circuit", "environment"):
            entries |= {f"{owner} {name}": value for name, value in settings(getattr(job.system, owner)).items()}
        entries["start"] = plan.options.start.in_checkpoint(job.first_circuit_states)
        description |= {f"{label} {name}".strip(): value for name, value in entries.items()}
    return description


def _defaults(plan: Plan) -> dict[str, Any]:
    """What a checkpoint from before an option existed has implied for it."""
    options = plan.options.options()
    return {f"{label} {name}".strip(): field.default for label in plan.jobs for name, field in options.items()}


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
