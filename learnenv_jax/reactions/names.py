"""What a model's names are called in Python and in results, and how messages list them."""

import difflib
import keyword
from collections.abc import Collection, Container, Sequence

from ..errors import InputError
from ..support.checks import brief

MAX_LISTED = 12
# The arguments of `Reactions` and `read_sbml`, and what making a dataclass needs for itself.
ARGUMENTS = ("self", "cls", "text", "path", "production", "demand", "copies", "mro", "_settings")
# A result has variables or axes of these names, beside those of the parameters.
AVERAGED = ("performance", "cip", "activity", "responsiveness", "learned_angle", "deviation")
IN_RESULTS = (
    *AVERAGED,
    *(f"series_{name}" for name in (*AVERAGED, "production", "demand")),
    *("performance_se", "cip_se", "ceiling", "status", "slow_variable", "guarded_fraction", "diverged_at", "extinct"),
    *("final_state", "steps_used", "error", "regulator_name", "noise_seed"),
    *("realization", "epoch", "step", "time", "dt", "circuit", "point", "regulator", "metabolite", "other_metabolite"),
)


def unclaimed(name: str, taken: Container[str]) -> str:
    """The name, with as many underscores after it as make it free."""
    while name in taken:
        name += "_"
    return name


def renamed(names: Collection[str], reserved: Collection[str], others: Collection[str]) -> dict[str, str]:
    """Each name as it is, unless it is reserved. Then it takes one that none of the `others` has either."""
    taken = {*names, *reserved, *others}
    new_names = {}
    for name in names:
        new_names[name] = unclaimed(name, taken) if name in reserved else name
        taken.add(new_names[name])
    return new_names


def reserved_for_fields(base: type) -> set[str]:
    return {*dir(base), *keyword.kwlist, "__debug__", *ARGUMENTS, *IN_RESULTS}


def as_names(argument: str, value: object) -> tuple[str, ...]:
    """None, a name or a list of names."""
    names = () if value is None else (value,) if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument}={brief(value)} is not a name: give one from the model, or a list of them.")
    return tuple(map(str, names))


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(names[:MAX_LISTED]) + more


def unknown_name(argument: str, name: str, known: Sequence[str]) -> InputError:
    nearest = difflib.get_close_matches(name, known, n=1)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    return InputError(f"{argument} {brief(name)} is not in the model: {hint} from {listed(known) or 'none'}.")
