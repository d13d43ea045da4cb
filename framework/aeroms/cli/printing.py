"""What the commands print."""

import json
from collections.abc import Mapping
from typing import Any

import click
import numpy as np


def _remember(ctx: click.Context, _: click.Parameter, value: bool) -> bool:
    ctx.meta["json"] = value  # so that an error is given as JSON too
    return value


json_option = click.option("--json", "as_json", is_flag=True, callback=_remember, help="Print JSON.")


def print_json(value: Any) -> None:
    def plain(other: Any) -> Any:
        is_number = isinstance(other, np.ndarray | np.generic) and other.dtype.kind in "biuf"
        return other.tolist() if is_number else str(other)

    # JSON has no NaN.
    click.echo(
        json.dumps(json.loads(json.dumps(value, default=plain), parse_constant=lambda _: None), indent=2)
    )


def print_tree(value: Mapping[str, Any], indent: str = "") -> None:
    """Nested facts, one to a line where they are short."""
    for key, item in value.items():
        if isinstance(item, list) and any(isinstance(one, Mapping) for one in item):
            item = dict(enumerate(item))
        line = _inline(item)
        if isinstance(item, Mapping) and (
            len(line) > 90 or any(isinstance(one, Mapping) for one in item.values())
        ):
            click.echo(f"{indent}{printable(str(key))}:")
            print_tree(item, indent + "  ")
        else:
            click.echo(printable(f"{indent}{key}: {line}"))


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{key} = {_inline(item)}" for key, item in value.items())
    return f"[{', '.join(map(_inline, value))}]" if isinstance(value, list | tuple) else str(value)


def printable(text: str) -> str:
    """Text from a file, without the control characters that a terminal would act on."""
    return "".join(one if one.isprintable() else " " for one in text)
