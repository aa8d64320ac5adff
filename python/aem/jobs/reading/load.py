"""Reads a job from a file of either kind."""

import re
from dataclasses import replace
from pathlib import Path

from aem.errors import InputError, located
from aem.formats.control_files import read_con
from aem.formats.places import Key, Places
from aem.formats.systems import assembled_system, read_system
from aem.formats.text import first_bytes, read_text
from aem.jobs.reading.spec import ForwardJob, InversionJob
from aem.jobs.reading.system_spec import SystemFile
from aem.jobs.reading.toml_job import read_toml
from aem.jobs.reading.validation import validate
from aem.physics.builtin import builtin_system
from aem.physics.frequency_system import CALIBRATION, FrequencySystem
from aem.physics.geometry import Geometry
from aem.physics.system import AnySystem, LowPassFilter, System


def load_job(path: Path) -> tuple[InversionJob | ForwardJob, Places]:
    suffix = path.suffix.lower()
    if suffix in (".con", ".toml"):
        is_con = suffix == ".con"
    else:
        is_con = bool(re.search(r"^\s*control\s+begin", read_text(path, 1 << 20), re.I | re.M))
        if not is_con:
            raise InputError(f"{path}: this is not a job; give a ga-aem .con file or a .toml file")
    document, places = read_con(path) if is_con else read_toml(path)
    return validate(document, places), places


def require_file(path: Path, place: str) -> None:
    """`place` is where the job names the file."""
    with located(place):
        first_bytes(path, 0)


def _written_system(spec: SystemFile) -> System:
    same = ("loop_radius", "moment", "scale", "weighting", "sample_rate", "normalisation")
    others = {name: getattr(spec, name) for name in (*same, "waveform_is_derivative", "coincident")}
    others["loop_vertices"] = spec.loop_vertices or None
    if spec.reference_position:
        dx, dy, dz = spec.reference_position
        others["reference_geometry"] = Geometry(0, txrx_dx=dx, txrx_dy=dy, txrx_dz=dz)
    return assembled_system(
        spec.waveform or (),
        spec.windows or (),
        spec.base_frequency,
        spec.time_zero,
        name=spec.waveform.stem if isinstance(spec.waveform, Path) else "",
        output="B" if spec.measures == "b" else "dB/dt",
        filters=[LowPassFilter(*one) for one in spec.filters],
        **others,
    )


def load_system(
    spec: SystemFile, places: Places, key: Key, read: AnySystem | None = None
) -> AnySystem:
    """With the job's time shift or calibration. `read` is the system, if it has been read."""
    if spec.waveform is not None:
        for path in spec.tables:
            require_file(path, places(*key))
        with located(places(*key)):
            read = _written_system(spec)
    elif spec.frequencies:
        with located(places(*key)):
            read = FrequencySystem(
                spec.frequencies, spec.separations, spec.orientations or "coplanar"
            )
    elif spec.builtin:
        with located(places(*key, "builtin")):
            read = builtin_system(spec.builtin)
    elif read is None:
        if spec.file is None:
            raise InputError(
                f"{places(*key, 'channel')}a channel needs its .gex file, or an input of ground "
                "soundings; give the file"
            )
        require_file(spec.file, places(*key, "file"))
        read = read_system(spec.file, spec.channel)
    calibration = {name: getattr(spec, name) for name in CALIBRATION if getattr(spec, name)}
    if isinstance(read, FrequencySystem):
        if spec.time_shift:
            raise InputError(
                f"{places(*key, 'time_shift')}coil pairs have no windows; give a phase"
            )
        with located(places(*key)):
            return replace(read, **calibration)
    for name in calibration:
        raise InputError(f"{places(*key, name)}this serves only coil pairs; remove it")
    with located(places(*key, "time_shift")):
        return read._shifted(spec.time_shift)
