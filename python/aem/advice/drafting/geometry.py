"""Finds the transmitter's height and attitude and the receiver's position, with their signs."""

import re

import numpy as np

from aem.advice.drafting.delivery import Delivery
from aem.advice.drafting.draft import expression
from aem.advice.drafting.systems import Candidate
from aem.errors import InputError
from aem.formats.places import Choice, Key

_LOOP, _ABOVE = (
    r"(tx|transmitter|em|emloop|loop|frame|bird|sensor)",
    r"(height|ht|hgt|alt|altitude|clearance)",
)
_OF_THE_LOOP = (
    rf"tx{_ABOVE}",
    rf"{_LOOP}{_ABOVE}\w*|{_ABOVE}{_LOOP}\w*|radarb|(rad|las)\w*{_LOOP}",
    r"(flight|terrain|ground)?(height|ht|hgt|clearance)(agl)?|agl",
)
_ALTIMETERS = (r"(las|lidar)\w*", r"(rad(ar|alt)|ralt)\w*", r"alt(itude|imeter)?\w*")
_ALONG = r"txrxdx|hsep|(rx|frame|bird)?dx|(txrx)?(horiz(ontal)?|inline)(sep|offset)|xsep|sepx"
_ACROSS = r"txrxdy|tsep|(rx|frame|bird)?dy|(txrx)?(trans(verse)?|lateral)(sep|offset)|ysep|sepy"
_UP = r"txrxdz|vsep|(rx|frame|bird)?dz|(txrx)?vert(ical)?(sep|offset)|zsep|sepz"
OFFSETS = {"txrx_dx": _ALONG, "txrx_dy": _ACROSS, "txrx_dz": _UP}
_STANDARD = r"std|nominal|hprg"
# What a description says where a field's sign is the opposite of ours, and where it is ours.
_SENSES = {
    "pitch": (r"nose.up", r"nose.down"),
    "roll": (
        r"right.(wing|side).up|left.(wing|side).down|to the left",
        r"left.(wing|side).up|right.(wing|side).down|to the right",
    ),
    "yaw": (r"right|(?<!anti)(?<!counter)clockwise", r"left"),
}


def heights(delivery: Delivery, is_standardised: bool) -> list[Choice]:
    """The fields that may be the transmitter's height above the ground, the likeliest first."""
    never = r"gps|baro|elev|err|dev" + ("" if is_standardised else f"|{_STANDARD}")
    own = delivery.named(
        _OF_THE_LOOP, r"(transmitter|loop|bird|frame).*(clearance|above ground)", never
    )
    found = dict.fromkeys([*own, *delivery.named(_ALTIMETERS, "altimeter", never)])
    names = [one for one in found if 0 < delivery.typical(one, "length") < 1000]
    names.sort(key=lambda one: is_standardised and not re.search(_STANDARD, one.lower()))
    if not names:
        raise InputError(
            f"{delivery.path}: no field looks like the transmitter's height above the ground; "
            "rename that column to tx_height"
        )
    altimeter = "An altimeter, which is taken to be at the transmitter."
    return [
        Choice(one, "By its name.") if one in own else Choice(one, altimeter, True) for one in names
    ]


def offset_fields(delivery: Delivery, key: str, kind: str = "") -> list[str]:
    """The measured ones first; or only those whose names hold `kind`."""
    names = delivery.named([rf"({OFFSETS[key]})(gps)?", rf"({OFFSETS[key]})\w*"])
    names = [one for one in names if abs(delivery.typical(one, "length")) < 300]
    if kind:
        return [one for one in names if re.search(kind, one.lower())]
    return sorted(names, key=lambda one: bool(re.search(_STANDARD, one.lower())))


def signed_offset(delivery: Delivery, name: str, is_below: bool = True) -> str:
    return expression(
        name, -1 if (delivery.typical(name) > 0) == is_below and delivery.typical(name) else 1
    )


def offsets(delivery: Delivery, first: Candidate, is_standardised: bool) -> dict[Key, Choice]:
    kind = _STANDARD if is_standardised else ""
    along, across, up = (offset_fields(delivery, key, kind) for key in OFFSETS)
    found = _usual_offsets(first)
    if along:
        found["txrx_dx"] = Choice(
            signed_offset(delivery, along[0]), "By its name. Behind is negative."
        )
    if across:
        found["txrx_dy"] = Choice(across[0], "By its name. Left is positive.")
    if up:
        is_towed = abs(delivery.typical(up[0], "length")) > 10
        is_ours = up[0].lower().replace("_", "") == "txrxdz" and not is_towed
        why = "By its name. " + ("Below is negative." if is_towed else "Above is positive.")
        value = up[0] if is_ours else signed_offset(delivery, up[0], is_towed)
        found["txrx_dz"] = Choice(value, why, is_guess=value != up[0] and not is_towed)
    return {("geometry", key): one for key, one in sorted(found.items())}


def _usual_offsets(first: Candidate) -> dict[str, Choice]:
    system, name = first.system, f"{first.label} {first.system.name}".lower()
    if system.receiver_position is not None:
        return {"txrx_dx": Choice(None, "The system gives the receiver's position.")}
    if system.reference_geometry is not None:
        why = "No field gives it. The system's primary field is for this position."
        given = {key: float(getattr(system.reference_geometry, key)) for key in OFFSETS}
        return {key: Choice(one, why, is_guess=True) for key, one in given.items() if one}
    for words, dx, dz in (
        ("tempest|geotem|megatem|spectrem", -120.0, -40.0),
        ("skytem", -13.0, 2.0),
    ):
        if re.search(words, name):
            why = "No field gives it. This is usual for such a system; see the survey's report."
            return {"txrx_dx": Choice(dx, why, True), "txrx_dz": Choice(dz, why, True)}
    why = "No field gives the receiver's position, so it is at the loop's centre, as VTEM's is."
    return {"txrx_dx": Choice(None, why, is_guess="vtem" not in name)}


def angles(delivery: Delivery, is_towed: bool) -> dict[Key, Choice]:
    """A receiver on the transmitter's frame tilts with it."""
    found: dict[Key, Choice] = {}
    for angle, tilt in (("roll", "angley|tilty"), ("pitch", "anglex|tiltx"), ("yaw", "")):
        ofs = {"tx": r"tx|transmitter|frame|loop|emloop", "rx": "rx|receiver|bird"}
        for body, words in ofs.items():
            patterns = [rf"({words}){angle}|{angle}({words})"] + [f"{angle}|{tilt}"] * (
                body == "tx"
            )
            names = [
                one
                for one in delivery.named(patterns)
                if abs(delivery.typical(one, "angle")) < 30
                and np.nanstd(delivery.values(delivery.singles[one])) < 30
                and "gradiometer" not in delivery.singles[one].description.lower()
            ]
            if names and np.nan_to_num(delivery.values(delivery.singles[names[0]])).any():
                found["geometry", f"{body}_{angle}"] = _signed_angle(
                    delivery, names[0], angle, is_towed
                )
        if not is_towed and (own := found.get(("geometry", f"tx_{angle}"))):
            found.setdefault(
                ("geometry", f"rx_{angle}"), Choice(own.value, "The receiver is on the frame.")
            )
    return found


def _signed_angle(delivery: Delivery, name: str, angle: str, is_towed: bool) -> Choice:
    opposite, ours = (
        re.search(one, delivery.singles[name].description, re.I) for one in _SENSES[angle]
    )
    if opposite or ours:
        said = (ours or opposite or [""])[0]
        return Choice(
            expression(name, 1 if ours else -1), f"Its description gives the sign: '{said}'."
        )
    has_our_names = any(re.fullmatch(r"(?i)txrx_?dx|frame_dx", one) for one in delivery.singles)
    is_opposite = angle != "roll" and (
        name.lower().startswith(("angle", "tilt")) or not has_our_names
    )
    return Choice(
        expression(name, -1 if is_opposite else 1), "The sign is the usual one.", is_guess=True
    )
