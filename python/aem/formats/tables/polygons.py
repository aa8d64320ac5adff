"""Polygons as rows of x and y."""

import math
import re
from pathlib import Path

import numpy as np

from aem._arrays import Flags, Floats
from aem.errors import InputError
from aem.formats.tables._tokeniser import to_number
from aem.formats.text import read_text


def read_polygons(path: Path) -> list[Floats]:
    """Each is (corner, 2). One ends where it returns to its first corner, or with the file."""
    polygons: list[list[list[float]]] = [[]]
    order = 1
    for number, line in enumerate(read_text(path).splitlines(), 1):
        text = re.split(r"//|(?:^|\s)[#!](?![A-Z/0]+!)", line)[0].strip()
        if polygons == [[]] and not re.search(r"\d\.\d|\d{4}|^\W*\d", text):
            order = -1 if re.match(r"(?i)\W*(y|north\w*)\W+(x|east\w*)\b", text) else order
            continue
        if not text.strip(",; \t\x1a"):
            continue
        if (corner := _corner(text)) is None:
            raise InputError(
                f"{path}, line {number}: '{text[:60]}' is not a corner; give its x and y"
            )
        if len(polygons[-1]) > 2 and corner == polygons[-1][0]:
            polygons.append([])
        else:
            polygons[-1].append(corner)
    found = [np.array(one)[:, ::order] for one in polygons if one]
    if not found or min(map(len, found)) < 3:
        raise InputError(
            f"{path}: a polygon needs at least three corners; give x and y on each row"
        )
    return found


def is_inside(x: Floats, y: Floats, polygons: list[Floats]) -> Flags:
    """Of any of them."""
    found = np.zeros(len(x), dtype=bool)
    for one in polygons:
        from matplotlib.path import Path as Outline

        found |= Outline(one).contains_points(np.column_stack([x, y]))
    return found


def _corner(text: str) -> list[float] | None:
    """A third number, such as an elevation, and a remark are passed over."""
    text = re.sub(r"""[\s,;]+"?[^\W\d][^\d]*$""", "", text)
    for separators, decimal in ((r"[\s;]+", "."), (r"[\s;]+", ","), (r"[\s,]+", ".")):
        numbers = [
            to_number(word.strip("\"'"), decimal) for word in re.split(separators, text) if word
        ]
        corner = [one for one in numbers if one is not None and math.isfinite(one)]
        if 2 <= len(corner) == len(numbers) <= 3:
            return corner[:2]
    return None
