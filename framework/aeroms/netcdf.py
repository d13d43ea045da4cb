"""Writing and opening result.nc."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np

from aeroms.columns import Array
from aeroms_specs import InputError
from aeroms_specs.lazy import h5py, xr

FORMAT = 1
FORMAT_ATTRIBUTE = "aeroms_format_version"
RESULT_FILE = "result.nc"


def write_result(result: xr.Dataset, path: Path) -> None:
    encoding = {
        name: _encoding(variable.values, name in result.coords) for name, variable in result.variables.items()
    }
    with path.open("w+b", buffering=0) as file:
        forgiving = _ForgivingFile(file)
        result.to_netcdf(forgiving, engine="h5netcdf", encoding=encoding)
    if forgiving.error:
        raise forgiving.error


class _ForgivingFile(io.RawIOBase):
    """HDF5 can crash when a write fails. On a full disk this lets it end in memory, and keeps the error."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.error: OSError | None = None

    def _forgiven(self, action: Callable[[], int]) -> int:
        position = self.tell()
        try:
            return action()
        except OSError as error:
            self.error = error
            self._file.seek(0)
            self._file = io.BytesIO(self._file.read())
            self._file.seek(position)
            return action()

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest:
            rest = rest[self._forgiven(partial(self._write_some, rest)) :]
        return len(whole)

    def _write_some(self, data: memoryview) -> int:
        return self._file.write(data)

    def truncate(self, size: int | None = None) -> int:
        return self._forgiven(lambda: self._file.truncate(size))

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(len(buffer))
        memoryview(buffer)[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)


def _encoding(values: Array, is_coordinate: bool) -> dict[str, Any]:
    encoding: dict[str, Any] = {"_FillValue": None} if is_coordinate else {}
    squeezed = {"zlib": True, "complevel": 1} if values.size > 1000 else {}
    if values.dtype.kind in "UO":
        return {"dtype": "S1"} | squeezed
    if values.dtype.kind == "M":
        ticks = values[~np.isnat(values)].view("int64")
        units = (("seconds", 10**9), ("milliseconds", 10**6))
        unit = next((unit for unit, size in units if not (ticks % size).any()), "microseconds")
        return encoding | {"units": f"{unit} since 1970-01-01", "calendar": "standard", "dtype": "float64"}
    # Measured numbers hardly compress, and it is slow. Arrays that are mostly padding do.
    probe = values.flat[:: max(values.size // 997, 1) | 1]
    return encoding | squeezed if probe.size and np.mean((probe == 0) | (probe != probe)) > 0.8 else encoding


def stored_attributes(path: Path) -> dict[str, Any] | None:
    """The global attributes of one of our results, of any version; None for any other file."""
    try:
        with h5py.File(path, "r") as file:
            return dict(file.attrs) if FORMAT_ATTRIBUTE in file.attrs else None
    except (OSError, RuntimeError, KeyError):
        return None


def check_version(attributes: Mapping[str, Any], path: Path) -> None:
    version = np.ravel(attributes[FORMAT_ATTRIBUTE])[0]
    if version not in range(1, FORMAT + 1):
        raise InputError(
            path,
            f"has result format {version}, and this aeroms reads up to {FORMAT}. Upgrade aeroms.",
        )


def open_result(path: str | PathLike[str]) -> xr.Dataset:
    """Open a ``result.nc``, or the one in a folder. Its values are read when they are used."""
    path = Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
    attributes = stored_attributes(path)
    if attributes is None:
        problem = "is not a whole result of aeroms" if path.exists() else "does not exist"
        raise InputError(path, f"{problem}. Name a result.nc, or its folder.")
    check_version(attributes, path)
    return xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False)
