"""The files that an inversion job writes, whatever its method."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aem.formats.result_file import open_result, write_result
from aem.formats.result_table import write_result_table
from aem.formats.staging import Staging
from aem.formats.tables.netcdf_table import open_netcdf
from aem.formats.tables.writing import Column, table_paths, write_arrays
from aem.jobs.reading.open_job import OpenJob
from aem.jobs.reading.toml_job import to_toml
from aem.spatial.crs import header_attributes
from aem.survey.result import VOLUME_SUFFIXES, Variables, result_attributes, under_soundings

if TYPE_CHECKING:
    import xarray

_PLACES = ("record", "line", "line_name", "x", "y", "elevation")
_MODELS = ("conductivity", "thickness", "depth_top", "misfit")


def job_attributes(opened: OpenJob) -> dict[str, Any]:
    """Of its result."""
    job = opened.job
    systems = [one.system for part in opened.surveys for one in part.reader.systems]
    attrs = result_attributes(job.method, to_toml(job, opened.places.path.parent), systems)
    return attrs | ({"crs": opened.crs} if opened.crs else {})


@dataclass(frozen=True)
class Outputs:
    result: Path
    table: Path | None
    log: Path | None
    headers: list[str]
    others: list[Path]

    @classmethod
    def of(cls, opened: OpenJob, folder: Path | None) -> "Outputs":
        spec = opened.job.output
        chosen = folder or opened.places.path.parent / spec.folder

        def place(name: str | None) -> Path | None:
            return None if not name else chosen / (Path(name).name if folder else name)

        table = place(spec.table)
        result = place(spec.result) or chosen / f"{table.stem if table else 'inversion.output'}.nc"
        others = [
            result.with_suffix(one) for one in VOLUME_SUFFIXES if opened.method.result == "volume"
        ]
        return cls(result, table, place(spec.log), list(dict.fromkeys(spec.headers)), others)

    @property
    def paths(self) -> list[Path]:
        table = table_paths(self.table, self.headers) if self.table else []
        return [self.result, *table, *self.others, *([self.log] if self.log else [])]

    def write(
        self, staging: Staging, opened: OpenJob, blocks: Iterable[Variables], scratch: Path
    ) -> None:
        """The result grows in `scratch` while later blocks are still being inverted."""
        job, partial = opened.job, staging.path_for(self.result, scratch)
        attrs = job_attributes(opened)
        named = blocks if opened.others else map(opened.reader.with_line_names, blocks)
        write_result(partial, len(opened.soundings.records), named, attrs)
        if opened.method.result == "volume":
            self._write_volume(staging, open_result(partial), opened.crs)
        elif self.table:
            with open_netcdf(partial) as file:
                write_result_table(staging, self.table, file, job.output.fields, self.headers)

    def _write_volume(self, staging: Staging, result: "xarray.Dataset", crs: str) -> None:
        from aem.products.volumes import stage_volume

        with result:
            stage_volume(staging, result, self.result.with_suffix(""))
            if self.table:
                models, fields = under_soundings(result), []
                for name in (name for name in (*_PLACES, *_MODELS) if name in models.variables):
                    place = header_attributes(crs) if name in ("x", "y") else {}
                    units = models[name].attrs.get("units", "")
                    column = Column(name, units=units, attributes=place, computed=name in _MODELS)
                    fields.append((column, models[name].to_numpy()))
                write_arrays(staging, self.table, fields, self.headers)
