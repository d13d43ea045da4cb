"""Joining reduced chunks into the campaign."""

from collections.abc import Mapping

import attrs
import numpy as np

from aeroms.columns import Array, Column, Pool, as_dataset, fill_value, spread, union
from aeroms.reduction import Job
from aeroms.steps import Step, blaming
from aeroms_specs import Journal, PluginError, Variable

#: Stages that keep running sums are asked to add them up after so many parts.
COMBINE_EVERY = 32
#: Parts are joined into blocks of this size. The system takes those back when freed, unlike small arrays.
BLOCK_BYTES = 256 * 2**20


class Joiner:
    """Collects the parts of reduced chunks, in order."""

    def __init__(self, job: Job) -> None:
        self.parts: list[Pool] = []
        self._combined = self._blocks = self._loose_bytes = 0
        self._summing = [step for step in job.stages if hasattr(step.plugin, "combine")]
        self.declared = {name: one for step in (job.source, *job.stages) for name, one in step.gives.items()}
        self._source_dims = {one.dims[0] for one in job.source.gives.values() if one.dims}

    def add(self, parts: list[Pool]) -> None:
        self.parts += parts
        self._loose_bytes += sum(column.values.nbytes for part in parts for column in part.values())
        if len(self.parts) >= self._combined + COMBINE_EVERY:
            for step in self._summing:
                self._combine(step, self.parts[self._combined :])
            if self._loose_bytes > BLOCK_BYTES:
                self.parts[self._blocks :] = [
                    join(self.parts[self._blocks :], self.declared, self._source_dims)
                ]
                self._blocks, self._loose_bytes = len(self.parts), 0
            self._combined = len(self.parts)

    def campaign(self, journal: Journal) -> Pool:
        return in_time_order(join(self.parts, self.declared, self._source_dims), self.declared, journal)

    def _combine(self, step: Step, parts: list[Pool]) -> None:
        own = {name: one for name, one in step.gives.items() if one.dims[0] not in self._source_dims}
        if sums := join(parts, own, self._source_dims):
            data = as_dataset({own[name].name: attrs.evolve(one, suffix="") for name, one in sums.items()})
            with blaming(str(step), "to add up its sums"):
                parts[-1] |= step.outputs(step.plugin.combine(data), complete=False)


def join(parts: list[Pool], declared: Mapping[str, Variable], source_dims: set[str]) -> Pool:
    """Join along each variable's first dimension. It empties ``parts`` as it goes, to save memory."""
    # One small column for each record dimension of each part tells its length and its labels.
    rulers = [
        {(one.dims[0], one.suffix): _ruler(one) for one in reversed(part.values()) if one.dims}
        for part in parts
    ]

    def along(dim: str, suffix: str) -> list[Column | None]:
        return [
            one.get((dim, suffix)) or (one.get((dim, "")) if dim in source_dims else None) for one in rulers
        ]

    joined: Pool = {}
    records: dict[tuple[str, str], dict[str, Array]] = {}
    for name, variable in declared.items():
        columns = [part.pop(name, None) for part in parts]
        first = next((column for column in columns if column), None)
        if first is None:
            continue
        if not first.dims:
            raise PluginError(
                f"{name} has no dimension, so chunks of it cannot be joined. Give it one per record."
            )
        dim = first.dims[0]
        lengths = _lengths(along(dim, first.suffix))
        if variable.points_to:
            own = any(along(variable.points_to, first.suffix))
            starts = np.cumsum([0, *_lengths(along(variable.points_to, first.suffix if own else ""))])
            columns = [
                one and attrs.evolve(one, values=one.values + int(start))
                for one, start in zip(columns, starts, strict=False)
            ]
        if (dim, first.suffix) not in records:
            labels = [one.coords[dim] for one in along(dim, first.suffix) if one and dim in one.coords]
            records[dim, first.suffix] = {dim: np.concatenate(labels)} if labels else {}
        values, coords = _stacked(name, columns, lengths)
        joined[name] = attrs.evolve(first, values=values, coords=records[dim, first.suffix] | coords)
    return joined


def _ruler(column: Column) -> Column:
    dim = column.dims[0]
    labels = {dim: column.coords[dim]} if dim in column.coords else {}
    return Column((dim,), np.empty((len(column.values), 0)), labels)


def _lengths(rulers: list[Column | None]) -> list[int]:
    return [len(ruler.values) if ruler else 0 for ruler in rulers]


def _stacked(name: str, columns: list[Column | None], lengths: list[int]) -> tuple[Array, dict[str, Array]]:
    present = [column for column in columns if column]
    others = present[0].dims[1:]
    coords = {dim: union([one.coords[dim] for one in present]) for dim in others if dim in present[0].coords}
    shape = [len(coords[dim]) if dim in coords else max(one.size(dim) for one in present) for dim in others]
    dtype = np.result_type(*{one.values.dtype for one in present})
    values = np.full((sum(lengths), *shape), fill_value(dtype), dtype)
    start = 0
    for column, length in zip(columns, lengths, strict=True):
        if column:
            if len(column.values) != length:
                raise PluginError(f"{name} has {len(column.values)} records in a chunk that has {length}.")
            block = spread(column, coords)
            values[(slice(start, start + length), *map(slice, block.shape[1:]))] = block
        start += length
    return values, coords


def in_time_order(pool: Pool, declared: Mapping[str, Variable], journal: Journal) -> Pool:
    """Sort the records along ``time``, and keep the first of those with one time."""
    timed = {
        name: column
        for name, column in pool.items()
        if column.dims[:1] == ("time",) and "time" in column.coords
    }
    if not timed:
        return pool
    times = next(iter(timed.values())).coords["time"]
    if (times[1:] > times[:-1]).all() and not np.isnat(times).any():
        return pool
    unique, kept, new_row = np.unique(times, return_index=True, return_inverse=True)
    if np.isnat(unique[-1]):
        journal.skip(f"{np.isnat(times).sum()} records", "have no time. Check the clock entry of the source.")
        unique, kept = unique[:-1], kept[:-1]
    repeats = np.setdiff1d(np.flatnonzero(~np.isnat(times)), kept)
    for row in repeats:
        if not all(_same(one.values[row], one.values[kept[new_row[row]]]) for one in timed.values()):
            when = np.datetime_as_string(times[row], "ms")
            journal.skip(f"a second record of {when}Z", "differs from the first, which was kept. Remove one.")
    if len(repeats):
        journal.note(
            f"{len(repeats)} records came more than once, as files overlap in time. Each counts once."
        )
    ordered = dict(pool)
    for name, column in pool.items():
        if name in timed:
            column = attrs.evolve(column, values=column.values[kept], coords=column.coords | {"time": unique})
        if declared[name].points_to == "time":
            column = attrs.evolve(column, values=new_row[column.values])
        ordered[name] = column
    return ordered


def _same(one: Array, other: Array) -> bool:
    if one.dtype.kind == "f":
        return np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True)
    return np.array_equal(one, other)
