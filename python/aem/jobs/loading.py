"""Reads a job from a file of either kind, or says where each of its keys is wrong."""

import contextlib
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pydantic

from aem import methods
from aem._options import Options, changed, tables_within
from aem.errors import InputError, OptionError, located, suggestion
from aem.formats.control_files import read_con
from aem.formats.places import Document, Key, Places, require_file
from aem.formats.systems import assembled_system, read_system
from aem.formats.tables.table import Source
from aem.formats.text import read_text
from aem.jobs.spec import ForwardJob, InversionJob, SystemFile
from aem.jobs.toml_files import read_toml
from aem.physics.builtin import builtin_system
from aem.physics.frequency_system import CALIBRATION, FrequencySystem
from aem.physics.geometry import Geometry
from aem.physics.system import AnySystem, LowPassFilter, System

_MOST_ERRORS = 10  # that one message lists


def is_job(path: Path) -> bool:
    """Whether the file is named as a job is."""
    return path.suffix.lower() in (".con", ".toml")


def load_job(path: Path) -> tuple[InversionJob | ForwardJob, Places]:
    """Read and validate a TOML job or a ga-aem control file. No file that it names is opened."""
    if not (is_job(path) or re.search(r"(?im)^\s*control\s+begin", read_text(path, 1 << 20))):
        raise InputError(f"{path}: this is not a job; give a ga-aem .con file or a .toml file")
    document, places = read_toml(path) if path.suffix.lower() == ".toml" else read_con(path)
    return validate(document, places), places


def keys_of(kind: type[Options]) -> dict[str, Any]:
    """Return a table's keys, and their types."""
    keys = {field.name: field.type for field in dataclasses.fields(kind)}
    if kind is InversionJob:
        del keys["tables"]
        keys |= {
            method.table: method.options for method in methods.every_method() if method.options
        }
    return keys


def validate(document: Document, places: Places) -> InversionJob | ForwardJob:
    """Turn a job's keys and values into its tables."""
    if "forward" in document:
        return _validated(ForwardJob, document, (), places)  # type: ignore[no-any-return]
    return inversion_job(document, places)


def inversion_job(document: Document, places: Places) -> InversionJob:
    """Validate a job that inverts. Any table that is not the job's own must be a method's."""
    own = {field.name for field in dataclasses.fields(InversionJob)} - {"tables"}
    tables = {}
    for key in (key for key in document if key not in own):
        method = next((method for method in methods.every_method() if method.table == key), None)
        if method is None or method.options is None:
            raise InputError(_no_such_key(InversionJob, (key,), places))
        tables[key] = _validated(method.options, document[key], (key,), places)
    given = {key: value for key, value in document.items() if key in own}
    job: InversionJob = _validated(InversionJob, given | {"tables": tables}, (), places)
    with located(places("method")):
        methods.find_method(job.method)
    return job


def completed(job: InversionJob, places: Places, source: Source) -> tuple[InversionJob, Places]:
    """Fill in the keys that a job leaves to its input file."""
    given = {name: _as_given(getattr(job, name)) for name in ("input", "system", "geometry")}
    document, places = source.completed(given, places)
    if not document["system"]:
        raise InputError(f"{places()}there is no [[system]] section; add one")
    if document is given:
        return job, places
    filled = inversion_job(document, places)
    return replace(job, **{name: getattr(filled, name) for name in given}), places


def _as_given(value: Any) -> Any:
    """Turn tables of options back into the keys that differ from their defaults."""
    if isinstance(value, Options):
        return {key: _as_given(item) for key, item in changed(value).items()}
    return tuple(map(_as_given, value)) if isinstance(value, tuple) else value


_adapter: Any = functools.cache(pydantic.TypeAdapter)


def _validated(kind: type[Options], given: Any, start: Key, places: Places) -> Any:
    try:
        return _adapter(kind).validate_python(given)
    except pydantic.ValidationError as failure:
        # A misspelt key comes first, as it explains the missing one.
        errors = sorted(failure.errors(), key=lambda error: error["type"] == "missing")
        root = InversionJob if start else kind
        by_key: dict[Key, Any] = {}
        for error in errors:  # a key that takes several kinds of value has an error for each
            by_key.setdefault((*start, *itertools.takewhile(_is_key, error["loc"])), error)
        messages = [_explain(root, key, error, places) for key, error in by_key.items()]
        raise InputError("\n".join(messages[:_MOST_ERRORS])) from None


def _is_key(part: str | int) -> bool:
    return not re.fullmatch(r"float|int|str|[\w-]+\[.*\]", str(part))


def _no_such_key(kind: type[Options], key: Key, places: Places) -> str:
    is_inversion = kind is InversionJob
    for part in key[:-1]:
        kind = tables_within(keys_of(kind)[part])[0] if isinstance(part, str) else kind
    mend = suggestion(str(key[-1]), keys_of(kind))
    if key[-1] == "method" and is_inversion:
        mend = "put it at the top of the file, above the first [table]"
    elif named := methods.first_method(lambda method: key == (method.name,) and bool(method.table)):
        mend = f"that method's table is [{named.table}]"
    return f"{places(*key)}there is no such key; {mend}"


def _explain(kind: type[Options], key: Key, error: Any, places: Places) -> str:
    fault = error["type"]
    if fault == "unexpected_keyword_argument":
        return _no_such_key(kind, key, places)
    if fault == "missing":
        section = ".".join(part for part in key[:-1] if isinstance(part, str))
        if not section:
            heading = "[[system]]" if key[0] == "system" else f"[{key[0]}]"
            return f"{places()}there is no {heading} section; add one"
        return f"{places(*key[:-1])}[{section}] has no {key[-1]}; add it"
    if isinstance(cause := error.get("ctx", {}).get("error"), OptionError):
        return f"{places(*key, cause.args[0])}{cause}"
    message: str = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    message = message.replace("valid tuple", "list").partition(" or an instance of")[0]
    return (
        places(*key) + message + ("" if fault == "value_error" else f", not {error['input']!r:.60}")
    )


def _written_system(spec: SystemFile) -> System:
    same = ("loop_radius", "moment", "scale", "weighting", "sample_rate", "normalisation")
    others = {name: getattr(spec, name) for name in (*same, "waveform_is_derivative", "coincident")}
    others["loop_vertices"] = spec.loop_vertices or None
    if spec.reference_position:
        dx, dy, dz = spec.reference_position
        others["reference_geometry"] = Geometry(0, txrx_dx=dx, txrx_dy=dy, txrx_dz=dz)
    return assembled_system(
        spec.waveform or (),
        spec.windows or (),
        spec.base_frequency,
        spec.time_zero,
        name=spec.waveform.stem if isinstance(spec.waveform, Path) else "",
        output="B" if spec.measures == "b" else "dB/dt",
        filters=[LowPassFilter(*row) for row in spec.filters],
        **others,
    )


def load_system(
    spec: SystemFile, places: Places, key: Key, system: AnySystem | None = None
) -> AnySystem:
    """Return the system of a job's table, with its time shift or its calibration.

    `system` is the one that the table names, if that has been read already.
    """
    if spec.waveform is not None:
        for path in spec.tables:
            require_file(path, places(*key))
        with located(places(*key)):
            system = _written_system(spec)
    elif spec.frequencies:
        with located(places(*key)):
            system = FrequencySystem(
                spec.frequencies, spec.separations, spec.orientations or "coplanar"
            )
    elif spec.builtin:
        with located(places(*key, "builtin")):
            system = builtin_system(spec.builtin)
    elif system is None:
        if spec.file is None:
            raise InputError(
                f"{places(*key, 'channel')}a channel needs its .gex file, or an input of ground "
                "soundings; give the file"
            )
        require_file(spec.file, places(*key, "file"))
        system = read_system(spec.file, spec.channel)
    with located(places(*key, "time_shift")):
        system = system._shifted(spec.time_shift)
    calibration = {name: getattr(spec, name) for name in CALIBRATION if getattr(spec, name)}
    with placed(places, *key):
        return system._with_calibration(**calibration)


@contextlib.contextmanager
def placed(places: Places, *table: str | int) -> Iterator[None]:
    """Start the message of an InputError with the line of its option, or else of that table."""
    try:
        yield
    except InputError as error:
        option = error.args[:1] if isinstance(error, OptionError) else ()
        raise InputError(f"{places(*table, *option)}{error}") from None
