"""A job for ground soundings, whose files say nearly all that it needs."""

import numpy as np

from aem.formats.places import Key
from aem.formats.soundings.source import GroundSoundings
from aem.jobs.drafting.delivery import Delivery
from aem.jobs.drafting.draft import Choice, Draft, rounded
from aem.physics.system import System

_WHOLE_ERROR = 0.025  # a share of the data; a smaller error is only that of the stacking
_SETTLED = 2.5  # turn-offs, after which a coincident loop has stopped ringing
_NEGATIVE = 3.0  # standard deviations


def _system(delivery: Delivery, index: int, system: System) -> dict[Key, Choice]:
    name, sample = f"Channel{index + 1}", delivery.sample
    data, error = sample[name], sample[f"{name}Error"]
    found: dict[Key, Choice] = {
        ("channel",): Choice(index + 1, f"{system.name}: {len(system.times)} gates."),
        ("z", "data"): Choice(f"-{name}", "In V/(A m⁴). Our Z is negative after the turn-off."),
    }
    if np.all((error >= _WHOLE_ERROR * np.abs(data)) & (error > 0) | np.isnan(data)):
        found["z", "noise"] = Choice(f"{name}Error", "As the file gives it.")
    else:
        found["z", "additive_noise"] = Choice(f"{name}Error", "The error of the stacking.")
        why = "In percent; for the calibration, and for ground that is not quite layered."
        found["z", "multiplicative_noise"] = Choice(5.0 if system.coincident else 3.0, why, True)
    if system.coincident and system.times[0] < (start := _SETTLED * system._turn_off[1]):
        why = "In seconds. Until then the loop still rings from the turn-off."
        found["time_range",] = Choice([rounded(start), rounded(1.1 * system.times[-1])], why, True)
    return {("system", index, *key): one for key, one in found.items()}


def ground_draft(delivery: Delivery, source: GroundSoundings) -> Draft:
    places = {"line": "Line", "fiducial": "Sounding", "x": "Easting", "y": "Northing"}
    choices: dict[Key, Choice] = {
        ("input", "file"): Choice(delivery.path, "It gives the soundings' systems too."),
        ("input", "more_files"): Choice(list(delivery.options.more_files) or None),
        **{("input", key): Choice(name) for key, name in places.items()},
        ("input", "elevation"): Choice("Elevation"),
        ("input", "keep"): Choice(["Name"]),
        ("geometry", "tx_height"): Choice(float(source.heights[0]), "In metres above the ground."),
    }
    negative = 0
    for index, (system, height) in enumerate(zip(source.systems, source.heights, strict=True)):
        choices |= _system(delivery, index, system)
        if height != source.heights[0]:
            choices["system", index, "tx_height"] = Choice(float(height))
        data, error = (delivery.sample[f"Channel{index + 1}{part}"] for part in ("", "Error"))
        is_inside = np.hypot(*np.asarray(system.receiver_position)[:2]) == 0
        counts = np.sum(np.reshape((data < -_NEGATIVE * error) & (error > 0), (len(data), -1)), 1)
        negative += int(is_inside * np.count_nonzero(counts >= 3))
    if negative:
        why = f"{negative} of the decays turn negative, which needs chargeable ground."
        choices["polarisation", "time_constant"] = Choice(1e-4, why, is_guess=True)
    return Draft(choices)
