"""Keeps each finished block on disk, so that a stopped run resumes where it was.

A checkpoint is a folder with `manifest.json` and one file a block, `0000012.block`. A method of
several steps puts a stage's name before the number of an earlier step's block. One that iterates on
the whole survey keeps its latest iteration in `state.block`. A block's file is a CRC-32 of all that
follows, the length of a JSON header (both as little-endian 32-bit integers), the header, and then
the numeric arrays end to end.
"""

import contextlib
import json
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aem.errors import InputError
from aem.formats.staging import locked
from aem.methods.context import Store
from aem.survey.result import Variable, Variables

CHECKPOINT_VERSION = 2
# Parts of a fingerprint that a checkpoint of format 1 does not record.
STOPPING_RULE, CORNERS = "stopping rule", "corners of the loop"
_MANIFEST = {"format_version": int, "block_size": int, "fingerprint": dict}
_INTEGER = struct.Struct("<I")


class Checkpoint(Store):
    """The folder beside a result in which its unfinished run is kept."""

    def __init__(self, result: Path) -> None:
        super().__init__()
        self.folder = result.with_suffix(".checkpoint")
        self._manifest = self.folder / "manifest.json"
        self._publishing = self.folder / "publishing"

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second run out. The folder goes afterwards, unless its run can be resumed."""
        lock = self.folder / "lock"
        with locked(lock, self.folder.parent):
            try:
                yield
            finally:
                if not self._manifest.exists():
                    for path in {*self.folder.iterdir()} - {lock}:
                        path.unlink()
        with contextlib.suppress(OSError):  # another run may have taken it already
            self.folder.rmdir()

    def start(self, fingerprint: Mapping[str, str], block_size: int, overwrite: bool) -> int:
        """Resume if the job and its input are unchanged. Return the size of the blocks."""
        manifest = self._read_manifest()
        if manifest and not _changes(manifest, fingerprint):
            return int(manifest["block_size"])
        if manifest and not overwrite and any(self.folder.glob("*.block")):
            changed = _changes(manifest, fingerprint)
            raise InputError(
                f"{self.folder} holds an unfinished run, but the "
                f"{' and the '.join(changed)} changed since; "
                "undo the change to resume it, or use --overwrite to start again"
            )
        for old in (self._manifest, self._publishing, *self.folder.glob("*.block")):
            old.unlink(missing_ok=True)
        manifest = {
            "format_version": CHECKPOINT_VERSION,
            "block_size": block_size,
            "fingerprint": dict(fingerprint),
        }
        _write_whole(self._manifest, [json.dumps(manifest, indent=2).encode()])
        return block_size

    def _read_manifest(self) -> dict[str, Any] | None:
        """Return None if there is none, or if it is no JSON, as a power cut may leave it."""
        try:
            manifest = json.loads(self._manifest.read_bytes())
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None
        except (IsADirectoryError, RecursionError):
            manifest = None
        entries = manifest if isinstance(manifest, dict) else {}
        wrong = {key for key, kind in _MANIFEST.items() if type(entries.get(key)) is not kind}
        if "format_version" not in wrong and entries["format_version"] > CHECKPOINT_VERSION:
            raise InputError(
                f"{self.folder} was written by a later version of aem; upgrade aem, or delete "
                "that folder"
            )
        if wrong or min(entries["format_version"], entries["block_size"]) < 1:
            raise InputError(
                f"{self.folder} is not a checkpoint that aem wrote, as its manifest.json has "
                "another form; move or delete that folder, or choose another output"
            )
        return entries

    def resumed_version(self, fingerprint: Mapping[str, str]) -> int | None:
        """Return the format of the checkpoint that this run will resume, if there is one."""
        manifest = self._read_manifest()
        if manifest is None or _changes(manifest, fingerprint):
            return None
        return int(manifest["format_version"])

    def is_publishing(self, fingerprint: Mapping[str, str]) -> bool:
        """Whether this same run had already begun to put its files in place."""
        return self.resumed_version(fingerprint) is not None and self._publishing.exists()

    def begin_publishing(self) -> None:
        self._publishing.touch()

    def discard(self) -> None:
        self._manifest.unlink()

    def _path(self, index: int | None, stage: str) -> Path:
        return self.folder / ("state.block" if index is None else f"{stage}{index:07d}.block")

    def save_state(self, state: Variables) -> None:
        self.save(None, state)

    def load_state(self) -> Variables | None:
        try:
            return self.load(None)
        except OSError:
            return None

    def finished(self, stage: str = "") -> set[int]:
        """Return the blocks that are whole. One that a power cut damaged is done again."""
        stored = self.folder.glob(f"{stage}{'[0-9]' * 7}.block")
        return {int(path.stem[-7:]) for path in stored if _is_whole(path.read_bytes())}

    def save(self, index: int | None, block: Variables, stage: str = "") -> None:
        header, arrays = [], []
        for name, (dims, data, attrs) in block.items():
            numbers = {
                key: [value.dtype.str, value.tolist()]
                for key, value in attrs.items()
                if isinstance(value, np.ndarray)
            }
            entry: dict[str, Any] = {
                "name": name,
                "dims": dims,
                "shape": data.shape,
                "dtype": data.dtype.str,
                "attrs": {key: value for key, value in attrs.items() if key not in numbers},
                "array_attrs": numbers,
            }
            if data.dtype.kind == "O":
                entry["text"] = data.ravel().tolist()
            else:
                arrays.append(data.tobytes())
            header.append(entry)
        encoded = json.dumps(header).encode()
        parts, checksum = [_INTEGER.pack(len(encoded)), encoded, *arrays], 0
        for part in parts:
            checksum = zlib.crc32(part, checksum)
        _write_whole(self._path(index, stage), [_INTEGER.pack(checksum), *parts])

    def load(self, index: int | None, stage: str = "") -> Variables:
        content = self._path(index, stage).read_bytes()
        if not _is_whole(content):
            raise OSError(f"{self._path(index, stage)} is damaged")
        offset = 8 + _INTEGER.unpack_from(content, 4)[0]
        block = {}
        for entry in json.loads(content[8:offset]):
            if "text" in entry:
                data = np.array(entry["text"], dtype=object)
            else:
                data = np.frombuffer(content, entry["dtype"], int(np.prod(entry["shape"])), offset)
                offset += data.nbytes
            attrs = entry["attrs"] | {
                key: np.array(value, dtype) for key, (dtype, value) in entry["array_attrs"].items()
            }
            block[entry["name"]] = Variable(
                tuple(entry["dims"]), data.reshape(entry["shape"]), attrs
            )
        return block


def _changes(manifest: dict[str, Any], fingerprint: Mapping[str, str]) -> list[str]:
    """Name what has changed since the manifest was written."""
    kept = manifest["fingerprint"]
    unrecorded = {STOPPING_RULE, CORNERS} if manifest["format_version"] == 1 else set()
    return [
        name
        for name in {**fingerprint, **kept}
        if kept.get(name) != fingerprint.get(name) and name not in unrecorded
    ]


def _is_whole(content: bytes) -> bool:
    return len(content) > 8 and _INTEGER.unpack_from(content)[0] == zlib.crc32(
        memoryview(content)[4:]
    )


def _write_whole(path: Path, parts: list[bytes]) -> None:
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            file.writelines(parts)
        partial.replace(path)
    except OSError as error:
        error.filename = error.filename or str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)
