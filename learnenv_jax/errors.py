"""Errors and warnings. This file imports nothing, so the command line can start without JAX."""


class InputError(ValueError):
    """An argument that cannot be used. The message names the argument, its value and the fix.

    Examples:
        >>> try:
        ...     le.SEPI(tau=-1)
        ... except le.InputError as error:
        ...     print(error)
        tau=-1 is out of range: use a value above 0.
    """


class PeerError(RuntimeError):
    """Another process of a distributed sweep has failed."""


class StatusWarning(UserWarning):
    """Some results cannot be trusted as they are.

    Examples:
        To stop at the first such result, make the warning an error:

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=le.StatusWarning):
        ...     pass  # Your own calls go here.
    """


class EngineWarning(UserWarning):
    """The fused kernel could not be used, so the slower scan runs.

    Examples:
        To stop rather than run slowly, make the warning an error:

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=le.EngineWarning):
        ...     pass  # Your own calls go here.
    """


class FitWarning(UserWarning):
    """A fit has not reached what was asked of it.

    Examples:
        To stop at such a fit, make the warning an error:

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=le.FitWarning):
        ...     pass  # Your own calls go here.
    """


class UnknownFieldError(InputError, TypeError):
    """A model was given a field that it lacks. Python's own error for that is a TypeError."""


class MissingMethodError(InputError, NotImplementedError):
    """A model lacks a method that it needs."""
