"""A dataset in memory, standing in for the source."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import attrs

from aeroms.campaign import Campaign
from aeroms.joining import in_time_order
from aeroms.pipeline import IN_MEMORY
from aeroms.reduction import Job
from aeroms.results import INPUT_VARIABLES
from aeroms.steps import Step
from aeroms_specs import ConfigError, Journal, Variable, variables
from aeroms_specs.lazy import xr


@attrs.frozen
class _Given:
    name: ClassVar[str] = "dataset"
    gives: Sequence[Variable]


def source_of(data: xr.Dataset) -> Step:
    """A source that declares the dataset's variables."""
    gives = []
    for name in map(str, data.drop_vars(INPUT_VARIABLES, errors="ignore").data_vars):
        dims, attributes = tuple(map(str, data[name].dims)), data[name].attrs
        own = Variable(name, dims, attributes.get("units", ""), attributes.get("long_name", name))
        standard = variables.STANDARD.get(name, own)
        if standard.units and own.units not in ("", standard.units) and standard.keep != "chunk":
            raise ConfigError(f"{name} is in {own.units!r}, and must be in {standard.units!r}. Convert it.")
        gives.append(standard if set(standard.dims) == set(dims) else own)
    return Step(key="source", kind="source", plugin=_Given(gives), origin=IN_MEMORY)


def reduce_dataset(job: Job, data: xr.Dataset, journal: Journal) -> Campaign:
    """Take the whole dataset as the learning sample, and as one chunk."""
    raw = job.source.outputs(data.drop_vars(INPUT_VARIABLES, errors="ignore"))
    raw = in_time_order(raw, job.source.gives, journal)
    if job.learners:
        lesson = job.learn([raw], "to learn from the dataset")
        journal.extend(lesson.journal)
        job = job.having_learned(lesson)
    return Campaign(job.apply(raw, journal, "on the dataset") | job.learned)
