"""What a plugin can announce besides stages."""

from __future__ import annotations

from collections.abc import Callable, Collection
from pathlib import Path

import attrs

from aeroms_specs.lazy import go, xr


@attrs.frozen(kw_only=True)
class Instrument:
    """A ready-made pipeline, which users name and override."""

    name: str
    description: str
    pipeline: Path
    """Its pipeline file, with comments: ``aeroms init`` shows it."""
    simulate: Callable[[Path], tuple[Path, str]] | None = None
    """For ``aeroms demo``: writes raw files under the folder given. Returns the input to process, and the
    TOML tables that override `pipeline` for it, with paths relative to that folder."""
    draft: Callable[[Path | None], str] | None = None
    """For ``aeroms init``: commented TOML tables that a user must fill in, guessed from an input if any."""


#: In a command, ``click.get_current_context().meta[INSTRUMENT_LOOKUP](name)`` gives an installed instrument.
INSTRUMENT_LOOKUP = "aeroms.instrument"


@attrs.frozen(kw_only=True)
class Figure:
    """A figure of the report, drawn for every result that has the variables it needs."""

    name: str
    title: str
    needs: Collection[str]
    draw: Callable[[xr.Dataset], go.Figure | None]
    """Gets the whole result. Thins what it plots, and returns None if there is nothing to show."""
    caption: str = ""
    order: int = 50
    """Lower comes first: main results 10 to 29, sizes 30 to 39, limits 40 to 59, diagnostics after."""
