"""The commands that write results: run, demo and export."""

from __future__ import annotations

import json
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import click

import aeroms
from aeroms.cli.printing import json_option, print_json, printable
from aeroms.engine import REPORT_FILE
from aeroms.netcdf import RESULT_FILE
from aeroms.output import FILES_ATTRIBUTE, claim
from aeroms.parts import export_with_journal
from aeroms.pipeline import nested, parse_setting
from aeroms.registry import Registry
from aeroms.steps import blaming
from aeroms_specs import ConfigError

SOME_INPUT_SKIPPED = 3
MOST_LINES = 8

_folder = click.Path(file_okay=False, path_type=Path)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace our own earlier files in the folder.")
_set = click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="Change one option.")


@click.command()
@click.argument("pipeline")
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option("-o", "--output", type=_folder, required=True, help="The folder for the results.")
@_set
@click.option("--workers", type=click.IntRange(1), help="Processes to use. [default: all cores]")
@click.option("--scheduler", metavar="ADDRESS", help="Reduce the raw data on this dask scheduler.")
@click.option("--cache", type=_folder, help="Keep reduced chunks here instead of in the output folder.")
@click.option(
    "--chunk-mb", type=float, default=32.0, show_default=True, help="Raw data per process at a time."
)
@_overwrite
@click.option("--strict", is_flag=True, help="Stop at a damaged input instead of skipping it.")
@json_option
def run(
    pipeline: str, inputs: Sequence[str], output: Path, settings: Sequence[str], as_json: bool, **how: Any
) -> None:
    """Process raw files. PIPELINE is a TOML file or an instrument; inputs are paths or globs."""
    _run(pipeline, inputs, output, as_json, overrides=dict(map(parse_setting, settings)), **how)


@click.command()
@click.argument("instrument", required=False)
@click.option("-o", "--output", type=_folder, help="The folder to use. [default: aeroms-demo/INSTRUMENT]")
@_overwrite
def demo(instrument: str | None, output: Path | None, overwrite: bool) -> None:
    """Simulate raw files, process them, and say where the report is."""
    registry = Registry()
    # Ours come first, so that installing a plugin does not change what a bare `aeroms demo` does.
    entries = sorted(registry.entries("instrument"), key=lambda entry: not entry.origin.startswith("aeroms "))
    able = [entry.name for entry in entries if entry.thing.simulate]
    entry = registry.get("instrument", instrument or next(iter(able), ""))
    if entry.name not in able:
        raise ConfigError(f"{entry.name} has no simulator. These have one: {', '.join(able)}.")
    if output is None:
        folders = (
            Path("aeroms-demo", entry.name + (f"-{number}" if number > 1 else "")) for number in count(1)
        )
        output = next(folder for folder in folders if overwrite or not folder.exists())
    raw = output / "raw"
    pipeline = raw / "demo.toml"
    with claim(output) as folder:
        folder.previous_files(overwrite)
        header = f"instrument = {json.dumps(entry.name)}\n\n"
        if raw.exists() and not (pipeline.is_file() and pipeline.read_text("utf-8").startswith(header)):
            raise ConfigError(f"{raw} exists and is not from this demo. Choose another folder.")
        raw.mkdir(exist_ok=True)
        pipeline.write_text(header, "utf-8")
        with blaming(f"The simulator of {entry.name!r} from {entry.origin}", f"in {raw}"):
            data, tables = entry.thing.simulate(raw)
        pipeline.write_text(header + tables, "utf-8")
    click.echo(f"Simulated raw files. Processing them, as would: aeroms run {pipeline} {data} -o {output}")
    if not instrument:
        click.echo(f"Other demos: {', '.join(f'aeroms demo {name}' for name in able if name != entry.name)}")
    _run(pipeline, [data], output, False, overwrite=overwrite)


@click.command()
@click.argument("result", type=click.Path(exists=True, path_type=Path))
@click.option("--format", "name", required=True, metavar="NAME", help="The exporter; see `aeroms plugins`.")
@click.option("-o", "--output", type=_folder, help="The folder for the files. [default: that of the result]")
@_set
@_overwrite
def export(result: Path, name: str, output: Path | None, settings: Sequence[str], overwrite: bool) -> None:
    """Write a stored result in another format."""
    output = output or (result if result.is_dir() else result.parent)
    options = nested(dict(map(parse_setting, settings)))
    files, journal = export_with_journal(result, name, output, overwrite, Registry(), options)
    for text in journal.warnings:
        click.echo(f"Warning: {printable(text)}", err=True)
    for text in journal.notes:
        click.echo(f"Note: {printable(text)}", err=True)
    for file in files:
        click.echo(file)


def _run(pipeline: str | Path, inputs: Sequence[str | Path], output: Path, as_json: bool, **how: Any) -> None:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, disable=as_json) as bar:
        task = bar.add_task("Reading", total=None, visible=console.is_terminal)

        def advance(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total, description="Reducing", visible=True)

        result = aeroms.run(pipeline, inputs, output, progress=advance, **how)
    facts = aeroms.summary(result)
    status = SOME_INPUT_SKIPPED if facts["skipped_inputs"] else 0
    facts |= {
        "exit_status": status,
        "chunks": result.attrs["chunks"],
        "chunks_reused": result.attrs["chunks_reused"],
        "output": str(output),
        "files": [RESULT_FILE, *json.loads(result.attrs[FILES_ATTRIBUTE])],
    }
    if as_json:
        print_json(facts)
    else:
        _print_summary(facts)
    click.get_current_context().exit(status)


def _print_summary(facts: dict[str, Any]) -> None:
    sizes = sorted(facts["sizes"].items(), key=lambda pair: pair[0] == "input")
    click.echo(f"Sizes: {', '.join(f'{dim} {size:,}' for dim, size in sizes[:MOST_LINES])}")
    if facts["time_span"]:
        click.echo(f"Time: {' to '.join(facts['time_span'])}")
    if facts["chunks_reused"]:
        click.echo(f"Reused {facts['chunks_reused']} of {facts['chunks']} reduced chunks.")
    skipped = [f"{one['input']}: {one['reason']}" for one in facts["skipped_inputs"]]
    for label, lines in (("Note", facts["notes"]), ("Warning", facts["warnings"]), ("Skipped", skipped)):
        for line in lines[:MOST_LINES]:
            click.echo(f"{label}: {printable(line)}")
        if len(lines) > MOST_LINES:
            click.echo(f"{label}: {len(lines) - MOST_LINES} more are in the report.")
    click.echo(f"Wrote {', '.join(facts['files'])}")
    click.echo(f"Report: {Path(facts['output'], REPORT_FILE).resolve()}")
