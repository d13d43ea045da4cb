"""Reduced chunks on disk. An entry is a zip of plain arrays, whose CRCs reveal any damage."""

import contextlib
import hashlib
import json
import logging
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from aeroms.columns import Array, Column, Pool
from aeroms.reduction import Reduced
from aeroms_specs import Journal

log = logging.getLogger(__name__)


class Store:
    """Entries by key, in a folder; or nowhere, if that is None."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder

    def has(self, key: str) -> bool:
        return self.folder is not None and (self.folder / f"{key}.zip").exists()

    def get(self, key: str) -> Reduced | None:
        if self.folder is None or not (path := self.folder / f"{key}.zip").exists():
            return None
        try:
            with zipfile.ZipFile(path) as archive:
                index = json.loads(archive.read("index.json"))
                if index["key"] != key:
                    raise ValueError("it belongs to another key")
                arrays = [
                    np.frombuffer(bytearray(archive.read(str(number))), dtype).reshape(shape)
                    for number, (dtype, shape) in enumerate(index["arrays"])
                ]
            return _unpacked(index, arrays)
        except Exception as error:  # whatever is wrong with it, the mend is to reduce the chunk again
            log.info("%s is damaged and is not used: %s", path, error)
            return None

    def put(self, key: str, reduced: Reduced) -> None:
        if self.folder is None or not reduced.repeatable:
            return
        index, arrays = _packed(reduced)
        self.folder.mkdir(parents=True, exist_ok=True)
        partial = self.folder / f"{uuid.uuid4().hex}.partial"
        try:
            with zipfile.ZipFile(partial, "w") as archive:
                archive.writestr("index.json", json.dumps(index | {"key": key}, default=_listed))
                for number, array in enumerate(arrays):
                    archive.writestr(str(number), array.tobytes())
            partial.replace(self.folder / f"{key}.zip")
        finally:
            partial.unlink(missing_ok=True)

    def replace_mark(self, name: str, value: str) -> str | None:
        """Remember a small text, and return the one it replaces."""
        if self.folder is None:
            return None
        path, before = self.folder / f"{name}.txt", None
        with contextlib.suppress(FileNotFoundError):
            before = path.read_text("ascii", errors="replace")
        self.folder.mkdir(parents=True, exist_ok=True)
        path.write_text(value, "ascii")
        return before


def content_digest(pool: Pool) -> str:
    index, arrays = _packed(Reduced([pool], Journal()))
    checksum = hashlib.sha256(json.dumps(index, default=_listed).encode())
    for array in arrays:
        checksum.update(array.tobytes())
    return checksum.hexdigest()


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _packed(reduced: Reduced) -> tuple[dict[str, Any], list[Array]]:
    arrays: dict[int, tuple[int, Array]] = {}

    def number(array: Array) -> int:
        return arrays.setdefault(id(array), (len(arrays), array))[0]

    parts = [
        {
            name: [
                one.dims,
                number(one.values),
                {dim: number(labels) for dim, labels in one.coords.items()},
                one.attributes,
                one.suffix,
            ]
            for name, one in part.items()
        }
        for part in reduced.parts
    ]
    journal = reduced.journal
    index = {
        "parts": parts,
        "arrays": [(array.dtype.str, array.shape) for _, array in arrays.values()],
        "journal": [journal.skipped, journal.warnings, journal.notes],
        "checksums": reduced.checksums,
        "unlearned": reduced.unlearned,
    }
    return index, [array for _, array in arrays.values()]


def _unpacked(index: dict[str, Any], arrays: list[Array]) -> Reduced:
    parts = [
        {
            name: Column(
                tuple(dims), arrays[values], {dim: arrays[n] for dim, n in coords.items()}, attributes, suffix
            )
            for name, (dims, values, coords, attributes, suffix) in part.items()
        }
        for part in index["parts"]
    ]
    return Reduced(parts, Journal(*index["journal"]), index["checksums"], unlearned=tuple(index["unlearned"]))
