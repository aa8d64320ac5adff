"""The model rows that a forward job reads, and the responses that it writes."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError
from aem.formats.tables._record_writer import print_numbers
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.sniffing import is_blank, is_comment
from aem.formats.text import open_text, tidy
from aem.physics.geometry import ELEMENTS
from aem.physics.system import AnySystem

_WIDTH, _DECIMALS = 16, 7  # of each number that is written


class ModelRow(NamedTuple):
    line: int
    geometry: list[float]
    conductivity: list[float]
    thickness: list[float]
    polarisation: list[float]  # the chargeabilities, time constants and exponents; or zeros


def read_model_rows(path: Path) -> Iterator[ModelRow]:
    """Yield the models in a file that has a row for each.

    A row is the ten geometry elements, N, N conductivities and N - 1 thicknesses, and perhaps N
    each of chargeabilities, time constants and exponents.
    """
    started = False
    with open_text(path) as file:
        for number, raw in enumerate(file, 1):
            line = tidy(raw).split("//")[0].replace('"', "")
            if is_blank(line) or is_comment(line):
                continue
            # Where semicolons or tabs part the numbers, a comma inside one is a decimal mark.
            words = line.replace(";", " ").split()
            if "." not in line and len(words) > len(ELEMENTS):
                words = [word.strip(",").replace(",", ".") for word in words]
            else:
                words = " ".join(words).replace(",", " ").split()
            values = [to_number(word) for word in words if word]
            if not started and 2 * values.count(None) >= len(values):
                continue  # a title, or the columns' names
            started = True
            if None in values:
                word = words[values.index(None)][:40]
                raise InputError(f"{path}, line {number}: '{word}' is not a number; correct it")
            yield _model_row(f"{path}, line {number}", number, [value or 0.0 for value in values])
    if not started:
        raise InputError(f"{path}: there are no models; give a row for each")


def _model_row(place: str, number: int, values: list[float]) -> ModelRow:
    first = len(ELEMENTS) + 1
    layers = values[first - 1] if len(values) >= first else 0
    if layers < 1 or layers != int(layers) or (len(values) - first + 1) / layers not in (2, 5):
        raise InputError(
            f"{place}: the row has {len(values)} numbers; give the ten geometry elements, the "
            "number of layers N, N conductivities and N - 1 thicknesses, and then for chargeable "
            "ground N chargeabilities, N time constants and N exponents"
        )
    middle, end = first + int(layers), first + 2 * int(layers) - 1
    polarisation = values[end:] or [0.0] * 3 * int(layers)
    geometry = values[: len(ELEMENTS)]
    return ModelRow(number, geometry, values[first:middle], values[middle:end], polarisation)


def response_names(system: AnySystem) -> str:
    """Return the row of names for responses that are written as CSV."""
    (singles, arrays), numbers = system._response_fields, range(1, system._window_count + 1)
    return ",".join([*singles, *(f"{name}[{w:02d}]" for name in arrays for w in numbers)]) + "\n"


def response_header(system: AnySystem) -> str:
    """Return the text of the `.hdr` file that describes the responses."""
    (singles, arrays), count = system._response_fields, system._window_count
    spans = [(len(singles) + i * count, name) for i, name in enumerate(arrays)]
    lines = [f"{i}\t{name}\n" for i, name in enumerate(singles, 1)]
    return "".join(lines + [f"{start + 1}-{start + count}\t{name}\n" for start, name in spans])


def write_responses(file: io.BufferedWriter, values: Floats, commas: bool) -> None:
    """Append a row for each model. `values` is (model, column), as in `response_names`."""
    out = np.full((len(values), values.shape[1] * _WIDTH + 1), ord(" "), dtype=np.uint8)
    print_numbers(out[:, :-1], values, _WIDTH, _DECIMALS, True, b"nan")
    if commas:
        out[:, _WIDTH::_WIDTH] = ord(",")
    out[:, -1] = ord("\n")
    file.write(out.data)
