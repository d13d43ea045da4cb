"""Delimited text, whatever spreadsheet or locale it went through."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path

import attrs
import numpy as np
from numpy.typing import NDArray

from aeroms_specs.errors import InputError
from aeroms_specs.text import parse_number, read_text
from aeroms_specs.times import DateOrder, Times, parse_times

_Rows = list[tuple[int, list[str]]]

_WITH_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_ONE_NUMBER = re.compile(r"\s*[-+]?\d*,?\d+([eE][-+]?\d+)?\s*")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[,.]\d{3}")


def column_key(name: str) -> str:
    """A name without its letter case and with spaces as underscores, for matching."""
    return "_".join(name.casefold().split())


@attrs.frozen
class Table:
    """The cells of a file. A column is named by its heading, in any letter case, or by its index."""

    path: Path
    names: list[str]
    rows: list[list[str]]
    line_numbers: list[int]
    decimal: str | None = None
    ends_mid_line: bool = False
    """The file has no last line end, so its last cell may be cut short."""

    def __contains__(self, name: str) -> bool:
        return column_key(name) in map(column_key, self.names)

    @cached_property
    def has_decimal_commas(self) -> bool:
        """Whether some cell has a comma that cannot mark thousands."""
        cells = (cell for row in self.rows for cell in row if "," in cell)
        return any(_WITH_COMMA.fullmatch(cell) and not _MAYBE_THOUSANDS.fullmatch(cell) for cell in cells)

    def texts(self, column: str | int) -> list[str]:
        index = self._index(column)
        return [row[index] for row in self.rows]

    def numbers(self, column: str | int) -> NDArray[np.float64]:
        """A column as numbers, with NaN where a value is missing."""
        cells = self.texts(column)
        decimal = self.decimal or self._decimal_mark(cells)
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = parse_number(cell, decimal)
            except ValueError as error:
                where = f"line {self.line_numbers[row]}, column {column}"
                raise InputError(
                    self.path, f"{where}: {error}. Correct the cell or leave it empty."
                ) from None
        return values

    def times(self, column: str | int, zone: str = "UTC", date_order: DateOrder | None = None) -> Times:
        """A column as UTC times. See `aeroms_specs.times.parse_times`."""
        try:
            return parse_times(self.texts(column), zone, date_order)
        except ValueError as error:
            raise InputError(self.path, f"column {column}: {error}.") from None

    def _index(self, column: str | int) -> int:
        if isinstance(column, int):
            matches = [column] if 0 <= column < len(self.names) else []
        else:
            matches = [i for i, name in enumerate(self.names) if column_key(name) == column_key(column)]
        if len(matches) != 1:
            problem = "more than one column" if matches else "no column"
            raise InputError(
                self.path, f"has {problem} {column!r}. Its columns: {', '.join(self.names[:40])}."
            )
        return matches[0]

    def _decimal_mark(self, cells: Sequence[str]) -> str:
        if marked := [cell for cell in cells if _WITH_COMMA.fullmatch(cell)]:
            if self.has_decimal_commas:
                return ","
        else:
            marked = [cell for cell in cells if "." in cell]
            if not (marked and all(map(_MAYBE_THOUSANDS.fullmatch, marked)) and self.has_decimal_commas):
                return "."
        raise InputError(
            self.path,
            f"the {'comma' if ',' in marked[0] else 'point'} in {marked[0]!r} could mark "
            "decimals or thousands. Save the file with decimal points and no thousands separator.",
        )


def read_table(
    path: Path, columns: Collection[str] = (), *, header: bool = True, decimal: str | None = None
) -> Table:
    """Read a table separated by tabs, semicolons, commas or spaces.

    Blank rows, ``#`` comments and titles above the header are passed over. The header is the first row
    that holds all of ``columns`` or, if none are asked for, the first that fills the table's width.
    Without a ``header`` the columns are named "0", "1" and so on.
    """
    text = read_text(path)
    rows = _split(text, path)
    if not rows:
        raise InputError(path, "holds no rows. Restore it, or take it out of the input.")
    width = _usual_width(rows)
    if header:
        start = _header_row(rows, columns, width, path)
        names, rows = _without_empty_end(rows[start][1]), rows[start + 1 :]
    else:
        names = [str(index) for index in range(width)]
    for line, cells in rows:
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise InputError(
                path,
                f"line {line} has {len(cells)} cells where {len(names)} are expected. "
                "It is cut short, or a cell holds the separator and needs quotes.",
            )
    lines = [line for line, _ in rows]
    return Table(
        path, names, [cells[: len(names)] for _, cells in rows], lines, decimal, not text[-1].isspace()
    )


def _split(text: str, path: Path) -> _Rows:
    # Comments become blank lines, to keep the line numbers. "#N/A" and "#DIV/0!" are a spreadsheet's cells.
    text = re.sub(r"(?m)^[ \t]*#(?!N/A|[A-Z/0]+[!?]).*$", "", text)
    text = re.sub(r"\Asep=.\n", "\n", text)
    lines = [line for line in text[:200_000].split("\n") if line.strip()][:200]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    separator = next(
        (mark for mark in "\t;," if 2 * sum(mark in line for line in unquoted) > len(lines)), " "
    )
    if separator == "," and all(_ONE_NUMBER.fullmatch(line) for line in lines[1:]) and "," not in lines[0]:
        separator = "\t"  # one column under one heading, with decimal commas
    if separator == " ":
        text = re.sub(r"(?m)^ +|(?<! ) +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(
            path, f"line {reader.line_num} is no table row ({error}). Check its quotes."
        ) from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _without_empty_end(cells: list[str]) -> list[str]:
    return cells[: max(index for index, cell in enumerate(cells) if cell) + 1]


def _usual_width(rows: _Rows) -> int:
    counts = Counter(len(cells) for _, cells in rows)
    usual = max(counts, key=lambda width: (counts[width], width))
    return max(len(_without_empty_end(cells)) for _, cells in rows if len(cells) == usual)


def _header_row(rows: _Rows, columns: Collection[str], width: int, path: Path) -> int:
    wanted = set(map(column_key, columns))
    for index, (_, cells) in enumerate(rows):
        if wanted <= set(map(column_key, cells)) if wanted else len(_without_empty_end(cells)) >= width:
            return index
    first = ", ".join(rows[0][1])[:200]
    raise InputError(path, f"has no header row with {', '.join(columns)}. Add one. It starts with: {first}")
