"""Units of conductivity, as files spell them."""

import re

import numpy as np

from aem._arrays import Floats

# The factor to S/m, and the power that a reading is first raised to.
CONDUCTIVITY_UNITS = {
    "S/m": (1.0, 1),
    "mS/m": (1e-3, 1),
    "mS/cm": (0.1, 1),
    "uS/cm": (1e-4, 1),
    "ohm-m": (1.0, -1),
}
_SPELLINGS = {
    r"(s|mho|siemens)(/|per)?m": "S/m",
    r"m(s|mho|illisiemens)(/|per)?m|mmho": "mS/m",
    r"(ms|mmho)(/|per)?cm|ds/m": "mS/cm",
    r"[uµμ](s|mho)(/|per)?cm": "uS/cm",
    r"(ohm|ω)/?m(et(re|er)s?)?": "ohm-m",
}


def spelt(text: str, spellings: dict[str, str] = _SPELLINGS) -> str | None:
    """The unit that `text` means; by default, one of conductivity."""
    plain = re.sub(r"[\s._*·-]", "", text.lower())
    return next((unit for pattern, unit in spellings.items() if re.fullmatch(pattern, plain)), None)


def in_siemens(readings: Floats, unit: str) -> Floats:
    """S/m."""
    factor, power = CONDUCTIVITY_UNITS[unit]
    with np.errstate(all="ignore"):
        return np.asarray(factor * readings**power)
