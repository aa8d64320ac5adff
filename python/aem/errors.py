"""What the package raises and warns of when its input is at fault."""

import contextlib
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any


class InputError(ValueError):
    """A file, job or argument is wrong. The message says where, and how to mend it.

    Examples
    --------
    >>> import aem
    >>> aem.Earth(conductivity=[0.01, 0.1])
    Traceback (most recent call last):
    aem.errors.InputError: 2 conductivities need 1 thicknesses, not 0; the last layer is a halfspace
    """


class OptionError(InputError):
    """A fault in one option. The arguments are its name and the message, so that a job can point
    to its line."""

    def __str__(self) -> str:
        return str(self.args[1])


class AemWarning(UserWarning):
    """Something in the input looks wrong or has no effect, but work can go on.

    Examples
    --------
    To stop at any such warning:

    >>> import warnings, aem
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", aem.AemWarning)
    """

    _kind = "input"  # as `aem.Finding` gives it


def warn(message: str, kind: str = AemWarning._kind) -> None:
    """Give an `AemWarning`. `kind` is one of those that `aem.Finding` lists."""
    warning = AemWarning(message)
    warning._kind = kind
    warnings.warn(warning, stacklevel=2)


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """List the warnings that are shown inside it, without holding them back."""
    messages: list[str] = []
    show = warnings.showwarning

    def record(message: Warning | str, *details: Any) -> None:
        messages.append(str(message))
        show(message, *details)

    warnings.showwarning = record  # type: ignore[assignment]
    try:
        yield messages
    finally:
        warnings.showwarning = show


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest known one, or else a list."""
    from aem import _core

    names = list(known)
    if nearest := _core.nearest_name(name, names):
        return f"did you mean '{nearest}'?"
    return f"the choices are {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}"


def counted(count: int, noun: str) -> str:
    """Return "1 gate" or "2 gates"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def some_of(items: Sequence[str], separator: str = ", ", most: int = 5) -> str:
    """List the first few items, and say how many more there are."""
    more = [f"and {len(items) - most:,} more"] if len(items) > most else []
    return separator.join([*items[:most], *more])


def require_choice(what: str, value: object, choices: Iterable[object]) -> None:
    options = list(choices)
    if value not in options:
        raise InputError(f"{what} cannot be {value!r}; {suggestion(str(value), map(str, options))}")


def require_positive(**values: float | None) -> None:
    """Raise InputError unless each is positive and finite, or is None for a default."""
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{name} is {value}; it must be positive")


def require_flags(**values: object) -> None:
    """Raise InputError for a switch that is given as text, since even "false" would be true."""
    for name, value in values.items():
        if isinstance(value, str):
            raise InputError(f"{name} is {value!r:.60}; give True or False")


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Start the message of any InputError inside it with where the fault lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}{error}") from None
