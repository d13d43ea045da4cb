"""One part of a run on its own: a stage, an exporter, or the figures."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from aeroms.exporting import run_exporter
from aeroms.memory import source_of
from aeroms.netcdf import RESULT_FILE, open_result
from aeroms.output import claim
from aeroms.pipeline import build_step
from aeroms.reduction import Job
from aeroms.registry import Registry
from aeroms.report import STYLE, draw_figures
from aeroms.results import INPUT_VARIABLES, described_dataset, record_journal
from aeroms_specs import ConfigError, Journal
from aeroms_specs.lazy import go, xr
from aeroms_specs.options import suggestion

log = logging.getLogger(__name__)

_STAGE_KINDS = ("calibrator", "integrator", "quantifier", "size-inverter")


def apply(
    kind: str, name: str, data: xr.Dataset, /, *, plugins: Iterable[object] = (), **options: Any
) -> xr.Dataset:
    """Run one calibrator, integrator, quantifier or size-inverter on a dataset, and return what it gives.

    A stage that learns does so from ``data``. Its messages are in the attributes ``warnings`` and ``notes``.
    """
    kind = kind.replace("_", "-")
    if kind not in _STAGE_KINDS:
        raise ConfigError(f"{kind!r} is no kind of stage. {suggestion(kind, _STAGE_KINDS)}")
    step = build_step(name, kind, options | {"use": name}, Registry(plugins))
    step = step.bound_to(set(map(str, data.data_vars)))
    source, journal = source_of(data), Journal()
    pool = source.outputs(data.drop_vars(INPUT_VARIABLES, errors="ignore"))
    learned = {}
    if (job := Job(source, (step,), frozenset())).learners:
        lesson = job.learn([pool], "to learn from the dataset")
        journal, learned = lesson.journal, lesson.parts[0]
    given = described_dataset(learned | step.apply(pool, journal, "on the dataset", learned), [step], journal)
    record_journal(given, journal)
    return given


def export(
    result: xr.Dataset | str | PathLike[str],
    format: str,
    folder: str | PathLike[str],
    /,
    *,
    overwrite: bool = False,
    plugins: Iterable[object] = (),
    **options: Any,
) -> list[Path]:
    """Write a result, or a stored one, with the exporter named ``format``. Returns the files written."""
    files, journal = export_with_journal(result, format, Path(folder), overwrite, Registry(plugins), options)
    for text in journal.warnings + journal.notes:
        log.warning("%s", text)
    return files


def export_with_journal(
    result: xr.Dataset | str | PathLike[str],
    name: str,
    folder: Path,
    overwrite: bool,
    registry: Registry,
    options: dict[str, Any],
) -> tuple[list[Path], Journal]:
    step = build_step(name, "exporter", options | {"use": name}, registry)
    if not isinstance(result, xr.Dataset):
        with open_result(result) as stored:
            result = stored.load()
    journal = Journal()
    with claim(folder) as output:
        names = run_exporter(step, result, output.staging, journal)
        replaceable = set(names) - {RESULT_FILE} if overwrite else set()
        output.check_free(names, replaceable, "Pass --overwrite to replace it, or choose another folder.")
        output.commit()
    return [folder / name for name in names], journal


def figures(result: xr.Dataset, *, plugins: Iterable[object] = ()) -> dict[str, go.Figure]:
    """The report's plotly figures, by name."""
    drawn, failures = draw_figures(result, Registry(plugins))
    for text in failures:
        log.warning("%s", text)
    return {figure.name: plot.update_layout(title=figure.title, template=STYLE) for figure, plot in drawn}
