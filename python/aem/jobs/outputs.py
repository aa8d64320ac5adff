"""The files that an inversion job writes, whatever its method."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from aem.formats.result_file import open_result, write_result
from aem.formats.result_table import write_result_table
from aem.formats.staging import Staging
from aem.formats.tables.netcdf_table import open_netcdf
from aem.formats.tables.writing import Column, table_paths, write_arrays
from aem.jobs.opening import JobSetup, job_attributes
from aem.methods.task import Block
from aem.spatial.crs import header_attributes
from aem.survey.result import VOLUME_SUFFIXES, Variables, under_soundings

if TYPE_CHECKING:
    import xarray

_PLACES = ("record", "line", "line_name", "x", "y", "elevation")
_MODELS = ("conductivity", "thickness", "depth_top", "misfit")


@dataclass(frozen=True)
class Outputs:
    result: Path
    table: Path | None
    log: Path | None
    headers: list[str]
    others: list[Path]

    @classmethod
    def of(cls, setup: JobSetup, folder: Path | None) -> "Outputs":
        """Name the files of a job. `folder` replaces the job's own, if it is given."""
        survey = setup.soundings.surveys[0]
        spec = survey.job.output
        chosen = folder or survey.places.path.parent / spec.folder

        def place(name: str | None) -> Path | None:
            return None if not name else chosen / (Path(name).name if folder else name)

        table = place(spec.table)
        result = place(spec.result) or chosen / f"{table.stem if table else 'inversion.output'}.nc"
        suffixes = VOLUME_SUFFIXES if setup.method.result == "volume" else ()
        others = [result.with_suffix(suffix) for suffix in suffixes]
        return cls(result, table, place(spec.log), list(dict.fromkeys(spec.headers)), others)

    @property
    def paths(self) -> list[Path]:
        table = table_paths(self.table, self.headers) if self.table else []
        return [self.result, *table, *self.others, *([self.log] if self.log else [])]

    def write(
        self,
        staging: Staging,
        setup: JobSetup,
        sample: Block,
        blocks: Iterable[Variables],
        scratch: Path,
    ) -> None:
        """Stage every file. The result grows in `scratch` while later blocks are being inverted."""
        soundings, partial = setup.soundings, staging.path_for(self.result, scratch)
        job, named = soundings.surveys[0].job, map(soundings.with_line_names, blocks)
        write_result(partial, len(soundings.records), named, job_attributes(setup, sample))
        if setup.method.result == "volume":
            self._write_volume(staging, open_result(partial), sample.survey.crs)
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
