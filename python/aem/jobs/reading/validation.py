"""Turns a job's keys and values into its tables, or says where each is wrong."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Mapping
from typing import Any

import pydantic

from aem import methods
from aem._options import Options, tables_within
from aem.errors import InputError, OptionError, located, suggestion
from aem.formats.places import Key, Places
from aem.jobs.reading.spec import ForwardJob, InversionJob


def keys_of(kind: type[Options]) -> dict[str, Any]:
    """A table's keys, and their types."""
    found = {one.name: one.type for one in dataclasses.fields(kind)}
    if kind is InversionJob:
        del found["tables"]
        found |= {one.table: one.options for one in methods.every_method() if one.options}
    return found


def validate(document: Mapping[str, Any], places: Places) -> InversionJob | ForwardJob:
    if "forward" in document:
        return _validated(ForwardJob, document, (), places)  # type: ignore[no-any-return]
    own = {one.name for one in dataclasses.fields(InversionJob)} - {"tables"}
    tables = {}
    for key in (key for key in document if key not in own):
        method = methods.first_method(lambda one, key=key: one.table == key)  # type: ignore[misc]
        if method is None or method.options is None:
            raise InputError(_no_such_key(InversionJob, (key,), places))
        tables[key] = _validated(method.options, document[key], (key,), places)
    given = {key: one for key, one in document.items() if key in own}
    job: InversionJob = _validated(InversionJob, given | {"tables": tables}, (), places)
    with located(places("method")):
        methods.find_method(job.method)
    return job


_adapter: Any = functools.cache(pydantic.TypeAdapter)


def _validated(kind: type[Options], given: Any, start: Key, places: Places) -> Any:
    try:
        return _adapter(kind).validate_python(given)
    except pydantic.ValidationError as failure:
        # A misspelt key comes first, as it explains the missing one.
        errors = sorted(failure.errors(), key=lambda error: error["type"] == "missing")
        root = InversionJob if start else kind
        by_key: dict[Key, Any] = {}
        for one in errors:  # a key that takes several kinds of value has an error for each
            by_key.setdefault((*start, *itertools.takewhile(_is_key, one["loc"])), one)
        messages = [_explain(root, key, one, places) for key, one in by_key.items()]
        raise InputError("\n".join(messages[:10])) from None


def _is_key(part: str | int) -> bool:
    return not re.fullmatch(r"float|int|str|[\w-]+\[.*\]", str(part))


def _no_such_key(kind: type[Options], key: Key, places: Places) -> str:
    is_inversion = kind is InversionJob
    for part in key[:-1]:
        kind = tables_within(keys_of(kind)[part])[0] if isinstance(part, str) else kind
    mend = suggestion(str(key[-1]), keys_of(kind))
    if key[-1] == "method" and is_inversion:
        mend = "put it at the top of the file, above the first [table]"
    elif named := methods.first_method(lambda one: key == (one.name,) and bool(one.table)):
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
