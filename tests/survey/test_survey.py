from dataclasses import replace

import numpy as np
import pytest
import xarray

import aem
from helpers import birds, posteriors
from helpers.synthetic import TEMPEST

DATA = np.ones((4, 15))


def test_the_noise_model_adds_in_quadrature_by_window():
    np.testing.assert_allclose(aem.noise_model([[-200, 50]], [8, 12], [3, 10]), [[10, 13]])
    with pytest.raises(aem.InputError, match="negative"):
        aem.noise_model([1], -1, 3)


def test_masked_data_are_null():
    data = aem.Observations(TEMPEST, {"Z": np.ma.masked_equal(np.eye(4, 15), 1)}, {"z": 1})
    assert np.isnan(data.secondary["z"]).sum() == 4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (({"z": DATA[:, 1:]}, {"z": 1}), "15 windows"),
        (({"z": DATA}, {"x": 1}), "noise has"),
        (({"w": DATA}, {"w": 1}), "x, y, z"),
        ((DATA, 1), "name its components"),
        (({"z": DATA}, {"z": np.ones(4)}), "does not fit"),
        (({"z": DATA}, {"z": 1}, None, True), "both the x and the z"),
    ],
)
def test_inconsistent_observations_are_refused(arguments, words):
    with pytest.raises(aem.InputError, match=words):
        aem.Observations(TEMPEST, *arguments)


def test_a_survey_has_one_number_of_soundings():
    four, two = (aem.Observations(TEMPEST, {"z": DATA[:count]}, {"z": 1}) for count in (4, 2))
    with pytest.raises(aem.InputError, match=r"\[4, 2\]"):
        aem.Survey([four, two], aem.Geometry(100))
    with pytest.raises(aem.InputError, match="tx_height"):
        aem.Survey([four], aem.Geometry([100, 110]))


def test_the_noise_model_is_recovered_from_high_altitude_and_repeat_lines():
    random, additive = np.random.default_rng(0), np.geomspace(0.03, 0.005, 12)
    repeats = []
    for x in (np.arange(0, 4000, 12.0), np.arange(3900, 200, -13.0), np.arange(-300, 3700, 12.5)):
        clean = np.outer(2 + np.sin(x / 900), np.geomspace(5, 0.003, 12))
        repeats.append((x, 0.5 * x, random.normal(clean, aem.noise_model(clean, additive, 2.5))))
    repeats[1][2][5] = np.nan
    found, percent = aem.estimate_noise(random.normal(0.1, additive, (2000, 12)), repeats)
    np.testing.assert_allclose(found, additive, rtol=0.06)
    assert percent == pytest.approx(2.5, rel=0.05)
    with pytest.raises(aem.InputError, match="two or more repeats"):
        aem.estimate_noise(np.ones((5, 12)), repeats[:1])


@pytest.fixture(scope="module")
def survey():
    return replace(aem.datasets.demo_survey(), crs="EPSG:28354")


@pytest.mark.parametrize(
    "index", [slice(5, 100, 7), slice(None, None, -1), 3, -1, np.int64(2), [9, 2, 2], [], slice(0)]
)
def test_a_survey_is_indexed_as_an_array_is(survey, index):
    some, rows = survey[index], np.atleast_1d(np.arange(len(survey))[index])
    np.testing.assert_array_equal(some.record, rows)
    np.testing.assert_array_equal(some.geometry.tx_height, survey.geometry.tx_height[rows])
    for part, whole in zip(some.observations, survey.observations, strict=True):
        np.testing.assert_array_equal(part.secondary["z"], whole.secondary["z"][rows])
        np.testing.assert_array_equal(part.noise["z"], whole.noise["z"][rows])
    assert some.crs == survey.crs and f"{len(rows):,} sounding" in repr(some)


def test_a_wrong_index_is_refused(survey):
    with pytest.raises(IndexError):
        survey[len(survey)]
    with pytest.raises(aem.InputError, match="mask"):
        survey[np.ones(3, dtype=bool)]
    for index in (1.5, "x", (slice(3), 1), (0, 1)):
        with pytest.raises(aem.InputError, match="choose by line with sel"):
            survey[index]


def test_soundings_are_chosen_by_line_and_place(survey):
    assert set(survey.sel(line=1003).line) == set(survey.sel(line="1003").line) == {1003}
    for lines in ([1001, 1002], survey.line[[0, 200]], slice(None, 1002), "1001:1002"):
        assert set(survey.sel(line=lines).line) == {1001, 1002}
    west = survey.x.min()
    chosen = survey.sel(line=1003, x=slice(west, west + 100))
    is_wanted = (survey.line == 1003) & (survey.x <= west + 100)
    np.testing.assert_array_equal(chosen.record, survey[is_wanted].record)
    with pytest.raises(aem.InputError, match="no sounding on line 7; the survey has 1001, 1002"):
        survey.sel(line=7)
    with pytest.raises(aem.InputError, match=r"no sounding has that fiducial; .* only nulls"):
        survey.sel(fiducial=slice(0, 5))
    with pytest.warns(aem.AemWarning, match="no sounding on line 7"):
        survey.sel(line=[7, 1001])


def test_lines_are_chosen_by_name(survey):
    named = replace(survey[:4], line=["L10", "L10", "T20", "<b>"])
    assert list(named.sel(line="t20").line_name) == list(named.sel(line=20).line_name) == ["T20"]
    assert "&lt;b&gt;" in named._repr_html_() and "<b>" in repr(named)


def test_a_survey_describes_itself_in_a_few_lines(survey):
    text = repr(survey)
    assert len(text) < 500 and len(repr(survey.observations)) < 300
    for words in ("1,661 soundings", "1001", "helicopter", "18 windows of Z", "EPSG:28354"):
        assert words in text and words in survey._repr_html_()


def test_a_survey_becomes_a_dataset_that_can_be_saved(survey, tmp_path):
    culled = aem.process(survey[:50], aem.Processing(max_height=37))
    culled.to_xarray().to_netcdf(tmp_path / "survey.nc")
    with xarray.open_dataset(tmp_path / "survey.nc") as saved:
        high = culled.observations[1]
        np.testing.assert_array_equal(saved.secondary_2_z, high.secondary["z"])
        np.testing.assert_array_equal(saved.noise_2_z.time_2, high.system.times)
        np.testing.assert_array_equal(saved.culled_1_z.any("window_1"), saved.tx_height > 37)
        assert saved.crs == survey.crs and "spatial_ref" in saved.variables
    assert "frequency_1" in birds.random_survey(3, 0)[0].to_xarray().secondary_1_in_phase.coords


def test_the_plot_has_a_profile_for_every_window_and_the_decays(survey):
    line = survey.sel(line=1003)
    profiles, decays = line.plot().axes[:2]
    drawn = np.array([curve.get_ydata() for curve in profiles.lines]).T
    np.testing.assert_array_equal(drawn, -line.observations[0].secondary["z"])
    np.testing.assert_array_equal(decays.lines[0].get_ydata(), np.abs(drawn[0]))


def test_any_survey_can_be_plotted(survey):
    culled = aem.process(survey[:400], aem.Processing(max_height=37))
    for some in (culled, culled[0], birds.random_survey(3, 0)[0], posteriors.fixed_wing(2)[0]):
        assert some.plot()._repr_png_().startswith(b"\x89PNG")


def test_a_mask_from_a_constant_takes_all_or_none(survey):
    assert len(survey[survey.geometry.txrx_dx < 0]) == len(survey)
    assert len(survey[survey.geometry.txrx_dx > 0]) == 0


def test_each_number_of_named_lines_chooses_just_its_line(survey):
    with pytest.warns(aem.AemWarning, match="shares its number"):
        named = replace(survey[:4], line=["L10", "L10", "T10", "T10"])
    for number, name in zip(np.unique(named.line), ("L10", "T10"), strict=True):
        assert list(named.sel(line=number).line_name) == [name, name]


def test_surveys_that_lie_far_apart_are_not_joined_in_silence(survey):
    far = replace(survey[:2], x=survey.x[:2] - 5e5, crs="")
    assert "survey 2: this survey lies 500 km from the first" in str(
        aem.check([survey[:2], far])[0]
    )
