"""Programs built against the wheel's library, or the one in $AEM_PREFIX, agree with Python."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pkgconf
import pytest

import aem
from helpers.projects import STM, Project, replaced
from helpers.synthetic import BIRD

EXAMPLES = Path(__file__).parents[2] / "examples/native"
EARTH = aem.Earth([0.01, 0.2, 0.005], [20, 30])
if PREFIX := os.environ.get("AEM_PREFIX"):
    FIND, PKG_CONFIG = f"-DCMAKE_PREFIX_PATH={PREFIX}", next(Path(PREFIX).rglob("aem.pc")).parent
else:
    FIND, PKG_CONFIG = f"-Daem_DIR={aem.get_cmake_dir()}", aem.get_pkgconfig_dir()


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def built_by_cmake(source, folder):
    run("cmake", "-S", source, "-B", folder, FIND)
    run("cmake", "--build", folder)
    return folder


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return built_by_cmake(EXAMPLES, tmp_path_factory.mktemp("native"))


@pytest.fixture
def stm(tmp_path):
    return Project(tmp_path).folder / "tempest.stm"


def assert_matches_python(decay, path):
    system = aem.read_system(path)
    field = aem.forward(system, EARTH, aem.Geometry(**BIRD)).secondary
    found = np.loadtxt(run(decay, path).splitlines())
    np.testing.assert_allclose(
        found, np.c_[system.windows, field.T], rtol=1e-7, atol=1e-12 * np.abs(field).max()
    )


@pytest.mark.filterwarnings("ignore::aem.AemWarning")
def test_c_reads_and_models_real_systems_as_python_does(built, shared):
    inline = shared / "data/menindee-skytem/high-moment.stm"
    in_a_file = sorted(shared.glob("data/ga-aem-2016/thomson-vtem/stmfiles/*.stm"))[-1]
    in_ppm = sorted(shared.glob("data/ga-aem-2024/GeoTEM*/stmfiles/*.stm"))[0]
    for path in (inline, in_a_file, in_ppm):
        assert_matches_python(built / "decay", path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_c_reads_files_as_windows_saves_them(built, tmp_path, encoding):
    start, end = STM.index("WaveformCurrent Begin") + 22, STM.index("    WaveformCurrent End")
    text = replaced(STM, (STM[start:end], 'File = "Waves\\CAFÉ.cfm"\n'), ("= 0.5", "=\xa00.5"))
    (tmp_path / "waves").mkdir()
    for name, content in (("a.stm", text), ("waves/cafÉ.cfm", STM[start:end])):
        (tmp_path / name).write_text(content, encoding, newline="\r\n")
    assert_matches_python(built / "decay", tmp_path / "a.stm")


def test_c_gets_the_messages_that_python_gets(built, stm):
    stm.write_text(replaced(STM, ("LoopArea", "LoopAreal")))
    with pytest.warns(aem.AemWarning) as warned, pytest.raises(aem.InputError) as raised:
        aem.read_system(stm)
    done = subprocess.run([built / "decay", stm], capture_output=True, text=True)
    assert done.returncode == 1 and not done.stdout
    assert done.stderr.splitlines() == [str(raised.value), str(warned[0].message)]


def test_cpp_builds_a_system_from_arrays_and_gets_the_same_derivatives(built):
    waveform = [[-5e-3, 0], [-4e-3, 1], [-1e-4, 1], [0, 0], [15e-3, 0]]
    system = aem.System(25, waveform, [[1e-4, 2e-4], [5e-4, 1e-3], [2e-3, 4e-3]], loop_radius=12)
    by = aem.forward(system, EARTH, aem.Geometry([30, 60]), ["conductivity", "tx_height"])
    expected = np.dstack([one[:, 2] for one in by.derivatives.values()]).reshape(6, 4)
    np.testing.assert_allclose(np.loadtxt(run(built / "sensitivity").splitlines()), expected, 1e-7)


def test_a_project_in_plain_c_links_by_pkg_config_and_by_cmake(stm, tmp_path):
    def ask(*what):
        environment = os.environ | {"PKG_CONFIG_PATH": str(PKG_CONFIG)}
        return run(pkgconf.get_executable(), *what, "aem", env=environment).split()

    assert ask("--modversion") == [aem.__version__]
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    flags = [*ask("--cflags", "--libs"), f"-Wl,-rpath,{ask('--variable=libdir')[0]}"]
    run("cc", *strict, EXAMPLES / "decay.c", *flags, "-o", tmp_path / "decay")
    assert_matches_python(tmp_path / "decay", stm)

    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.20)\nproject(plain C)\nfind_package(aem REQUIRED)\n"
        f'add_executable(decay "{EXAMPLES}/decay.c")\ntarget_link_libraries(decay aem::aem)\n'
    )
    assert_matches_python(built_by_cmake(tmp_path, tmp_path / "build") / "decay", stm)


@pytest.mark.slow
def test_cython_calls_the_library_in_the_wheel(stm, tmp_path):
    folder = shutil.copytree(EXAMPLES, tmp_path / "example")
    quick = os.environ | {"CFLAGS": "-O0 -g0"}
    run(sys.executable, "setup.py", "build_ext", "--inplace", cwd=folder, env=quick)
    code = f"import vertical; print(*vertical.over_halfspace({str(stm)!r}, 0.1, 50))"
    found = np.array(run(sys.executable, "-c", code, cwd=folder).split(), float)
    expected = aem.forward(aem.read_system(stm), aem.Earth(0.1), aem.Geometry(50)).secondary[2]
    np.testing.assert_allclose(found, expected, rtol=1e-7)
