"""A small TEMPEST project on disk, as a ga-aem user would have it."""

import shutil
import sys
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import aem
from aem.cli import main
from helpers.synthetic import BIRD, TEMPEST, earths

AEM = [sys.executable, "-m", "aem"]

STM = """System Begin
  Name = Test TEMPEST
  Type = Time Domain
  Transmitter Begin
    NumberOfTurns = 1
    PeakCurrent = 0.5
    LoopArea = 1
    BaseFrequency = 25
    WaveformDigitisingFrequency = 1200000
    WaveformCurrent Begin
{waveform}
    WaveformCurrent End
  Transmitter End
  Receiver Begin
    NumberOfWindows = 15
    WindowWeightingScheme = Boxcar
    WindowTimes Begin
{windows}
    WindowTimes End
  Receiver End
  ForwardModelling Begin
    OutputType = B
    XOutputScaling = 1e15
    YOutputScaling = 1e15
    ZOutputScaling = 1e15
    SecondaryFieldNormalisation = none
    FrequenciesPerDecade = 6
  ForwardModelling End
System End
""".format(
    waveform="\n".join(f"      {a!r} {b!r}" for a, b in TEMPEST.waveform.tolist()),
    windows="\n".join(f"      {a!r} {b!r}" for a, b in TEMPEST.windows.tolist()),
)

CON = """Control Begin
  EMSystem Begin
    SystemFile = tempest.stm
    InvertPrimaryPlusSecondary = no
    XComponent Begin
      Use = yes
      EstimateNoiseFromModel = yes
      MultiplicativeNoise = 3
      AdditiveNoise = 0.005
      Secondary = EMX
      Primary = XP
    XComponent End
    ZComponent Begin
      Use = yes
      EstimateNoiseFromModel = no
      Noise = ZNoise
      Secondary = -EMZ
      Primary = -ZP
    ZComponent End
  EMSystem End
  Options Begin
    Subsample = 1
    NormType = L2
    MinimumPhiD = 1.0
    MinimumPercentageImprovement = 1.0
    MaximumIterations = 100
    Constraints Begin
      ConductivityReferenceModel 1
      GeometryReferenceModel 1
      VerticalConductivity 1e4 Minimise2ndDerivatives
    Constraints End
  Options End
  Input Begin
    DataFile = survey.dat
    HeaderFile = survey.hdr
    AncillaryFields Begin
      Line = Line
      X = Easting
      Y = Northing
      GroundElevation = DTM
      Height
    AncillaryFields End
    Geometry Begin
      TX_Height = Height
      TXRX_DX = -108
      TXRX_DZ = -52
    Geometry End
    Earth Begin
      NumberOfLayers = 8
      Thickness = 6 9 12 16 22 30 45
      Conductivity Begin
        Solve = yes
        Ref = 0.01
        Std = 1
        Min = 1e-5
        Max = 10
      Conductivity End
    Earth End
  Input End
  Output Begin
    DataFile = output\\inversion.output.dat
    LogFile = output\\inversion.output.log
    SaveDFNHeader = yes
    SaveHDRHeader = yes
    PredictedData = yes
  Output End
Control End
"""

TOML = """[input]
file = "survey.dat"
line = "Line"
x = "Easting"
y = "Northing"

[[system]]
builtin = "tempest"

[system.z]
data = "-EMZ"
noise = "ZNoise"

[geometry]
tx_height = "Height"
txrx_dx = -108
txrx_dz = -52

[earth]
layers = 8
depth = 140
"""


def replaced(text, *changes):
    """Each (old, new) must be there to change."""
    for old, new in changes:
        assert old in text, old
        text = text.replace(old, new, 1)
    return text


class Project:
    def __init__(self, folder: Path):
        self.folder = folder
        self.data, self.result = folder / "survey.dat", folder / "output" / "inversion.output.nc"
        (folder / "tempest.stm").write_text(STM)
        self.fly(12)

    def fly(self, count, **actual):
        """Make the survey; `actual` is where the bird really was."""
        height = np.round(120 + 5 * np.sin(np.arange(count)), 2)
        response = aem.forward(
            TEMPEST, earths(count), aem.Geometry(**BIRD | {"tx_height": height} | actual)
        )
        self.fields = {
            "Line": np.full(count, 1010.0),
            "Easting": 5e5 + 12.5 * np.arange(count),
            "Northing": np.full(count, 6.4e6),
            "DTM": 200 + 0.25 * np.arange(count),
            "Height": height,
            "XP": response.primary[:, 0],
            "ZP": -response.primary[:, 2],
            "EMX": response.secondary[:, 0],
            "EMZ": -response.secondary[:, 2],
            "ZNoise": aem.noise_model(response.secondary[:, 2], 0.005, 3),
        }
        self.write()

    def write(self, **changes):
        self.fields |= changes
        np.savetxt(self.data, np.column_stack(list(self.fields.values())), fmt="%.9g")
        lines, first = [], 1
        for name, values in self.fields.items():
            last = first + values[0].size - 1
            lines.append(f"{first}-{last}\t{name}\n")
            first = last + 1
        (self.folder / "survey.hdr").write_text("".join(lines))

    def con(self, *changes):
        return self.file("job.con", replaced(CON, *changes))

    def toml(self, *changes, more=""):
        return self.file("job.toml", replaced(TOML, *changes) + more)

    def file(self, name, text):
        (self.folder / name).write_text(text, encoding="utf-8")
        return self.folder / name

    def run(self, job, **options):
        return aem.run(job, overwrite=True, **options)


def command(*arguments, **options):
    """Run `aem` in this process. An exception that would print a traceback fails the test."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def mpiexec(ranks):
    program = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    return [program, "-n", str(ranks)]
