"""How an option of a run is declared: its default, its check, and how it is put on record."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

Check = Callable[[str, Any], Any]


def as_given(name: str, value: Any) -> Any:
    """The check of an option that can be judged only together with others."""
    return value


def optional(check: Check) -> Check:
    """`check`, which lets None pass."""
    return lambda name, value: None if value is None else check(name, value)


def option(
    default: Any,
    check: Check = as_given,
    *,
    in_checkpoint: Callable[[Any], Any] | None = lambda value: value,
    attributes: Callable[[Any], Mapping[str, Any]] | bool = True,
) -> Any:
    """Declare a field of `Options` or `Resources`.

    Args:
        check: from the option's name and the user's value to a tidy value. It raises InputError for a bad one.
        in_checkpoint: from the value to the plain data that a checkpoint must match, or None if it need not.
        attributes: True makes a value other than the default an attribute of the result, under the option's name.
            A function of the value gives the attributes itself.
    """
    metadata = {"check": check, "in_checkpoint": in_checkpoint, "attributes": attributes}
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Declared:
    """A frozen record of options. It takes them as a user gives them, and holds them checked."""

    def __init__(self, **given: Any) -> None:
        self._take({name: field.default for name, field in self.options().items()} | given)

    @classmethod
    def options(cls) -> dict[str, dataclasses.Field]:
        return {field.name: field for field in dataclasses.fields(cls) if "check" in field.metadata}

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. Only those are checked."""
        changed = copy.copy(self)
        changed._take(changes)
        return changed

    def _take(self, values: Mapping[str, Any]) -> None:
        checks = {field.name: field.metadata.get("check", as_given) for field in dataclasses.fields(self)}
        vars(self).update({name: checks[name](name, value) for name, value in values.items()})
