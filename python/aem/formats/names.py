"""Finds a field by the names that people usually give it."""

import re
from collections.abc import Iterable

# Patterns, best first.
POSITION = {
    "x": ("easting", "x|east|utmx|xcoord", r"\w*easting\w*|mgae(ast)?|en\d\d\w*"),
    "y": ("northing", "y|north|utmy|ycoord", r"\w*northing\w*|mgan(orth)?|nn\d\d\w*"),
}


def matching(names: Iterable[str], patterns: Iterable[str]) -> list[str]:
    """The names that fit a pattern, best first. Case, marks and units in brackets are ignored."""
    plain = {name: re.sub(r"\(.*\)|[\W_]", "", name.lower()) for name in names}
    fits = (name for one in patterns for name in plain if re.fullmatch(one, plain[name]))
    return list(dict.fromkeys(fits))
