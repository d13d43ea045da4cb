"""Igor text files (.itx)."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, TextIO

import attrs
import numpy as np
from numpy.typing import NDArray

from aeroms_specs import ConfigError, Journal, MissingInputError, option
from aeroms_specs.lazy import xr
from aeroms_specs.options import suggestion
from aeroms_specs.times import IGOR_EPOCH_S

LONGEST_NAME = 31  # before Igor 8
MOST_UNASKED_POINTS = 2_000_000

#: Names that Igor keeps for itself, or that its users know under another.
_WAVE_NAMES = {"time": "t_series", "mz": "amus", "ion": "ions"}
_SHORT_WORDS = {
    "error": "err",
    "detection_limit": "DL",
    "concentration": "conc",
    "distribution": "dist",
    "spectrum": "spec",
    "organics": "org",
}
_ESCAPES = {"\\": "\\\\", '"': '\\"', "\t": "\\t", "\r": "\\r", "\n": "\\n"}


@attrs.frozen(kw_only=True)
class IgorText:
    """The result as waves in one Igor text file. Time is the wave t_series, in Igor seconds and UTC."""

    name: ClassVar[str] = "igor-text"
    needs: ClassVar = ()

    variables: tuple[str, ...] = option(
        (), "The variables, which bring their coordinates. Without any, all of up to two million points."
    )

    def export(self, result: xr.Dataset, folder: Path, journal: Journal) -> None:
        for name in self.variables:
            if name not in result.variables:
                raise MissingInputError(f"the result has no {name}. {suggestion(name, map(str, result))}")
        names = list(self.variables) or [str(name) for name in result.data_vars]
        large = (
            []
            if self.variables
            else [name for name in names if result.variables[name].size > MOST_UNASKED_POINTS]
        )
        if large:
            journal.note(
                f"Left out of result.itx for their size: {', '.join(large)}. Name them in variables."
            )
        chosen = result[[name for name in names if name not in large]]
        waves: dict[str, xr.Variable] = {}
        for name in map(str, [*chosen.coords, *chosen.data_vars]):
            variable = chosen.variables[name].copy(deep=False)
            about = f"{name}({', '.join(map(str, variable.dims))}): {variable.attrs.get('long_name', '')}"
            flags = [
                f"{n} = {word}" for n, word in enumerate(variable.attrs.get("flag_meanings", "").split())
            ]
            variable.attrs["note"] = "; ".join(filter(None, [about, variable.attrs.get("comment"), *flags]))
            waves[_wave_name(name, waves)] = variable
        write_waves(folder / "result.itx", waves)


def _wave_name(name: str, taken: Mapping[str, object]) -> str:
    plain = re.sub("[^A-Za-z0-9_]", "_", _WAVE_NAMES.get(name, name))
    for word, short in _SHORT_WORDS.items():  # cutting the end would lose a stage's suffix
        if len(plain) > LONGEST_NAME:
            plain = plain.replace(word, short)
    plain = stem = (plain if plain[0].isalpha() else f"w{plain}")[:LONGEST_NAME]
    number = 1
    while plain.lower() in map(str.lower, taken):  # Igor ignores letter case
        number += 1
        plain = f"{stem[: LONGEST_NAME - 3]}_{number}"
    return plain


def write_waves(path: Path, waves: Mapping[str, xr.Variable]) -> None:
    """Write each variable as a wave, with its attributes ``units`` and ``note``."""
    with path.open("x", encoding="utf-8", newline="\r\n") as file:
        file.write("IGOR\n")
        for name, wave in waves.items():
            if wave.ndim > 4:
                raise ConfigError(
                    f"{name} has {wave.ndim} dimensions, and an Igor wave at most 4. Leave it out."
                )
            if wave.size:
                _write_wave(file, name, np.atleast_1d(wave.values), wave.attrs)


def _write_wave(file: TextIO, name: str, values: NDArray[Any], attributes: Mapping[Any, Any]) -> None:
    units = attributes.get("units", "")
    if values.dtype.kind == "M":
        units, values = "dat", (values - np.datetime64(0, "s")) / np.timedelta64(1, "s") + IGOR_EPOCH_S
    is_text = values.dtype.kind in "UO"
    shape = f"/N=({','.join(map(str, values.shape))})" if values.ndim > 1 else ""
    file.write(f"WAVES/O{'/T' if is_text else '/D'}{shape}\t{name}\nBEGIN\n")
    # A line is a row; then come the layers, then the chunks.
    layers = values.transpose(*range(values.ndim - 1, 1, -1), *range(min(values.ndim, 2)))
    rows = layers.reshape(-1, values.shape[1] if values.ndim > 1 else 1)
    number = "\t%.9g" if values.dtype == np.float32 else "\t%.16g"
    for row in rows:
        cells = row.tolist()
        line = (
            "".join(f"\t{_quoted(cell)}" for cell in cells)
            if is_text
            else (number * len(cells) % tuple(cells))
        )
        file.write((line if is_text else line.replace("nan", "NaN")) + "\n")
    file.write("END\n")
    if units not in ("", "1"):
        file.write(f"X SetScale d 0,0,{_quoted(units)}, {name}\n")
    if note := attributes.get("note"):
        file.write(f"X Note {name}, {_quoted(note[:300])}\n")  # older Igors take 400 characters a command


def _quoted(text: str) -> str:
    r"""Text that Igor reads as one string, and never as a command.

    >>> print(_quoted('a"; Quit\n'))
    "a\"; Quit\n"
    """
    return '"' + "".join(_ESCAPES.get(one, one if one.isprintable() else " ") for one in str(text)) + '"'
