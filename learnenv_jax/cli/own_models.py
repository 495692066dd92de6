"""Models from the user's own Python file, named on the command line as FILE.py:NAME."""

import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError


class OwnFiles:
    """Runs each file once, however many of its names are used."""

    def __init__(self) -> None:
        self.modules: dict[Path, ModuleType] = {}

    def find(self, option: str, reference: str, base: type) -> tuple[str, Any]:
        """The name, and the subclass or instance of `base` that it stands for."""
        if ".py:" in reference:
            file, _, name = reference.rpartition(":")
        else:
            file = reference
            name = ""
        path = Path(file).expanduser().resolve()
        if path not in self.modules:
            if not path.is_file():
                raise InputError(f"{option} {reference}: there is no file {file}. Give its path from this folder.")
            self.modules[path] = _run(path)
        offered = {
            key: value
            for key, value in vars(self.modules[path]).items()
            if isinstance(value, base) or (isinstance(value, type) and issubclass(value, base))
        }
        if name not in offered:
            choices = [key for key, value in offered.items() if not _is_our_class(value) and not key.startswith("_")]
            fix = f"write {file}:NAME with one of {', '.join(choices)}" if choices else "define one there"
            raise InputError(f"{option} {reference} names no {base.__name__} in that file: {fix}.")
        return name, offered[name]


def is_reference(text: str) -> bool:
    return ".py:" in text or text.endswith(".py")


def _is_our_class(value: Any) -> bool:
    return isinstance(value, type) and value.__module__.startswith("learnenv_jax.")


def _run(path: Path) -> ModuleType:
    # The name keeps a file called random.py from replacing that module.
    spec: Any = importlib.util.spec_from_file_location(f"learnenv_own_{path.stem}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # It may import its neighbours.
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f" at line {lines[-1]}" if lines else ""
        raise InputError(f"{path.name} fails{where}, with {type(error).__name__}: {error}") from error
    return module
