"""Finding input files."""

import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path, PureWindowsPath

from aeroms_specs.errors import InputError

#: Marks an output folder, and holds its working files.
WORK_FOLDER = ".aeroms"


def list_files(inputs: Iterable[Path], suffixes: Collection[str]) -> list[Path]:
    """Files named outright, and those under folders with one of the lower-case ``suffixes``.

    Each comes once, in natural order (run9 before run10). Hidden files and output folders are passed over.
    """
    found: set[Path] = set()
    for path in inputs:
        if not path.is_dir():
            found.add(path)
            continue
        for folder, subfolders, names in os.walk(path):
            here = Path(folder)
            subfolders[:] = [
                name for name in subfolders if name[0] != "." and not (here / name / WORK_FOLDER).is_dir()
            ]
            found.update(
                here / name for name in names if name[0] != "." and name.lower().endswith(tuple(suffixes))
            )
    return sorted(found, key=_natural_order)


def _natural_order(path: Path) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path).lower()), str(path)


def path_inside(root: Path, written: str, origin: object) -> Path:
    r"""The file that a data file (``origin``) names, with either kind of slash, below ``root``.

    >>> path_inside(Path("data"), "e\\one.amz", "e.set").as_posix()
    'data/e/one.amz'
    """
    path = PureWindowsPath(written.strip())
    if path.anchor or ".." in path.parts or "\0" in written:
        raise InputError(origin, f"the path {written!r} leads outside the data set. Make it relative.")
    return root.joinpath(*path.parts)
