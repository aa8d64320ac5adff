"""What `aem products` and `aem report` write."""

import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import rasterio
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLMultiBlockDataReader

import aem
from aem import products
from helpers.maps import basin, flown, layered
from helpers.projects import AEM, command
from helpers.synthetic import TEMPEST

HOSTILE = '<img src=x onerror="a()">$\\bad{$'


def ga_aem_table(folder, models):
    """With ga-aem's names and header."""
    fields = {
        "Line": models.line,
        "Easting": models.x,
        "Northing": models.y,
        "DTM": models.elevation,
        "conductivity": models.conductivity,
        "thickness": models.thickness,
        "PhiD": models.u * 0 + 1.5,
    }
    np.savetxt(folder / "out.asc", np.column_stack(list(fields.values())), "%16.8e", "")
    lines = ["DEFN   ST=RECD,RT=COMM;RT:A4;COMMENTS:A76"]
    for number, (name, values) in enumerate(fields.items(), 1):
        words = "UNITS=m, DATUM=GDA94, PROJECTION=MGA54" * name.endswith("ing")
        lines.append(f"DEFN {number} ST=RECD,RT=; {name} : {values[0].size}E16.8 : {words}")
    (folder / "out.dfn").write_text("\n".join([*lines, "DEFN 8 ST=RECD,RT=;END DEFN\n"]))
    return folder / "out.asc"


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_ga_aems_table_gives_every_product(tmp_path):
    models, depth = basin(lines=3, along=60)
    np.savetxt(tmp_path / "picks.txt", np.c_[models.x, models.y, depth][10::30])
    (tmp_path / "bore.csv").write_text(
        "Bore,X,Y,Depth (m),Conductivity (S/m)\n"
        + "".join(f"=$\\bad{{$/..,500300,6400020,{z},{0.3 / z}\n" for z in range(1, 60))
    )
    arguments = ["products", ga_aem_table(tmp_path, models), "--output", out := tmp_path / "maps"]
    arguments += ["--depths", "5,10,40", "--elevations", "90,80", "--microlevel"]
    arguments += ["--picks", tmp_path / "picks.txt", "--logs", tmp_path / "bore.csv"]
    outcome = command(*arguments)
    assert outcome.exit_code == 0 and "Warning" not in outcome.output, outcome.output
    assert sorted(path.name for path in out.glob("slices/*.tif")) == [
        "depth_005_to_010m.tif",
        "depth_010_to_040m.tif",
        "elevation_090_to_080m.tif",
    ]
    places = np.c_[models.x, models.y]
    with rasterio.open(out / "grids/layer_12.tif") as file:
        assert (file.crs.to_epsg(), file.nodata, file.units) == (28354, -99999, ("S/m",))
        assert file.read(1)[0, 0] == file.nodata
        sampled = np.ravel(list(file.sample(places)))
    assert np.abs(np.log10(sampled / models.conductivity[:, 11])).max() < 0.1
    with rasterio.open(out / "basement/depth.tif") as file:
        assert np.abs(np.ravel(list(file.sample(places))) - depth).max() < 6
    assert len(list(out.glob("sections/*.png"))) == 3 and len(list(out.glob("logs/*.png"))) == 2
    assert "\n'=$" in (out / "logs/intervals.csv").read_text()
    levelled = aem.read_models(out / "points/microlevelled.dat")
    np.testing.assert_allclose(levelled.conductivity, models.conductivity, rtol=0.25)

    assert products.grid(levelled, "misfit").crs == "EPSG:28354"

    reader = vtkXMLMultiBlockDataReader()
    reader.SetFileName(str(out / "vtk/survey.vtm"))
    reader.Update()
    curtain = reader.GetOutput().GetBlock(0)
    cells = vtk_to_numpy(curtain.GetCellData().GetArray("conductivity"))
    np.testing.assert_allclose(cells.reshape(60, 25), levelled.conductivity[:60], rtol=1e-5)
    np.testing.assert_allclose(curtain.GetPoint(1), [models.x[0], models.y[0], 98], atol=0.1)
    again = command(*arguments)
    assert again.exit_code == 2 and "--overwrite" in again.output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cell-size 0", "must be positive"),
        ("--cell-size 0.01", "too large"),
        ("--crs EPSG:4326", "not a projection in metres"),
        ("--crs nonsense", "not a known CRS"),
        ("--depths 5", "two or more different depths"),
        ("--mask-doi", "no depth of investigation"),
        ("--microlevel-width 300", "serves only --microlevel"),
        ("--microlevel", "three or more lines"),
        ("--only sections --threshold 0", "threshold is 0"),
        ("--only vtk --elevations 1,2", "serve only slices"),
        ("--only slice", "did you mean 'slices'"),
        ("--limits 1,0.1", "the lower first"),
        ("--field x", "as in x=Easting"),
    ],
)
def test_bad_options_are_refused_and_leave_no_file(tmp_path, options, message):
    table = ga_aem_table(tmp_path, basin(lines=2, along=20)[0])
    outcome = command("products", table, "--output", tmp_path / "maps", *options.split())
    assert outcome.exit_code == 2 and message in outcome.output, outcome.output
    assert not list(tmp_path.glob("maps/*/*"))


def test_the_report_is_whole_in_itself_and_keeps_users_text_as_text(project):
    project.write(Height=np.where(np.arange(12) == 4, -1, project.fields["Height"]))
    with pytest.warns(aem.AemWarning):
        result = project.run(project.con())
    result.attrs["job"] += f"</pre>{HOSTILE}"
    result["reason"] = result.reason.astype(object) + HOSTILE
    result.to_netcdf(path := project.folder / "a&<b>.nc")
    path.with_suffix(".html").write_text(
        'An earlier report: <meta name="generator" content="aem report">'
    )
    assert command("report", path).exit_code == 0
    page = Parsed(path.with_suffix(".html"))
    assert page.text.count(HOSTILE) == 3 and "a&<b>.nc" in page.text
    assert "1 soundings have no model" in page.text and "tx_height is -1 m" in page.text
    links = [
        attrs.get("src") or attrs.get("href")
        for tag, attrs in page.tags
        if tag in ("img", "a", "script", "link")
    ]
    assert all(link.startswith(("data:image/png", "#")) for link in links) and len(links) > 10
    outcome = command("report", path, "--output", project.data)
    assert outcome.exit_code == 2 and "--overwrite" in outcome.output


@pytest.mark.slow
def test_a_thousand_lines_without_positions_or_misfit_make_a_small_report(tmp_path):
    models = layered(flown(1000, 3), [0.1, 0.01], [10.0, 10]).drop_vars(["x", "y", "elevation"])
    products.write_report(models, page := tmp_path / "page.html")
    assert page.stat().st_size < 1e6 and "of the 1,000 lines" in Parsed(page).text


def test_a_section_shows_the_ground_basement_and_logs_where_they_are():
    models = layered(flown(2, 100, 45), [0.3, 0.003], [20.0, 20])
    near, far = (
        aem.BoreholeLog(500700, y, [1, 30], [0.3, 0.3], name=HOSTILE) for y in (6400720, 6402000)
    )
    figure = products.plot_section(products.basement(models), 1000, logs=[near, far], depth=50)
    axes = figure.axes[0]
    (image,), (log,) = axes.images, axes.collections
    left, right, low, high = image.get_extent()
    assert (right - left, low, high) == pytest.approx((2, 50, 119.8), abs=0.03)
    column = image.get_array()[:, image.get_array().shape[1] // 2]
    logged = (255 * log.get_array()[0, 0]).astype(np.uint8)
    levels = np.linspace(low, high, len(column))[(column == logged).all(axis=1)]
    assert (levels.min(), levels.max()) == pytest.approx((90, 110), abs=0.5)
    assert log.get_coordinates()[..., 0].mean() == pytest.approx(1.004, abs=0.01)
    (base,) = (line for line in axes.lines if line.get_label() == "Basement")
    assert base.get_ydata()[50] == pytest.approx(90, abs=0.1)
    figure.draw_without_rendering()


def test_a_systems_windows_are_drawn():
    bars = products.plot_system(TEMPEST).axes[1].collections[0].get_segments()
    np.testing.assert_allclose(np.array(bars)[:, :, 0], 1e3 * TEMPEST.windows)


def test_a_killed_runs_leftovers_block_nothing_and_limits_set_the_colours(tmp_path):
    models = basin(lines=3, along=40)[0]
    (tmp_path / "sections").mkdir()
    (tmp_path / "sections/line_1000.png.partial").touch()
    first = models.isel(sounding=slice(40))
    (path,) = products.write_products(first, tmp_path, only="sections")
    usual = path.read_bytes()
    products.write_products(first, tmp_path, only="sections", limits=(1e-5, 10), overwrite=True)
    assert path.read_bytes() != usual and list(path.parent.iterdir()) == [path]
    written = products.write_products(models, tmp_path, only="vtk", microlevel=True)
    assert tmp_path / "points/microlevelled.dat" in written
    with pytest.raises(aem.InputError, match="read_logs gives those from a path"):
        products.plot_section(models, logs="bore.las")


def test_a_folder_stands_for_its_result_and_a_job_is_refused(project):
    project.run(job := project.toml())
    assert "is a job; give the result" in command("report", job).output
    assert "with 0 .nc files" in command("report", project.folder).output
    outcome = command("products", project.result.parent, "--only", "vtk", "-o", project.folder)
    assert outcome.exit_code == 0 and (project.folder / "vtk/survey.vtm").exists()


@pytest.mark.slow
def test_several_processes_write_the_same_files_as_one(tmp_path):
    table = ga_aem_table(tmp_path, basin(lines=7, along=60)[0])
    for threads in ("1", "3"):
        for words in (["products", "--cell-size=10", "--depths=0,20,40"], ["report"]):
            target = tmp_path / threads / ("page.html" if words == ["report"] else "")
            subprocess.run([*AEM, *words, table, "-o", target, "--threads", threads], check=True)
    one, three = (
        {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}
        for folder in (tmp_path / "1", tmp_path / "3")
    )
    assert len(one) > 30 and [name for name in one if one[name] != three[name]] == []
