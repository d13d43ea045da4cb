"""Organics from the peaks with the best signal-to-noise, scaled up for the rest (Drewnick, Figure 6)."""

from __future__ import annotations

from typing import ClassVar, Literal

import attrs
import numpy as np

from aeroms_plugins.quantifiers.limits.detection import BELOW_FLAGS, CLOSED_NEEDED
from aeroms_plugins.quantifiers.limits.methods import SIGMAS, detection_limits
from aeroms_plugins.quantifiers.limits.noise import OVERLAP, mean, median, pooled_sigma, residuals
from aeroms_plugins.quantifiers.limits.runs import (
    RUN_FACTS,
    SETTING,
    Array,
    Rows,
    Runs,
    Series,
    Windowed,
    dataset,
    has_values,
    mass_scale,
    read_runs,
)
from aeroms_specs import Journal, MissingInputError, Variable, option
from aeroms_specs import variables as v
from aeroms_specs.lazy import xr

ORDERS = ("signal-to-noise", "signal", "m/z")
ORDER = Variable("peak_order", ("peak_order",), "", "order in which peaks are taken")
PEAKS = Variable("peaks_taken", ("peaks_taken",), "1", "number of peaks taken")
CURVE = Variable(
    "selection_limit",
    ("setting", "peak_order", "peaks_taken"),
    "ug m-3",
    "detection limit of organics from the peaks taken, corrected for the rest",
)
COUNT = Variable("selection_peaks", ("setting",), "1", "number of peaks selected")
CORRECTION = Variable(
    "selection_correction", ("setting",), "1", "all organics over those in the selected peaks"
)
SPREAD = Variable(
    "selection_correction_spread", ("setting",), "1", "relative change of the correction with composition"
)
MASS = Variable("selected_organics", ("time",), "ug m-3", "organics from the selected peaks")
LIMIT = Variable("selected_organics_limit", ("time",), "ug m-3", "detection limit of selected_organics")
BELOW = Variable("selected_organics_below_limit", ("time",), "", "mass is below its limit", flags=BELOW_FLAGS)

_SPECTRA = {"sticks": v.ORGANIC_SPECTRUM, "ions": v.ORGANIC_ION_SPECTRUM}
#: The noise is learned from at most this many stretches of this many runs, spread over the campaign.
SAMPLE_STRETCHES, SAMPLE_RUNS = 10, 60
#: Runs that are summed at a time.
BATCH = 4096


def selection_curve(signal: Array, noise: Array, order: Rows) -> Array:
    """Noise of the total that the first 1, 2, 3... peaks of ``order`` give once scaled up for the rest.

    ``signal`` is the mean spectrum and ``noise`` holds residuals of shape (runs, peaks). They are summed
    before they are squared, because a fragmentation table makes some peaks copies of others.

    >>> noise = np.tile([[1.0, 3.0], [-1.0, 3.0], [1.0, -3.0], [-1.0, -3.0]], (500, 1))
    >>> selection_curve(np.array([8.0, 2.0]), noise, np.array([0, 1])).round(2)
    array([1.25, 3.16])
    """
    share = np.cumsum(signal[order]) / signal[order].sum()
    return pooled_sigma(np.cumsum(noise[:, order], axis=1))[0] / np.where(share > 0, share, np.nan)


def shared_noise(noise: Array) -> Array:
    """Correlation between the columns of residuals, with what could be chance set to zero."""
    products = noise.T @ noise
    size = np.sqrt(np.diag(products))
    correlation = products / np.outer(size, size).clip(min=1e-300)
    correlation[np.abs(correlation) < min(4 * np.sqrt(OVERLAP / len(noise)), 0.99)] = 0
    np.fill_diagonal(correlation, 1)
    return np.asarray(correlation)


@attrs.frozen
class Selection:
    curves: Array
    """Shape (orders, peaks)."""
    peaks: Rows
    """The selected ones, best first."""
    organic: Rows
    """All that hold organics."""
    correction: float
    correlation: Array


@attrs.frozen(kw_only=True)
class OrganicsSelection(Windowed):
    """Organics with a lower detection limit, from the peaks with the best signal-to-noise."""

    name: ClassVar[str] = "organics-selection"

    signal: Literal["sticks", "ions"] = option("sticks", "Select among integer m/z, or among fitted ions.")
    peaks: int | None = option(
        None,
        "How many peaks to select. By default, as many as give the lowest limit.",
        attrs.validators.ge(1),
    )

    @property
    def needs(self) -> dict[str, str]:
        name = _SPECTRA[self.signal].name
        return {name: "it comes from a fragmentation table", f"{name}_closed": CLOSED_NEEDED}

    @property
    def uses(self) -> tuple[str, ...]:
        name = _SPECTRA[self.signal].name
        return (*RUN_FACTS, f"{name}_error", f"{name}_closed_error", v.MASS_PER_SIGNAL.name)

    @property
    def _rank(self) -> Variable:
        dims = ("setting", _SPECTRA[self.signal].dims[1])
        return Variable("selection_rank", dims, "1", "place among the selected peaks, from 1; 0 if left out")

    @property
    def gives(self) -> tuple[Variable, ...]:
        by_run = (MASS, MASS.error(), LIMIT, LIMIT.error(), BELOW)
        return (*by_run, CURVE, COUNT, CORRECTION, SPREAD, self._rank, SETTING, ORDER, PEAKS)

    def apply(self, data: xr.Dataset, journal: Journal) -> xr.Dataset:
        runs, variable = read_runs(data), _SPECTRA[self.signal]
        spectrum = data[variable.name].values
        error, closed, closed_error = (
            data[name].values if name in data else np.broadcast_to(np.nan, spectrum.shape)
            for name in (f"{variable.name}_{part}" for part in ("error", "closed", "closed_error"))
        )
        scale = _organics_scale(data)
        settings, width = len(runs.tabulated), spectrum.shape[1]
        curves = np.full((settings, len(ORDERS), width), np.nan)
        rank = np.zeros((settings, width), np.int32)
        correction, spread = np.full((2, settings), np.nan)
        # Mass, its error, the closed signal and its error.
        sums = np.full((4, len(spectrum)), np.nan)
        usable = has_values(closed) & has_values(spectrum) & np.isfinite(scale)
        for row, setting in enumerate(runs.tabulated):
            series = runs.series(setting, usable, self.gap_runs)
            selection = self._select(spectrum, closed, closed_error, scale, series, runs)
            if selection is None:
                continue
            curves[row, :, : len(selection.organic)] = selection.curves
            rank[row, selection.peaks] = np.arange(1, len(selection.peaks) + 1)
            correction[row] = selection.correction
            for rows in _batches(series.rows):
                sums[:2, rows] = _scaled_sum(spectrum[rows], error[rows], selection)
                sums[2:, rows] = _scaled_sum(closed[rows], closed_error[rows], selection)
            rows = _sample(series).rows
            rest = np.setdiff1d(selection.organic, selection.peaks)
            spread[row] = _spread(
                sums[0, rows], sums[1, rows], spectrum[rows][:, rest], error[rows][:, rest], selection
            )
            best, full = selection.curves[0, [len(selection.peaks) - 1, -1]]
            journal.note(
                f"With {len(selection.peaks)} of {len(selection.organic)} peaks the organics limit is "
                f"{best:.2g} instead of {full:.2g} µg/m³ ({setting.label}): see selected_organics."
            )
        if np.isnan(correction).all():
            raise MissingInputError(
                "selecting organic peaks needs ten like runs together, with organics in them."
            )

        limits = detection_limits(
            sums[0, :, None], sums[2, :, None], sums[3, :, None], runs, self, scale[:, None]
        )
        longest = int(np.flatnonzero(~np.isnan(curves).all(axis=(0, 1)))[-1]) + 1
        return dataset(
            {
                MASS: sums[0],
                MASS.error(): sums[1],
                LIMIT: limits.continuous[:, 0],
                LIMIT.error(): limits.continuous_error[:, 0],
                BELOW: limits.below[:, 0],
                CURVE: curves[..., :longest],
                COUNT: rank.max(axis=1),
                CORRECTION: correction,
                SPREAD: spread,
                self._rank: rank,
            },
            **{dim: data[dim].values for dim in variable.dims},
            setting=np.array(runs.labels, str),
            peak_order=list(ORDERS),
            peaks_taken=np.arange(1, longest + 1, dtype=np.int32),
        )

    def _select(
        self, spectrum: Array, closed: Array, closed_error: Array, scale: Array, series: Series, runs: Runs
    ) -> Selection | None:
        ambient = series.rows[~runs.blank[series.rows]]
        if not len(ambient):
            return None
        signal = mean(np.array([mean(spectrum[rows]) for rows in _batches(ambient)]))
        sample = _sample(series)
        rows = sample.rows
        closed, closed_error = closed[rows] / scale[rows, None], closed_error[rows] / scale[rows, None]
        noise = residuals(closed, closed_error, sample, self.window_runs)
        # Sticks and ions that the table gives to other species are zero throughout.
        organic = np.flatnonzero(np.isfinite(signal) & (signal != 0) & ~np.isnan(noise).all(axis=0))
        noise, signal = noise[:, organic], signal[organic]
        noise = noise[~np.isnan(noise).all(axis=1)]
        sigma = pooled_sigma(noise)[0]
        if np.isnan(sigma).all():
            return None
        # A peak's scatter that is below its counting error is luck, and would not last.
        sigma = np.fmax(sigma, median(closed_error[:, organic]) * np.sqrt(median(sample.closed_s)))
        noise = np.nan_to_num(noise)
        to_limit = SIGMAS * median(runs.difference_factor[rows] * scale[rows] / np.sqrt(sample.closed_s))
        # A mean spectrum that is itself noise would select the peaks that are high by chance.
        if not signal.sum() > to_limit * np.sqrt(np.nansum(sigma**2) * len(organic) / len(ambient)):
            return None
        by_noise = np.argsort(-signal / np.where(sigma > 0, sigma, np.nan), kind="stable")
        orders = (by_noise, np.argsort(-signal, kind="stable"), np.arange(len(organic)))
        curves = to_limit * np.array([selection_curve(signal, noise, order) for order in orders])
        if not (curves[0] > 0).any():
            return None
        taken = by_noise[: self.peaks or int(np.nanargmin(np.where(curves[0] > 0, curves[0], np.nan))) + 1]
        correction = float(signal.sum() / signal[taken].sum())
        return Selection(curves, organic[taken], organic, correction, shared_noise(noise[:, taken]))


def _organics_scale(data: xr.Dataset) -> Array:
    if v.MASS_PER_SIGNAL.name not in data or "organics" not in data["species"].values:
        return np.ones(data.sizes["time"])
    return mass_scale(data.sel(species=["organics"]))[:, 0]


def _sample(series: Series) -> Series:
    if len(series) <= SAMPLE_STRETCHES * SAMPLE_RUNS:
        return series
    starts = np.linspace(0, len(series) - SAMPLE_RUNS, SAMPLE_STRETCHES).astype(np.intp)
    return series.take(np.unique(starts[:, None] + np.arange(SAMPLE_RUNS)))


def _batches(rows: Rows) -> list[Rows]:
    return np.array_split(rows, len(rows) // BATCH + 1)


def _scaled_sum(values: Array, errors: Array, selection: Selection) -> Array:
    """The corrected sum of the selected peaks in each run, and its error."""
    errors = errors[:, selection.peaks]
    variance = np.einsum("ij,ij->i", errors @ selection.correlation.astype(errors.dtype), errors)
    total = values[:, selection.peaks].sum(axis=1, dtype=float)
    return np.stack([total * selection.correction, np.sqrt(variance.clip(min=0)) * selection.correction])


def _spread(mass: Array, error: Array, rest: Array, rest_error: Array, selection: Selection) -> float:
    """Root mean square of the corrected sum less the full one, beyond noise, relative to the mass."""
    omitted = 1 - 1 / selection.correction
    misfit = (omitted * mass - rest.sum(axis=1)) ** 2
    noise = np.nan_to_num((omitted * error) ** 2 + np.sum(rest_error**2, axis=1))
    return float(np.sqrt(np.maximum(mean(misfit - noise), 0) / mean(mass**2)))
