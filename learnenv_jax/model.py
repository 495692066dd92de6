"""The base of circuits and environments: frozen dataclasses that are pytrees of their parameters."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError, UnknownFieldError
from .support.checks import bounded, brief, is_traced, one_of

# One number, which is a JAX array once it is traced.
Scalar = float | jax.Array
# Whatever a parameter holds, for code that passes it on without looking. Public signatures say ArrayLike.
Value = Any
# A model need not have these, so a field may take their names.
OPTIONAL_METHODS = ("rates", "diffusion", "reactions")


class Default(float):
    """A default that can be told from the same number given explicitly."""


class Spec(NamedTuple):
    """What values a parameter may take. `dims` names the axes of an array; None allows any shape."""

    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    dims: tuple[str, ...] | None = None

    def check(self, name: str, value: object) -> np.ndarray:
        """`value` as a float64 array, if it is within the bounds."""
        return bounded(name, value, above=self.above, at_least=self.at_least, at_most=self.at_most)


def parameter(
    default: ArrayLike | dataclasses._MISSING_TYPE | None = dataclasses.MISSING,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    dims: tuple[str, ...] | None = (),
) -> Any:
    """Declare a numeric field, which can be swept, scheduled, differentiated and fitted.

    The bounds are checked on construction and along every swept axis.

    Args:
        default: a number or an array, or None for a parameter that may be left unset. Without it the field is required.
        above: every element must be greater than this number.
        at_least: the least value that an element may have.
        at_most: the greatest value that an element may have.
        dims: the names of an array's axes. The default means one number, and None allows any shape.

    Returns:
        A dataclass field, to assign in the body of a circuit or an environment.

    Examples:
        >>> class Leaky(le.SEPI):
        ...     leak: float = le.parameter(0.1, at_least=0)
        >>> Leaky(leak=0.5).leak
        0.5
    """
    return _field(default, {"spec": Spec(above, at_least, at_most, dims)})


@dataclass_transform(frozen_default=True, eq_default=False)
class Model:
    """Subclasses become frozen dataclasses and pytrees, with no decorator.

    Numeric fields and nested models are the pytree's children. Fields that hold a bool, a string, a tuple
    of strings or a function, or are annotated `int`, are settings: changing one compiles anew. A subclass
    changes an inherited default by plain assignment, which keeps the bounds.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _declare_overrides(cls)
        has_own_constructor = "__init__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        if not has_own_constructor:
            cls.__init__ = _refusing_unknown_fields(cls)  # type: ignore[method-assign]
        jax.tree_util.register_pytree_with_keys(cls, _flatten, lambda *parts: _unflatten(cls, *parts))

    def __post_init__(self) -> None:
        names_of_settings = set()
        for field in _fields(self):
            value = getattr(self, field.name)
            if "spec" not in field.metadata and _is_setting(field, _as_python(value)):
                names_of_settings.add(field.name)
                object.__setattr__(self, field.name, _as_python(value))
            elif value is not None and not isinstance(value, Model):
                _refuse_to_hide_a_method(type(self), field.name)
                object.__setattr__(self, field.name, _checked_parameter(field, value))
        object.__setattr__(self, "_settings", frozenset(names_of_settings))
        self.check()

    def check(self) -> None:
        """Raise InputError if the fields do not fit together. It runs on construction, and they may be traced.

        Examples:
            >>> class Slow(le.SEPI):
            ...     def check(self):
            ...         if self.scheme != "guarded":
            ...             raise le.InputError(f"scheme={self.scheme!r} is not supported: use 'guarded'.")
            >>> Slow().check()
        """

    def replace(self, **changes: "ArrayLike | Model | Callable | None") -> Self:
        """A checked copy with some fields, or parameters of a nested model, changed.

        Args:
            **changes: the new values by name, each of the type and shape that the constructor takes.

        Returns:
            A model of the same class. The original is unchanged.

        Examples:
            >>> le.SEPI().replace(tau=0.5)
            SEPI(tau=0.5, scheme='guarded')
        """
        path_of: dict[str, tuple[str, ...]] = {field.name: (field.name,) for field in _fields(self)}
        for path, _, _ in walk(self):
            path_of[path[-1]] = path
        changes_by_path = {}
        for name, value in changes.items():
            one_of("parameter", name, path_of)
            changes_by_path[path_of[name]] = value
        return substitute(self, changes_by_path, checked=True)

    def __repr__(self) -> str:
        arguments = []
        for field in _fields(self):
            value = getattr(self, field.name)
            if value is not None:
                arguments.append(f"{field.name}={_show(value)}")
        return f"{type(self).__name__}({', '.join(arguments)})"


def is_built_in(definition: Any) -> bool:
    """Whether a class or a function is the package's own."""
    return str(getattr(definition, "__module__", "")).startswith("learnenv_jax.")


def code_of(model: Model) -> Iterator[Any]:
    """Its class, the classes of the models within it, and the functions that they hold."""
    yield type(model)
    for field in _fields(model):
        value = getattr(model, field.name)
        if isinstance(value, Model):
            yield from code_of(value)
        elif callable(value):
            yield value


def as_instance_of(cls: type, model: Model, changes: Mapping[str, Any] | None = None) -> Any:
    """An unchecked copy, of its own class or of one that is derived from that."""
    twin: Any = object.__new__(cls)
    vars(twin).update(vars(model), **changes or {})
    return twin


def definer(model: Model, method: str) -> type | None:
    """The class that gives a model this method, or None if that is only the protocol's own."""
    owner = next((cls for cls in type(model).__mro__ if method in vars(cls)), None)
    if owner is None or method in vars(model) or not callable(getattr(model, method)):  # A field may have its name.
        return None
    return None if Model in owner.__bases__ else owner


def declared_floors(model: Any, state: Any) -> Any:
    """A pytree like the state, with 0 for each array that the model's `non_negative` covers, and None for the rest."""
    declared = model.non_negative
    if isinstance(declared, bool):
        return jax.tree.map(lambda _: 0.0 if declared else None, state)
    names = [declared] if isinstance(declared, str) else list(declared)

    def keys_of(path: tuple) -> list[str]:
        return [jax.tree_util.keystr((key,), simple=True) for key in path]

    known = dict.fromkeys(key for path, _ in jax.tree.leaves_with_path(state) for key in keys_of(path))
    names = [one_of("the variable in non_negative", str(name), known) for name in names]
    return jax.tree.map_with_path(lambda path, _: 0.0 if set(keys_of(path)) & set(names) else None, state)


def walk(model: Model) -> Iterator[tuple[tuple[str, ...], Spec, Value]]:
    """The path, bounds and value of every parameter, nested and unset (None) ones included."""
    for field in _fields(model):
        value = getattr(model, field.name)
        if isinstance(value, Model):
            for inner_path, spec, inner_value in walk(value):
                yield (field.name, *inner_path), spec, inner_value
        elif field.name not in vars(model)["_settings"]:
            yield (field.name,), field.metadata.get("spec") or Spec(), value


def setting_names(model: Model) -> Iterator[str]:
    """The name of every setting, nested ones included."""
    for field in _fields(model):
        value = getattr(model, field.name)
        if isinstance(value, Model):
            yield from setting_names(value)
        elif field.name in vars(model)["_settings"]:
            yield field.name


def settings(model: Model, name_of: Callable[[type], str] = lambda cls: cls.__name__) -> dict[str, Any]:
    """The class name and every setting, as plain data."""
    described: dict[str, Any] = {"class": name_of(type(model))}
    for field in _fields(model):
        value = getattr(model, field.name)
        if isinstance(value, Model):
            described[field.name] = settings(value, name_of)
        elif _is_names(value):
            described[field.name] = list(value)
        elif field.name in vars(model)["_settings"]:
            described[field.name] = value if isinstance(value, bool | int | str | None) else _show(value)
    return described


def substitute(model: Any, changes: Mapping[tuple[str, ...], Any], *, checked: bool = False) -> Any:
    """A copy of `model` with the values at the given paths."""
    direct = {}
    nested: dict[str, dict[tuple[str, ...], Any]] = {}
    for path, value in changes.items():
        if len(path) == 1:
            direct[path[0]] = value
        else:
            nested.setdefault(path[0], {})[path[1:]] = value
    for name, inner_changes in nested.items():
        inner_model = direct.get(name, getattr(model, name))
        direct[name] = substitute(inner_model, inner_changes, checked=checked)
    if checked:
        return dataclasses.replace(model, **direct)
    return as_instance_of(type(model), model, direct)


def _declare_overrides(cls: type) -> None:
    """Make `gain = 8.0` in a subclass or a mixin the field's default. A dataclass alone would ignore it."""
    annotations = inspect.get_annotations(cls)
    for name in annotations.keys() & set(OPTIONAL_METHODS) - vars(cls).keys():
        if inspect.isfunction(getattr(cls, name, None)):  # A dataclass would take the method for the default.
            setattr(cls, name, dataclasses.field())
    inherited = {}
    for base in reversed(cls.__mro__[1:]):
        for field in _declared_by(base):
            inherited[field.name] = field
    for name, field in inherited.items():
        if name in annotations:
            continue
        owner = next(base for base in cls.__mro__ if name in vars(base) or field in _declared_by(base))
        declared = field in _declared_by(owner)
        # With two parents, a dataclass takes every default from the first, even one that only the second changes.
        if not declared or len(cls.__bases__) > 1:
            annotations[name] = field.type
            default = field if declared else vars(owner)[name]
            setattr(cls, name, _with_default(field, default))
    cls.__annotations__ = annotations


def _refuse_to_hide_a_method(cls: type, name: str) -> None:
    for base in filter(is_built_in, () if name in OPTIONAL_METHODS else cls.__mro__):
        if inspect.isfunction(vars(base).get(name)) or isinstance(vars(base).get(name), property):
            raise InputError(f"the parameter {name!r} of {cls.__name__} would hide {base.__name__}.{name}: rename it.")


def _refusing_unknown_fields(cls: type) -> Callable[..., None]:
    """The dataclass's `__init__`, with the package's own error for a misspelt name."""
    construct = cls.__init__  # type: ignore[misc]
    known = list(inspect.signature(construct).parameters)[1:]

    @functools.wraps(construct)
    def checked(self: Any, *arguments: Any, **keywords: Any) -> None:
        for name in keywords.keys() - known:
            raise UnknownFieldError(f"{cls.__name__} has no field {name!r}: choose from {', '.join(known) or 'none'}.")
        construct(self, *arguments, **keywords)

    return checked


def _declared_by(cls: type) -> list[dataclasses.Field]:
    if "__dataclass_fields__" not in vars(cls):
        return []
    annotated = inspect.get_annotations(cls)
    return [field for field in _fields(cls) if field.name in annotated]


def _with_default(field: dataclasses.Field, value: Any) -> Any:
    if isinstance(value, dataclasses.Field):
        return copy.copy(value)
    if isinstance(field.default, Default) and isinstance(value, int | float):
        value = Default(value)
    return _field(value, field.metadata)


def _field(default: Any, metadata: Mapping[str, Any]) -> Any:
    if type(default).__hash__ is None:  # Dataclasses take an array or a list only from a factory.
        return dataclasses.field(default_factory=lambda: default, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def _fields(model: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(model)


def _as_python(value: Any) -> Any:
    """NumPy's scalars as Python's own, since settings are hashed and saved as JSON."""
    if _is_names(value):
        return tuple(str(name) for name in value) if type(value) is tuple else value
    if getattr(value, "shape", None) == () and hasattr(value, "item") and not is_traced(value):
        return value.item()
    return value


def _is_setting(field: dataclasses.Field, value: Any) -> bool:
    if isinstance(value, Model):
        return False
    if field.type in (bool, "bool") and not isinstance(value, bool):
        raise InputError(f"{field.name}={brief(value)} is not a switch: use True or False.")
    if field.type in (int, "int"):
        return True
    return isinstance(value, bool | str) or _is_names(value) or callable(value)


def _is_names(value: Any) -> bool:
    return isinstance(value, tuple) and all(isinstance(item, str) for item in value)


def _checked_parameter(field: dataclasses.Field, value: Any) -> Value:
    """What a model stores: a float, a read-only float64 array, a tracer, or a labelled series of values."""
    if is_traced(value):
        return value if isinstance(value, jax.Array) else jnp.asarray(value)
    spec = field.metadata.get("spec", Spec())
    labels = getattr(value, "dims", ())
    if spec.dims and set(labels) == set(spec.dims):
        value = value.transpose(*spec.dims)
    array = spec.check(field.name, value)
    if labels and spec.dims == ():
        # Several values in place of one number are for the theory, which broadcasts them by their labels.
        return value
    array.flags.writeable = False
    return array if array.ndim else float(array)


def _show(value: Any) -> str:
    if isinstance(value, Model):
        return repr(value)
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    if hasattr(value, "shape") and np.size(value) > 4:
        return f"<{' x '.join(map(str, value.shape))} array>"
    return brief(value)


def _flatten(model: Model) -> tuple[list, tuple]:
    children = []
    child_names = []
    fixed = []
    for field in _fields(model):
        value = getattr(model, field.name)
        if field.name in vars(model)["_settings"]:
            fixed.append((field.name, value))
        else:
            children.append((jax.tree_util.GetAttrKey(field.name), value))
            child_names.append(field.name)
    return children, (tuple(child_names), tuple(fixed))


def _unflatten(cls: type, structure: tuple, children: Any) -> Any:
    # JAX rebuilds pytrees from cotangents and placeholders, which must not be checked.
    child_names, fixed = structure
    model: Any = object.__new__(cls)
    vars(model).update(zip(child_names, children, strict=True))
    vars(model).update(fixed)
    vars(model)["_settings"] = frozenset(name for name, _ in fixed)
    return model
