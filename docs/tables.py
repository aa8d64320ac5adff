"""Rewrites the manual's tables of keys from the options' declarations: python docs/tables.py

A table stands between the lines `<!-- keys: solver -->` and `<!-- end -->`, where "solver" is its
place in a job.
"""

import dataclasses
import re
from pathlib import Path
from typing import Any

from aem._options import Options, allowed_range, choices, meanings, tables_within
from aem.jobs.loading import keys_of
from aem.jobs.spec import ForwardJob, InversionJob, WrittenPairs, WrittenSystem
from aem.jobs.toml_files import spell

MARKED = re.compile(r"(?s)(<!-- keys: ([\w.]+) -->\n).*?(<!-- end -->)")
# The keys of a system that is written out have tables of their own.
WRITTEN = {"written": WrittenSystem, "pairs": WrittenPairs}


def table_at(place: str) -> type[Options]:
    if place in WRITTEN:
        return WRITTEN[place]
    kind: Any = ForwardJob if place == "forward" else InversionJob
    for key in place.split("."):
        kind = tables_within(keys_of(kind)[key])[0]
    return kind


def _row(kind: type[Options], one: dataclasses.Field[Any]) -> list[str]:
    about, meaning = one.metadata, meanings(kind)[one.name]
    default = about.get("unset", "")
    if one.default is dataclasses.MISSING:
        default = "required"
    elif not default and one.default not in (None, ()):
        default = f"`{spell(one.default)}`"
    notes = [about.get("units", ""), allowed_range(one, short=True)]
    notes.append(", ".join(f"`{spell(word)}`" for word in choices(one.type)))
    meaning += f" (ga-aem's `{about['ga_aem']}`)" if about.get("ga_aem") else ""
    return [f"`{one.name}`", default, "; ".join(filter(None, notes)), meaning]


def with_tables(page: str) -> str:
    def table(marked: re.Match[str]) -> str:
        kind = table_at(marked[2])
        rows = [["key", "default", "units and range", "meaning"], ["---"] * 4]
        bases = [one for one in WRITTEN.values() if one in kind.__mro__[1:]]
        elsewhere = [field for one in bases for field in dataclasses.fields(one)]
        rows += [_row(kind, one) for one in dataclasses.fields(kind) if one not in elsewhere]
        return (
            marked[1]
            + "\n"
            + "".join(f"| {' | '.join(row)} |\n" for row in rows)
            + "\n"
            + marked[3]
        )

    return MARKED.sub(table, page)


if __name__ == "__main__":
    for path in Path(__file__).parent.rglob("*.md"):
        path.write_text(with_tables(path.read_text("utf-8")), "utf-8")
