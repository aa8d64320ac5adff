"""One galeiallatonce job on part of the real Menindee line, run by that program and by aem."""

import argparse
import tempfile
from pathlib import Path

from common import AEM, SHARED, heading, measure, row

# isort: split
import numpy as np

import aem

DATA = SHARED / "data/menindee-skytem"
THICKNESS = " ".join(f"{one:.2f}" for one in 1.5 * 1.1 ** np.arange(29))
COLUMNS = {"Survey": 3, "Date": 5, "Flight": 3, "Line": 2, "Fid": 1}
GEOMETRY = {"TX_Height": 9, "TX_Roll": 18, "TX_Pitch": 19, "TX_Yaw": None}
GEOMETRY |= {"TXRX_DX": 21, "TXRX_DY": 22, "TXRX_DZ": 23}
GEOMETRY |= {"RX_Roll": 18, "RX_Pitch": 19, "RX_Yaw": None}


def block(name: str, *inner: str, **keys: object) -> str:
    rows = "".join(f"{key} = {value}\n" for key, value in keys.items())
    return f"{name} Begin\n{rows}{''.join(inner)}{name} End\n"


def system(name: str, data: int, noise: int) -> str:
    columns = {"Secondary": f"-Column {data}", "Noise": f"Column {noise}"}
    return block(
        "EMSystem",
        block("ZComponent", Use="yes", EstimateNoiseFromModel="no", **columns),
        SystemFile=DATA / f"{name}-moment.stm",
        InvertTotalField="no",
        ReconstructPrimaryFieldFromInputGeometry="no",
    )


def job(output: str) -> str:
    """With the weights of ga-aem's own example."""
    options = {"CorrelationRadius": 100, "InverseDistancePower": 2, "MinimumPhiD": 1}
    options |= {"MinimumPercentageImprovement": 1, "MaximumIterations": 100}
    options |= {"AlphaVertical": 0.1, "AlphaHorizontal": 100}
    options |= {"AlphaConductivityLogs": 0, "AlphaReferenceModel": 1}
    names = {f"{name}Number": column for name, column in COLUMNS.items()}
    names |= {"Easting": 12, "Northing": 13, "GroundElevation": 15}
    elements = [block(name, Reference=f"Column {n}" if n else 0) for name, n in GEOMETRY.items()]
    return block(
        "Control",
        block("Options", **options, VerticalSmoothnessMethod="Minimise2ndDerivatives"),
        block("ConductivityLogs", Use="no"),
        system("low", 26, 110),
        system("high", 43, 127),
        block(
            "Earth",
            block("ReferenceModel", Conductivity=0.05, Thickness=THICKNESS),
            block("StdDevReferenceModel", Conductivity=1),
            NumberOfLayers=30,
        ),
        block(
            "Input",
            block("Columns", **{name: f"Column {n}" for name, n in names.items()}),
            block("Geometry", *elements),
            DataFile="line.dat",
            HeaderLines=0,
            Subsample=1,
        ),
        block("Output", DataFile=f"{output}/models.dat", LogFile=f"{output}/models.log"),
    )


def compare(folder: Path, program: Path, count: int) -> None:
    rows = (DATA / "line200613.dat").read_text().splitlines()[300 : 300 + count]
    (folder / "line.dat").write_text("\n".join(" ".join(one.split()) for one in rows) + "\n")
    heading("program", "CPU seconds", "iterations", "misfit")
    models = []
    for name, command in (("aem", [*AEM, "invert", "--threads", 1]), ("ga-aem", [program])):
        (folder / name).mkdir()
        (folder / f"{name}.con").write_text(job(name))
        used = measure([*command, f"{name}.con"], folder)
        table = aem.read_table(next(folder.glob(f"{name}/*.dat")))
        row(name, f"{used.cpu:.1f}", int(table["Iterations"][0]), f"{table['PhiD'][0]:.3f}")
        models.append(np.log10(table["conductivity"]))
    distance = np.abs(models[0] - models[1])
    heading("layers", "median distance, decades", "95th percentile")
    for name, part in (("the top 20", distance[:, :20]), ("all 30", distance)):
        row(name, *(f"{one:.3f}" for one in np.percentile(part, [50, 95])))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ga-aem", type=Path, required=True, help="the path of galeiallatonce")
    parser.add_argument("--soundings", type=int, default=40)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        compare(Path(temporary), arguments.ga_aem.resolve(), arguments.soundings)
