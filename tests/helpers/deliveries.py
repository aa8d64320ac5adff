"""Tables as contractors deliver them: invented ones, and real ones with a job written by hand."""

from pathlib import Path

import numpy as np

import aem

ROOT = Path(__file__).parents[2]
WAVEFORM = np.array([[0, 0], [1e-3, 1], [3.5e-3, 1], [4e-3, 0], [1 / 60, 0]])
_EDGES = np.geomspace(5e-5, 1e-2, 25)
GATES = np.column_stack([_EDGES[:-1], _EDGES[1:]]).round(7)

_GA = "ga-aem-2024/"
_TEMPEST, _GEOTEM = f"{_GA}Tempest-AusAEM-2020/", f"{_GA}GeoTEM3-GSQ823-1996/"
_CABER = "caber-vtem/"
# The job, the table and any systems that must be named.
HAND_WRITTEN = {
    "Caber": [f"{_CABER}job.toml", f"{_CABER}caber.csv", f"{_CABER}vtem.stm"],
    "Caber, from its waveform and readme": [
        f"{_CABER}{one}"
        for one in ("job.toml", "caber.csv", "Caber_Waveform_Final.csv", "CaberNorth_readme.txt")
    ],
    "Menindee": ["menindee-skytem/invert.con", "menindee-skytem/line200613.dat"],
    "TEMPEST": [
        f"{_TEMPEST}galeisbstdem/galeisbstdem-xzamplitude-solve-offsets.con",
        f"{_TEMPEST}data/Tempest-AusAEM-2020.dat",
    ],
    "GeoTEM": [f"{_GEOTEM}galeisbstdem/galeisbstdem.con", f"{_GEOTEM}data/Geotem_GSQ823.dat"],
    "synthetic SkyTEM": [
        "synthetic-skytem/invert.con",
        f"{_GA}SkyTEM-BHMAR-2009/data/bhmar-skytem_synthetic_5_layer.dat",
    ],
    "SkyTEM wedge": ["geobipy-wedges/skytem.toml", "geobipy-wedges/skytem_glacial.csv"],
    "TEMPEST wedge": ["geobipy-wedges/tempest.toml", "geobipy-wedges/tempest_glacial.csv"],
    "Wisconsin": [
        "",
        "wisconsin-skytem/skytem_processed_data.csv",
        ROOT / "examples/wisconsin/skytem304.gex",
    ],
}


def compared(shared, name, folder):
    """The drafted job's median misfit; and its models' median difference above both doi, in
    decades.
    """
    job, table, *systems = (shared / "data" / one for one in HAND_WRITTEN[name])
    if name == "Wisconsin":
        text = (systems[0].parent / "job.toml").read_text().replace('"data/', f'"{table.parent}/')
        (job := folder / "hand.toml").write_text(text.replace("skytem304.gex", str(systems[0])))
    aem.init(table, systems, output=folder / "job.toml", overwrite=True)
    results = [
        aem.run(one, output=folder / f"{i}", overwrite=True)
        for i, one in enumerate((folder / "job.toml", job))
    ]
    depth = np.arange(2.5, 300, 5)
    layers = [(one.depth_top.values[:, None] <= depth[:, None]).sum(axis=2) - 1 for one in results]
    ours, theirs = (
        np.take_along_axis(one.conductivity.values, at, 1)
        for one, at in zip(results, layers, strict=True)
    )
    is_seen = depth < np.fmin(*(one.doi.values for one in results))[:, None]
    return results[0].misfit.median().item(), np.median(np.abs(np.log10(ours / theirs))[is_seen])


def helicopter(*systems, dx=0, dz=0, cover=0.03, floor=1e-3, count=300):
    """The columns that place each sounding, and each system's Z data with noise."""
    random, along = np.random.default_rng(0), 8.0 * np.arange(count)
    places = {
        "line": 1,
        "fid": along / 80,
        "x": 5e5 + along,
        "y": 6.4e6,
        "height": 38 + 6 * np.sin(along / 90),
    }
    layers = np.column_stack(
        np.broadcast_arrays(cover * 10 ** (0.05 * np.sin(along / 300)), 0.008, 0.1)
    )
    geometry = aem.Geometry(places["height"], txrx_dx=dx, txrx_dz=dz)
    clean = [
        aem.forward(one, aem.Earth(layers, [30, 130]), geometry).secondary[:, 2] for one in systems
    ]
    return places, [random.normal(one, aem.noise_model(one, floor, 2)) for one in clean]


def write_columns(path, columns):
    count = max(len(np.atleast_1d(one)) for one in columns.values())
    arrays = {
        k: np.reshape(v if np.ndim(v) else np.full(count, v), (count, -1))
        for k, v in columns.items()
    }
    names = [
        f"{k}[{i}]" if v.shape[1] > 1 else k for k, v in arrays.items() for i in range(v.shape[1])
    ]
    np.savetxt(
        path, np.hstack(list(arrays.values())), "%.9g", ",", header=",".join(names), comments=""
    )
    return path
