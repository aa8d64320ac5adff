"""The registry of methods. Each is a folder here, whose `METHOD` describes it."""

import functools
import importlib
from collections.abc import Callable, Iterator

from aem.errors import InputError, suggestion
from aem.methods.contract import Method

# The first is the default.
_FOLDERS = (
    "sample_by_sample",
    "all_at_once",
    "lateral_correlation",
    "three_pass",
    "bunches",
    "volume",
    "monte_carlo",
    "amortised",
)
BUILT_IN: list[Method] = [importlib.import_module(f"{__name__}.{one}").METHOD for one in _FOLDERS]
DEFAULT = BUILT_IN[0]


@functools.cache
def _from_other_packages() -> list[Method]:
    import importlib.metadata

    return [one.load() for one in importlib.metadata.entry_points(group="aem.methods")]


def every_method() -> Iterator[Method]:
    """Ours, and then those that other packages give as entry points, which are slow to find."""
    yield from BUILT_IN
    yield from _from_other_packages()


def first_method(matches: Callable[[Method], bool]) -> Method | None:
    return next(filter(matches, every_method()), None)


def find_method(given: object) -> Method:
    """By its name, or by its options. None is the default."""
    found = (
        first_method(
            lambda one: one.name == given if isinstance(given, str) else type(given) is one.options
        )
        if given is not None
        else DEFAULT
    )
    if found is None:
        names = [one.name for one in every_method()]
        mend = (
            suggestion(given, names)
            if isinstance(given, str)
            else "give a method's options, such as aem.AllAtOnce()"
        )
        raise InputError(f"the method cannot be {given!r}; {mend}")
    return found
