"""Reads the field that gives each record's flight line, whether it holds numbers or names."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats
from aem.formats.tables._tokeniser import is_null
from aem.formats.tables.fields import Field
from aem.formats.tables.sniffing import any_number
from aem.formats.tables.table import Schema, Source, Table
from aem.survey.line_names import named, names_by_number, number_lines, number_text, numbered


@dataclass(frozen=True)
class LineField:
    """The field that gives the flight lines, and the number that stands for each line's name.

    Read the table from the source that `reading` gives. Then pass all its `words` to `numbered`,
    whose result can `read` the lines of any block.
    """

    place: str
    written: Field  # holds the lines as the user wrote them
    beside: Field | None  # holds their numbers, if the file has both
    numbers: Mapping[str, float] = field(default_factory=dict)  # by the words
    names: Mapping[float, str] = field(default_factory=dict)  # empty if all lines are numbers

    @classmethod
    def of(cls, schema: Schema, line: Field) -> "LineField":
        """Pair a field with any such as Line_name, in which Geosoft's and our tables give names."""
        names = schema.find(f"{line.name}_name")
        if names and names.is_text and names.bands == 1 and not line.is_text:
            return cls(f"{schema.path}: ", names, line)
        return cls(f"{schema.path}: ", line, None)

    def reading(self, source: Source) -> Source:
        """Return the source, made to keep the lines as they were written."""
        return source if self.written.is_text else source.with_text(self.written.column)

    def words(self, table: Table) -> list[tuple[str, float]]:
        """Return each record's word, and the number that the file gives beside it, or else 0."""
        column = self.written.column
        if column in table._texts:
            cleaned = {word: _cleaned(word) for word in set(table._texts[column])}
            words = [cleaned[word] for word in table._texts[column]]
        else:
            words = ["" if v != v else number_text(v) for v in table._values[:, column].tolist()]
        given = table._values[:, self.beside.column] if self.beside else np.zeros(len(words))
        return list(zip(words, np.nan_to_num(given).tolist(), strict=True))

    def numbered(self, words: Iterable[tuple[str, float]]) -> "LineField":
        """Return a copy that has a number for each of the words."""
        given = {word: number for word, number in words if word}
        are_distinct = self.beside and len(set(given.values())) == len(given)
        numbers = given if are_distinct else number_lines(given, self.place)
        return replace(self, numbers=numbers, names=names_by_number(numbers))

    def read(self, table: Table) -> tuple[Floats, NDArray[Any] | None]:
        """Return each record's line number; and its name, unless all lines are numbers."""
        line = numbered((word for word, _ in self.words(table)), self.numbers)
        return line, named(line, self.names)


def _cleaned(word: str) -> str:
    """Return a line's name: empty for a null, and a number with a point and without grouping."""
    word = word.strip()
    if is_null(word):
        return ""
    number = any_number(word) if re.search("[, ']", word) else None
    return number_text(number) if number else word
