"""A job and a program in Python read, check and invert a survey in the same way."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray

import aem
from helpers import birds, chargeable
from helpers.ground import usf
from helpers.projects import command

WITH_CRS = ('y = "Northing"', 'y = "Northing"\ncrs = "EPSG:28354"')


def assert_alike(in_python, from_job):
    """The job's result also has the fields that pass through, and the job as TOML."""
    for name, values in in_python.variables.items():
        xarray.testing.assert_equal(values, from_job.variables[name])
    assert json.loads(in_python.job) == json.loads(from_job.settings)
    for name in in_python.attrs.keys() - {"job", "settings"}:
        assert in_python.attrs[name] == from_job.attrs[name], name


def test_both_entrances_give_and_record_the_same(project):
    project.fly(260)  # more than the sample from which the depth is found
    earth = 'depth = "auto"\nconductivity = { value = 0.03, std = 2, max = 5 }'
    job = project.toml(
        WITH_CRS,
        ("layers = 8\ndepth = 140", earth),
        ('tx_height = "Height"', 'tx_height = { value = "Height", std = 1.5 }'),
        more='[solver]\nnorm = "huber"\n',
    )
    survey = aem.read_survey(job)
    result = aem.invert(
        survey,
        conductivity=aem.Prior(0.03, 2, max=5),
        thickness="auto",
        geometry={"tx_height": aem.Prior(survey.geometry.tx_height, 1.5)},
        solver=aem.Solver(norm="huber"),
    )
    assert_alike(result, aem.run(job))
    settings = json.loads(result.settings)
    assert result.crs == "EPSG:28354" and "spatial_ref" in result.coords
    assert settings["earth"]["conductivity"] == {"reference": 0.03, "std": 2, "max": 5}
    np.testing.assert_array_equal(settings["earth"]["thickness"], result.thickness[0, :-1])
    assert settings["geometry"]["tx_height"] == {"reference": "given for each sounding", "std": 1.5}


def test_both_entrances_calibrate_alike(tmp_path):
    job = birds.write_job(
        tmp_path, "[calibration]\n", along=8, flown=replace(birds.RESOLVE, gain=1.08)
    )
    survey = aem.read_survey(job)
    assert survey.observations[0].system == birds.RESOLVE
    result = aem.invert(
        survey,
        conductivity=aem.Prior(0.01),
        thickness=aem.layer_thicknesses(20, 400, 1.5),
        geometry={"tx_height": aem.Prior(survey.geometry.tx_height)},
        calibration=aem.Calibration(),
    )
    assert_alike(result, aem.run(job))
    assert (result.datum_gain != 1).any()


def test_a_job_is_read_with_its_processing_or_as_delivered(tmp_path):
    job = chargeable.write_job(tmp_path, "[processing]\nsign = true\nspacing = 120\n", 30, 2)
    delivered, processed = aem.read_survey(job, process=False), aem.read_survey(job)
    by_hand = aem.process(delivered, aem.Processing(sign=True, spacing=120))
    assert len(processed) < len(delivered) == 60 and delivered.observations[0].culled is None
    xarray.testing.assert_identical(processed.to_xarray(), by_hand.to_xarray())


def test_a_job_of_several_surveys_is_read_as_one_in_its_own_crs(tmp_path):
    job = birds.write_both(tmp_path)
    survey, result = aem.read_survey(job), aem.run(job, method="aao")
    for name in ("x", "y", "line", "survey"):
        np.testing.assert_array_equal(survey.to_xarray()[name], result[name])
    bird, site = aem.read_survey(job)[:60], aem.read_survey(tmp_path / "site.usf")
    assert site.crs != bird.crs == survey.crs
    joined = aem.invert([bird[:2], site], conductivity=aem.Prior(0.01), thickness="auto")
    np.testing.assert_allclose(joined.x[-3:], result.x[-3:])


def test_a_control_file_is_read_and_its_faults_are_named(project):
    survey = aem.read_survey(project.con())
    np.testing.assert_allclose(survey.observations[0].secondary["z"], -project.fields["EMZ"], 1e-8)
    np.testing.assert_allclose(survey.elevation, project.fields["DTM"])
    project.data.write_text(project.data.read_text().replace(" 201 ", " oops ", 1))
    with pytest.warns(aem.AemWarning, match="line 5: .*oops"):
        assert np.isnan(aem.read_survey(project.con()).elevation[4])
    with pytest.raises(aem.InputError, match="a job says how to read its table"):
        aem.read_survey(project.con(), null=-99)


def test_a_delivery_is_read_as_its_drafted_job_and_says_what_it_guessed(shared, tmp_path):
    folder = shared / "data/ga-aem-2024/Tempest-AusAEM-2020"
    table, system = folder / "data/Tempest-AusAEM-2020.dat", folder / "stmfiles/Tempest-25.0Hz.stm"
    survey = aem.read_survey(table, [system])[::20]
    aem.init(table, [system], output=tmp_path / "job.toml")
    drafted = aem.read_survey(tmp_path / "job.toml")[::20]
    xarray.testing.assert_identical(survey.to_xarray(), drafted.to_xarray())
    assert "Guessed     additive_noise" in repr(survey[:3]) and "Guessed" not in repr(drafted)

    findings = aem.check(survey)
    assert {finding.kind for finding in findings} == {"guess", "unknowns"}
    earth = {"conductivity": aem.Prior(0.01), "thickness": "auto"}
    with pytest.warns(aem.AemWarning, match="solves for more; invert it with geometry="):
        aem.invert(survey, **earth)
    advice = next(str(finding) for finding in findings if finding.kind == "unknowns")
    arguments = eval(f"dict({advice.partition(' with ')[2]})", {"aem": aem, "survey": survey})
    assert aem.invert(survey, **earth, **arguments).misfit.median() < 1.5


def test_a_job_of_ground_soundings_needs_only_their_file(tmp_path):
    (tmp_path / "site.usf").write_text(usf())
    (tmp_path / "bare.toml").write_text('[input]\nfile = "site.usf"\n')
    bare, drafted = (aem.read_survey(tmp_path / name) for name in ("bare.toml", "site.usf"))
    xarray.testing.assert_identical(bare.to_xarray(), drafted.to_xarray())


@pytest.mark.parametrize(("factor", "words"), [(-1, "sign-flipped"), (1e3, "scaled by 1000")])
def test_a_job_and_its_survey_get_the_same_findings_as_values(project, factor, words):
    project.write(EMZ=factor * project.fields["EMZ"])
    job = project.toml()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        of_job, of_survey = aem.check(job), aem.check(aem.read_survey(job))
    assert of_job[0].kind == of_survey[0].kind == "scale"
    assert words in of_job[0].message and words in str(of_survey[0])
    assert "job.toml, line 11" in str(of_job[0]) and "field's name" not in str(of_survey[0])
    printed = command("check", job).output
    assert all(f"Warning: {finding}" in printed for finding in of_job)
    assert not project.result.parent.exists()


def test_a_sound_survey_has_no_findings_even_after_culling(project):
    survey = aem.read_survey(project.toml())
    assert aem.check(survey) == aem.check(aem.process(survey, aem.Processing(max_height=124))) == []
    with pytest.raises(aem.InputError, match=r"x and y|position"):
        aem.check(replace(survey, x=np.nan), method="aao")
    with pytest.raises(aem.InputError, match=r"aem\.read_survey"):
        aem.check(survey.to_xarray())


def test_a_halfspace_that_fits_badly_says_why(project):
    survey, start = aem.read_survey(project.toml()), aem.Prior(0.01)
    with pytest.warns(aem.AemWarning, match=r'thickness was left out.*thickness="auto"'):
        unasked = aem.invert(survey, conductivity=start)
    xarray.testing.assert_identical(unasked, aem.invert(survey, conductivity=start, thickness=[]))


@pytest.mark.parametrize(
    "manifest",
    [
        {"name": "something else"},
        [],
        None,
        {"format_version": "2", "block_size": 4, "fingerprint": {}},
        {"format_version": 2, "fingerprint": {}},
        {"format_version": 2, "block_size": 0, "fingerprint": {}},
        {"format_version": 2, "block_size": 4, "fingerprint": []},
    ],
)
@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_a_foreign_checkpoint_is_refused_and_left_alone(project, manifest, flags):
    folder = project.result.with_suffix(".checkpoint")
    folder.mkdir(parents=True)
    (folder / "manifest.json").write_text(json.dumps(manifest))
    outcome = command("invert", project.toml(), *flags)
    assert outcome.exit_code == 2 and f"{folder} is not a checkpoint" in outcome.output
    assert "delete that folder" in outcome.output
    assert [path.name for path in folder.iterdir()] == ["manifest.json"]


@pytest.mark.parametrize(
    ("factor", "words"), [(-1, "look sign-flipped;"), (1e3, "by 1000,"), (-1e-12, "by 1e-12,")]
)
def test_a_factor_on_both_moments_is_named_for_both(factor, words):
    survey = aem.datasets.demo_survey().sel(line=1006)[:12]
    scaled = [
        aem.Observations(
            data.system, {"z": factor * data.secondary["z"]}, {"z": abs(factor) * data.noise["z"]}
        )
        for data in survey.observations
    ]
    findings = aem.check(replace(survey, observations=scaled))
    assert [words in finding.message for finding in findings if finding.kind == "scale"] == [
        True,
        True,
    ]


@pytest.mark.parametrize("conductivity", [[0.02, 0.2], [0.05, 0.05]])
def test_a_factor_on_which_both_moments_agree_is_not_rounded_to_a_prefix(conductivity):
    geometry, scaled = aem.Geometry(tx_height=[35, 40, 45]), []
    for data in aem.datasets.demo_survey().observations:
        z = 100 * aem.forward(data.system, aem.Earth(conductivity, [30]), geometry).secondary[:, 2]
        scaled.append(aem.Observations(data.system, {"z": z}, {"z": 0.04 * np.abs(z)}))
    findings = aem.check(aem.Survey(scaled, geometry))
    assert sum("scaled by 100," in finding.message for finding in findings) == 2
