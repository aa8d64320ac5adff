"""The lateral and cable constraints of a ga-aem job, and whether it needs the method of bunches."""

from aem import _core
from aem.errors import warn
from aem.formats.control.reader import Reader, Translation

# The start of each constraint's keys in [bunches], and our names for its methods.
CONSTRAINTS = {
    "LateralConductivity": (
        "conductivity",
        {
            "Minimise1stDerivatives": "slope",
            "Minimise2ndDerivatives": "curvature",
            "Similarity": "similarity",
        },
    ),
    "LateralGeometry": (
        "geometry",
        {
            "MinimiseAccelerations": "curvature",
            "Minimise2ndDerivativesOfDifferenceFromReferenceModel": "curvature-of-change",
            "MinimiseAccelerationDerivatives": "fourth-difference",
            "Similarity": "similarity",
        },
    ),
    "CableLength": (
        "cable",
        {"Input": "input", "InputBunchMean": "input-mean", "BunchSimilarity": "similarity"},
    ),
}


def read_constraint(
    block: Reader, row: _core.Entry, name: str, alpha: float, rest: list[str]
) -> None:
    """`rest` has the words after the weight: the method, and the cable's standard deviation."""
    (start, methods), job = CONSTRAINTS[name], block.job
    table = job.section(("bunches",))
    if f"{start}_weight" in table:
        return
    if len(rest) < 1 + (start == "cable"):
        wanted = (
            f"its method, one of {', '.join(methods)}"
            + ", and then a standard deviation in metres" * (start == "cable")
        )
        raise block.refuse(row, f"after its weight, {name} needs {wanted}")
    method = _core.Entry(f"the method of {name}", rest[0].replace("inimize", "inimise"), row.line)
    found: dict[str, object] = {
        "weight": alpha,
        "constraint": [*methods.values()][block.block.choice(method, [*methods])],
    }
    if start == "cable":
        found["std"] = block.block.number(_core.Entry(name, rest[1], row.line))
    for key, value in found.items():
        table[f"{start}_{key}"], job.lines["bunches", f"{start}_{key}"] = value, (row.line, name)


def settle(job: Translation) -> None:
    """A bunch of one sounding needs the method only for its cable."""
    table = {"soundings": 1, "conductivity_weight": 0.0} | job.document.pop("bunches", {})
    has_cable = table.get("cable_weight") and table["cable_constraint"] != "similarity"
    if table["soundings"] != 1 or has_cable:
        job.document |= {"method": "bunches", "bunches": table}
        return
    for start, _ in CONSTRAINTS.values():
        if table.get(key := f"{start}_weight"):
            warn(
                f"{job.places('bunches', key)}this has no effect, as it acts only on "
                "bunches of soundings"
            )
