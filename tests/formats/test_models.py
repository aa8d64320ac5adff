"""Layered models from tables."""

import numpy as np
import pytest

import aem

TABLE = """Line,Easting,Northing,DTM,con[0],con[1],con[2],thk[0],thk[1],sd
L10,500000,6400000,200,10,200,5,4,8,1.5
L20,500020,6400000,201,20,100,5,5,9,2.0
"""


def read(tmp_path, text=TABLE, *arguments, **options):
    (tmp_path / "models.csv").write_text(text)
    return aem.read_models(tmp_path / "models.csv", *arguments, **options)


def test_our_table_gives_back_its_result(project):
    result = project.run(project.con())
    for path in (project.result, project.result.with_suffix(".dat")):
        models = aem.read_models(path)
        for name in ("x", "y", "elevation", "line", "conductivity", "depth_top", "misfit"):
            np.testing.assert_allclose(models[name], result[name], rtol=1e-6, err_msg=name)


def test_a_contractors_models_in_millisiemens_by_elevation(shared):
    models = aem.read_models(shared / "data/formats/aseg-gdf2/Mugrave_WB_MGA52.dat")
    first = models.isel(sounding=0)
    assert (first.x, first.y, first.elevation, first.doi) == (948001.6, 7035223.1, 354.1, 332.52)
    np.testing.assert_allclose(first.depth_top[:3], [0, 2, 4.3])
    assert first.conductivity[0] == pytest.approx(0.0287687)


def test_fields_and_units_may_be_named(tmp_path):
    models = read(tmp_path, TABLE, {"uncertainty": "sd"}, units="mS/m", uncertainty_units="factor")
    assert models.line.values.tolist() == [10, 20]
    np.testing.assert_allclose(models.conductivity[0], [0.01, 0.2, 0.005])
    np.testing.assert_allclose(models.thickness[1], [5, 9, 9])
    np.testing.assert_allclose(models.conductivity_uncertainty[1], np.log10(2))
    assert read(tmp_path, TABLE, {"resistivity": "con"}).conductivity[0, 0] == 0.1
    with pytest.warns(aem.AemWarning, match="T10 shares its number"):
        assert read(tmp_path, TABLE.replace("L20", "T10"), units="mS/m").line[1] == 10.01
    with pytest.warns(aem.AemWarning, match="looks too large"):
        read(tmp_path)
    with pytest.warns(aem.AemWarning, match="first is record 2"):
        damaged = read(tmp_path, TABLE.replace(",5,9,", ",5,-9,"), units="mS/m")
    assert np.isnan(damaged.conductivity[1]).all()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE.replace("con[", "q["), {}, "name the conductivity or resistivity"),
        (TABLE.replace("thk[", "q["), {}, "no field gives the layering"),
        (TABLE, {"fields": {"thickness": "sd"}}, "sd has 1 bands, and there are 3 layers"),
        (TABLE, {"fields": {"x": "con"}}, "con cannot be the x"),
        (TABLE, {"fields": {"x": "Eastin"}}, "did you mean 'Easting'"),
        (TABLE, {"fields": {"elevaton": "DTM"}}, "did you mean 'elevation'"),
        (TABLE, {"uncertainty_units": "ln"}, "name the uncertainty"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, text, options, message):
    with pytest.raises(aem.InputError, match=message):
        read(tmp_path, text, units="mS/m", **options)
