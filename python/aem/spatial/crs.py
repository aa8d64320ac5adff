"""Coordinate reference systems, as jobs and headers write them. PROJ's database decides."""

import contextlib
import functools
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from aem.errors import InputError

# pyproj is imported where it is used, as it takes longer to load than a small job takes to run.
if TYPE_CHECKING:
    from pyproj import CRS

# A grid's zone as contractors write it, once case, spaces and marks are gone: mga54, sutm54,
# utmzone15north. MGA and AMG are Australia's names for UTM, and may carry their datum's year.
_ZONE = re.compile(
    r"(?P<side>[ns](?=utm))?(?P<grid>mga|amg|utm)(?P<year>94|2020|66|84)?(?:zone|z)?"
    r"(?P<number>\d\d?)(?!\d)(?P<half>north|south|[ns](?![a-z]{2}\d|irgas))?"
)
_FILLERS = re.compile(
    r"\b(easting|northing|coordinates?|met(re|er)s|datum|projection|grid|in|on|of|the|gps|[xym])\b"
)
_LONGEST_NAME = 200  # characters; a longer text is a definition


def crs_code(text: str) -> str:
    """Return "EPSG:32633" for "WGS 84 UTM zone 33N (epsg:32633)", or "" if there is no code."""
    code = re.search(r"EPSG[\s:=_-]*(\d{4,6})(?!\d)", text, re.IGNORECASE)
    return f"EPSG:{code[1]}" if code and "[" not in text else ""


def _plain(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


@functools.cache
def _zoned_systems() -> dict[tuple[str, int], dict[str, str]]:
    """Return the EPSG code for each datum and zone, by hemisphere."""
    from pyproj.database import query_crs_info
    from pyproj.enums import PJType

    codes: dict[tuple[str, int], dict[str, str]] = {}
    for crs in query_crs_info("EPSG", PJType.PROJECTED_CRS):
        if match := re.fullmatch(r"(.+) / (?:MGA|AMG|UTM) zone (\d+)([NS]?)", crs.name):
            zones = codes.setdefault((_plain(match[1]), int(match[2])), {})
            zones[match[3].lower() or "s"] = f"EPSG:{crs.code}"
    return codes


def _zoned_code(text: str) -> str:
    """Return the code for "GDA94 MGA54" or "WGS84 SUTM54", or "" if any word is not understood."""
    plain = _plain(_FILLERS.sub(" ", text.lower().replace("_", " ")))
    zone = _ZONE.search(plain)
    if not zone:
        return ""
    readings = [(plain[: zone.start()] + plain[zone.end() :], zone["side"] or zone["half"])]
    if zone["side"]:  # the letter may end the datum's name, as in NAD83(HARN)
        readings.append((plain[: zone.start() + 1] + plain[zone.end() :], zone["half"]))
    for datum, side in readings:
        if not datum and zone["year"]:
            datum = {"mga": "gda", "amg": "agd"}.get(zone["grid"], "") + zone["year"]
        halves = _zoned_systems().get((datum, int(zone["number"])), {})
        half = side[0] if side else "".join(halves)  # which must then be the only one
        if half in halves:
            return halves[half]
    return ""


@functools.lru_cache(maxsize=32)
def _known(text: str) -> "CRS | None":
    """Return the CRS that the text names. PROJ takes any near name, so its answer is checked."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    is_definition = bool(re.match(r"\s*(\w+:+\w+|\d+\s*$|\+?proj=|\+init|\{|\w+\s*\[)", text))
    with contextlib.suppress(CRSError):
        crs = CRS.from_user_input(text)
        if is_definition or _plain(text) == _plain(crs.name):
            return crs
        if _plain(text) == _plain(crs.to_wkt("WKT1_ESRI").split('"')[1]):
            return crs
    with contextlib.suppress(CRSError):
        if len(text) < _LONGEST_NAME:
            return CRS.from_user_input(crs_code(text) or _zoned_code(text))
    return None


def parse_crs(text: str) -> "CRS":
    """Return the CRS, or raise InputError unless it is a projection in metres."""
    crs = _known(text)
    if crs is None:
        raise InputError(f"'{text[:80]}' is not a known CRS; give its code, as in EPSG:28354")
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
        raise InputError(f"{crs.name} is not a projection in metres; give x and y in one")
    return crs


def usable_crs(text: str) -> "CRS | None":
    """Return the CRS; or None if there is none, or if `parse_crs` would refuse it."""
    try:
        return parse_crs(text) if text else None
    except InputError:
        return None


def crs_text(crs: "CRS") -> str:
    """Return its EPSG code if it has one, and otherwise its WKT."""
    code = crs.to_epsg(min_confidence=70)
    return f"EPSG:{code}" if code else crs.to_wkt()


def in_metres(text: str) -> tuple[str, float | None]:
    """Return a projection in feet as one in metres, and that foot's length; any other as it is."""
    crs = _known(text) if text else None
    if crs is None or not crs.is_projected or crs.axis_info[0].unit_conversion_factor == 1:
        return text, None
    axis, described = crs.axis_info[0], crs.to_2d().to_json_dict()
    described = described.get("source_crs", described)
    for coordinate in described["coordinate_system"]["axis"]:
        coordinate["unit"] = "metre"
    described.pop("id", None)
    described["name"] = f"{crs.name}, in metres"
    return crs.from_json_dict(described).to_wkt(), axis.unit_conversion_factor


def grid_mapping_crs(attributes: Mapping[str, Any]) -> str:
    """Return the CRS that the attributes of a CF grid mapping name, or ""."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    with contextlib.suppress(CRSError, KeyError, ValueError):
        return crs_text(CRS.from_cf(dict(attributes)))
    codes = (attributes.get(key) for key in ("epsg_code", "epsg", "wkid"))
    return next((crs_code(f"EPSG:{code}") for code in codes if code), "")


def field_crs(attributes: Mapping[str, Any]) -> str:
    """Return the CRS that a header names in the attributes of a coordinate's field, or ""."""
    datum, projection = (str(attributes.get(key, "")) for key in ("datum", "projection"))
    if code := crs_code(f"{datum} {projection}"):
        return code
    for name in filter(str.strip, (f"{datum} {projection}", projection)):
        crs = _known(name.strip())
        if crs and crs.is_projected:
            return crs_text(crs)
    # A description holds other words too, which marks set apart from the CRS.
    texts = [str(attributes.get(key, "")) for key in ("comment", "long_name")]
    parts = [*texts, *(part for text in texts for part in re.split(r"[;:]| - |\s\(|\)$", text))]
    return next(filter(None, (crs_code(part) or _zoned_code(part) for part in parts)), "")


def header_attributes(text: str) -> dict[str, str]:
    """Return a CRS as the attributes of x and y in an ASEG-GDF2 header."""
    crs = usable_crs(text)
    if crs is None or crs.geodetic_crs is None:
        return {}
    return {
        "datum": crs.geodetic_crs.name,
        "projection": f"{crs.name.rpartition(' / ')[2]} {crs_code(crs_text(crs)[:20])}".strip(),
    }


def projected(text: str, longitude: float, latitude: float) -> str:
    """Return the same CRS, unless it is in degrees; then the UTM zone of that place, on WGS 84."""
    crs = _known(text)
    if crs is None or not crs.is_geographic or not (abs(latitude) <= 90 and abs(longitude) <= 360):
        return text
    first_zone = 32601 if latitude >= 0 else 32701
    return f"EPSG:{first_zone + int((longitude + 180) // 6) % 60}"


def to_crs(x: Any, y: Any, source: str, target: str) -> tuple[Any, Any]:
    """Transform positions. They stay as they are unless both systems are known."""
    import pyproj

    first, second = _known(source), _known(target)
    if first is None or second is None or first == second:
        return x, y
    return pyproj.Transformer.from_crs(first, second, always_xy=True).transform(x, y)
