"""Systems that are written in a job, or built from a waveform and a table of gate times."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

import aem
from aem.formats.systems import read_waveform, read_windows
from aem.jobs.loading import load_job, load_system
from helpers.deliveries import GATES, WAVEFORM, write_columns
from helpers.projects import command
from helpers.synthetic import TEMPEST

MIDDLE, WIDTH = GATES.mean(axis=1), np.diff(GATES)[:, 0]
COUNT = np.arange(14, 14 + len(GATES))


def written(project, keys):
    job, places = load_job(project.toml(('builtin = "tempest"', keys)))
    return load_system(job.system[0], places, ("system", 0))


@pytest.mark.parametrize(
    ("heading", "columns", "row"),
    [
        ("", [*GATES.T], "{:.7f} {:.7f}"),
        ("gate,end_ms,start_ms", [COUNT, *1e3 * GATES.T[::-1]], "{},{:.4f},{:.4f}"),
        ("Gate;Start;End", [COUNT, *1e3 * GATES.T], "{};{:.4f};{:.4f}"),
        (
            "Flown in 2011.\n\nGates (Microsec)\n\nIndex Middle Start End Width",
            [COUNT, 1e6 * MIDDLE, *1e6 * GATES.T, 1e6 * WIDTH],
            "{}\t{:.2f}  {:.1f} {:.1f} {:.1f}  ",
        ),
        ("Centre (s),Width (s)", [MIDDLE, WIDTH], "{:.6e},{:.6e}"),
        ("Window  From  To", [COUNT, *1e6 * GATES.T], "Ch{} {:.1f} {:.1f} off-time"),
    ],
)
def test_a_table_of_gates_in_any_form(tmp_path, heading, columns, row):
    rows = "\n".join(row.format(*cells) for cells in zip(*columns, strict=True))
    rows = rows.replace(".", ",") if ";" in row else rows
    (path := tmp_path / "gates.txt").write_text(f"{heading}\n{rows}\n\nPhone 905 841 5004\n")
    np.testing.assert_allclose(read_windows(path, 30), GATES, rtol=1e-5)


def test_centres_alone_give_gates_that_nearly_meet(tmp_path):
    windows = read_windows(write_columns(tmp_path / "gates.csv", {"time (us)": 1e6 * MIDDLE}), 30)
    np.testing.assert_allclose(windows, GATES, rtol=0.01)


@given(st.text("0123456789.,;e- \t\nms", max_size=120))
def test_any_text_gives_gates_or_a_message(tmp_path_factory, text):
    (path := tmp_path_factory.getbasetemp() / "gates.txt").write_text(text)
    try:
        windows = read_windows(path, 25)
    except aem.InputError as error:
        assert "gates.txt" in str(error)
    else:
        assert (np.diff(windows) > 0).all() and windows.max() <= 0.04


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


@pytest.mark.parametrize(("row", "left"), [(0, 5), (1, 4), (5, 5)])
@pytest.mark.parametrize("fault", ["#DIV/0!", "n/a", ""])
def test_a_faulty_cell_among_the_gates_is_named(tmp_path, row, left, fault):
    rows = [[str(i + 1), f"{0.1 * 2**i:g}", f"{0.2 * 2**i:g}"] for i in range(6)]
    rows[row][1] = fault
    (path := tmp_path / "gates.csv").write_text("\n".join(["gate,start,end", *map(",".join, rows)]))
    with pytest.warns(aem.AemWarning, match=f"line {row + 2}: it looks like a gate"):
        assert len(read_windows(path, 30)) == left


@pytest.mark.filterwarnings("ignore:.*read as null")
def test_a_spreadsheet_error_at_the_start_of_a_short_row_is_no_comment(tmp_path):
    (path := tmp_path / "wave.csv").write_text("time (ms),current\n#DIV/0!,0\n1,1\n4,1\n5,0\n")
    with pytest.raises(aem.InputError, match="line 2: the time or the current is not a number"):
        read_waveform(path, 30)
