"""How near a default section comes to known earths, and whether its depth of investigation holds.

Errors are in decades. For the wedges, values under 1 mS/m count as 1 mS/m.
"""

import re

from common import heading, row
from earths import (
    DATA,
    REAL,
    ROOT,
    SCORED_DEPTHS,
    WEDGES,
    as_toml,
    at_depths,
    blocky_earths,
    run_text,
    wedge,
)

# isort: split
import numpy as np
from scipy.spatial import KDTree

import aem

AUTOMATIC = '[earth]\ndepth = "auto"\n'


def wedges():
    depths = np.arange(0.5, 1000)
    heading(
        "wedges",
        "error to 150 m",
        "change between neighbours",
        "a decade out above doi",
        "median doi, m",
    )
    for name, more in (
        ("as given", ""),
        ('depth = "auto"', AUTOMATIC),
        ('and stop = "target"', AUTOMATIC + '[solver]\nstop = "target"'),
        ('depth = "auto", norm = "sharp"', AUTOMATIC + '[regularisation]\nnorm = "sharp"'),
    ):
        scores = []
        for result, *truth in (
            wedge(one, earth, more) for one in ("skytem", "tempest") for earth in WEDGES
        ):
            found = np.maximum(at_depths(result.conductivity, result.depth_top, depths), -3)
            error = np.abs(found - at_depths(*truth, depths))
            change = np.abs(np.diff(found[:, :150], axis=0)).mean()
            seen = error[depths < result.doi.values[:, None]]
            scores.append([error[:, :150].mean(), change, np.mean(seen > 1), result.doi.median()])
        error, change, wrong, doi = np.mean(scores, axis=0)
        row(name, f"{error:.3f}", f"{change:.3f}", f"{wrong:.1%}", f"{doi:.0f}")


def references():
    """The share of layers above the doi that references of 0.001 and 0.1 S/m part by over 0.6."""
    heading(
        "survey", "stop", "doi of 0.001 S/m", "doi of 0.1 S/m", "the shallower", "median doi, m"
    )
    value = r"(?m)^(conductivity = \{ value = )(\[.*?\]|[^,]*)(.*?)(, reference = [^,]*)?(, std)"
    for name, job in REAL.items():
        text, folder = as_toml(DATA / job)
        text = re.sub(r"(?m)^subsample.*\n", "", text)
        for stop in ("target", "statistical"):
            text = text.replace('stop = "target"', f'stop = "{stop}"')
            low, high = (
                run_text(re.sub(value, rf"\g<1>{one}\3\5", text), folder) for one in (0.001, 0.1)
            )
            moved = np.abs(np.log10(low.conductivity / high.conductivity)) > 0.6
            both = np.minimum(low.doi, high.doi)
            shares = (moved.values[low.depth_top < one].mean() for one in (low.doi, high.doi, both))
            row(name, stop, *(f"{one:.1%}" for one in shares), f"{both.median():.0f}")


def wisconsin():
    folder = ROOT / "examples/wisconsin"
    text = (folder / "job.toml").read_text().replace('"data/', f'"{DATA}/wisconsin-skytem/')
    result = run_text(text, folder)
    published = aem.read_models(DATA / "wisconsin-skytem/skytem_inverted_models.csv")
    distance, nearest = KDTree(np.c_[result.x, result.y]).query(np.c_[published.x, published.y])
    heading("Wisconsin, within 300 m of a published model", "median ratio to the published depth")
    for ours, theirs in (("doi", "doi"), ("doi_conservative",) * 2, ("sensitivity_depth", "doi")):
        ratio = result[ours].values[nearest] / published[theirs].values
        row(ours, f"{np.nanmedian(ratio[distance < 300]):.2f}")


def blocky():
    survey, *truth = blocky_earths()
    heading("600 blocky earths", "error from 3 to 100 m", "median misfit", "forward models")
    for name, options in (
        (
            'flatness = 0, stop = "target"',
            {"regularisation": aem.Regularisation(flatness=0), "solver": aem.Solver(stop="target")},
        ),
        ("flatness = 0", {"regularisation": aem.Regularisation(flatness=0)}),
        ("default", {}),
        ('norm = "l1"', {"regularisation": aem.Regularisation(norm="l1")}),
        ('norm = "sharp"', {"regularisation": aem.Regularisation(norm="sharp")}),
    ):
        layers = aem.layer_thicknesses(30, 300)
        result = aem.invert(survey, conductivity=aem.Prior(0.01), thickness=layers, **options)
        found = at_depths(result.conductivity, result.depth_top, SCORED_DEPTHS)
        error = np.abs(found - at_depths(*truth, SCORED_DEPTHS)).mean()
        row(
            name,
            f"{error:.3f}",
            f"{result.misfit.median():.2f}",
            f"{result.evaluations.mean():.0f}",
        )


if __name__ == "__main__":
    for part in (wedges, references, wisconsin, blocky):
        part()
