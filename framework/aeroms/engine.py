"""A run from end to end."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

from aeroms.campaign import Campaign, Settings, reduce_files
from aeroms.checksums import option_files, sha256
from aeroms.columns import Pool
from aeroms.exporting import run_exporter
from aeroms.inputs import expand_inputs
from aeroms.memory import reduce_dataset, source_of
from aeroms.netcdf import RESULT_FILE, write_result
from aeroms.ordering import Dropped, ordered_steps
from aeroms.output import FILES_ATTRIBUTE, OutputFolder, claim
from aeroms.pipeline import Pipeline, PipelineLike, load_pipeline
from aeroms.reduction import Job
from aeroms.registry import Registry
from aeroms.report import report_html
from aeroms.results import add_provenance, described_dataset, record_journal
from aeroms.steps import Step
from aeroms_specs import ConfigError, Journal, Variable
from aeroms_specs.lazy import xr

log = logging.getLogger(__name__)

AnyPath = str | PathLike[str]
REPORT_FILE = "report.html"
PIPELINE_FILE = "pipeline.toml"
_NOT_OURS = "It is not listed in a result.nc there: move it, or choose another folder."


def run(
    pipeline: PipelineLike,
    inputs: AnyPath | Iterable[AnyPath] | xr.Dataset,
    output: AnyPath | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    plugins: Iterable[object] = (),
    workers: int | None = None,
    scheduler: Any = None,
    chunk_mb: float = 32,
    cache: AnyPath | None = None,
    overwrite: bool = False,
    strict: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Run a pipeline and return its result.

    Parameters
    ----------
    pipeline
        An instrument's name, a pipeline file, or its tables as a dict.
    inputs
        Files, folders or globs; or a dataset, which stands in for the source.
    output
        The folder for result.nc, the tables, the report and the reduced chunks. None writes nothing.
    overrides
        Values by dotted key, like ``--set``.
    plugins
        Modules or objects that implement hooks, besides the installed ones.
    workers
        How many processes reduce chunks. None takes all cores once the job is large enough to gain.
    scheduler
        The address of a dask scheduler, or a ``distributed.Client``, to reduce the chunks instead.
    chunk_mb
        The raw data that one process holds at a time.
    cache
        Another folder for the reduced chunks.
    overwrite
        Replace the result in ``output``.
    strict
        Raise `InputError` at a damaged input instead of skipping it.
    progress
        Called with the number of chunks done and their total.
    """
    if (workers is not None and workers < 1) or not chunk_mb > 0:
        raise ConfigError("workers and chunk_mb must be positive.")
    registry, journal = Registry(plugins), Journal()
    data = inputs if isinstance(inputs, xr.Dataset) else None
    loaded = load_pipeline(pipeline, registry, overrides, None if data is None else source_of(data))
    paths = [] if isinstance(inputs, xr.Dataset) else _paths(inputs, output)
    journal.notes += loaded.notes
    steps = ordered_steps(loaded, journal, paths)

    with ExitStack() as stack:
        folder = stack.enter_context(claim(Path(output))) if output is not None else None
        previous = folder.previous_files(overwrite) if folder else []
        if folder:
            folder.check_free([REPORT_FILE, PIPELINE_FILE], previous, _NOT_OURS)
        if data is None:
            chunks = Path(cache) if cache else folder.work / "chunks" if folder else None
            settings = Settings(
                workers=workers,
                scheduler=scheduler,
                chunk_mb=chunk_mb,
                strict=strict,
                cache=chunks,
                progress=progress,
            )
            campaign = reduce_files(_job(steps), paths, settings, journal)
        else:
            campaign = reduce_dataset(_job(steps), data, journal)
        result = _quantify(campaign, loaded, steps, journal)
        if folder:
            _write(result, steps, folder, previous, registry, journal)
    for what, reason in journal.skipped.items():
        log.warning("Skipped %s: %s", what, reason)
    for text in journal.warnings:
        log.warning("%s", text)
    return result


def _paths(inputs: AnyPath | Iterable[AnyPath], output: AnyPath | None) -> list[Path]:
    paths = expand_inputs([inputs] if isinstance(inputs, str | PathLike) else inputs)
    if output is not None and Path(output).resolve() in paths:
        raise ConfigError(f"{output} is both an input and the output. Choose another folder for the output.")
    return paths


def _job(steps: Sequence[Step]) -> Job:
    source, *stages = (step for step in steps if step.per_chunk)
    read_later = {name for step in steps if not step.per_chunk for name in step.bound.values()}
    kept = (
        name
        for step in (source, *stages)
        for name, variable in step.gives.items()
        if variable.keep == "result" or name in read_later
    )
    return Job(source, tuple(stages), frozenset(kept))


def _quantify(campaign: Campaign, pipeline: Pipeline, steps: Sequence[Step], journal: Journal) -> xr.Dataset:
    pool = campaign.pool
    declared = {name: variable for step in steps for name, variable in step.gives.items()}
    later = [step for step in steps if not step.per_chunk and step.kind != "exporter"]
    dropped = Dropped()
    for step in steps:
        if step.per_chunk and step.optional and pool.keys().isdisjoint(step.gives):
            dropped.add(step)
    for number, step in enumerate(later):
        _forget(pool, declared, {name for one in later[number:] for name in one.bound.values()})
        log.info("Running %s", step)
        missing = [step.bound[name] for name in step.needs if step.bound[name] not in pool]
        given = (
            {} if dropped.takes_along(step, missing) else step.apply(pool, journal, "on the reduced campaign")
        )
        pool |= given
        if not given:
            dropped.add(step)
    dropped.tell(journal)
    _forget(pool, declared, set())
    result = described_dataset(pool, steps, journal)
    named = {str(file): sha256(file) for step in steps for file in option_files(step.plugin)}
    add_provenance(result, pipeline, campaign.checksums, journal)
    result.attrs |= {
        "option_files": json.dumps(named),
        "chunks": campaign.chunks,
        "chunks_reused": campaign.chunks_reused,
    }
    return result


def _forget(pool: Pool, declared: Mapping[str, Variable], wanted: set[str]) -> None:
    """Free what is neither for the result nor still wanted."""
    for name in [name for name in pool if declared[name].keep != "result" and name not in wanted]:
        del pool[name]


def _write(
    result: xr.Dataset,
    steps: Sequence[Step],
    folder: OutputFolder,
    previous: Sequence[str],
    registry: Registry,
    journal: Journal,
) -> None:
    names = [PIPELINE_FILE, REPORT_FILE]
    for name in (*names, RESULT_FILE):
        (folder.staging / name).touch()  # so that no exporter takes the name
    for step in steps:
        if step.kind == "exporter":
            log.info("Running %s", step)
            names += run_exporter(step, result, folder.staging, journal)
    folder.check_free(names, previous, _NOT_OURS)
    record_journal(result, journal)
    result.attrs[FILES_ATTRIBUTE] = json.dumps(names)
    log.info("Writing the report and %s", RESULT_FILE)
    (folder.staging / PIPELINE_FILE).write_text(result.attrs["pipeline"], "utf-8")
    (folder.staging / REPORT_FILE).write_text(report_html(result, registry), "utf-8")
    write_result(result, folder.staging / RESULT_FILE)
    folder.commit(obsolete=previous)
