"""Drafts where each sounding is: its coordinates, its height, and the offsets and attitude.

Fields are found by their names and descriptions. Trial fits choose among heights and correct them.
"""

import difflib
import re

import numpy as np

from aem._arrays import Floats
from aem.advice import thresholds
from aem.advice.drafting.delivery import Delivery
from aem.advice.drafting.draft import Draft, Trials, best_fitting, expression, guess, in_table
from aem.advice.drafting.systems import Candidate
from aem.advice.thresholds import FOOT
from aem.errors import InputError, some_of
from aem.formats.places import Choice, Key
from aem.formats.tables.fields import LINE, POSITION
from aem.spatial.crs import field_crs, usable_crs

HEIGHT = ("geometry", "tx_height")
_BY_NAME = "By its name."

# Patterns of field names, the likeliest first.
_LINE = (*LINE, r"(flt|fl|s|survey)line(no|number)?|ln|linenum")
_FIDUCIAL = (r"fid(ucial)?(no|number)?", r"fid\w*", r"(g|gps|utc)time|time(utc|gps|ofday|stamp)?")
_GROUND = r"(dtm|dem|ground(elev|level)|surfaceelev|elev|topo|srtm)\w*"
_ELEVATION = (_GROUND + r"lidar\w*", r"(dtm|dem|ground(elev|level))\w*", _GROUND, r"\w*(dtm|dem)")
_LOOP = r"(tx|transmitter|em|emloop|loop|frame|bird|sensor)"
_ABOVE = r"(height|ht|hgt|alt|altitude|clearance)"
_LOOP_HEIGHT = (
    rf"tx{_ABOVE}",
    rf"{_LOOP}{_ABOVE}\w*|{_ABOVE}{_LOOP}\w*|radarb|(rad|las)\w*{_LOOP}",
    r"(flight|terrain|ground)?(height|ht|hgt|clearance)(agl)?|agl",
)
_ALTIMETERS = (r"(las|lidar)\w*", r"(rad(ar|alt)|ralt)\w*", r"alt(itude|imeter)?\w*")
_ALONG = r"txrxdx|hsep|(rx|frame|bird)?dx|(txrx)?(horiz(ontal)?|inline)(sep|offset)|xsep|sepx"
_ACROSS = r"txrxdy|tsep|(rx|frame|bird)?dy|(txrx)?(trans(verse)?|lateral)(sep|offset)|ysep|sepy"
_UP = r"txrxdz|vsep|(rx|frame|bird)?dz|(txrx)?vert(ical)?(sep|offset)|zsep|sepz"
_OFFSETS = {"txrx_dx": _ALONG, "txrx_dy": _ACROSS, "txrx_dz": _UP}
_STANDARD = r"std|nominal|hprg"  # of the geometry to which standardised data are corrected
_BODIES = {"tx": "tx|transmitter|frame|loop|emloop", "rx": "rx|receiver|bird"}
_BARE_ANGLES = {"roll": "roll|angley|tilty", "pitch": "pitch|anglex|tiltx", "yaw": "yaw|"}
# What a description says where a field's sign is the opposite of ours, and where it is ours.
_SENSES = {
    "pitch": (r"nose.up", r"nose.down"),
    "roll": (
        r"right.(wing|side).up|left.(wing|side).down|to the left",
        r"left.(wing|side).up|right.(wing|side).down|to the right",
    ),
    "yaw": (r"right|(?<!anti)(?<!counter)clockwise", r"left"),
}
# The receiver's usual dx and dz in metres, by the system's name.
_USUAL_OFFSETS = {"tempest|geotem|megatem|spectrem": (-120.0, -40.0), "skytem": (-13.0, 2.0)}


def file_keys(delivery: Delivery) -> dict[Key, Choice]:
    """Return the keys of `[input]` that say how to read the table."""
    keys = {"file": Choice(delivery.path)}
    for name in ("header", "group", "decimal", "encoding"):
        keys[name] = Choice(getattr(delivery.options, name))
    if delivery.options.null is not None:
        keys["null"] = Choice(delivery.options.null, "It is read as no data.")
    return in_table(("input",), keys)


def input_keys(delivery: Delivery) -> dict[Key, Choice]:
    """Return all of `[input]`: the file, the lines, the coordinates and the ground's elevation."""
    keys: dict[str, Choice] = {}
    if lines := delivery.named(_LINE, r"^(flight |survey )?line number"):
        keys["line"] = Choice(lines[0], _BY_NAME)
    if times := [name for name in delivery.named(_FIDUCIAL) if not delivery.scalars[name].is_text]:
        keys["fiducial"] = Choice(times[0], _BY_NAME)
    if not lines:
        why = "No field of line numbers is found, so gaps will part the lines."
        keys["line"] = Choice(None, why)
    keys |= _coordinates(delivery)
    names = delivery.named(_ELEVATION, r"ground elev|terrain model|elevation model", "gps|tx|std")
    lowest, highest = thresholds.LOWEST_GROUND, thresholds.HIGHEST_GROUND
    ground = [name for name in names if lowest < delivery.metres(name) < highest]
    flat = Choice(None, "No field of the ground's elevation is found, so sections will be flat.")
    keys["elevation"] = _first_of(ground) if ground else flat
    return file_keys(delivery) | in_table(("input",), keys)


def _first_of(names: list[str]) -> Choice:
    others = f" The table also has {some_of(names[1:], most=3)}." if names[1:] else ""
    return Choice(names[0], _BY_NAME + others)


def _projected_fields(delivery: Delivery, axis: str, direction: str) -> list[str]:
    """Return the fields that may be x ("east") or y ("north"), but for those in degrees."""
    patterns = (
        rf"(em|tx|loop|frame|bird)\w*{direction}(ing)?",
        *POSITION[axis],
        rf"{direction[0]}|{axis}(tx|em|bird|nad|wgs|utm|gda|mga|proj)\w*",
        rf"(tx|em|bird|map|proj|utm|mga){axis}",
    )

    def is_projected(name: str) -> bool:
        field, values = delivery.scalars[name], delivery.column(name)
        if field.is_text or field.units.lower().startswith("deg"):
            return False
        steps = np.abs(np.diff(values[np.isfinite(values)]))
        is_fine = steps.any() and np.median(steps[steps > 0]) < thresholds.MOST_DEGREE_STEP
        return not (is_fine and np.nanmax(np.abs(values)) <= 360)

    return list(filter(is_projected, delivery.named(patterns, f"{direction}ing")))


def _coordinates(delivery: Delivery) -> dict[str, Choice]:
    """Return x, y and crs. A longitude and latitude may show their unit and their UTM zone."""
    east = _projected_fields(delivery, "x", "east")
    north = _projected_fields(delivery, "y", "north")
    if not (east and north):
        why = "No easting and northing are found. Maps and the lateral methods need them"
        return {"x": guess(None, f"{why}, in metres.")}

    def likeness(northing: str) -> float:
        """Score how far a northing's name is that of the easting in all else."""
        rests = [re.sub("east|north", "", name.lower())[1:] for name in (east[0], northing)]
        return round(difflib.SequenceMatcher(None, rests[0], rests[1]).ratio(), 1)

    north.sort(key=likeness, reverse=True)
    keys = {"x": _first_of(east), "y": _first_of(north)}
    x = delivery.scalars[east[0]]
    stated = delivery.source.schema.crs or field_crs({**x.attributes, "comment": x.description})
    if crs := usable_crs(stated):
        return keys | {"crs": Choice(None, f"The header gives the coordinate system, {crs.name}.")}
    why = 'The coordinate system is not stated. For maps, add it, as in crs = "EPSG:28354".'
    keys["crs"] = Choice(None, why)
    points = _points_with_degrees(delivery, east[0], north[0])
    if not len(points):
        return keys
    if x.unit("length") is None and _is_in_feet(points):
        why = "The longitude and latitude show that it is in feet. The heights may be too."
        keys |= {axis: guess(expression(keys[axis].value, FOOT), why) for axis in "xy"}
        points = points * [1, 1, FOOT, FOOT]
    return keys | _utm_zone(*points[0])


def _points_with_degrees(delivery: Delivery, east: str, north: str) -> Floats:
    """Return rows of longitude, latitude, x and y; none if the table has no degrees."""
    longitudes = delivery.named([r"\w*lon(g|gitude?)?(wgs84|gda\d+)?"])
    latitudes = delivery.named([r"\w*lat(itude)?(wgs84|gda\d+)?"])
    if not (longitudes and latitudes):
        return np.empty((0, 4))
    rows = np.column_stack(list(map(delivery.column, (longitudes[0], latitudes[0], east, north))))
    return rows[np.isfinite(rows).all(axis=1)]


def _is_in_feet(points: Floats) -> bool:
    import pyproj

    distances = np.hypot(*(points - points[0])[:, 2:].T)
    first, furthest = points[[0, distances.argmax()], :2]
    metres = pyproj.Geod(ellps="WGS84").inv(*first, *furthest)[2]
    return bool(abs(FOOT * distances.max() - metres) < thresholds.SAME_DISTANCE * metres)


def _utm_zone(longitude: float, latitude: float, x: float, y: float) -> dict[str, Choice]:
    """Return the key `crs`, if the point's own UTM zone or one beside it gives its x and y."""
    import pyproj

    for step in (0, -1, 1):
        zone = int((longitude + 180) // 6 + step) % 60 + 1
        code = f"EPSG:{(32600 if latitude >= 0 else 32700) + zone}"
        to_zone = pyproj.Transformer.from_crs("EPSG:4326", code, always_xy=True)
        east, north = to_zone.transform(longitude, latitude)
        if np.hypot(east - x, north - y) < thresholds.SAME_PLACE:
            why = f"The longitude and latitude give x and y in UTM zone {zone}. The datum is taken"
            return {"crs": guess(code, f"{why} as WGS 84; see the survey's report.")}
    return {}


def heights(delivery: Delivery, is_standardised: bool) -> list[Choice]:
    """Return the fields that may be the transmitter's height above ground, the likeliest first."""
    never = r"gps|baro|elev|err|dev" + ("" if is_standardised else f"|{_STANDARD}")
    described = r"(transmitter|loop|bird|frame).*(clearance|above ground)"
    of_loop = delivery.named(_LOOP_HEIGHT, described, never)
    named = dict.fromkeys([*of_loop, *delivery.named(_ALTIMETERS, "altimeter", never)])
    names = [name for name in named if 0 < delivery.metres(name) < thresholds.MOST_HEIGHT]
    if not names:
        raise InputError(
            f"{delivery.path}: no field looks like the transmitter's height above the ground; "
            "rename that column to tx_height"
        )
    if is_standardised:
        names.sort(key=lambda name: not re.search(_STANDARD, name.lower()))
    why = "An altimeter, which is taken to be at the transmitter."
    return [Choice(name, _BY_NAME) if name in of_loop else guess(name, why) for name in names]


def with_best_height(draft: Draft, fields: list[Choice], trials: Trials) -> Draft:
    """Take the likeliest of the heights, unless another fits clearly better; and correct it."""
    fields, metres = fields[: thresholds.MOST_FIELDS], trials.delivery.metres
    misfits = [trials.misfit(draft | {HEIGHT: field}) for field in fields]
    chosen, *others = best_fitting(fields, misfits)
    height = metres(chosen.value)
    if chosen is not fields[0]:
        chosen = chosen.also(f"It fits better than {fields[0].value}.")
    names = [other.value for other in others]
    if rivals := [name for name in names if abs(metres(name) - height) > thresholds.SAME_HEIGHT]:
        listed = some_of(rivals, " and ")
        chosen = chosen.also(f"{listed} would fit too, but is not the same height.")
    return _with_corrected_height(draft | {HEIGHT: chosen}, min(misfits), trials)


def _with_corrected_height(draft: Draft, misfit: float, trials: Trials) -> Draft:
    """Correct a height that is in feet, or is that of a helicopter well above its loop."""
    chosen = draft.choices[HEIGHT]
    height = trials.delivery.metres(chosen.value)
    txrx_dx = float(np.median(trials.problem(draft).element("txrx_dx")))
    is_too_high = thresholds.is_too_high(height, txrx_dx)
    if misfit < thresholds.FITTED and not is_too_high:
        return draft
    free = {"value": chosen.value, "std": height / 2, "min": 1.0}
    problem = trials.problem(draft.with_value(HEIGHT, free))
    solved = trials.fit(problem).variables["inverted_tx_height"].data
    cable = round(float(np.nanmedian(problem.element("tx_height") - solved)))
    corrections = []
    least_cable = max(thresholds.LEAST_CABLE_SHARE * height, thresholds.LEAST_CABLE)
    if chosen.is_guess and cable > least_cable:
        why = "It fits if the loop hangs this far below the altimeter; see the survey's report."
        corrections.append(guess(f"{chosen.value} - {cable}", why))
    if trials.delivery.scalars[chosen.value].unit("length") is None:
        why = "It fits if it is in feet. The elevation may be too; see the survey's report."
        is_likelier = is_too_high or abs(height - cable - FOOT * height) < thresholds.SAME_HEIGHT
        corrections.insert(0 if is_likelier else 1, guess(expression(chosen.value, FOOT), why))
    enough = thresholds.NEEDS_EXPLAINING
    if not is_too_high:
        enough = min(enough, misfit / thresholds.CORRECTS_HEIGHT)
    misfits = {choice: trials.misfit(draft | {HEIGHT: choice}) for choice in corrections}
    best = best_fitting(corrections, list(misfits.values()))
    good = [choice for choice in best if misfits[choice] < enough]
    if good:
        chosen = good[0].also(f'"{good[1].value}" would fit too.') if good[1:] else good[0]
    elif is_too_high:
        chosen = chosen.also(f"It is typically {height:.0f} m, which is unusually high.")
    return draft | {HEIGHT: chosen}


def offset_fields(delivery: Delivery, offset: str, kind: str = "") -> list[str]:
    """Return an offset's fields, the measured ones first; or only those whose names hold `kind`."""
    names = delivery.named([rf"({_OFFSETS[offset]})(gps)?", rf"({_OFFSETS[offset]})\w*"])
    names = [name for name in names if abs(delivery.metres(name)) < thresholds.MOST_OFFSET]
    if kind:
        return [name for name in names if re.search(kind, name.lower())]
    return sorted(names, key=lambda name: bool(re.search(_STANDARD, name.lower())))


def with_sign(delivery: Delivery, name: str, sign: int) -> str:
    """Return a field or its negative, whichever typically has the given sign."""
    return f"-{name}" if sign * delivery.typical(name) < 0 else name


def offsets(delivery: Delivery, candidate: Candidate, is_standardised: bool) -> dict[Key, Choice]:
    """Return the receiver's position from the transmitter: the table's, or else the system's."""
    kind = _STANDARD if is_standardised else ""
    along, across, up = (offset_fields(delivery, offset, kind) for offset in _OFFSETS)
    keys = _usual_offsets(candidate)
    if along:
        behind = with_sign(delivery, along[0], -1)
        keys["txrx_dx"] = Choice(behind, "By its name. Behind is negative.")
    if across:
        keys["txrx_dy"] = Choice(across[0], "By its name. Left is positive.")
    if up and abs(delivery.metres(up[0])) > thresholds.TOWED_BELOW:
        keys["txrx_dz"] = Choice(with_sign(delivery, up[0], -1), "By its name. Below is negative.")
    elif up:
        has_our_sign = up[0].lower().replace("_", "") == "txrxdz"
        above = up[0] if has_our_sign else with_sign(delivery, up[0], 1)
        keys["txrx_dz"] = Choice(above, "By its name. Above is positive.", is_guess=above != up[0])
    return in_table(("geometry",), dict(sorted(keys.items())))


def _usual_offsets(candidate: Candidate) -> dict[str, Choice]:
    system, name = candidate.system, f"{candidate.label} {candidate.system.name}".lower()
    if system.receiver_position is not None:
        return {"txrx_dx": Choice(None, "The system gives the receiver's position.")}
    if system.reference_geometry is not None:
        why = "No field gives it. The system's primary field is for this position."
        given = {offset: float(getattr(system.reference_geometry, offset)) for offset in _OFFSETS}
        return {offset: guess(metres, why) for offset, metres in given.items() if metres}
    for words, (dx, dz) in _USUAL_OFFSETS.items():
        if re.search(words, name):
            why = "No field gives it. This is usual for such a system; see the survey's report."
            return {"txrx_dx": guess(dx, why), "txrx_dz": guess(dz, why)}
    why = "No field gives the receiver's position, so it is at the loop's centre, as VTEM's is."
    return {"txrx_dx": Choice(None, why, is_guess="vtem" not in name)}


def angles(delivery: Delivery, is_towed: bool) -> dict[str, Choice]:
    """Return each roll, pitch and yaw. A receiver that is not towed tilts with the transmitter."""

    def is_tilt(name: str) -> bool:
        return bool(
            abs(delivery.typical(name, "angle")) < thresholds.MOST_TILT
            and np.nanstd(delivery.column(name)) < thresholds.MOST_TILT
            and "gradiometer" not in delivery.scalars[name].description.lower()
        )

    keys = {}
    for angle, bare in _BARE_ANGLES.items():
        for body, words in _BODIES.items():
            patterns = [rf"({words}){angle}|{angle}({words})"]
            if body == "tx":
                patterns.append(bare)
            names = list(filter(is_tilt, delivery.named(patterns)))
            if names and np.nan_to_num(delivery.column(names[0])).any():
                keys[f"{body}_{angle}"] = _signed_angle(delivery, names[0], angle)
        if not is_towed and (frame := keys.get(f"tx_{angle}")):
            keys.setdefault(f"rx_{angle}", Choice(frame.value, "The receiver is on the frame."))
    return keys


def _signed_angle(delivery: Delivery, name: str, angle: str) -> Choice:
    description = delivery.scalars[name].description
    opposite, ours = (re.search(words, description, re.IGNORECASE) for words in _SENSES[angle])
    if said := ours or opposite:
        why = f"Its description gives the sign: '{said[0]}'."
        return Choice(name if ours else f"-{name}", why)
    has_our_names = any(re.fullmatch(r"(?i)txrx_?dx|frame_dx", other) for other in delivery.scalars)
    has_our_signs = has_our_names and not name.lower().startswith(("angle", "tilt"))
    value = name if angle == "roll" or has_our_signs else f"-{name}"
    return guess(value, "The sign is the usual one.")
