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
BUILT_IN: list[Method] = [importlib.import_module(f"{__name__}.{name}").METHOD for name in _FOLDERS]
DEFAULT = BUILT_IN[0]


@functools.cache
def _from_other_packages() -> list[Method]:
    import importlib.metadata

    return [entry.load() for entry in importlib.metadata.entry_points(group="aem.methods")]


def every_method() -> Iterator[Method]:
    """Yield ours, and then those that other packages register, which are slow to find."""
    yield from BUILT_IN
    yield from _from_other_packages()


def first_method(matches: Callable[[Method], bool]) -> Method | None:
    return next(filter(matches, every_method()), None)


def find_method(given: object) -> Method:
    """Find a method by its name, or by its options. None gives the default."""
    if given is None:
        return DEFAULT
    if isinstance(given, str):
        match = first_method(lambda method: method.name == given)
    else:
        match = first_method(lambda method: method.options is type(given))
    if match:
        return match
    mend = "give a method's options, such as aem.AllAtOnce()"
    if isinstance(given, str):
        mend = suggestion(given, (method.name for method in every_method()))
    raise InputError(f"the method cannot be {given!r}; {mend}")
