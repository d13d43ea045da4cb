"""Checks of sources. They work on a copy of the example, so keep that small."""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

from aeroms_specs.conformance.support import (
    attempt,
    joined,
    require,
    require_declared,
    require_same,
    require_units,
)
from aeroms_specs.journal import Journal
from aeroms_specs.lazy import xr
from aeroms_specs.stages import Piece


@contextmanager
def _copied(example: Sequence[Path]) -> Iterator[list[Path]]:
    with tempfile.TemporaryDirectory() as scratch:
        copies = []
        for path in map(Path, example):
            copy = Path(scratch, path.name)
            if path.is_dir():
                shutil.copytree(path, copy, copy_function=shutil.copyfile)
            else:
                shutil.copyfile(path, copy)
            copies.append(copy)
        yield copies


def _pieces(plugin: Any, inputs: Sequence[Path]) -> list[Piece]:
    with attempt(plugin, "to plan the example"):
        pieces = list(plugin.plan([Path(path) for path in inputs], Journal()))
    require(plugin, pieces, "planned no piece for the example.")
    with attempt(plugin, "to keep Piece.detail fit for JSON"):
        json.dumps([piece.detail for piece in pieces])
    return pieces


def _read(plugin: Any, inputs: Sequence[Path], together: bool = True) -> list[xr.Dataset]:
    pieces = _pieces(plugin, inputs)
    chunks = [list(group) for _, group in groupby(pieces, lambda piece: piece.group)]
    with attempt(plugin, "to read the example"):
        chunks = chunks if together else [[piece] for piece in pieces]
        datasets = [dataset for chunk in chunks for dataset in plugin.read(chunk, Journal())]
    require(plugin, datasets, "read nothing from the example.")
    return datasets


def delivers_declared_variables(plugin: Any, example: Sequence[Path]) -> None:
    for dataset in _read(plugin, example):
        require_declared(plugin, dataset)


def delivers_declared_units(plugin: Any, example: Sequence[Path]) -> None:
    for dataset in _read(plugin, example):
        require_units(plugin, dataset)


def leaves_its_input_untouched(plugin: Any, example: Sequence[Path]) -> None:
    with _copied(example) as inputs:

        def contents() -> dict[Path, bytes]:
            return {path: path.read_bytes() for path in inputs[0].parent.rglob("*") if path.is_file()}

        before = contents()
        _read(plugin, inputs)
        require(
            plugin,
            contents() == before,
            "changed, added or removed a file of its input. Open files read-only.",
        )


def gives_the_same_answer_twice(plugin: Any, example: Sequence[Path]) -> None:
    first, second = (joined(plugin, _read(plugin, example)) for _ in range(2))
    require_same(plugin, first, second, "gave two answers for one input")


def is_independent_of_chunking(plugin: Any, example: Sequence[Path]) -> None:
    together, apart = (joined(plugin, _read(plugin, example, together)) for together in (True, False))
    require_same(plugin, together, apart, "reads a piece differently with other pieces than alone")


def _reports(plugin: Any, example: Sequence[Path], damage: Callable[[bytes], bytes], what: str) -> None:
    with _copied(example) as inputs:
        file = _pieces(plugin, inputs)[0].files[-1]
        file.write_bytes(damage(file.read_bytes()))
        journal = Journal()
        with attempt(plugin, f"on {what}", may_refuse=True):
            for piece in list(plugin.plan(inputs, journal)):
                list(plugin.read([piece], journal))
            require(plugin, journal.skipped, f"passed over {what} in silence. Call journal.skip for it.")


def handles_empty_input(plugin: Any, example: Sequence[Path]) -> None:
    _reports(plugin, example, lambda content: b"", "an empty file")


def handles_zero_filled_input(plugin: Any, example: Sequence[Path]) -> None:
    _reports(plugin, example, lambda content: bytes(len(content)), "a file of zero bytes")


CHECKS: list[Callable[[Any, Any], None]] = [
    delivers_declared_variables,
    delivers_declared_units,
    leaves_its_input_untouched,
    gives_the_same_answer_twice,
    is_independent_of_chunking,
    handles_empty_input,
    handles_zero_filled_input,
]
