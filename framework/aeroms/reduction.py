"""Reducing raw data: learning from a sample, then reading and reducing one chunk. Workers run this."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

import attrs
from threadpoolctl import threadpool_limits

from aeroms.checksums import sha256, stamp
from aeroms.columns import Pool
from aeroms.inputs import Chunk
from aeroms.steps import Step, blaming
from aeroms_specs import ConfigError, InputError, Journal, MissingInputError, Piece, PluginError


@attrs.frozen
class Reduced:
    """What is left of a chunk, or what was learned from the sample."""

    parts: list[Pool]
    journal: Journal
    checksums: dict[str, str] = attrs.field(factory=dict)
    repeatable: bool = True
    """False if a fault that may pass, such as a lost network drive, shaped it."""
    unlearned: tuple[str, ...] = ()


def may_pass(journal: Journal) -> bool:
    """Whether something was skipped that the system, rather than its content, kept us from reading."""
    return any("cannot be read" in reason for reason in journal.skipped.values())


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Workers already fill the cores, and one thread gives the same rounding everywhere."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        import_module("scipy.linalg")  # it has a BLAS of its own, which must be loaded to be limited
    with threadpool_limits(1):
        yield


@attrs.frozen
class Job:
    """The per-chunk stages of a pipeline."""

    source: Step
    stages: tuple[Step, ...]
    kept: frozenset[str]
    """The variables that leave a chunk."""
    learned: Pool = attrs.field(factory=dict)
    unlearned: tuple[str, ...] = ()
    """Stages that had nothing to learn from, and so cannot run."""

    @property
    def learners(self) -> list[Step]:
        return [step for step in self.stages if hasattr(step.plugin, "learn")]

    def reduce(self, chunk: Chunk) -> Reduced:
        journal = Journal()
        before = {file: stamp(file) for file in chunk.files}
        checksums = {str(file): sha256(file) for file in chunk.checksummed}
        parts = self.read(chunk.pieces, journal)
        if changed := {file for file, old in before.items() if stamp(file) != old}:
            journal = Journal()
            for file in sorted(changed):
                journal.skip(file, "is still being written. Run again when it is closed.")
            steady = [piece for piece in chunk.pieces if changed.isdisjoint(piece.files)]
            for piece in (piece for piece in chunk.pieces if piece not in steady):
                for file in piece.files:
                    journal.skip(file, "is read with a file that is still being written. Run again later.")
            parts = self.read(steady, journal) if steady else []
        with one_blas_thread():
            parts = [self.apply(part, journal, f"on {chunk}") for part in parts]
        return Reduced(parts, journal, checksums, repeatable=not changed and not may_pass(journal))

    def apply(self, raw: Pool, journal: Journal, doing: str) -> Pool:
        pool = raw | self.learned
        for step in self.stages:
            if step.key not in self.unlearned:
                pool |= step.apply(pool, journal, doing, self.learned)
        return {
            name: column for name, column in pool.items() if name in self.kept and name not in self.learned
        }

    def learn(self, sample: Iterable[Pool], doing: str) -> Reduced:
        """Pass the sample through the stages as far as the last one that learns."""
        journal = Journal()
        learned: Pool = {}
        unlearned = [step.key for step in self.learners]
        keys = [step.key for step in self.stages]
        first, last = keys.index(unlearned[0]), keys.index(unlearned[-1])
        wanted = {name for step in self.stages[first : last + 1] for name in step.bound.values()}
        with one_blas_thread():
            pools = []
            for pool in map(dict, sample):  # one at a time, keeping only what the learners read
                for step in self.stages[:first]:
                    pool |= step.apply(pool, Journal(), doing)
                pools.append({name: column for name, column in pool.items() if name in wanted})
            for step in self.stages[first : last + 1] if pools else ():
                if step.key in unlearned:
                    with step.running(doing, journal):
                        data = _usable(step, [pool | learned for pool in pools])
                        learned |= step.outputs(step.plugin.learn(data, journal), complete=False)
                        unlearned.remove(step.key)
                if step.key not in unlearned and step.key != keys[last]:
                    for pool in pools:
                        pool |= step.apply(pool | learned, Journal(), doing, learned)
        return Reduced([learned], journal, unlearned=tuple(unlearned))

    def having_learned(self, lesson: Reduced) -> Job:
        return attrs.evolve(self, learned=lesson.parts[0], unlearned=lesson.unlearned)

    def read(self, pieces: Sequence[Piece], journal: Journal) -> list[Pool]:
        """Read pieces together or, if the source fails on them, one by one to find and skip the culprit."""
        try:
            with blaming(str(self.source), "to read it"):
                datasets = list(self.source.plugin.read(pieces, journal))
        except (InputError, PluginError) as error:
            if len(pieces) > 1:
                return [part for piece in pieces for part in self.read([piece], journal)]
            if isinstance(error, InputError):
                journal.skip(error.path, error.reason)
                reason = f"is read with {error.path}, which is unusable."
            else:
                reason = f"cannot be read: {error}"
            for file in pieces[0].files:
                journal.skip(file, reason)
            return []
        parts = [self.source.outputs(dataset) for dataset in datasets]
        return [part for part in parts if any(column.values.size for column in part.values())]


@attrs.frozen
class Task:
    """One chunk, with the job that reduces it."""

    job: Job
    chunk: Chunk

    def run(self) -> Reduced:
        return self.job.reduce(self.chunk)


def _usable(step: Step, pools: Sequence[Pool]) -> list[object]:
    """The stage's input from each part of the sample that has all it needs."""
    datasets: list[object] = []
    lack: ConfigError | None = None
    for pool in pools:
        try:
            datasets.append(step.inputs(pool))
        except MissingInputError as error:
            lack = error
    if lack and not datasets:
        raise lack
    return datasets
