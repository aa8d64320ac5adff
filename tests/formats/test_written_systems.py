"""Systems that are written in a job, or built from a waveform and a table of gate times."""

import numpy as np
import pytest

import aem
from helpers.deliveries import GATES, WAVEFORM, write_columns
from helpers.projects import command
from helpers.synthetic import TEMPEST


def written(project, keys):
    survey = aem.read_survey(project.toml(('builtin = "tempest"', keys)))
    return survey.observations[0].system


@pytest.mark.parametrize(("periods", "unit"), [(0.5, 1e3), (1, 1), (2, 1e6)])
def test_the_base_frequency_and_time_zero_are_found(tmp_path, periods, unit):
    time = np.linspace(0, periods / 30, int(2000 * periods) + 1)
    current = 416 * np.interp(time % (1 / 60), *WAVEFORM.T) * (-1) ** (time // (1 / 60))
    waveform = write_columns(tmp_path / "wave.csv", {"Time": unit * time, "Tx_Current": current})
    gates = write_columns(tmp_path / "gates.csv", {"start": GATES[:, 0], "end": GATES[:, 1]})
    systems = aem.read_system(waveform, windows=gates), aem.System(30, WAVEFORM - [4e-3, 0], GATES)
    responses = [
        aem.forward(system, aem.Earth(0.02), aem.Geometry(40)).secondary[2] for system in systems
    ]
    np.testing.assert_allclose(*responses, rtol=2e-3)


def test_a_written_system_is_the_ready_made_one(project):
    keys = f"""waveform = {TEMPEST.waveform.tolist()}
windows = {TEMPEST.windows.tolist()}
base_frequency = 25
measures = "B"
moment = 0.5
scale = 1e15
sample_rate = 1.2e6"""
    assert written(project, keys) == TEMPEST
    first = project.run(project.folder / "job.toml")
    again = project.run(project.file("again.toml", first.attrs["job"]))
    np.testing.assert_array_equal(first.conductivity, again.conductivity)


@pytest.mark.parametrize(("shift", "zero"), [(0, ""), (4e-3, ""), (0, "time_zero = 4e-3")])
def test_gates_count_from_the_turn_off_unless_they_follow_the_pulse(project, shift, zero):
    project.write(EMZ=np.ones((12, len(GATES))), ZNoise=np.ones((12, len(GATES))))
    keys = f"waveform = {(WAVEFORM[:-1] * [1, 250]).tolist()}\nwindows = {(GATES + shift).tolist()}"
    system = written(project, f"{keys}\nbase_frequency = 30\nfilters = [[3e5, 2]]\n{zero}")
    np.testing.assert_allclose(system.windows - system.waveform[3, 0], GATES, atol=1e-12)
    assert system.filters == (aem.LowPassFilter(3e5, 2),) and system.waveform[:, 1].max() == 1


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            'builtin = "tempest"\nloop_radius = 3',
            "line 9: system.loop_radius: loop_radius serves only",
        ),
        ("waveform = [[0, 0], [1e-3, 1], [2e-3, 0]]", "needs its windows"),
        (
            "waveform = [[0, 0], [1e-3, 1], [2e-3, 0]]\nwindows = [3e-3, 4e-3]",
            "needs its base_frequency",
        ),
        ("waveform = [[0, 0, 1]]\nwindows = [1, 2]", "rows of two numbers"),
        ('waveform = "none.csv"\nwindows = [1, 2]', "none.csv"),
    ],
)
def test_a_wrong_one_says_why(project, keys, words):
    outcome = command("check", project.toml(('builtin = "tempest"', keys)))
    assert outcome.exit_code == 2 and words in outcome.output
