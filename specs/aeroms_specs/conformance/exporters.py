"""Checks of exporters."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from aeroms_specs.conformance.support import attempt, record_dim, records, require, require_same, with_nan
from aeroms_specs.journal import Journal
from aeroms_specs.lazy import xr


def _files(
    plugin: Any, result: xr.Dataset, doing: str = "on the example", may_refuse: bool = False
) -> dict[str, bytes]:
    with attempt(plugin, doing, may_refuse=may_refuse), tempfile.TemporaryDirectory() as folder:
        plugin.export(result, Path(folder), Journal())
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}
    return {}


def writes_files(plugin: Any, example: xr.Dataset) -> None:
    require(
        plugin, _files(plugin, example.copy(deep=True)), "wrote nothing into the folder that it was given."
    )


def leaves_its_input_untouched(plugin: Any, example: xr.Dataset) -> None:
    result = example.copy(deep=True)
    _files(plugin, result)
    require_same(plugin, example, result, "changed the result, and must work on a copy")


def gives_the_same_answer_twice(plugin: Any, example: xr.Dataset) -> None:
    first, second = (_files(plugin, example.copy(deep=True)) for _ in range(2))
    require(plugin, first == second, "wrote different files for one result.")


def handles_empty_input(plugin: Any, example: xr.Dataset) -> None:
    _files(plugin, records(example, record_dim(plugin, example), 0, 0), "on a result without records", True)


def handles_nan_input(plugin: Any, example: xr.Dataset) -> None:
    for rows in (slice(1), slice(None)):
        _files(plugin, with_nan(example, record_dim(plugin, example), rows), "on records of NaN", True)


CHECKS: list[Callable[[Any, Any], None]] = [
    writes_files,
    leaves_its_input_untouched,
    gives_the_same_answer_twice,
    handles_empty_input,
    handles_nan_input,
]
