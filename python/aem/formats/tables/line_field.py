"""Reads the field that gives each record's flight line, whether it holds numbers or names."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats
from aem.formats.tables._tokeniser import is_null, to_number
from aem.formats.tables.fields import Field
from aem.formats.tables.table import Schema, Source, Table
from aem.survey.line_names import named, names_by_number, number_lines, number_text, numbered


@dataclass(frozen=True)
class LineField:
    """Use it in this order: `reading` the table, `numbered` by all its `words`, and then `read`."""

    place: str
    written: Field  # holds the lines as the user wrote them
    beside: Field | None  # holds their numbers, if the file has both
    numbers: Mapping[str, float] = field(default_factory=dict)  # by the words
    names: Mapping[float, str] = field(default_factory=dict)  # empty if all lines are numbers

    @classmethod
    def of(cls, schema: Schema, line: Field) -> "LineField":
        """Geosoft's Line records, and our own tables, give names in a field such as Line_name."""
        names = schema.find(f"{line.name}_name")
        if names and names.is_text and names.bands == 1 and not line.is_text:
            return cls(f"{schema.path}: ", names, line)
        return cls(f"{schema.path}: ", line, None)

    def reading(self, source: Source) -> Source:
        """The source, made to keep the words."""
        return source if self.written.is_text else source.with_text(self.written.column)

    def words(self, table: Table) -> list[tuple[str, float]]:
        """Each record's word, and the number that the file gives beside it; or 0."""
        column = self.written.column
        if column in table._texts:
            cleaned = {word: _cleaned(word) for word in set(table._texts[column])}
            words = [cleaned[word] for word in table._texts[column]]
        else:
            words = ["" if v != v else number_text(v) for v in table._values[:, column].tolist()]
        given = table._values[:, self.beside.column] if self.beside else np.zeros(len(words))
        return list(zip(words, np.nan_to_num(given).tolist(), strict=True))

    def numbered(self, words: Iterable[tuple[str, float]]) -> "LineField":
        """With a number for each of the words."""
        given = {word: number for word, number in words if word}
        is_whole = self.beside and len(set(given.values())) == len(given)
        numbers = given if is_whole else number_lines(given, self.place)
        return replace(self, numbers=numbers, names=names_by_number(numbers))

    def read(self, table: Table) -> tuple[Floats, NDArray[Any] | None]:
        """Each record's line number; and its name, unless all lines are numbers."""
        line = numbered((word for word, _ in self.words(table)), self.numbers)
        return line, named(line, self.names)


def _cleaned(word: str) -> str:
    """Empty for a null. A number is spelt with a point, and without grouping."""
    word = word.strip()
    if is_null(word):
        return ""
    if any(mark in word for mark in ", '") and (number := to_number(word) or to_number(word, ",")):
        return number_text(number)
    return word
