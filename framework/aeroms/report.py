"""The report: one HTML file that needs no network."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from html import escape
from importlib import import_module, resources
from string import Template

from aeroms.registry import Registry
from aeroms.results import summary
from aeroms.steps import blaming
from aeroms_specs import AeromsError, Figure
from aeroms_specs.lazy import go, xr

log = logging.getLogger(__name__)

MOST_SKIPPED_ROWS = 1000
STYLE = "plotly_white"


def draw_figures(result: xr.Dataset, registry: Registry) -> tuple[list[tuple[Figure, go.Figure]], list[str]]:
    """Every figure that the result has the variables for, and a message for each one that failed."""
    drawn, failures = [], []
    for name in registry.names("figure"):
        try:
            entry = registry.get("figure", name)
            with blaming(f"The figure {name!r} from {entry.origin}", "to draw"):
                figure = entry.thing
                if (
                    set(figure.needs) <= set(result.variables)
                    and (plot := figure.draw(result.copy())) is not None
                ):
                    drawn.append((figure, plot))
        except AeromsError as error:
            log.warning("%s", error, exc_info=log.isEnabledFor(logging.DEBUG))
            failures.append(str(error))
    return sorted(drawn, key=lambda pair: pair[0].order), failures


def report_html(result: xr.Dataset, registry: Registry) -> str:
    facts = summary(result)
    drawn, failures = draw_figures(result, registry)
    skipped = [(one["input"], one["reason"]) for one in facts["skipped_inputs"]]
    if len(skipped) > MOST_SKIPPED_ROWS:
        skipped[MOST_SKIPPED_ROWS:] = [
            (f"{len(skipped) - MOST_SKIPPED_ROWS} more", "are listed in result.nc.")
        ]
    plugins = [(key, one["plugin"], one["distribution"]) for key, one in facts["plugins"].items()]
    variables = [
        (str(name), ", ".join(map(str, one.dims)), one.attrs.get("units", ""), one.attrs.get("long_name", ""))
        for name, one in result.data_vars.items()
    ]
    template = Template(resources.files("aeroms").joinpath("report.html").read_text("utf-8"))
    return template.substitute(
        title=escape(result.attrs["title"]),
        facts=escape(
            " · ".join(
                filter(None, [" to ".join(facts["time_span"]), facts["status"], result.attrs["source"]])
            )
        ),
        warnings=_box("warning", "Warnings", _list(facts["warnings"] + failures)),
        skipped=_box("warning", "Input that was left out", _table(("Input", "Why"), skipped)),
        notes=_box("note", "Notes", _list(facts["notes"])),
        contents="".join(
            f'<a href="#figure-{n}">{escape(one.title)}</a>' for n, (one, _) in enumerate(drawn)
        ),
        figures="\n".join(_figure(number, *pair) for number, pair in enumerate(drawn)),
        variables=_table(("Variable", "Dimensions", "Units", "Meaning"), variables),
        plugins=_table(("Stage", "Plugin", "From"), plugins),
        pipeline=escape(result.attrs["pipeline"]),
        style=_script_json(import_module("plotly.io").templates[STYLE]),
        plotly=import_module("plotly.offline").get_plotlyjs() if drawn else "",
    )


def _figure(number: int, figure: Figure, plot: go.Figure) -> str:
    content = plot.to_dict()
    content["layout"].pop("template", None)  # the page has one for all
    data = _script_json(content)
    return (
        f'<section id="figure-{number}"><h2>{escape(figure.title)}</h2><p>{escape(figure.caption)}</p>'
        f'<div class="plot"></div><script type="application/json">{data}</script></section>'
    )


def _script_json(content: object) -> str:
    text: str = import_module("plotly.io.json").to_json_plotly(content)
    return text.replace("<", "\\u003c")  # so that no text can close the script element


def _box(style: str, heading: str, content: str) -> str:
    return f'<section class="{style}"><h2>{heading}</h2>{content}</section>' if content else ""


def _list(items: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>" if items else ""


def _table(headings: Iterable[str], rows: Sequence[Iterable[str]]) -> str:
    def row(cells: Iterable[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    return (
        f"<table>{row(headings, 'th')}{''.join(row(cells, 'td') for cells in rows)}</table>" if rows else ""
    )
