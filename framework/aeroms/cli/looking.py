"""The commands that only look: inspect, plugins and schema."""

import json
import textwrap
from contextlib import suppress
from inspect import getdoc
from pathlib import Path
from typing import Any

import click

from aeroms.cli.printing import json_option, print_json, print_tree
from aeroms.netcdf import FORMAT_ATTRIBUTE, RESULT_FILE, open_result, stored_attributes
from aeroms.registry import KINDS, Entry, Registry
from aeroms.results import summary
from aeroms.schema import options_schema, pipeline_schema, type_words
from aeroms.steps import Step, blaming
from aeroms_specs import AeromsError, ConfigError, InputError
from aeroms_specs.options import suggestion


@click.command()
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@json_option
def inspect(file: Path, as_json: bool) -> None:
    """Show what is in a raw file or a result."""
    is_result = stored_attributes(file / RESULT_FILE if file.is_dir() else file) is not None
    facts = {"result": _result_facts(file)} if is_result else _raw_facts(file)
    (print_json if as_json else print_tree)({"file": str(file)} | facts)


def _result_facts(path: Path) -> dict[str, Any]:
    with open_result(path) as result:
        variables = {
            name: {"dims": list(one.dims), "units": one.attrs.get("units", "")}
            for name, one in result.data_vars.items()
        }
        return {
            "format_version": int(result.attrs[FORMAT_ATTRIBUTE]),
            **summary(result),
            "variables": variables,
        }


def _raw_facts(path: Path) -> dict[str, Any]:
    """What each source that knows the format has to say."""
    facts, errors = {}, []
    for entry in Registry().entries("source"):
        try:
            with blaming(f"The source {entry.name!r} from {entry.origin}", f"to inspect {path}"):
                if hasattr(entry.thing, "inspect") and (found := entry.thing.inspect(path)) is not None:
                    facts[entry.name] = found
        except AeromsError as error:
            errors.append(str(error))
    if facts:
        return {"sources": facts}
    if errors:
        raise AeromsError("\n".join(dict.fromkeys(errors)))
    raise InputError(path, "no installed source knows its format. `aeroms plugins` lists the sources.")


@click.command()
@click.argument("name", required=False)
@json_option
def plugins(name: str | None, as_json: bool) -> None:
    """List what is installed, or show one plugin's options."""
    registry = Registry()
    entries = [entry for entry in registry.entries() if name in (None, entry.name)]
    problems = [f"{plugin} failed to load: {why}" for plugin, why in registry.broken.items()]
    if name and not entries:
        names = {entry.name for entry in registry.entries() if entry.kind != "figure"}
        raise ConfigError(
            "\n".join([f"No plugin {name!r} is installed. {suggestion(name, names)}", *problems])
        )
    described = []
    for entry in entries:
        try:
            with blaming(f"The {entry.kind} {entry.name!r} from {entry.origin}", "to describe itself"):
                described.append(plugin_facts(entry))
            registry.get(entry.kind, entry.name)
        except AeromsError as error:
            problems.append(str(error))
    problems = list(dict.fromkeys(problems))
    if as_json:
        print_json({"plugins": described, "problems": problems})
        return
    if name:
        for facts in described:
            _print_plugin(facts)
    else:
        _print_list(described)
    for problem in problems:
        click.echo(f"Problem: {problem}")


@click.command()
def schema() -> None:
    """Print the JSON Schema of pipeline files, given the installed plugins."""
    print_json(pipeline_schema())


def plugin_facts(entry: Entry) -> dict[str, Any]:
    facts: dict[str, Any] = {"kind": entry.kind, "name": entry.name, "distribution": entry.origin}
    if KINDS[entry.kind][1]:
        facts |= {"description": getdoc(entry.thing) or "", "options": options_schema(entry.thing)}
        with suppress(
            TypeError, ValueError, AeromsError
        ):  # one with required options tells only once it has them
            step = Step(key="", kind=entry.kind, plugin=entry.thing(), origin=entry.origin)
            facts |= {"needs": step.needs, "uses": step.uses, "gives": list(step.gives)}
        return facts
    text = {"instrument": "description", "figure": "title", "command": "help"}[entry.kind]
    return facts | {"description": (getattr(entry.thing, text) or "").strip()}


def _print_list(described: list[dict[str, Any]]) -> None:
    for kind in KINDS:
        group = [facts for facts in described if facts["kind"] == kind]
        if group:
            click.secho(f"{kind}s", bold=True)
        for facts in group:
            first_line = facts["description"].partition("\n")[0]
            click.echo(f"  {facts['name']:<26} {first_line} ({facts['distribution']})")


def _print_plugin(facts: dict[str, Any]) -> None:
    click.secho(f"{facts['name']}: {facts['kind']} from {facts['distribution']}", bold=True)
    click.echo(f"{facts['description']}\n")
    for key in filter(facts.get, ("needs", "uses", "gives")):
        click.echo(
            textwrap.fill(f"{key.title()}: {', '.join(facts[key])}", 100, subsequent_indent="  ") + "\n"
        )
    options = facts.get("options", {})
    for name, one in options.get("properties", {}).items():
        default = "required" if name in options.get("required", ()) else "unset"
        if "default" in one:
            default = f"default {json.dumps(one['default'], ensure_ascii=False)}"
        click.echo(f"  {name} ({type_words(one)}; {default})")
        click.echo(textwrap.fill(one["description"], 100, initial_indent=" " * 6, subsequent_indent=" " * 6))
