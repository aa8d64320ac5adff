"""The header of Aarhus Workbench's exports of data and models: keys, units and gate times."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from aem._arrays import Floats
from aem.errors import InputError
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.fields import Field
from aem.formats.units import parse_unit, split_name, unit_names

_KEY = re.compile(r"[A-Z][A-Z ]*(\(\w*\))?")
_KEYS = ("DUMMY", "COORDINATE SYSTEM", "DATA UNIT", "MODEL UNIT", "LENGTH UNIT", "GATE TIMES")
_MARKS = ("WB VERSION", "DATA TYPE", "MODEL UNIT", "NUMBER OF LAYERS", "NODE NAME(S)")
_LENGTHS = re.compile(
    r"ELEVATION|TOPO|(INV|DELTA)?ALT|[RT]X_ALTITUDE|(THK|DEP_TOP|DEP_BOT)(_\d+)?|DOI_\w+", re.I
)


def read_metadata(preamble: Sequence[str]) -> dict[str, str]:
    """Read a header, which has "/KEY" on one line, and "/value" on each line that follows it."""
    metadata: dict[str, list[str]] = {}
    values: list[str] | None = None
    for line in preamble:
        text = line.strip().strip('"')
        if not text.startswith("/"):
            continue
        text = text.lstrip("/").strip(' ,;\t"')
        is_key = text.upper() in _KEYS or _KEY.fullmatch(text.replace("µ", "u"))
        if is_key and (values != [] or text.upper() in _KEYS):
            values = metadata.setdefault(text.upper(), [])
        elif values is not None and (not values or "channel" in text[:40].lower()):
            values.append(text)
    return {key: "\n".join(values) for key, values in metadata.items() if values}


def _is_workbenchs(fields: Sequence[Field], metadata: Mapping[str, str]) -> bool:
    names = {field.name.upper() for field in fields}
    return (
        any(key in metadata for key in _MARKS)
        or "SIGMA_I" in names
        or ("DUMMY" in metadata and bool(names & {"LINE_NO", "RESDATA", "RHO"}))
    )


def with_units(path: Path, fields: Sequence[Field], metadata: Mapping[str, str]) -> list[Field]:
    """Give fields the units that an export's header declares, or that older ones imply."""
    if not _is_workbenchs(fields, metadata):
        return list(fields)
    model = metadata.get("MODEL UNIT", "")
    length = metadata.get("LENGTH UNIT", "m")
    if not parse_unit(length, "length"):
        raise InputError(
            f"{path}: the header's LENGTH UNIT is '{length}'; make it one of {unit_names('length')}"
        )

    def stated(quantity: str, usual: str) -> str:
        match = re.search(rf"{quantity}\s*[(\[](.*?)[)\]]", model, re.IGNORECASE)
        return match[1] if match else usual

    def units(name: str) -> str:
        if re.fullmatch(r"SIGMA(_I)?(_\d+)?", name, re.IGNORECASE):
            return stated("conductivity", "mS/m")
        if re.fullmatch(r"RHO(_I)?(_\d+)?", name, re.IGNORECASE):
            return stated("resistivity", "ohm-m")
        return length if _LENGTHS.fullmatch(name) else ""

    return [replace(field, units=field.units or units(field.name)) for field in fields]


def gate_times(metadata: Mapping[str, str], channel: int) -> Floats | None:
    """Return the time in seconds of each of a channel's data columns, if the header lists them."""
    key = next((key for key in metadata if key.startswith("GATE TIMES")), None)
    if key is None:
        return None
    unit = parse_unit(split_name(key, ())[1], "time")
    rows = (row.rpartition(":") for row in metadata[key].split("\n"))
    listed = (
        re.split(r"[\s;]+|,\s|(?<=E[-+]\d\d),", text.strip())
        for label, _, text in rows
        if not label or re.findall(r"\d+", label) == [str(channel)]
    )
    times = [to_number(word.replace(",", ".")) for word in itertools.chain(*listed) if word]
    if not times or None in times:
        return None
    return np.asarray(np.array(times, dtype=float) * (unit.factor if unit else 1))
