"""The first half of a run: from files to the reduced campaign, reusing stored chunks."""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import attrs

from aeroms.checksums import code_digest, digest, option_files, sha256, stamp
from aeroms.cluster import reduce_on_cluster
from aeroms.columns import Pool
from aeroms.inputs import Chunk, bundle, learning_sample
from aeroms.joining import Joiner, join
from aeroms.reduction import Job, Reduced, Task, may_pass
from aeroms.steps import blaming
from aeroms.store import Store, content_digest
from aeroms.workers import reduce_locally
from aeroms_specs import AeromsError, InputError, Journal, Piece
from aeroms_specs.options import unstructure

log = logging.getLogger(__name__)


@attrs.frozen(kw_only=True)
class Settings:
    """How to run. None of these changes a number."""

    workers: int | None
    scheduler: Any
    chunk_mb: float
    strict: bool
    cache: Path | None
    progress: Callable[[int, int], None] | None


@attrs.frozen
class Campaign:
    pool: Pool
    checksums: dict[str, str] = attrs.field(factory=dict)
    chunks: int = 0
    chunks_reused: int = 0


def reduce_files(job: Job, inputs: Sequence[Path], settings: Settings, journal: Journal) -> Campaign:
    with blaming(str(job.source), f"to plan the reading of {inputs[0]}"):
        pieces = list(job.source.plugin.plan(inputs, journal))
    stop_if_strict(journal, settings)
    if not pieces:
        raise _nothing_usable(inputs, journal)
    recipe = _recipe(job)
    store = Store(settings.cache if recipe else None)
    lessons = _lessons(job, pieces, recipe, store, journal) if job.learners else []
    taught = {group: (job.having_learned(one.lesson), one.recipe) for one in lessons for group in one.groups}
    tasks, keys = [], []
    for chunk in bundle(pieces, settings.chunk_mb * 2**20):
        its_job, its_recipe = taught.get(chunk.pieces[0].group, (job, recipe))
        tasks.append(Task(its_job, chunk))
        keys.append(_key(its_recipe, chunk) if store.folder else "")
    checksums = {str(file): sha256(file) for file in dict.fromkeys(journal.files)}
    joiner, reused = Joiner(job), 0
    with closing(_in_order(tasks, keys, store, settings)) as results:
        for reduced, was_stored in results:
            journal.extend(reduced.journal)
            stop_if_strict(journal, settings)
            checksums |= reduced.checksums
            reused += was_stored
            joiner.add(reduced.parts)
    chunks = len(tasks)
    del pieces, tasks  # of a million files, they take as much memory as the results
    if not joiner.parts:
        raise _nothing_usable(inputs, journal)
    pool = joiner.campaign(journal)
    stop_if_strict(journal, settings)
    learned = [dict(one.lesson.parts[0]) for one in lessons]
    pool |= learned[0] if len(learned) == 1 else join(learned, joiner.declared, set())
    return Campaign(pool, checksums, chunks, reused)


def stop_if_strict(journal: Journal, settings: Settings) -> None:
    if settings.strict and journal.skipped:
        what, reason = next(iter(journal.skipped.items()))
        raise InputError(what, f"{reason} (Without --strict, it is skipped.)")


def _recipe(job: Job) -> str:
    """A key for all but the input that shapes a reduced chunk; empty if the code cannot be told apart."""
    steps = (job.source, *job.stages)
    code = code_digest([__name__, Piece.__module__, *(type(step.plugin).__module__ for step in steps)])
    stages = [
        [
            str(step),
            step.optional,
            step.suffix,
            step.bound,
            unstructure(step.plugin),
            list(map(sha256, option_files(step.plugin))),
        ]
        for step in steps
    ]
    return digest([code, stages, sorted(job.kept)]) if code else ""


def _key(recipe: str, chunk: Chunk) -> str:
    pieces = [[list(map(str, piece.files)), piece.detail, piece.group] for piece in chunk.pieces]
    return digest([recipe, pieces, list(map(stamp, chunk.files)), len(chunk.checksummed)])


@attrs.frozen
class _Taught:
    """What some groups of pieces are reduced with, and the key that stands for it."""

    groups: set[str]
    lesson: Reduced
    recipe: str


def _lessons(job: Job, pieces: Sequence[Piece], recipe: str, store: Store, journal: Journal) -> list[_Taught]:
    """One lesson for the campaign or, if no stage that learns mixes groups, one for each group."""
    apart = all(getattr(step.plugin, "learns_by_group", False) for step in job.learners)
    classes: dict[str, list[Piece]] = {}
    for piece in pieces:
        classes.setdefault(piece.group if apart else "", []).append(piece)
    taught = []
    for name, members in classes.items():
        lesson = _lesson(job, members, recipe, store)
        journal.extend(lesson.journal)
        learned = content_digest(lesson.parts[0])
        if store.replace_mark(digest([recipe, name]), learned) not in (None, learned):
            scope = f"the group {name}" if name else "the campaign"
            journal.note(
                f"What is learned from {scope} changed with the input, so all of it was reduced anew."
            )
        taught.append(
            _Taught({piece.group for piece in members}, lesson, digest([recipe, learned, lesson.unlearned]))
        )
    return taught


def _lesson(job: Job, pieces: Sequence[Piece], recipe: str, store: Store) -> Reduced:
    sample = learning_sample(pieces)
    key = digest(["learned", *(_key(recipe, chunk) for chunk in sample)])
    lesson = store.get(key)
    if lesson is None:
        log.info("Learning from %d of %d pieces", sum(len(chunk.pieces) for chunk in sample), len(pieces))
        damaged = Journal()  # reported when their own chunks are read
        lesson = job.learn(_sample_parts(job, sample, pieces, damaged), f"to learn from {sample[0]}")
        if not may_pass(damaged):
            store.put(key, lesson)
    return lesson


def _sample_parts(
    job: Job, sample: Sequence[Chunk], pieces: Sequence[Piece], damaged: Journal
) -> Iterator[Pool]:
    found = False
    for chunk in sample:
        for part in job.read(chunk.pieces, damaged):
            found = True
            yield part
    if not found:
        damaged.skip("the sample", "cannot be read, so what is learned from another piece is not stored.")
        yield from next(filter(None, (job.read([piece], damaged) for piece in pieces)), [])


def _in_order(
    tasks: Sequence[Task], keys: Sequence[str], store: Store, settings: Settings
) -> Generator[tuple[Reduced, bool], None, None]:
    """Each reduced chunk, and whether it was stored. Their order is fixed, so that sums round alike."""
    todo = {number: task for number, task in enumerate(tasks) if not store.has(keys[number])}
    log.info("Reducing %d chunks; %d more are stored", len(todo), len(tasks) - len(todo))
    progress = settings.progress or (lambda done, total: None)
    progress(0, len(tasks))
    if settings.scheduler:
        results = reduce_on_cluster(todo, settings.scheduler)
    else:
        results = reduce_locally(todo, settings.workers)
    early: dict[int, Reduced] = {}
    with closing(results):
        for number, task in enumerate(tasks):
            while number in todo and number not in early:
                arrived, reduced = next(results)
                store.put(keys[arrived], reduced)
                early[arrived] = reduced
            stored = None if number in todo else store.get(keys[number])
            if not stored and number not in todo:  # its entry is damaged
                early[number] = task.run()
                store.put(keys[number], early[number])
            progress(number + 1, len(tasks))
            yield stored or early.pop(number), bool(stored)


def _nothing_usable(inputs: Sequence[Path], journal: Journal) -> AeromsError:
    reasons = [f"{what}: {reason}" for what, reason in journal.skipped.items()]
    if len(reasons) > 10:
        reasons[10:] = [f"... and {len(reasons) - 10} more."]
    reasons = reasons or ["The source finds no file of its format there. Check the path and the pipeline."]
    return AeromsError("\n".join([f"There is no usable input in {inputs[0]}.", *reasons]))
