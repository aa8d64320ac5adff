import dataclasses
import re
import shutil

import numpy as np
import pytest

import aem
from helpers.projects import STM, command, replaced
from helpers.synthetic import TEMPEST

GEX = """/ a comment
[General]
TxLoopPoint1=-10 -10
TxLoopPoint2=10 -10
TxLoopPoint3=10 10
TxLoopPoint4=-10 10
RxCoilPosition1=-13 1 -2
RxCoilLPFilter1=0.99 210E+3
WaveformHMPoint01=-2.4e-2 0
WaveformHMPoint02=-2e-2 -1
WaveformHMPoint03=-1.99e-2 0
WaveformHMPoint04=-4e-3 0
WaveformHMPoint05=0 1
WaveformHMPoint06=1e-4 0
GateTime01=1.5e-5 1e-5 2e-5
GateTime02=3e-4 2e-4 4e-4
GateTime03=6e-4 4e-4 8e-4
GateTime04=1.2e-3 8e-4 1.6e-3
[Channel2]
TransmitterMoment=HM
RepFreq=25
NoGates=3
RemoveInitialGates=1
GateTimeShift=-2e-6
MeaTimeDelay=1e-4
GateFactor=0.8
TiBLowPassFilter=1 3e5
"""


def read(folder, text, name="a.stm", encoding="utf-8", **options):
    (folder / name).write_bytes(text.encode(encoding))
    return aem.read_system(folder / name, **options)


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8"),
        (str.upper, "utf-16"),
        (lambda text: text.lower().replace("\n", "\r\n"), "utf-8-sig"),
        (lambda text: "A title\n" + text.replace(" = ", "=").replace("\n", " // 5 µs\r"), "cp1252"),
        (lambda text: re.sub(r"(\d) (-?\d)", r"\1,\t\2", text).replace("1e15", "1D+15"), "utf-8"),
        (lambda text: replaced(text, ("LoopArea = 1", "LoopArea = 1\nLoopArea = 7")), "utf-8"),
    ],
)
def test_an_stm_file_reads_alike_however_it_is_saved(tmp_path, change, encoding):
    assert read(tmp_path, change(STM), encoding=encoding) == TEMPEST


def test_a_waveform_may_lie_in_another_file_named_as_on_windows(tmp_path):
    (tmp_path / "waves").mkdir()
    np.savetxt(tmp_path / "waves" / "pulse.cfm", TEMPEST.waveform)
    text = re.sub(
        r"(?s)(WaveformCurrent Begin).*(WaveformCurrent End)",
        r"\1\nFile = Waves\\PULSE.cfm\n\2",
        STM,
    )
    assert read(tmp_path, text) == TEMPEST
    with pytest.raises(aem.InputError, match=r"line 11: the waveform file .*gone.cfm"):
        read(tmp_path, text.replace("PULSE", "gone"))


def test_time_shifts_filters_and_received_waveforms_are_read(tmp_path):
    more = (
        "TimeShift = 1e-5\nLowPassFilter Begin\nCutOffFrequency = 3e5 4.5e5\nOrder = 1 2\n"
        "LowPassFilter End\nReceiver End"
    )
    system = read(
        tmp_path,
        replaced(STM, ("Receiver End", more)).replace("WaveformCurrent", "WaveformReceived"),
    )
    np.testing.assert_allclose(system.windows, TEMPEST.windows + 1e-5)
    assert system.filters == (aem.LowPassFilter(3e5, 1), aem.LowPassFilter(4.5e5, 2))
    assert system.waveform_is_derivative
    # A received waveform is the voltage in a coil, which is minus dI/dt.
    np.testing.assert_array_equal(system.waveform[:, 1], -TEMPEST.waveform[:, 1])


def test_a_misspelt_key_gets_the_nearest_name(tmp_path):
    with pytest.warns(
        aem.AemWarning, match="line 42: 'ZOutputScalling'.*did you mean ZOutputScaling"
    ):
        read(tmp_path, STM.replace("ZOutputScaling", "ZOutputScalling"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("    BaseFrequency = 25\n", "", "line 4: the Transmitter block has no BaseFrequency"),
        ("PeakCurrent = 0.5", "PeakCurrent = 0,5", "line 6: .*decimal point"),
        ("PeakCurrent = 0.5", "PeakCurrent = half", "line 6: PeakCurrent has 'half'"),
        (
            "NumberOfWindows = 15",
            "NumberOfWindows = 16",
            "line 18: NumberOfWindows is 16 but WindowTimes has 15",
        ),
        ("Boxcar", "Gaussian", "line 19: .*Boxcar, AreaUnderCurve, LinearTaper"),
        ("  Transmitter End\n", "", "line 4: 'Transmitter Begin' is never closed"),
        ("System End", "System End\nSystem End", "closes nothing"),
        ("-0.02 0.0", "-0.02 0.0 3", "line 11: the row has 3 numbers"),
        ("= 1200000", "= 1e15", r"a.stm: .*limits are 16 and 4194304"),
        ("= none", "= ppm", "has no ReferenceGeometry"),
        ("System Begin", "A Begin\n" * 100_000, "line 33: .*more than 32 deep"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_stm_file_is_refused_with_its_place(tmp_path, old, new, words):
    with pytest.raises(aem.InputError, match=words):
        read(tmp_path, replaced(STM, (old, new)))


@pytest.mark.filterwarnings("ignore:.*SaveDiagnosticFiles")
def test_every_real_system_file_loads(shared):
    paths = [path for pattern in ("*.stm", "*.gex") for path in (shared / "data").rglob(pattern)]
    systems = [aem.read_system(path) for path in paths if path.name != "system-response.gex"]
    decays = [system for system in systems if system != aem.builtin_system("resolve")]
    assert len(decays) == len(systems) - 1 >= 20 and all(len(decay.times) >= 11 for decay in decays)
    counts = [
        len(aem.read_system(shared / "data/formats/gex/skytem.gex", n).times) for n in (1, 2, 3, 4)
    ]
    assert counts == [20, 27, 18, 27]


def test_a_gex_channel_has_its_gates_shifts_and_factor(tmp_path):
    expected = aem.System(
        25,
        [[-4e-3, 0], [0, 1], [1e-4, 0], [16e-3, 0]],
        np.array([[2e-4, 4e-4], [4e-4, 8e-4]]) + (1e-4 - 2e-6),
        loop_radius=np.sqrt(400 / np.pi),
        loop_vertices=[[-10, 10], [10, 10], [10, -10], [-10, -10]],
        scale=1.25,
        filters=[aem.LowPassFilter(210e3, 2), aem.LowPassFilter(3e5, 1, butterworth=True)],
        receiver_position=(-13, -1, 2),
    )
    assert (
        read(tmp_path, GEX, "a.gex")
        == read(tmp_path, GEX.upper(), "A.GEX", "utf-16", channel=2)
        == expected
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("RepFreq=25\n", "", r"\[Channel2\] has no RepFreq"),
        ("RepFreq=25", "RepFreq=2,5", "line 21: RepFreq is '2,5'"),
        ("NoGates=3", "NoGates=9", "gates 2 to 9"),
        ("Channel2", "Channel3", r"no channel 2; choose one of \[3\]"),
        ("GateFactor=0.8", "SystemResponseConvolution=1", "needs the measured response"),
    ],
)
def test_a_wrong_gex_file_is_refused(tmp_path, old, new, words):
    with pytest.raises(aem.InputError, match=words):
        read(tmp_path, replaced(GEX, (old, new)), "a.gex", channel=2)


@pytest.mark.slow
def test_a_contractors_waveform_table_serves_as_it_is(shared, tmp_path):
    folder = shutil.copytree(
        shared / "data/caber-vtem", tmp_path / "a", copy_function=shutil.copyfile
    )
    folder.chmod(0o755)
    file, prepared = folder / "vtem.stm", aem.read_system(folder / "vtem.stm")
    file.write_text(replaced(file.read_text(), ("waveform.cfm", "Caber_Waveform_Final.csv")))
    said = command("check", folder / "job.toml").stderr
    assert "in the on-time" in said
    assert float(re.search(r"time_shift = (\S+) for", said)[1]) == pytest.approx(5.8e-3, abs=3e-5)

    file.write_text(
        replaced(file.read_text(), ("Receiver End", "TimeShift = 5.8e-3\nReceiver End"))
    )
    # In continuous time, since the two would be sampled at different points of the waveform.
    responses = [
        aem.forward(
            dataclasses.replace(system, sample_rate=None), aem.Earth(1e-3), aem.Geometry(40)
        ).secondary[2]
        for system in (aem.read_system(file), prepared)
    ]
    np.testing.assert_allclose(*responses, rtol=0.04)  # they cut the tail at different samples
