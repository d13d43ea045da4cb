"""Whether the stages of a pipeline fit together, and their order. No data is read here."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import attrs

from aeroms.pipeline import Pipeline
from aeroms.steps import Step, blaming
from aeroms_specs import ConfigError, Journal


class Dropped:
    """Optional stages that did not run. Those that fall with them share one note, not to bury the cause."""

    def __init__(self) -> None:
        self._names: set[str] = set()
        self._followers: list[str] = []

    def add(self, step: Step) -> None:
        self._names |= set(step.gives)

    def takes_along(self, step: Step, missing: Sequence[str]) -> bool:
        follows = step.optional and not self._names.isdisjoint(missing)
        if follows:
            self._followers.append(step.key)
        return follows

    def tell(self, journal: Journal) -> None:
        if self._followers:
            journal.note(
                f"Skipped too, as they read what a skipped stage gives: {', '.join(self._followers)}."
            )


def ordered_steps(pipeline: Pipeline, journal: Journal, inputs: Sequence[Path] = ()) -> list[Step]:
    """The stages that can run, each after those it reads from: source, chunk, campaign, exporters."""
    try:
        steps = list(pipeline.steps)
        for step in steps:
            _check_reads(step, steps)
        # Binding comes first, so that a suffix whose stage drops out never falls back to the plain variable.
        steps = [step.bound_to(_visible(step, steps)) for step in steps]
        steps = _able_to_run([_without_strangers(step, steps) for step in steps], journal, inputs)
        return _sorted(steps, _givers(steps))
    except ConfigError as error:
        raise ConfigError(f"{pipeline.label}: {error}") from None


def _visible(step: Step, steps: list[Step]) -> set[str]:
    """The names that other stages give and that travel as far as this one."""
    reach = ["result"] + ["campaign"] * (step.kind != "exporter") + ["chunk"] * step.per_chunk
    return {
        name
        for other in steps
        if other.key != step.key and (other.per_chunk or not step.per_chunk)
        for name, variable in other.gives.items()
        if variable.keep in reach
    }


def _without_strangers(step: Step, steps: list[Step]) -> Step:
    """Keep a stage that reads a suffixed variable from pairing it with the plain one's error or limit.

    Those are the plain variables of its shape that come with the plain one, or are made from it.
    """
    if not isinstance(step.reads, str):
        return step
    giver = {name: other for other in steps for name in other.gives if other.key != step.key}

    def descends(name: str, ancestor: str, seen: set[str]) -> bool:
        if name not in giver or giver[name].key in seen:
            return False
        seen.add(giver[name].key)
        parents = giver[name].bound.values()
        return giver[name] is giver[ancestor] or any(descends(parent, ancestor, seen) for parent in parents)

    replaced = [name for name, given in step.bound.items() if name != given and name in giver]
    strangers = {
        name: f"{name}_{step.reads}"
        for name, given in step.bound.items()
        for other in replaced
        if name == given and name in giver
        if giver[name].gives[name].dims == giver[other].gives[other].dims and descends(name, other, set())
    }
    return attrs.evolve(step, bound=step.bound | strangers)


def _able_to_run(steps: list[Step], journal: Journal, inputs: Sequence[Path]) -> list[Step]:
    dropped = Dropped()
    while True:
        dims = {dim for step in steps for variable in step.gives.values() for dim in variable.dims}
        for step in steps:
            there = _visible(step, steps) | dims
            if missing := [name for name in step.needs if step.bound[name] not in there]:
                break
        else:
            dropped.tell(journal)
            return steps
        error = step.lacking(missing)
        if not step.optional:
            lines = [f"{step.key} cannot run: {error}{_out_of_reach(step, missing, steps)}", *journal.notes]
            source = next(one for one in steps if one.kind == "source")
            if hasattr(source.plugin, "explain"):
                with blaming(str(source), "to explain what is missing"):
                    lines.append(source.plugin.explain(missing, inputs))
            raise ConfigError("\n".join(filter(None, lines)))
        if not dropped.takes_along(step, [step.bound[name] for name in missing]):
            journal.note(f"{step.key} was skipped: {error}")
        dropped.add(step)
        steps = [other for other in steps if other.key != step.key]


def _out_of_reach(step: Step, missing: list[str], steps: list[Step]) -> str:
    for other in steps:
        for name in missing:
            if other.key != step.key and step.bound[name] in other.gives:
                return f" {other.key} gives {name}, but it does not travel to a {step.kind}."
    return ""


def _check_reads(step: Step, steps: list[Step]) -> None:
    others = [other for other in steps if other.key != step.key]
    if isinstance(step.reads, dict):
        given = {name for other in others for name in other.gives}
        for name, instead in step.reads.items():
            if name not in step.needs + step.uses and step.kind != "exporter":
                raise ConfigError(
                    f"{step.key}.reads: it does not read {name}, only {', '.join(step.needs + step.uses)}."
                )
            if instead not in given and not step.optional:
                raise ConfigError(
                    f"{step.key}.reads: no stage gives {instead}. Check the name and its suffix."
                )
    elif step.reads and step.reads not in {other.suffix for other in others}:
        raise ConfigError(
            f"{step.key}.reads: no other stage has the suffix {step.reads!r}. "
            f"Correct it, or set {step.key}.enabled = false."
        )


def _givers(steps: list[Step]) -> dict[str, str]:
    givers: dict[str, str] = {}
    for step in steps:
        for name in step.gives:
            if givers.setdefault(name, step.key) != step.key:
                raise ConfigError(
                    f"{givers[name]} and {step.key} both give {name}. "
                    'Give one a suffix = "..." or set its enabled = false.'
                )
    return givers


def _sorted(steps: list[Step], givers: dict[str, str]) -> list[Step]:
    by_key = {step.key: step for step in steps}
    graph = {step.key: [givers[name] for name in step.bound.values() if name in givers] for step in steps}
    try:
        order = [by_key[key] for key in TopologicalSorter(graph).static_order()]
    except CycleError as error:
        raise ConfigError(f"the stages wait on each other: {' -> '.join(error.args[1])}. Drop one.") from None
    return sorted(
        order, key=lambda step: (step.kind != "source", not step.per_chunk, step.kind == "exporter")
    )
