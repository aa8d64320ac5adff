"""For Google Earth: depth slices on the ground, and each line's section standing above its line."""

import html
import io
import zipfile
from pathlib import Path
from typing import Any

import fastkml
import numpy as np
import pyproj
from fastkml import enums, model, overlays
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image
from pygeoif import LineString
from rasterio import transform, warp

from aem._arrays import Floats, Integers
from aem._progress import tracked
from aem.errors import InputError
from aem.formats.staging import Staging
from aem.products import drawing, maps
from aem.products.exports import Export
from aem.products.layered import LayeredModels
from aem.products.line_section import MEDIAN_SOUNDINGS, Section
from aem.products.map_plots import slice_name
from aem.products.quantities import Quantity
from aem.spatial.crs import usable_crs

Members = dict[str, bytes]  # of the archive, by name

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


def write_kmz(staging: Staging, files: list[Path], export: Export) -> None:
    layered, quantity = export.layered, export.quantity
    if not usable_crs(layered.crs):
        raise InputError("Google Earth needs the coordinate system; give --crs, as in EPSG:28354")
    to_degrees = pyproj.Transformer.from_crs(layered.crs, _DEGREES, always_xy=True)
    tracks, curtains, members = [], [], Members()
    lines = tracked(layered.lines.rows.items(), len(layered.lines.rows), "lines")
    for count, (line, rows) in enumerate(lines, 1):
        if len(rows) < 2:
            continue
        name = html.escape(f"Line {layered.line_name(line)}")  # Google Earth reads it as HTML
        section = Section.of(layered, rows)
        corners = np.unique(np.linspace(0, len(rows) - 1, _MOST_CORNERS).astype(int))
        x, y = layered.places[section.rows[corners]].T
        degrees = np.array(to_degrees.transform(x, y))
        tracks.append(fastkml.Placemark(name=name, geometry=LineString(degrees.T.tolist())))
        curtain, parts = _curtain(section, quantity, corners, degrees, f"line{count}")
        curtains.append(fastkml.Placemark(name=name, kml_geometry=curtain))
        members |= parts
    slices, pictures = _slices(layered, export.unmasked)
    members |= pictures | {"legend.png": _legend(quantity)}
    fraction = enums.Units.fraction
    corner: dict[str, Any] = {"x": 0.02, "y": 0.05, "x_units": fraction, "y_units": fraction}
    features: list[Any] = [
        fastkml.Folder(name="Flight lines", features=tracks),
        fastkml.Folder(name="Depth slices", features=slices),
        fastkml.Folder(name="Sections, raised above the ground", features=curtains),
        overlays.ScreenOverlay(
            name="Colour scale",
            icon=fastkml.Icon(href="legend.png"),
            overlay_xy=overlays.OverlayXY(**corner),
            screen_xy=overlays.ScreenXY(**corner),
        ),
    ]
    document = fastkml.Document(name=html.escape(files[0].stem), features=features)
    with zipfile.ZipFile(staging.path_for(files[0]), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("doc.kml", fastkml.KML(features=[document]).to_string())
        for name, content in members.items():
            archive.writestr(name, content)


def _png(colours: NDArray[np.uint8]) -> bytes:
    png = io.BytesIO()
    Image.fromarray(colours).save(png, "png")
    return png.getvalue()


def _legend(quantity: Quantity) -> bytes:
    figure, png = Figure(figsize=(3.6, 0.8), layout="constrained"), io.BytesIO()
    axes, scale = figure.subplots(), quantity.colour_scale
    colours = scale.mappable(quantity.values)
    figure.colorbar(colours, cax=axes, orientation="horizontal", label=scale.label)
    if scale.is_log:
        drawing.plain_log_ticks(axes.xaxis, *axes.get_xlim())
    figure.savefig(png, format="png")
    return png.getvalue()


def _slices(layered: LayeredModels, quantity: Quantity) -> tuple[list[Any], Members]:
    """Return an overlay in degrees for each depth slice that is not blank, and their pictures."""
    cell = layered.cell_size(_MOST_CELLS)
    grids = maps.overview_slices(layered, quantity, cell).sortby("y", ascending=False)
    corner = grids.x[0].item() - cell / 2, grids.y[0].item() + cell / 2
    warped, in_degrees = warp.reproject(
        grids.to_numpy().astype(float),
        src_transform=transform.from_origin(*corner, cell, cell),
        src_crs=layered.crs,
        dst_crs=_DEGREES,
        src_nodata=np.nan,
        dst_nodata=np.nan,
    )
    west, south, east, north = transform.array_bounds(*warped.shape[1:], in_degrees)
    box = overlays.LatLonBox(north=north, south=south, east=east, west=west)
    slices, pictures = list[Any](), Members()
    for index, (grid, image) in enumerate(zip(grids, warped, strict=True)):
        if np.isfinite(image).any():
            file = f"slice{index}.png"
            pictures[file] = _png(quantity.colour_scale.colours(image))
            overlay = overlays.GroundOverlay(
                name=slice_name(grid), icon=fastkml.Icon(href=file), lat_lon_box=box
            )
            overlay.visibility = not slices  # at first, only the shallowest
            slices.append(overlay)
    return slices, pictures


def _curtain(
    section: Section, quantity: Quantity, corners: Integers, degrees: Floats, stem: str
) -> tuple[model.Model, Members]:
    """Return a section as a textured mesh, whose foot is at the lowest ground, and its files.

    `corners` are the soundings at which it bends, and `degrees` their longitudes and latitudes.
    """
    depth, ground = section.depth(), section.ground
    (longitude, latitude), (left, right) = degrees[:, 0].tolist(), section.ends
    local = pyproj.Proj(proj="aeqd", lon_0=longitude, lat_0=latitude, datum="WGS84")
    east, north = np.repeat(local(*degrees), 2, axis=1)  # a vertex at the foot, and one at the top
    is_top = np.arange(len(east)) % 2
    across = np.repeat((section.kilometres[corners] - left) / (right - left), 2)
    first_vertices = np.arange(0, len(east) - 2, 2)[:, None]  # of each pair of triangles

    def numbers(*columns: Any) -> str:
        return " ".join(f"{value:.7g}" for value in np.column_stack(columns).flat)

    mesh = _COLLADA.format(
        picture=f"{stem}.png",
        corners=numbers(east, north, is_top * (depth + np.ptp(ground))),
        texture=numbers(across, is_top),
        indices=numbers(first_vertices + np.array([0, 2, 1, 1, 2, 3])),
        count=len(east),
        twice=2 * len(east),
        thrice=3 * len(east),
        triangles=2 * len(first_vertices),
    )
    altitude = float(ground.min() - ground[0])
    placed = model.Model(
        altitude_mode=enums.AltitudeMode.relative_to_ground,
        location=model.Location(longitude=longitude, latitude=latitude, altitude=altitude),
        link=fastkml.Link(href=f"{stem}.dae"),
    )
    picture = _png(section.image(quantity, depth, MEDIAN_SOUNDINGS).colours[::-1])
    return placed, {f"{stem}.dae": mesh.encode(), f"{stem}.png": picture}
