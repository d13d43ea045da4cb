"""The command that drafts a pipeline file."""

import json
from pathlib import Path

import click

from aeroms.registry import Registry
from aeroms.steps import blaming
from aeroms_specs.text import read_text


@click.command()
@click.argument("instrument")
@click.argument("example", metavar="[INPUT]", required=False, type=click.Path(exists=True, path_type=Path))
def init(instrument: str, example: Path | None) -> None:
    """Print a pipeline file to start from. With INPUT, its map is guessed."""
    entry = Registry().get("instrument", instrument)
    with blaming(f"The instrument {entry.name!r} from {entry.origin}", f"to draft a pipeline for {example}"):
        draft = entry.thing.draft(example and example.resolve()) if entry.thing.draft else ""
    inherited = [
        line if line.startswith("#") or not line else f"# {line}"
        for line in read_text(entry.thing.pipeline).splitlines()
    ]
    lines = [
        f"# {entry.thing.description}",
        "# Save this as lab.toml, then: aeroms run lab.toml INPUT -o out",
        "# `aeroms plugins NAME` lists a plugin's options. Paths are relative to this file.",
        f"instrument = {json.dumps(entry.name)}",
        "",
        draft.strip(),
        "",
        "# ---- What this file inherits. Write a table's heading and a key above to change it. ----",
        *inherited,
    ]
    click.echo("\n".join(lines))
