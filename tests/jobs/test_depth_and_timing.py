"""Jobs that find their own depth, and jobs whose windows are mistimed."""

import re
import tomllib

import numpy as np
import pytest

import aem
from helpers.projects import command
from helpers.synthetic import FRAME, LOW, earths

AUTOMATIC = ("layers = 8\ndepth = 140", 'depth = "auto"')


def test_an_automatic_depth_is_recorded_and_a_shallow_one_is_warned_of(project):
    outcome = command("check", project.toml(("depth = 140", "depth = 40")))
    assert re.search(
        r'job.toml, line \d+: earth: the model is too shallow.*depth = "auto"', outcome.output
    )
    with pytest.warns(aem.AemWarning, match="too shallow"):
        project.run(project.toml(("depth = 140", "depth = 40")))
    assert "Nothing looks wrong" in command("check", project.toml(AUTOMATIC)).output
    result = project.run(project.toml(AUTOMATIC))
    depth = tomllib.loads(result.job)["earth"]["depth"]
    assert result.depth_top[0, -1] == pytest.approx(depth) and depth > result.doi.median()


def test_a_depth_that_is_neither_a_number_nor_auto_is_refused(project):
    outcome = command("check", project.toml(("depth = 140", 'depth = "deep"')))
    assert outcome.exit_code == 2 and 'a number of metres, or "auto"' in outcome.output


def test_only_a_control_file_keeps_ga_aems_stopping_rule(project):
    assert 'stop = "target"' in project.run(project.con()).job
    assert 'stop = "statistical"' in project.run(project.toml()).job


def test_a_mistimed_system_is_found_and_mended(project):
    z = aem.forward(LOW._shifted(-6e-6), earths(12), aem.Geometry(**FRAME)).secondary[:, 2]
    project.write(EMZ=-z, ZNoise=aem.noise_model(z, 1e-3, 1), Height=np.full(12, 35.0))
    changes = [AUTOMATIC, ("-108", "-13"), ("-52", "2")]
    said = command("check", project.toml(*changes, ('"tempest"', '"helicopter-low"'))).output
    found = re.search(r"times look wrong.* time_shift = (\S+) for system 1", said)[1]
    assert -8e-6 < float(found) < -3e-6  # the top layers make up for a small error
    job = project.toml(*changes, ('"tempest"', f'"helicopter-low"\ntime_shift = {found}'))
    assert "look wrong" not in command("check", job).output
    result = project.run(job)
    assert result.misfit.median() < 1.3
    np.testing.assert_allclose(result.datum_time, LOW.times + float(found))
