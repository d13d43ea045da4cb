"""Inverts group after group, and gathers the results of a campaign."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aeroms_plugins.size_inverters.ptof import outputs as out
from aeroms_plugins.size_inverters.ptof.groups import Group
from aeroms_plugins.size_inverters.ptof.species import (
    SCALING_FLAGS,
    SIGNIFICANT,
    campaign_ratio,
    normalisation,
    trace_weights,
)
from aeroms_plugins.size_inverters.ptof.traces import weighted_mean
from aeroms_plugins.size_inverters.velocity import Array
from aeroms_specs import Journal, Variable
from aeroms_specs import variables as v
from aeroms_specs.lazy import xr

#: Detection limits are this many standard deviations (Allan et al. 2003, paragraph 40).
LIMIT_SIGMAS = 3
_IN_QUADRATURE = (out.MEAN.error(), out.MEAN_LIMIT, out.MZ_MEAN_LIMIT, out.ION_MEAN_LIMIT)


class Assembly:
    """Results over time are filled in by row. Campaign figures are found by group, then by ion mode."""

    def __init__(self, records: xr.Dataset, diameters: Array, journal: Journal) -> None:
        self.records, self.diameters, self.journal = records, diameters, journal
        self.axes: dict[str, NDArray[Any]] = {str(dim): records[str(dim)].values for dim in records.indexes}
        self.axes["diameter"] = diameters
        self.over_time: dict[Variable, NDArray[Any]] = {}
        self.parts: dict[Variable, dict[tuple[str, int, float], Array]] = defaultdict(dict)

    def add_sticks(self, group: Group, kept: Sequence[int]) -> None:
        self.axes[out.SIZE_MZ.name] = np.array(kept, int)
        recorded = self.axes["ptof_mz"][group.channels]
        for column, mz in enumerate(kept):
            channel = np.flatnonzero(recorded == mz)
            self._add_channel(group, int(channel[0]) if len(channel) else None, column, out.MZ, out.MZ_LIMIT)
        self._add_means(group, out.MZ_MEAN, out.MZ_MEAN_LIMIT)
        if v.STICK_SIGNAL.error().name in self.records:
            # The whole cycle, because the MS mode sees the gas too.
            sized = group.open_beam_hz(np.ones_like(group.layout.rear))
            sticks, errors = (self._sticks(each, group) for each in (v.STICK_SIGNAL, v.STICK_SIGNAL.error()))
            weights = self._weights(group)
            mean = weighted_mean(sticks, weights)
            mean[~(mean > SIGNIFICANT * weighted_mean(errors, weights, errors=True))] = np.nan
            self._part(out.MZ_RATIO, group)[group.channels] = (
                weighted_mean(sized + 0 * sticks, weights) / mean
            )

    def add_ions(self, group: Group) -> None:
        self.axes["ion"] = self.axes["ptof_ion"]
        for channel, column in enumerate(group.channels):
            self._add_channel(group, channel, column, out.ION, out.ION_LIMIT)
        self._add_means(group, out.ION_MEAN, out.ION_MEAN_LIMIT)

    def add_species(
        self, group: Group, chosen: Mapping[str, Sequence[int]], variance_per_ion: float, normalise: bool
    ) -> None:
        """``variance_per_ion`` is alpha^2, times the number of m/z that share the recording time."""
        rows, mz, recorded = group.rows, self.axes["mz"], self.axes["ptof_mz"][group.channels]
        watched_s = self.records["cycles"].values[rows, None] * np.diff(group.layout.edges_s)
        counting = None if np.isnan(watched_s).all() else variance_per_ion / watched_s
        masses, mass_errors, scales = (
            self.records[each.name].values[rows]
            for each in (v.MASS_CONCENTRATION, v.MASS_CONCENTRATION.error(), v.MASS_PER_SIGNAL)
        )
        weights_in_mean = self._weights(group)
        ambient = weights_in_mean > 0
        before_particles = np.arange(len(group.layout.rear)) < group.layout.rebin.any(axis=0).argmax()
        particle_hz = self._sticks(v.STICK_SIGNAL, group) - group.open_beam_hz(before_particles) * group.gas
        for variable in (out.SPECIES, out.LIMIT, out.SCALING, out.SIZED_MASS):
            self._array(variable)

        for column, species in enumerate(self.axes["species"]):
            table = np.nan_to_num(self.records[v.STICK_WEIGHTS.name].values[column])
            picked, complete = trace_weights(table, mz, recorded.tolist())
            if species in chosen:
                picked, complete = np.where(np.isin(mz, chosen[species]), table, 0), False
            weights = (recorded[:, None] == mz) @ picked
            if not weights.any():
                self.journal.note(f"None of the peaks of {species} has flight times, so it has no sizes.")
                continue
            mass, mass_error, scale = masses[:, column], mass_errors[:, column], scales[:, column]
            coverage = 1.0
            if not complete:
                seen = scale * (particle_hz[:, weights != 0] @ weights[weights != 0])
                coverage = campaign_ratio(seen, mass, mass_error, ambient)
                coverage = coverage if coverage > 0 else np.nan
                self._tell_coverage(species, recorded[weights != 0], coverage)
            scale = scale / np.nan_to_num(coverage, nan=1)

            found = group.invert(weights, counting)
            sized, sized_error = found.total * scale, found.total_error * scale
            typical = campaign_ratio(mass, sized, np.hypot(mass_error, sized_error), ambient)
            flag = np.full(len(rows), SCALING_FLAGS.index("absolute"), np.int8)
            if normalise:
                factor, flag = normalisation(mass, mass_error, sized, sized_error, typical)
                scale = scale * factor
            values, limit = found.values * scale[:, None], LIMIT_SIGMAS * found.background * scale[:, None]
            results = [(out.SPECIES, out.MEAN, values), (out.LIMIT, out.MEAN_LIMIT, limit)]
            if counting is not None:
                share = np.divide(mass_error, mass, out=np.zeros(len(rows)), where=flag == 0)
                error = np.hypot(found.error * scale[:, None], values * share[:, None])
                results.append((out.SPECIES.error(), out.MEAN.error(), error))
            for variable, mean, array in results:
                self._array(variable)[rows, column] = array
                in_quadrature = mean in _IN_QUADRATURE
                self._part(mean, group)[column] = weighted_mean(array, weights_in_mean, errors=in_quadrature)
            self._array(out.SIZED_MASS)[rows, column] = sized
            self._array(out.SCALING)[rows[np.isfinite(scale)], column] = flag[np.isfinite(scale)]
            self._part(out.COVERAGE, group)[column] = coverage
            # Only a ratio that is known to 5 % can show a fault.
            self._part(out.SPECIES_RATIO, group)[column] = campaign_ratio(
                sized, mass, 4 * np.hypot(mass_error, sized_error), ambient
            )

    def finish(self, tolerance: float) -> xr.Dataset:
        modes = sorted({mode for parts in self.parts.values() for mode, _, _ in parts})
        self.axes["mode"] = np.array(modes, str)
        arrays = dict(self.over_time)
        for variable, parts in self.parts.items():
            values, quadrature = np.array(list(parts.values())), variable in _IN_QUADRATURE
            weights = ([weight * (of == mode) for of, _, weight in parts] for mode in modes)
            arrays[variable] = np.array(
                [weighted_mean(values, np.array(w), errors=quadrature) for w in weights]
            )
        for (_, column), ratio in np.ndenumerate(arrays.get(out.SPECIES_RATIO, np.empty((0, 0)))):
            if abs(ratio - 1) > tolerance:
                self.journal.warn(
                    f"Flight times give {ratio:.2f} times the {self.axes['species'][column]} of the mass "
                    "spectra. Check the chopper's duty cycle and position, DC regions and velocity law."
                )
        dims = {dim for variable in arrays for dim in variable.dims} | {"time"}
        return xr.Dataset(
            {variable.name: (variable.dims, array) for variable, array in arrays.items()},
            {dim: self.axes[dim] for dim in sorted(dims)},
        )

    def _add_channel(
        self, group: Group, channel: int | None, column: int, variable: Variable, limit: Variable
    ) -> None:
        values, limits = self._array(variable), self._array(limit)
        if channel is not None:
            found = group.invert_channel(channel)
            values[group.rows, column] = found.values
            limits[group.rows, column] = LIMIT_SIGMAS * found.background

    def _add_means(self, group: Group, variable: Variable, limit: Variable) -> None:
        values, limits, weights = self._part(variable, group), self._part(limit, group), self._weights(group)
        if weights.any():
            mean = group.averaged(weights)
            for channel, column in enumerate(group.channels):
                found = mean.invert_channel(channel)
                values[column], limits[column] = found.values[0], LIMIT_SIGMAS * found.background[0]

    def _tell_coverage(self, species: str, mz: NDArray[np.integer], coverage: float) -> None:
        which = f"m/z {', '.join(map(str, mz))}" if len(mz) < 15 else f"m/z up to {mz.max()}"
        if np.isnan(coverage):
            self.journal.note(
                f"In some runs there is too little {species} to tell what share of it lies at {which}. "
                "Their sizes and limits count those m/z alone."
            )
        elif coverage < 0.8:
            self.journal.note(
                f"The sizes of {species} rest on {which}; the rest of its signal is taken to have the same "
                "sizes. See ptof_coverage."
            )

    def _sticks(self, variable: Variable, group: Group) -> Array:
        """MS-mode values (record, channel) at the group's m/z."""
        match = self.axes["ptof_mz"][group.channels, None] == self.axes["mz"]
        values = self.records[variable.name].values[np.ix_(group.rows, match.argmax(axis=1))]
        return np.where(match.any(axis=1), values, np.nan)

    def _weights(self, group: Group) -> Array:
        """The weight of each record in campaign means."""
        return np.asarray((self.records["weight"].values * self.records["ambient"].values)[group.rows])

    def _array(self, variable: Variable) -> NDArray[Any]:
        if variable not in self.over_time:
            shape = [len(self.axes[dim]) for dim in variable.dims]
            empty = np.int8(variable.flags.index("no_data")) if variable.flags else np.float32("nan")
            self.over_time[variable] = np.full(shape, empty)
        return self.over_time[variable]

    def _part(self, variable: Variable, group: Group) -> Array:
        """The group's own value of a campaign figure, to be filled in."""
        first = int(group.rows[0])
        key = str(self.records["ion_mode"].values[first]), first, float(self._weights(group).sum())
        shape = [len(self.axes[dim]) for dim in variable.dims[1:]]
        return self.parts[variable].setdefault(key, np.full(shape, np.nan))
