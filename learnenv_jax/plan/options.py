"""How an option of a run is declared: its default, its check, and how it is put on record."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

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
    """Declare a field of `Request` or `Resources`.

    Args:
        check: from the option's name and the user's value to a tidy value. It raises InputError for a bad one.
        in_checkpoint: from the value to the plain data that a checkpoint must match, or None if it need not.
        attributes: True makes a value other than the default an attribute of the result, under the option's name.
            A function of the value gives the attributes itself.
    """
    metadata = {"check": check, "in_checkpoint": in_checkpoint, "attributes": attributes}
    return dataclasses.field(default=default, metadata=metadata)


def options_of(declared: Any) -> list[dataclasses.Field]:
    """Those of a dataclass, or of an instance of one."""
    return [field for field in dataclasses.fields(declared) if "check" in field.metadata]


def check_each(instance: Any) -> None:
    """Replace each option's value by its checked one."""
    for field in options_of(instance):
        setattr(instance, field.name, field.metadata["check"](field.name, getattr(instance, field.name)))


def chosen_for(declared: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a call's arguments that are fields of this dataclass."""
    names = {field.name for field in dataclasses.fields(declared)}
    return {name: value for name, value in arguments.items() if name in names}
