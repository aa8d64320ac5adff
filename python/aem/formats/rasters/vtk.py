"""VTK's XML files, for ParaView."""

import struct
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats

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
