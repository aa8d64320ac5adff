"""A grid as GeoTIFF."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from rasterio.io import MemoryFile
from rasterio.transform import Affine

from aem.spatial.crs import parse_crs

if TYPE_CHECKING:
    import xarray

NO_DATA = -99999.0


def write_geotiff(path: Path, grid: "xarray.DataArray") -> None:
    """`grid` is (y, x) at cell centres, with the attributes cell_size, long_name, units and crs."""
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
