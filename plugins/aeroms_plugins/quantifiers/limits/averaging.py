"""The detection limit against averaging time (Drewnick, Figure 5)."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

from aeroms_plugins.quantifiers.limits.detection import CLOSED_NEEDED
from aeroms_plugins.quantifiers.limits.methods import SIGMAS
from aeroms_plugins.quantifiers.limits.noise import median, pooled_sigma, residuals, straight_line
from aeroms_plugins.quantifiers.limits.runs import (
    RUN_FACTS,
    SETTING,
    Array,
    Series,
    Windowed,
    by_species,
    dataset,
    has_values,
    mass_scale,
    read_runs,
)
from aeroms_specs import Journal, MissingInputError, Variable, option
from aeroms_specs import variables as v
from aeroms_specs.lazy import xr

RUNS_AVERAGED = Variable("runs_averaged", ("runs_averaged",), "1", "number of runs averaged")
TIME = Variable("averaging_time", ("setting", "runs_averaged"), "s", "measuring time in one average")
LIMIT = Variable(
    "averaged_limit", ("setting", "runs_averaged", "species"), "ug m-3", "detection limit of an average"
)
SLOPE = Variable(
    "limit_at_one_second",
    ("setting", "species"),
    "ug m-3",
    "part of the detection limit that falls as 1/sqrt(time), for one second",
)
FLOOR = Variable(
    "limit_floor", ("setting", "species"), "ug m-3", "detection limit left after endless averaging"
)


def averaged_sigma(
    closed: Array, closed_error: Array, series: Series, count: int, window_runs: int
) -> tuple[Array, Array]:
    """Noise of the means of ``count`` runs about their trend, and its relative uncertainty, per channel."""
    first, stop = series.bounds
    index = np.arange(len(series))
    starts = index[((index - first) % count == 0) & (index + count <= stop)]
    members = starts[:, None] + np.arange(count)
    closed_s = series.closed_s[members].sum(axis=1)
    shares = (series.closed_s[members] / closed_s[:, None])[..., None]
    means = Series(
        series.rows[starts], series.seconds[members].mean(axis=1), closed_s, series.stretch[starts]
    )
    error = np.sqrt(np.sum((shares * closed_error[members]) ** 2, axis=1))
    sigma, relative = pooled_sigma(
        residuals(np.sum(shares * closed[members], axis=1), error, means, window_runs)
    )
    return sigma / np.sqrt(median(closed_s)), relative


def fit_floor(
    seconds: Array, limit: Array, relative: Array
) -> tuple[tuple[float, float], tuple[float, float]]:
    r"""Fit :math:`DL = floor + slope / \sqrt t`. Returns the floor and the slope, each with its uncertainty.

    >>> t = np.array([1.0, 4.0, 16.0])
    >>> [round(value, 6) for value, _ in fit_floor(t, 0.5 + 2 / np.sqrt(t), np.full(3, 0.1))]
    [0.5, 2.0]
    """
    known = limit > 0
    if known.sum() < 3:
        return (np.nan, np.nan), (np.nan, np.nan)
    x, y, relative = seconds[known] ** -0.5, limit[known], relative[known]
    # Errors from the points themselves would favour those that are low by chance.
    (floor, _), (slope, _) = straight_line(x, y, relative * y)
    return straight_line(x, y, relative * np.maximum(floor + slope * x, y.min()))


@attrs.frozen(kw_only=True)
class LimitAveraging(Windowed):
    """How far averaging lowers each species' limit: the 1/√t fit and the floor that it leaves."""

    name: ClassVar[str] = "limit-averaging"
    needs: ClassVar[dict[str, str]] = {v.MASS_CLOSED.name: CLOSED_NEEDED}
    uses: ClassVar[tuple[str, ...]] = (*RUN_FACTS, v.MASS_CLOSED.error().name, v.MASS_PER_SIGNAL.name)
    gives: ClassVar[tuple[Variable, ...]] = (
        TIME,
        *(one for variable in (LIMIT, SLOPE, FLOOR) for one in (variable, variable.error())),
        SETTING,
        RUNS_AVERAGED,
    )

    runs_averaged: tuple[int, ...] = option(
        (1, 2, 3, 4, 6, 8, 16, 32),
        "The numbers of runs to average. Each needs about ten averages.",
        attrs.validators.deep_iterable(
            [attrs.validators.ge(1), attrs.validators.le(100_000)], attrs.validators.min_len(3)
        ),
    )
    filter_only: bool = option(False, "Use only filter runs, as the paper did.")

    def apply(self, data: xr.Dataset, journal: Journal) -> xr.Dataset:
        runs, scale = read_runs(data), mass_scale(data)
        closed, error = (by_species(data, one.name) / scale for one in (v.MASS_CLOSED, v.MASS_CLOSED.error()))
        counts = np.unique(self.runs_averaged)
        seconds = np.full((len(runs.tabulated), len(counts)), np.nan)
        limit, relative = np.full((2, *seconds.shape, closed.shape[1]), np.nan)
        fits = np.full((len(runs.tabulated), closed.shape[1], 2, 2), np.nan)
        for row, setting in enumerate(runs.tabulated):
            series = runs.series(setting, has_values(closed), self.gap_runs)
            if self.filter_only:
                series = series.take(np.flatnonzero(runs.blank[series.rows]))
            rows = series.rows
            seconds[row] = counts * median(runs.duration_s[setting.rows])
            to_limit = SIGMAS * median(runs.difference_factor[rows]) * median(scale[rows])
            for k, count in enumerate(counts[counts <= len(series)]):
                sigma, relative[row, k] = averaged_sigma(
                    closed[rows], error[rows], series, count, self.window_runs
                )
                limit[row, k] = sigma * to_limit
            for k in range(closed.shape[1]):
                fits[row, k] = fit_floor(seconds[row], limit[row, :, k], relative[row, :, k])
        if np.isnan(fits).all():
            kind = "filter runs" if self.filter_only else "like runs"
            raise MissingInputError(
                f"the limit against averaging time needs about {10 * counts[:3][-1]} {kind} together."
            )
        return dataset(
            {
                TIME: seconds,
                LIMIT: limit,
                LIMIT.error(): limit * relative,
                FLOOR: fits[..., 0, 0],
                FLOOR.error(): fits[..., 0, 1],
                SLOPE: fits[..., 1, 0],
                SLOPE.error(): fits[..., 1, 1],
            },
            setting=np.array(runs.labels, str),
            runs_averaged=counts.astype(np.int32),
            species=data["species"].values,
        )
