"""The public interface, as the code has it."""

import dataclasses
import inspect
import re
from pathlib import Path

import click

import aem
from aem._options import choices, tables_within
from aem.cli import main
from aem.jobs.loading import keys_of
from aem.jobs.spec import ForwardJob, InversionJob
from aem.methods import BUILT_IN

PYTHON = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (aem, aem.datasets, aem.products, aem.volume)
    for name in module.__all__
    if name != "__version__"
}
HEADER = re.sub(r"(?s)/\*.*?\*/", "", Path(aem.get_include(), "aem/aem.h").read_text())
_NOT_FOR_CALLERS = {"AEM_AEM_H", "AEM_API", "AEM_EXPORTING"}


def arguments(public):
    """None for what users are given, or catch, but never make."""
    if public in (aem.Table, aem.Response, aem.InputError, aem.AemWarning):
        return None
    return list(inspect.signature(public).parameters.values())


def c_names(text):
    return set(re.findall(r"\b(?:aem|AEM)_\w+", text)) - _NOT_FOR_CALLERS


def flags(command):
    return {
        one.opts[0]: one for one in main.commands[command].params if isinstance(one, click.Option)
    }


def keys(section):
    """Each key's type and default."""
    defaults = {one.name: one.default for one in dataclasses.fields(section)}
    return {name: (kind, defaults.get(name, ...)) for name, kind in keys_of(section).items()}


def sections(section=None, path=""):
    """Each kind of table in a job, with the first place where it is met."""
    if section is None:
        return sections(ForwardJob) | sections(InversionJob)
    found = {section: path}
    for name, (kind, _) in keys(section).items():
        for one in tables_within(kind):
            found = sections(one, f"{path}{name}.") | found
    return found


def _default(value):
    return f" = {value!r}" if isinstance(value, bool | int | float | str | None) else ""


def promises():
    """A line for each thing on which a program may rely."""
    for name, public in PYTHON.items():
        yield f"python {name}"
        for place, one in enumerate(arguments(public) or ()):
            position = "" if one.kind is one.KEYWORD_ONLY else f"{place}: "
            yield f"python {name}({position}{one.name}{_default(one.default)})"
        if isinstance(public, type) and not issubclass(public, Exception):
            members = {*dir(public), *getattr(public, "__dataclass_fields__", ())}
            members -= {one.name for one in arguments(public) or ()}
            yield from (f"python {name}.{one}" for one in sorted(members) if one[0] != "_")
    for command in main.commands:
        yield f"command {command}"
        for flag, option in flags(command).items():
            for choice in getattr(option.type, "choices", [""]):
                yield f"command {command} {flag} {choice}".strip()
    for section, path in sections().items():
        for name, (kind, default) in keys(section).items():
            yield f"job {path}{name}{_default(default)}"
            yield from (f"job {path}{name}: {word}" for word in choices(kind))
    yield from (f"job method: {one.name}" for one in BUILT_IN)

    header = " ".join(re.sub(r"(?m)^#.*", "", HEADER).split())
    yield from (f"c {one}" for one in re.findall(r"AEM_API (.*?);", header))
    yield from (f"c {one}" for one in re.findall(r"AEM_\w+ = \d+", header))
    yield from (f"c {one}" for one in re.findall(r"#define (AEM_BY.*)", HEADER))
    for name, body in re.findall(r"struct (\w+) \{(.*?);\s*\}", header):
        yield from (f"c {name}[{i}] {one.strip()}" for i, one in enumerate(body.split(";")))
