"""For Google Earth: depth slices on the ground, and each line's section standing above its line."""

import html
import io
import zipfile
from pathlib import Path
from typing import Any

import fastkml
import numpy as np
import pyproj
import xarray
from fastkml import enums, model, overlays
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image
from pygeoif import LineString
from rasterio import transform, warp

from aem._arrays import Floats
from aem._progress import tracked
from aem.errors import InputError
from aem.formats.staging import Staging
from aem.products import maps, style
from aem.products.colouring import CONDUCTIVITY
from aem.products.layered import LayeredModels
from aem.products.line_section import Section, section_image
from aem.products.map_plots import slice_name
from aem.spatial.crs import usable_crs

_MOST_CELLS, _MOST_CORNERS = 1000, 100  # along a slice's side, and along a curtain
_DEGREES = "EPSG:4326"

_COLLADA = """<?xml version="1.0" encoding="utf-8"?>
<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1">
<asset><created>2000-01-01T00:00:00Z</created><modified>2000-01-01T00:00:00Z</modified>
<unit name="meter" meter="1"/><up_axis>Z_UP</up_axis></asset>
<library_images><image id="picture"><init_from>{picture}</init_from></image></library_images>
<library_effects><effect id="effect"><profile_COMMON>
<newparam sid="surface"><surface type="2D"><init_from>picture</init_from></surface></newparam>
<newparam sid="sampler"><sampler2D><source>surface</source></sampler2D></newparam>
<technique sid="common"><lambert><emission><texture texture="sampler" texcoord="UV"/></emission>
<diffuse><texture texture="sampler" texcoord="UV"/></diffuse></lambert></technique>
<extra><technique profile="GOOGLEEARTH"><double_sided>1</double_sided></technique></extra>
</profile_COMMON></effect></library_effects>
<library_materials>
<material id="paint"><instance_effect url="#effect"/></material>
</library_materials>
<library_geometries><geometry id="curtain"><mesh>
<source id="xyz"><float_array id="xyz-values" count="{thrice}">{corners}</float_array>
<technique_common><accessor source="#xyz-values" count="{count}" stride="3">
<param name="X" type="float"/><param name="Y" type="float"/><param name="Z" type="float"/>
</accessor></technique_common></source>
<source id="uv"><float_array id="uv-values" count="{twice}">{texture}</float_array>
<technique_common><accessor source="#uv-values" count="{count}" stride="2">
<param name="S" type="float"/><param name="T" type="float"/>
</accessor></technique_common></source>
<vertices id="corners"><input semantic="POSITION" source="#xyz"/></vertices>
<triangles material="face" count="{triangles}">
<input semantic="VERTEX" source="#corners" offset="0"/>
<input semantic="TEXCOORD" source="#uv" offset="0" set="0"/><p>{indices}</p></triangles>
</mesh></geometry></library_geometries>
<library_visual_scenes><visual_scene id="scene"><node id="node"><instance_geometry url="#curtain">
<bind_material><technique_common><instance_material symbol="face" target="#paint">
<bind_vertex_input semantic="UV" input_semantic="TEXCOORD" input_set="0"/>
</instance_material></technique_common></bind_material>
</instance_geometry></node></visual_scene></library_visual_scenes>
<scene><instance_visual_scene url="#scene"/></scene>
</COLLADA>
"""


def paths(path: Path, models: xarray.Dataset, layered: LayeredModels) -> list[Path]:
    if not usable_crs(layered.crs):
        raise InputError("Google Earth needs the coordinate system; give --crs, as in EPSG:28354")
    return [path]


def write(
    staging: Staging, files: list[Path], models: xarray.Dataset, layered: LayeredModels
) -> None:
    scale, contents = layered.colouring.scale(layered.limits), dict[str, bytes]()
    to_degrees = pyproj.Transformer.from_crs(layered.crs, _DEGREES, always_xy=True)
    tracks, curtains = [], []
    lines = tracked(layered.lines.rows.items(), len(layered.lines.rows), "lines")
    for index, (number, rows) in enumerate(lines, 1):
        if len(rows) < 2:
            continue
        # Google Earth reads a name as HTML.
        name, section = html.escape(f"Line {layered.line_name(number)}"), Section.of(layered, rows)
        chosen = np.unique(np.linspace(0, len(rows) - 1, _MOST_CORNERS).astype(int))
        places = to_degrees.transform(
            *(one[section.rows[chosen]] for one in (layered.lines.x, layered.lines.y))
        )
        tracks.append(
            fastkml.Placemark(name=name, geometry=LineString(list(zip(*places, strict=True))))
        )
        curtain, parts = _curtain(section, chosen, np.array(places), scale, f"line{index}")
        curtains.append(fastkml.Placemark(name=name, kml_geometry=curtain))
        contents |= parts
    slices = _slices(LayeredModels.of(models, layered.crs), scale, contents)
    contents["legend.png"] = _legend(scale)
    corner = {
        "x": 0.02,
        "y": 0.05,
        "x_units": enums.Units.fraction,
        "y_units": enums.Units.fraction,
    }
    features: list[Any] = [
        fastkml.Folder(name="Flight lines", features=tracks),
        fastkml.Folder(name="Depth slices", features=slices),
        fastkml.Folder(name="Sections, raised above the ground", features=curtains),
        overlays.ScreenOverlay(
            name="Colour scale",
            icon=fastkml.Icon(href="legend.png"),
            overlay_xy=overlays.OverlayXY(**corner),  # type: ignore[arg-type]
            screen_xy=overlays.ScreenXY(**corner),  # type: ignore[arg-type]
        ),
    ]
    document = fastkml.KML(
        features=[fastkml.Document(name=html.escape(files[0].stem), features=features)]
    )
    with zipfile.ZipFile(staging.path_for(files[0]), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in {"doc.kml": document.to_string().encode(), **contents}.items():
            archive.writestr(name, content)


def _png(colours: NDArray[np.uint8]) -> bytes:
    Image.fromarray(colours).save(found := io.BytesIO(), "png")
    return found.getvalue()


def _legend(scale: ScalarMappable) -> bytes:
    figure = Figure(figsize=(3.6, 0.8), layout="constrained")
    bar = figure.colorbar(
        scale, cax=figure.subplots(), orientation="horizontal", label=CONDUCTIVITY
    )
    style.plain_log_ticks(bar.ax.xaxis, *bar.ax.get_xlim())
    figure.savefig(found := io.BytesIO(), format="png")
    return found.getvalue()


def _slices(layered: LayeredModels, scale: ScalarMappable, contents: dict[str, bytes]) -> list[Any]:
    """They are blank below the depth of investigation. Their pictures are added to `contents`."""
    lines, found = layered.lines, list[Any]()
    extent = max(np.ptp(lines.x[lines.located]), np.ptp(lines.y[lines.located]))
    cell = max(lines.cell_size, extent / _MOST_CELLS)
    grids = maps.Slicing(layered, maps.DEPTHS, "depth", bool((layered.doi > 0).any())).gridded(
        cell, None
    )
    grids = grids.sortby("y", ascending=False)
    place = transform.from_origin(
        grids.x[0].item() - cell / 2, grids.y[0].item() + cell / 2, cell, cell
    )
    warped, moved = warp.reproject(
        grids.to_numpy().astype(float),
        src_transform=place,
        src_crs=layered.crs,
        dst_crs=_DEGREES,
        src_nodata=np.nan,
        dst_nodata=np.nan,
    )
    west, south, east, north = transform.array_bounds(*warped.shape[1:], moved)
    for index, (grid, image) in enumerate(zip(grids, warped, strict=True)):
        if np.isfinite(image).any():
            contents[name := f"slice{index}.png"] = _png(
                np.asarray(scale.to_rgba(image, bytes=True))
            )
            box = overlays.LatLonBox(north=north, south=south, east=east, west=west)
            overlay = overlays.GroundOverlay(
                name=slice_name(grid),
                icon=fastkml.Icon(href=name),
                lat_lon_box=box,
                visibility=not found,
            )
            found.append(overlay)
    return found


def _curtain(
    section: Section, chosen: NDArray[Any], places: Floats, scale: ScalarMappable, stem: str
) -> tuple[model.Model, dict[str, bytes]]:
    """Its foot is at the lowest ground. `places` has the chosen soundings in degrees."""
    depth, ground = section.depth(), section.layered.ground[section.rows]
    (longitude, latitude), (left, right) = places[:, 0].tolist(), section.ends
    local = pyproj.Proj(proj="aeqd", lon_0=longitude, lat_0=latitude, datum="WGS84")
    east, north = np.repeat(local(*places), 2, axis=1)
    is_top = np.arange(len(east)) % 2
    across = np.repeat((section.distance[chosen] / 1e3 - left) / (right - left), 2)
    firsts = np.arange(0, len(east) - 2, 2)[:, None]

    def numbers(*columns: Any) -> str:
        return " ".join(f"{one:.7g}" for one in np.column_stack(columns).flat)

    mesh = _COLLADA.format(
        picture=f"{stem}.png",
        corners=numbers(east, north, is_top * (depth + np.ptp(ground))),
        texture=numbers(across, is_top),
        indices=numbers(firsts + np.array([0, 2, 1, 1, 2, 3])),
        count=len(east),
        twice=2 * len(east),
        thrice=3 * len(east),
        triangles=2 * len(firsts),
    )
    placed = model.Model(
        altitude_mode=enums.AltitudeMode.relative_to_ground,
        location=model.Location(
            longitude=longitude, latitude=latitude, altitude=float(ground.min() - ground[0])
        ),
        link=fastkml.Link(href=f"{stem}.dae"),
    )
    picture = _png(section_image(section, scale, depth, median=5)[0][::-1])
    return placed, {f"{stem}.dae": mesh.encode(), f"{stem}.png": picture}
