"""Why a datum was culled."""

import enum


class Culled(enum.IntEnum):
    """A datum that fails several tests has the first of their codes."""

    NO = 0
    EDITED = 1
    HEIGHT = 2
    TILT = 3
    INFRASTRUCTURE = 4
    POWERLINE_MONITOR = 5
    RINGING = 6
    SMOOTH_COUPLING = 7
    SIGN = 8
    SLOPE = 9
    CURVATURE = 10
    NOISE_FLOOR = 11
    RELATIVE_ERROR = 12
    TOO_FEW_GATES = 13


CAUSES = {
    Culled.EDITED: "switched off in the edits file",
    Culled.HEIGHT: "flown too high or too low",
    Culled.TILT: "tilted too far",
    Culled.INFRASTRUCTURE: "near mapped infrastructure",
    Culled.POWERLINE_MONITOR: "a high power-line monitor",
    Culled.RINGING: "a ringing coupling",
    Culled.SMOOTH_COUPLING: "a smooth coupling",
    Culled.SIGN: "the wrong sign",
    Culled.SLOPE: "too steep or too flat a decay",
    Culled.CURVATURE: "too sharp a bend in the decay",
    Culled.NOISE_FLOOR: "below the noise floor",
    Culled.RELATIVE_ERROR: "too large a relative error",
    Culled.TOO_FEW_GATES: "too few gates left",
}
CULLED = "culled: "  # starts the reason of a sounding of which nothing is left
