"""Coordinate reference systems, as jobs and headers write them."""

import re
from collections.abc import Mapping
from typing import Any

from pyproj import CRS
from pyproj.exceptions import CRSError

from aem.errors import InputError

# The EPSG code of zone 0, and the zones that there are.
_ZONED = {
    "gda94": (28300, range(48, 59)),
    "gda2020": (7800, range(46, 60)),
    "agd66": (20200, range(49, 59)),
    "agd84": (20300, range(49, 57)),
    "nad83": (26900, range(1, 24)),
    "etrs89": (25800, range(28, 38)),
}


def _zoned(text: str) -> int | None:
    """Such as "GDA94 MGA54", "GDA 94 / MGA zone 54" or "WGS84 SUTM54"."""
    plain = re.sub(r"[\s_/,()-]", "", text.lower())
    zone = re.search(r"(?:mga|amg|utm)(?:94|2020|66|84)?(?:zone|z)?(\d\d?)(?!\d)", plain)
    if not zone:
        return None
    words = text.lower().replace("_", " ")
    half = re.search(r"utm\D{0,8}\d\d?\W*([ns])(?:orth|outh)?\b", words)
    half = half or re.search(r"\b([ns]) ?utm", words)
    number, side = int(zone[1]), half[1] if half else ""
    if "wgs84" in plain and side and 1 <= number <= 60:
        return (32600 if side == "n" else 32700) + number
    found = (
        base + number for name, (base, zones) in _ZONED.items() if name in plain and number in zones
    )
    return next(found, None)


def parse_crs(text: str) -> CRS:
    """Raises InputError unless it is a projection in metres."""
    try:
        crs = CRS.from_user_input((len(text) < 80 and _zoned(text)) or text)
    except CRSError:
        raise InputError(
            f"'{text[:80]}' is not a known CRS; give its code, as in EPSG:28354"
        ) from None
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
        raise InputError(f"{crs.name} is not a projection in metres; give x and y in one")
    return crs


def field_crs(attributes: Mapping[str, Any]) -> str:
    """What the header said of a coordinate's field; empty if that names no CRS."""
    stated = " ".join(str(attributes.get(key, "")) for key in ("datum", "projection"))
    if code := re.search(r"EPSG\W*(\d+)", stated, re.IGNORECASE):
        return f"EPSG:{code[1]}"
    words = (stated, *(str(attributes.get(key, "")) for key in ("comment", "long_name")))
    return next((f"EPSG:{code}" for code in map(_zoned, words) if code), "")
