"""Files for maps and 3D viewers: shapes and polygons are read, GeoTIFF and VTK are written."""

import math
import re
import struct
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Flags, Floats
from aem._extras import require_extra
from aem.errors import InputError, warn
from aem.formats.tables._tokeniser import to_number
from aem.formats.tables.sniffing import SEPARATORS_AND_DECIMALS
from aem.formats.text import first_bytes, read_text
from aem.spatial.crs import parse_crs

NO_DATA = -99999.0  # in a GeoTIFF
_VTK_HEAD = '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">'


def read_shapes(path: Path, crs: str) -> NDArray[Any]:
    """Return Shapely's geometries from every layer of a GIS file, in the survey's CRS."""
    require_extra("formats", "pyogrio")
    import pyogrio
    import shapely

    if not path.is_dir():
        first_bytes(path, 0)
    layers = []
    try:
        for layer, kind in pyogrio.list_layers(path):
            if kind is not None:
                about, _, binary, _ = pyogrio.raw.read(path, layer=layer, columns=[], force_2d=True)
                shapes = shapely.from_wkb(binary, on_invalid="fix")
                shapes = shapes[~(shapely.is_missing(shapes) | shapely.is_empty(shapes))]
                if len(shapes):
                    layers.append(_projected(shapes, about["crs"] or "", crs, path))
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(
            f"{path}: GDAL cannot read this as a map ({error}); save it as a GeoPackage"
        ) from None
    if not layers:
        raise InputError(f"{path}: there are no lines, points or areas in it; check the file")
    return np.concatenate(layers)


def _projected(shapes: NDArray[Any], file_crs: str, crs: str, path: Path) -> NDArray[Any]:
    import pyproj
    import shapely

    source = pyproj.CRS(file_crs) if file_crs else None
    # GeoJSON is said to be in degrees even when it was written in metres.
    is_large = np.abs(shapely.bounds(shapes)).max() > 360
    if source is None or source.is_engineering or (source.is_geographic and is_large):
        return shapes
    if not crs:
        if source.is_geographic:
            raise InputError(
                f"{path} is in degrees, and the survey's coordinate system is not known; give its "
                "crs"
            )
        warn(f"{path} is in {source.name}, and the survey is taken to be too; if not, give its crs")
        return shapes
    transformer = pyproj.Transformer.from_crs(source, parse_crs(crs), always_xy=True)
    if source.is_geographic:  # a line that is straight in degrees is curved on the map
        shapes = shapely.segmentize(shapes, 0.01)
    return np.asarray(
        shapely.transform(shapes, lambda xy: np.column_stack(transformer.transform(*xy.T)))
    )


def read_polygons(path: Path) -> list[Floats]:
    """Return polygons, each (corner, 2), from rows of x and y. One ends where it closes."""
    polygons: list[list[list[float]]] = [[]]
    y_first = False
    for number, line in enumerate(read_text(path).splitlines(), 1):
        text = re.split(r"//|(?:^|\s)[#!](?![A-Z/0]+!)", line)[0].strip()  # #REF! is no comment
        if polygons == [[]] and not re.search(r"\d\.\d|\d{4}|^\W*\d", text):  # a heading
            y_first |= bool(re.match(r"(?i)\W*(y|north\w*)\W+(x|east\w*)\b", text))
        elif text.strip(",; \t\x1a"):
            corner = _corner(text, f"{path}, line {number}")
            if len(polygons[-1]) > 2 and corner == polygons[-1][0]:
                polygons.append([])
            else:
                polygons[-1].append(corner)
    arrays = [np.array(corners) for corners in polygons if corners]
    if not arrays or min(map(len, arrays)) < 3:
        raise InputError(
            f"{path}: a polygon needs at least three corners; give x and y on each row"
        )
    return [corners[:, ::-1] for corners in arrays] if y_first else arrays


def _corner(text: str, place: str) -> list[float]:
    """Return a row's first two numbers. A third, and a remark, are passed over."""
    row = re.sub(r"""[\s,;]+"?[^\W\d][^\d]*$""", "", text)
    for separators, decimal in SEPARATORS_AND_DECIMALS:
        values = [
            to_number(word.strip("\"'"), decimal) for word in re.split(separators, row) if word
        ]
        numbers = [value for value in values if value is not None and math.isfinite(value)]
        if 2 <= len(numbers) == len(values) <= 3:
            return numbers[:2]
    raise InputError(f"{place}: '{text[:60]}' is not a corner; give its x and y")


def is_inside(x: Floats, y: Floats, polygons: list[Floats]) -> Flags:
    """Whether each point lies in any of the polygons."""
    inside = np.zeros(len(x), dtype=bool)
    for corners in polygons:
        from matplotlib.path import Path as Outline  # slow to import, and seldom needed

        inside |= Outline(corners).contains_points(np.column_stack([x, y]))
    return inside


if TYPE_CHECKING:
    import xarray


def write_structured_grid(path: Path, points: Floats, cells: Mapping[str, NDArray[Any]]) -> None:
    """Write a `.vts` file. `points` is (k, j, i, 3), and `cells` are one shorter on each axis."""
    extent = " ".join(f"0 {size - 1}" for size in points.shape[2::-1])
    arrays = [points.astype("<f8"), *(np.asarray(array, "<f4") for array in cells.values())]
    offsets = np.cumsum([0, *(8 + array.nbytes for array in arrays)])
    described = "".join(
        f'<DataArray type="Float32" Name={quoteattr(name)} format="appended" offset="{offset}"/>'
        for name, offset in zip(cells, offsets[1:], strict=False)
    )
    head = (
        f'{_VTK_HEAD.format("StructuredGrid")}<StructuredGrid WholeExtent="{extent}">'
        f'<Piece Extent="{extent}"><Points><DataArray type="Float64" NumberOfComponents="3" '
        f'format="appended" offset="0"/></Points><CellData Scalars={quoteattr(next(iter(cells)))}>'
        f'{described}</CellData></Piece></StructuredGrid><AppendedData encoding="raw">_'
    )
    with path.open("wb") as file:
        file.write(head.encode())
        for array in arrays:
            file.write(struct.pack("<Q", array.nbytes) + array.tobytes())
        file.write(b"</AppendedData></VTKFile>")


def collection_text(files: Iterable[str]) -> str:
    """Return the text of a `.vtm` file, with which ParaView opens those files together."""
    blocks = "".join(
        f'<DataSet index="{index}" name={quoteattr(Path(name).stem)} file={quoteattr(name)}/>\n'
        for index, name in enumerate(files)
    )
    kind = "vtkMultiBlockDataSet"
    return f"{_VTK_HEAD.format(kind)}<{kind}>\n{blocks}</{kind}></VTKFile>\n"


def write_geotiff(path: Path, grid: "xarray.DataArray") -> None:
    """Write a (y, x) grid of cell centres. Its attrs give cell_size, long_name, units and crs."""
    from rasterio.io import MemoryFile
    from rasterio.transform import Affine

    grid, size = grid.sortby("y", ascending=False).transpose("y", "x"), grid.attrs["cell_size"]
    corner = Affine(size, 0, grid.x.item(0) - size / 2, 0, -size, grid.y.item(0) + size / 2)
    # GDAL only logs a failure to write, so the file is made in memory and written from here.
    with MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            height=grid.sizes["y"],
            width=grid.sizes["x"],
            count=1,
            dtype="float32",
            nodata=NO_DATA,
            transform=corner,
            crs=parse_crs(grid.attrs["crs"]).to_wkt() if grid.attrs.get("crs") else None,
            compress="deflate",
            zlevel=1,
            predictor=3,
        ) as file:
            file.write(np.nan_to_num(grid.to_numpy().astype(np.float32), nan=NO_DATA), 1)
            file.set_band_description(1, grid.attrs.get("long_name", ""))
            file.set_band_unit(1, grid.attrs.get("units", ""))
        path.write_bytes(memory.read())
