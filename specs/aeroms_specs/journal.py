"""What a stage has to tell the user. It ends up in the summary, the report and result.nc."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import attrs

from aeroms_specs.errors import InputError


@attrs.define
class Journal:
    """Collects skipped inputs, warnings and notes. A message given twice is kept once."""

    skipped: dict[str, str] = attrs.field(factory=dict)
    warnings: list[str] = attrs.field(factory=list)
    notes: list[str] = attrs.field(factory=list)
    files: list[Path] = attrs.field(factory=list)

    def skip(self, what: object, reason: str) -> None:
        """Record an input (a path, or a part of one) that was left out. The exit status becomes 3."""
        self.skipped.setdefault(str(what), reason)

    def warn(self, text: str) -> None:
        """Say that some numbers may not be what they seem."""
        if text not in self.warnings:
            self.warnings.append(text)

    def note(self, text: str) -> None:
        """Say something that needs no action."""
        if text not in self.notes:
            self.notes.append(text)

    def used(self, path: Path) -> None:
        """Record, for its checksum, a file that was read while planning."""
        self.files.append(path)

    def extend(self, other: "Journal") -> None:
        """Take over another journal's messages."""
        for what, reason in other.skipped.items():
            self.skip(what, reason)
        for text in other.warnings:
            self.warn(text)
        for text in other.notes:
            self.note(text)

    @contextmanager
    def skipping(self, what: object) -> Iterator[None]:
        """Skip ``what`` if the block raises `InputError` or `OSError`."""
        try:
            yield
        except InputError as error:
            self.skip(what, error.reason if error.path == str(what) else str(error))
        except OSError as error:
            self.skip(what, f"cannot be read ({error.strerror or error}). Check that it is whole and closed.")
