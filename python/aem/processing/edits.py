"""Finds the data that a person has switched off or on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aem._arrays import Flags, Floats
from aem.errors import InputError, some_of, warn
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.edits import Edit
from aem.inversion.data_layout import Coil
from aem.survey.survey import Positions

_CLOSE = 1e-6  # fiducials that differ by less are the same


@dataclass(frozen=True)
class Edits:
    """The rows of an edits file. A later one overrules an earlier one."""

    edits: Sequence[tuple[Edit, float | None]]  # each with its line's number

    @classmethod
    def numbered(cls, edits: Sequence[Edit], line_names: Mapping[float, str]) -> "Edits":
        numbers = {name.lower(): number for number, name in line_names.items()}

        def line(name: str) -> float:
            number = numbers.get(name.lower(), to_number(name.replace(",", ".")))
            return np.nan if number is None else number

        return cls([(edit, line(edit.line) if edit.line else None) for edit in edits])

    @property
    def written(self) -> list[Edit]:
        return [edit for edit, _ in self.edits]

    def check(self, places: Positions, windows: Mapping[Coil, int]) -> None:
        """Raise InputError for a system or gate that is not there, and warn of idle rows."""
        by_line: dict[float | None, Floats] = {None: places.fiducial}
        idle = []
        for edit, line in self.edits:
            most = max((count for coil, count in windows.items() if _takes(edit, coil)), default=0)
            if edit.gates[0] > most or not most:
                listed = (f"{c.system + 1} {c.component.upper()} ({n})" for c, n in windows.items())
                raise InputError(
                    f"{edit.place}there is no such system, component or gate; the systems and "
                    f"their gates are {', '.join(sorted(listed))}"
                )
            if line not in by_line:
                by_line[line] = places.fiducial[places.line == line]
            if not _within(by_line[line], edit.fiducials).any():
                idle.append(edit.place.removesuffix(": "))
        if idle:
            warn(
                f"{some_of(idle, '; ')}: no sounding that is processed has this line and fiducial, "
                "so the edit has no effect"
            )

    def switches(
        self, line: Floats, fiducial: Floats, columns: Mapping[Coil, slice]
    ) -> tuple[Flags, Flags]:
        """Return what is switched off, and what on, each as (sounding, datum)."""
        state = np.zeros((len(line), max(where.stop for where in columns.values())), dtype=np.int8)
        lines = {None, *line.tolist()}
        for edit, number in self.edits:
            if number not in lines:
                continue
            rows = _within(fiducial, edit.fiducials) & (number is None or line == number)
            for where in (columns[coil] for coil in columns if _takes(edit, coil)):
                gates = _within(1.0 + np.arange(where.stop - where.start), edit.gates)
                state[:, where][np.ix_(rows, gates)] = 1 if edit.is_on else -1
        return state < 0, state > 0


def _takes(edit: Edit, coil: Coil) -> bool:
    return edit.system in (None, coil.system + 1) and edit.component in ("", coil.component)


def _within(values: Floats, span: tuple[float, float]) -> Flags:
    return (values >= span[0] - _CLOSE) & (values <= span[1] + _CLOSE)
