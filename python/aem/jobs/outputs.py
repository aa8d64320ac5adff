"""The files that an inversion job writes."""

from dataclasses import dataclass
from pathlib import Path

from aem.formats.table_writer import table_paths
from aem.jobs.prepare import Prepared
from aem.jobs.toml_job import to_toml
from aem.survey.result import result_attributes
from aem.survey.volumes import VOLUME_SUFFIXES


@dataclass(frozen=True)
class Outputs:
    result: Path
    table: Path | None
    log: Path | None
    headers: list[str]
    others: list[Path]

    @classmethod
    def of(cls, prepared: Prepared, folder: Path | None) -> "Outputs":
        spec = prepared.job.output
        chosen = folder or prepared.places.path.parent / spec.folder

        def place(name: str | None) -> Path | None:
            return None if not name else chosen / (Path(name).name if folder else name)

        table = place(spec.table)
        result = place(spec.result) or chosen / f"{table.stem if table else 'inversion.output'}.nc"
        others = [result.with_suffix(one) for one in VOLUME_SUFFIXES if prepared.job.method == "3d"]
        return cls(result, table, place(spec.log), list(dict.fromkeys(spec.headers)), others)

    @property
    def paths(self) -> list[Path]:
        table = table_paths(self.table, self.headers) if self.table else []
        return [self.result, *table, *self.others, *([self.log] if self.log else [])]


def attributes(prepared: Prepared) -> dict[str, object]:
    job, crs = prepared.job, prepared.crs
    return result_attributes(job.method, to_toml(job, prepared.places.path.parent)) | (
        {"crs": crs} if crs else {}
    )
