"""The result: its attributes and provenance, and result.nc."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from aeroms.columns import Array, Pool, as_dataset
from aeroms.pipeline import Pipeline
from aeroms.registry import own_version
from aeroms.steps import Step, describe
from aeroms_specs import InputError, Journal
from aeroms_specs.lazy import h5py, xr
from aeroms_specs.variables import COORDINATES

FORMAT = 1
FORMAT_ATTRIBUTE = "aeroms_format_version"
RESULT_FILE = "result.nc"
INPUT_VARIABLES = ["input_file", "input_sha256"]


def described_dataset(pool: Pool, steps: Sequence[Step], journal: Journal) -> xr.Dataset:
    """The pool as one dataset, with the attributes that the stages declared."""
    declared = {name: variable for step in steps for name, variable in step.gives.items()}
    columns = {}
    for name, column in pool.items():
        values = column.values
        if values.dtype.kind == "f" and np.isinf(values).any():
            journal.warn(f"{name} came out infinite in places, and is stored as missing there.")
            values = np.where(np.isinf(values), np.nan, values)
        attributes = column.attributes | describe(declared[name], values)
        columns[name] = attrs.evolve(
            column, values=np.require(values, requirements="W"), attributes=attributes
        )
    dataset = as_dataset(columns)
    all_declared = [*COORDINATES, *(one for step in steps for one in getattr(step.plugin, "gives", ()))]
    coordinates = {one.name: one for one in all_declared if one.dims == (one.name,)}
    for name, column in columns.items():
        for plain, final in zip(column.dims, dataset.variables[name].dims, strict=True):
            if final in dataset.coords:
                labels = dataset.variables[final]
                labels.attrs = (
                    describe(coordinates[plain], labels.values)
                    if plain in coordinates
                    else {"long_name": plain}
                )
                if labels.dtype.kind == "M":
                    labels.attrs["standard_name"] = "time"
    return dataset


def add_provenance(
    result: xr.Dataset, pipeline: Pipeline, checksums: Mapping[str, str], journal: Journal
) -> None:
    plugins = {step.key: {"plugin": step.plugin.name, "distribution": step.origin} for step in pipeline.steps}
    result.attrs |= {
        "Conventions": "CF-1.11",
        "title": f"aeroms result{': ' if pipeline.instrument else ''}{pipeline.instrument}",
        "source": f"aeroms {own_version()}",
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} aeroms run",
        FORMAT_ATTRIBUTE: FORMAT,
        "instrument": pipeline.instrument,
        "pipeline": pipeline.to_toml(),
        "plugins": json.dumps(plugins),
    }
    if checksums:
        try:
            root = str(Path(os.path.commonpath([min(checksums), max(checksums)])))
        except ValueError:  # on different drives
            root = ""
        root = os.path.dirname(root) if root in checksums else root  # noqa: PTH120
        names = [_printable(path[len(root) :].lstrip(os.sep)) for path in checksums]
        result.attrs["input_root"] = _printable(root)
        result["input_file"] = (
            "input",
            np.array(names, object),
            {"long_name": "input file, below input_root"},
        )
        result["input_sha256"] = (
            "input",
            np.array([*checksums.values()], object),
            {"long_name": "its SHA-256"},
        )
    record_journal(result, journal)


def _printable(path: str) -> str:
    """A file name need not be valid Unicode."""
    return path if path.isascii() else path.encode(errors="backslashreplace").decode()


def record_journal(result: xr.Dataset, journal: Journal) -> None:
    skipped = [
        {"input": _printable(what), "reason": _printable(why)} for what, why in journal.skipped.items()
    ]
    result.attrs["status"] = "some input skipped" if skipped else "complete"
    for name, value in (
        ("skipped_inputs", skipped),
        ("warnings", journal.warnings),
        ("notes", journal.notes),
    ):
        result.attrs[name] = _printable(json.dumps(value, ensure_ascii=False))


def summary(result: xr.Dataset) -> dict[str, Any]:
    """What a result holds and what its run had to say, in values fit for JSON."""
    ends = [
        end
        for variable in result.variables.values()
        if variable.dtype.kind == "M" and len(known := variable.values[~np.isnat(variable.values)])
        for end in (known.min(), known.max())
    ]
    return {
        "status": result.attrs["status"],
        "instrument": result.attrs["instrument"],
        "time_span": [f"{np.datetime_as_string(end(ends), 's')}Z" for end in (min, max)] if ends else [],
        "sizes": {str(dim): int(size) for dim, size in result.sizes.items()},
        **{
            name: json.loads(result.attrs[name])
            for name in ("skipped_inputs", "warnings", "notes", "plugins")
        },
    }


def write_result(result: xr.Dataset, path: Path) -> None:
    encoding = {
        name: _encoding(variable.values, name in result.coords) for name, variable in result.variables.items()
    }
    # Through a Python file, a full disk is an ordinary OSError; HDF5's own driver can crash on it.
    with path.open("w+b") as file:
        result.to_netcdf(file, engine="h5netcdf", encoding=encoding)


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
        raise InputError(path, "is not a whole result of aeroms. Name a result.nc, or its folder.")
    check_version(attributes, path)
    return xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False)
