"""Grids as GeoTIFF, and meshes as VTK's XML files for ParaView."""

import struct
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats
from aem.spatial.crs import parse_crs

if TYPE_CHECKING:
    import xarray


_HEAD = '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">'


def write_structured_grid(path: Path, points: Floats, cells: Mapping[str, NDArray[Any]]) -> None:
    """A `.vts` file. `points` is (k, j, i, 3), and each cell array is one shorter on each axis."""
    extent = " ".join(f"0 {size - 1}" for size in points.shape[2::-1])
    arrays = [points.astype("<f8"), *(np.asarray(one, "<f4") for one in cells.values())]
    offsets = np.cumsum([0, *(8 + one.nbytes for one in arrays)])
    described = "".join(
        f'<DataArray type="Float32" Name={quoteattr(name)} format="appended" offset="{offset}"/>'
        for name, offset in zip(cells, offsets[1:], strict=False)
    )
    head = (
        f'{_HEAD.format("StructuredGrid")}<StructuredGrid WholeExtent="{extent}">'
        f'<Piece Extent="{extent}"><Points><DataArray type="Float64" NumberOfComponents="3" '
        f'format="appended" offset="0"/></Points><CellData Scalars={quoteattr(next(iter(cells)))}>'
        f'{described}</CellData></Piece></StructuredGrid><AppendedData encoding="raw">_'
    )
    with path.open("wb") as file:
        file.write(head.encode())
        for one in arrays:
            file.write(struct.pack("<Q", one.nbytes) + one.tobytes())
        file.write(b"</AppendedData></VTKFile>")


def collection_text(files: Iterable[str]) -> str:
    """A `.vtm` file, which opens those beside it together."""
    blocks = "".join(
        f'<DataSet index="{index}" name={quoteattr(Path(name).stem)} file={quoteattr(name)}/>\n'
        for index, name in enumerate(files)
    )
    kind = "vtkMultiBlockDataSet"
    return f"{_HEAD.format(kind)}<{kind}>\n{blocks}</{kind}></VTKFile>\n"


NO_DATA = -99999.0


def write_geotiff(path: Path, grid: "xarray.DataArray") -> None:
    """`grid` is (y, x) at cell centres, with the attributes cell_size, long_name, units and crs."""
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
