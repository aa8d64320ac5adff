"""Tells what each of a table's arrays holds, from its name, units, description and values."""

import re
from dataclasses import dataclass

import numpy as np

from aem._arrays import Floats
from aem.advice.drafting.delivery import Delivery
from aem.formats.tables.fields import Field
from aem.processing.segments import quantile

_ERRORS = r"std|sdev|dev|err|unc|sigma|variance|(?<!plus.)(?<!with.)(?<!plus)noise"
_NOT_DATA = (
    r"in.?use|flag|mask|culled|conductiv|resistiv|^(rho|cond|res)|thick|^thk|depth|^dep|vlf|tau"
)
_NO_AXIS = (
    r"hz|xyz|index|ma?x\b|aux|flux|decay|array|secondary|primary|delay|quality|noisy|ized?"
    r"|[tr]x(?=[\W_]|$)"
)
_RAW = (r"(?<!non)(?<!non.)hprg|on.?time", r"raw", r"comp(?!onent)", r"filt")  # the worst first
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}


@dataclass(frozen=True, eq=False)
class Array:
    field: Field
    values: Floats  # (record, band), of the delivery's sample

    @property
    def name(self) -> str:
        return self.field.name

    @property
    def is_error(self) -> bool:
        about = r"uncertaint|standard.deviation|relative error"
        return bool(
            re.search(_ERRORS, self.name.lower()) or re.search(about, self.field.description, re.I)
        )

    @property
    def component(self) -> str:
        """Empty if nothing says."""
        letters = set(re.findall("[xyz]", re.sub(_NO_AXIS, "", self.name.lower())))
        said = re.findall(r"\b([XYZ])[ -](?:comp|dB/dt|B.field|coil)", self.field.description)
        return letters.pop() if len(letters) == 1 else said[0].lower() if said else ""

    @property
    def moment(self) -> str:
        return moment_in(self.name)

    @property
    def measures(self) -> str:
        """ "B" or "dB/dt"; empty if nothing says."""
        name, units = self.name.lower(), self.field.units.lower()
        if re.search(r"db|^sf", name) or re.search(r"t/s|^.?v(?![.* ]*ms)", units):
            return "dB/dt"
        return (
            "B"
            if re.search(r"^b[f_]?[xyz]|bfield|(^|_)bf", name) or re.search(r"^.?t\b|ms", units)
            else ""
        )

    @property
    def unit(self) -> float | None:
        """In tesla or T/s, if its units say."""
        found = re.match(r"\(?([munpfµ]?)[VT]\b([.* ]*ms)?", self.field.units.strip())
        return _PREFIXES[found[1]] * (1e-3 if found[2] else 1) if found else None

    @property
    def rawness(self) -> int:
        """0 for final data. Data that are corrected to a standard geometry suit no inversion."""
        if re.search(r"(plus|with).?noise|noisy", self.name.lower()):
            return -1  # of a synthetic survey, these stand for the measured data
        return max(
            (len(_RAW) - i for i, one in enumerate(_RAW) if re.search(one, self.name.lower())),
            default=0,
        )

    @property
    def is_standardised(self) -> bool:
        return self.rawness == len(_RAW) and "hprg" in self.name.lower()

    @property
    def typical(self) -> Floats:
        """Each band's median size; NaN if it has no values."""
        return quantile(np.abs(self.values), 0.5, np.isfinite(self.values))

    @property
    def decays(self) -> bool:
        sizes = self.typical[self.typical > 0]
        return len(sizes) > 2 and bool(
            sizes[: len(sizes) // 2].max() > 3 * sizes[len(sizes) // 2 :].min()
        )


def moment_in(name: str) -> str:
    """ "low" or "high"; empty if the name does not say."""
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*", name)).lower()
    found = re.search(r"\b(?:s?(l)m[xyz]?|(h)m[xyz]?|(l)ow|(h)igh)\b", words)
    return {"l": "low", "h": "high"}["".join(found.groups(""))] if found else ""


def arrays_of(delivery: Delivery) -> list[Array]:
    return [
        Array(one, delivery.values(one))
        for one in delivery.source.schema.grouped
        if one.bands > 3 and not one.is_text and not re.search(_NOT_DATA, one.name.lower())
    ]


def errors_of(data: Array, arrays: list[Array]) -> list[Array]:
    """The arrays that may hold its noise."""
    stem = re.sub(r"[\W_]|data|final", "", data.name.lower())

    def belongs(one: Array) -> bool:
        is_alike = one.component in ("", data.component or "z") and one.moment == data.moment
        rivals = [a for a in arrays if a.field.bands == data.field.bands and not a.is_error]
        is_named = stem in re.sub(r"[\W_]|data|final", "", one.name.lower())
        return is_alike and (is_named or bool(one.moment or one.component) or len(rivals) == 1)

    return [a for a in arrays if a.is_error and a.field.bands == data.field.bands and belongs(a)]
