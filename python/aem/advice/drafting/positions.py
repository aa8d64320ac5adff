"""Finds the fields that say where each sounding is."""

import difflib
import re

import numpy as np

from aem._arrays import Floats
from aem.advice.drafting.delivery import Delivery
from aem.advice.drafting.draft import expression
from aem.advice.thresholds import FOOT
from aem.errors import some_of
from aem.formats.places import Choice, Key
from aem.formats.tables.fields import LINE, POSITION
from aem.spatial.crs import field_crs, usable_crs

_LINE = (*LINE, r"(flt|fl|s|survey)line(no|number)?|ln|linenum")
_FIDUCIAL = (r"fid(ucial)?(no|number)?", r"fid\w*", r"(g|gps|utc)time|time(utc|gps|ofday|stamp)?")
_OF_THE_LOOP = r"(em|tx|loop|frame|bird)\w*"
_X = (
    _OF_THE_LOOP + "east(ing)?",
    *POSITION["x"],
    r"e|x(tx|em|bird|nad|wgs|utm|gda|mga|proj)\w*",
    r"(tx|em|bird|map|proj|utm|mga)x",
)
_Y = (
    _OF_THE_LOOP + "north(ing)?",
    *POSITION["y"],
    r"n|y(tx|em|bird|nad|wgs|utm|gda|mga|proj)\w*",
    r"(tx|em|bird|map|proj|utm|mga)y",
)
_GROUND = r"(dtm|dem|ground(elev|level)|surfaceelev|elev|topo|srtm)\w*"
_ELEVATION = (_GROUND + r"lidar\w*", r"(dtm|dem|ground(elev|level))\w*", _GROUND, r"\w*(dtm|dem)")
_DEGREE_STEP = 0.01
_MONITOR = (r"\w*(power(line)?|plm|plni)\w*|\w*(50|60)hz\w*",)


def _choice(names: list[str], why: str = "By its name.") -> Choice:
    others = f" The table also has {some_of(names[1:], most=3)}." * bool(names[1:])
    return Choice(names[0], why + others)


def positions(delivery: Delivery) -> dict[Key, Choice]:
    """The keys of `[input]`."""
    found = {"file": Choice(delivery.path), "header": Choice(delivery.options.header)}
    found |= {
        key: Choice(getattr(delivery.options, key)) for key in ("group", "decimal", "encoding")
    }
    if (null := delivery.options.null) is not None:
        found["null"] = Choice(null, "It is read as no data.")
    for key, names in (
        ("line", delivery.named(_LINE, r"^(flight |survey )?line number")),
        ("fiducial", [n for n in delivery.named(_FIDUCIAL) if not delivery.singles[n].is_text]),
    ):
        found |= {key: _choice(names[:1])} if names else {}
    if "line" not in found:
        found["line"] = Choice(
            None, "No field of line numbers is found, so gaps will part the lines."
        )
    found |= _coordinates(delivery)
    ground = delivery.named(_ELEVATION, r"ground elev|terrain model|elevation model", "gps|tx|std")
    ground = [one for one in ground if -500 < delivery.typical(one, "length") < 7000]
    found["elevation"] = (
        _choice(ground)
        if ground
        else Choice(None, "No field of the ground's elevation is found, so sections will be flat.")
    )
    return {("input", key): one for key, one in found.items()}


def monitor_field(delivery: Delivery) -> str | None:
    names = delivery.named(_MONITOR, r"power ?line")
    return min(names, key=lambda one: "z" not in one.lower().replace("hz", ""), default=None)


def _is_fine(values: Floats) -> bool:
    """Whether they move in steps that can only be of degrees."""
    steps = np.abs(np.diff(values[np.isfinite(values)]))
    return bool(steps.any() and np.median(steps[steps > 0]) < _DEGREE_STEP)


def _coordinates(delivery: Delivery) -> dict[str, Choice]:
    def is_projected(name: str) -> bool:
        field = delivery.singles[name]
        if field.is_text or field.units.lower().startswith("deg"):
            return False
        values = delivery.values(field)[:, 0]
        return not (np.nanmax(np.abs(values)) <= 360 and _is_fine(values))

    east = list(filter(is_projected, delivery.named(_X, "easting")))
    north = list(filter(is_projected, delivery.named(_Y, "northing")))
    if not (east and north):
        why = (
            "No easting and northing are found. Maps and the lateral methods need them, in metres."
        )
        return {"x": Choice(None, why, is_guess=True)}

    def likeness(name: str) -> float:
        """A northing goes with the easting whose name is the same in all else."""
        rests = [re.sub("east|north", "", one.lower())[1:] for one in (east[0], name)]
        return round(difflib.SequenceMatcher(None, rests[0], rests[1]).ratio(), 1)

    north.sort(key=likeness, reverse=True)
    found = {"x": _choice(east), "y": _choice(north)}
    x = delivery.singles[east[0]]
    stated = delivery.source.schema.crs or field_crs({**x.attributes, "comment": x.description})
    if known := usable_crs(stated):
        return found | {
            "crs": Choice(None, f"The header gives the coordinate system, {known.name}.")
        }
    places = _with_degrees(delivery, east[0], north[0])
    if x.unit("length") is None and _is_in_feet(places):
        why = "The longitude and latitude show that it is in feet. The heights may be too."
        found = {k: Choice(expression(one.value, FOOT), why, True) for k, one in found.items()}
        places = places * [1, 1, FOOT, FOOT]
    return found | {"crs": _crs_from_degrees(places)}


def _with_degrees(delivery: Delivery, east: str, north: str) -> Floats:
    """Rows of longitude, latitude, x and y; none if the table has no degrees."""
    names = [
        delivery.named([r"\w*lon(g|gitude?)?(wgs84|gda\d+)?"]),
        delivery.named([r"\w*lat(itude)?(wgs84|gda\d+)?"]),
    ]
    if not all(names):
        return np.empty((0, 4))
    chosen = (names[0][0], names[1][0], east, north)
    rows = np.hstack([delivery.values(delivery.singles[one]) for one in chosen])
    return rows[np.isfinite(rows).all(axis=1)]


def _is_in_feet(places: Floats) -> bool:
    import pyproj

    if not len(places):
        return False
    first, last = places[[0, np.hypot(*(places - places[0])[:, 2:].T).argmax()]]
    metres = pyproj.Geod(ellps="WGS84").inv(*first[:2], *last[:2])[2]
    return bool(abs(FOOT * np.hypot(*(last - first)[2:]) - metres) < 0.05 * metres)


def _crs_from_degrees(places: Floats) -> Choice:
    """The UTM zone in which the longitude and latitude give x and y."""
    import pyproj

    for longitude, latitude, x, y in places[:1]:
        for zone in (int((longitude + 180) // 6 + step) % 60 + 1 for step in (0, -1, 1)):
            code = f"EPSG:{(32600 if latitude >= 0 else 32700) + zone}"
            change = pyproj.Transformer.from_crs("EPSG:4326", code, always_xy=True)
            if np.hypot(*np.subtract(change.transform(longitude, latitude), (x, y))) < 60:
                why = (
                    f"The longitude and latitude give x and y in UTM zone {zone}. The datum is "
                    "taken as WGS 84; see the survey's report."
                )
                return Choice(code, why, is_guess=True)
    return Choice(
        None, 'The coordinate system is not stated. For maps, add it, as in crs = "EPSG:28354".'
    )
