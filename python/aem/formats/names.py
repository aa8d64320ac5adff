"""Finds a field by the names that people usually give it."""

import re
from collections.abc import Iterable

from aem.formats.units import split_name

# Patterns, best first.
POSITION = {
    "x": ("easting", "x|east|utmx|xcoord", r"\w*easting\w*|mgae(ast)?|en\d\d\w*|eutm\w*"),
    "y": ("northing", "y|north|utmy|ycoord", r"\w*northing\w*|mgan(orth)?|nn\d\d\w*|nutm\w*"),
}
LINE = (r"line(no|number)?", r"(flight)?line(name|id)?")


def matching(names: Iterable[str], patterns: Iterable[str]) -> list[str]:
    """The names that fit a pattern, best first. Case, marks and units are ignored."""
    forms = {
        name: [re.sub(r"\(.*\)|[\W_]", "", one.lower()) for one in (name, split_name(name)[0])]
        for name in names
    }
    fits = (
        name
        for pattern in patterns
        for name in forms
        if any(re.fullmatch(pattern, form) for form in forms[name])
    )
    return list(dict.fromkeys(fits))
