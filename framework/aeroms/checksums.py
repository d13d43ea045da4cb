"""Telling whether files and code have changed."""

import hashlib
import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs


def sha256(path: Path) -> str:
    """A file's checksum; empty if it cannot be read."""
    checksum = hashlib.sha256()
    try:
        with path.open("rb", buffering=0) as file:
            while block := file.read(1 << 16):
                checksum.update(block)
    except OSError:
        return ""
    return checksum.hexdigest()


def stamp(path: Path) -> tuple[int, ...]:
    """What the file system says of a file. It changes when the file does, and costs no read."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()


def option_files(value: Any) -> Iterator[Path]:
    """The files that a plugin's options name."""
    if isinstance(value, Path):
        yield value
    elif attrs.has(type(value)):
        yield from option_files(attrs.astuple(value, recurse=False))
    elif isinstance(value, Mapping | tuple | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from option_files(item)


def code_digest(modules: Iterable[str]) -> str | None:
    """A checksum of the packages that these modules are in, as a lab edits code without a new version.

    None if one has no file, as in a notebook.
    """
    roots = []
    for module in sorted(set(modules)):
        top = sys.modules.get(module.partition(".")[0])
        file = getattr(top, "__file__", None) or getattr(sys.modules.get(module), "__file__", None)
        if not file:
            return None
        path = Path(file)
        roots.append(path.parent if path.name == "__init__.py" else path)
    files = (sorted(path.rglob("*.py")) if path.is_dir() else [path] for path in dict.fromkeys(roots))
    return digest([[sha256(file) for file in package] for package in files])
