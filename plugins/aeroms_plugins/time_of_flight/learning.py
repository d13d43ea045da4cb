"""Calibrating runs, and learning from a sample of them what calibration needs."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from aeroms_plugins.ions import Ion
from aeroms_plugins.time_of_flight.centres import (
    Calibrants,
    Fit,
    Windows,
    calibrate,
    cut_windows,
    tallest_peak,
)
from aeroms_plugins.time_of_flight.ion_lists import likely_ions, separable
from aeroms_plugins.time_of_flight.law import Array, mz_at, position, samples_per_mz
from aeroms_plugins.time_of_flight.shape import PeakShape
from aeroms_plugins.time_of_flight.shape_fit import ShapeFit, fit_shape, pool_peaks
from aeroms_plugins.time_of_flight.spectra import Index, Mask, Spectra, reduce_between, whole

NEIGHBOURS = 4
#: A calibrant is dropped for the campaign if its neighbours within one FWHM add up to this share of it...
LARGEST_OVERLAP = 0.25
#: ...or if it is this far from the common shape, and several times farther than the others.
LARGEST_MISFIT = 0.04


@attrs.frozen
class Runs:
    """Runs of one ion mode and one spectrum length."""

    states: Sequence[Spectra]
    stored: Array
    pieces: Index
    """A number that runs share if they may be pooled."""


@attrs.frozen(kw_only=True)
class Method:
    """How runs are calibrated."""

    search_ppm: float
    tolerance_ppm: float
    free_exponent: bool
    pool_runs: int

    def windows(self, runs: Runs, rows: Index, partners: Index, peaks: Calibrants) -> Windows:
        """The calibrants of the runs ``partners``, cut where those of the runs ``rows`` are expected."""
        law = runs.stored[rows]
        reach = np.minimum(5 * peaks.shape.fwhm_mz(peaks.mz), 0.5) + 1e-6 * self.search_ppm * peaks.mz
        half = int(np.nanmax(reach * samples_per_mz(law, peaks.mz), initial=1)) + 3
        return cut_windows(runs.states, partners, position(law, peaks.mz), half)

    def calibrate(self, runs: Runs, peaks: Calibrants) -> tuple[Fit, Mask]:
        """Calibrate each run alone and, if that fails, with its neighbours. Also says which were pooled."""
        rows = np.arange(len(runs.stored))
        fit = self._fit(self.windows(runs, rows, rows, peaks), runs.stored, peaks)
        pooled = np.zeros(len(rows), bool)
        weak = rows[np.isnan(fit.law[:, 0])]
        if self.pool_runs > 1 and len(weak):
            parts = [self.windows(runs, weak, partners, peaks) for partners in self._partners(runs, weak)]
            fresh = np.diff(self._partners(runs, weak), axis=0, prepend=-1) > 0
            counts = sum(part.counts * new[:, None, None] for part, new in zip(parts, fresh, strict=True))
            together = self._fit(Windows(np.asarray(counts), parts[0].starts), runs.stored[weak], peaks)
            for field in attrs.fields(Fit):
                getattr(fit, field.name)[weak] = getattr(together, field.name)
            pooled[weak] = np.isfinite(together.law[:, 0])
        return fit, pooled

    def _partners(self, runs: Runs, weak: Index) -> Index:
        """(pool_runs, weak): the nearest runs of the same piece. The last repeats where a piece is short."""
        stretch = np.cumsum(np.diff(runs.pieces, prepend=runs.pieces[:1]) != 0)
        first, stop = (np.searchsorted(stretch, stretch[weak], side) for side in ("left", "right"))
        start = np.maximum(np.minimum(weak - self.pool_runs // 2, stop - self.pool_runs), first)
        return np.asarray(np.minimum(start + np.arange(min(self.pool_runs, len(stretch)))[:, None], stop - 1))

    def _fit(self, windows: Windows, stored: Array, peaks: Calibrants) -> Fit:
        return calibrate(
            windows,
            stored,
            peaks,
            search_ppm=self.search_ppm,
            tolerance_ppm=self.tolerance_ppm,
            free_exponent=self.free_exponent,
        )


def on_integer_masses(spectra: Spectra, law: Array) -> Mask:
    """Whether each law is good enough for unit mass: most of the tallest peaks lie near whole numbers."""
    largest = np.nanmax(mz_at(law, [spectra.raw.shape[1]]), initial=0)
    masses = np.arange(10, max(largest, 22)) * 1.0003
    edges = [whole(position(law, masses + side)) for side in (-0.5, -0.2, 0.2, 0.5)]
    near, every = (reduce_between(spectra.raw, edges[a], edges[b], np.maximum) for a, b in ((1, 2), (0, 3)))
    tallest = np.argsort(-every, axis=1, kind="stable")[:, :12]
    return np.asarray(np.take_along_axis((near == every) & (near > 0), tallest, axis=1).sum(axis=1) >= 10)


@attrs.frozen
class Lesson:
    """What the sample of one ion mode taught."""

    peaks: Calibrants
    fit: ShapeFit
    dropped: dict[int, str]
    """Why some calibrants, by index, are not used."""


def learn_peaks(
    sample: Sequence[Runs], ions: Sequence[Ion], wanted: Mask, method: Method, shape: PeakShape | None
) -> Lesson | None:
    """Learn shape, width and neighbours, calibrating the sample better each time. None if no run calibrates.

    The first calibration is the paper's, from five-point centres. A ``shape`` that is given is kept.
    """
    mz = np.array([ion.mz for ion in ions])
    nothing = np.zeros((len(mz), 0))
    peaks = Calibrants(mz, wanted, PeakShape.ideal(300), nothing, nothing, refine=False)
    peaks = attrs.evolve(peaks, shape=shape or _rough_shape(sample, peaks, method))
    lesson, dropped = None, {}
    for _ in range(3):
        pooled, times_used = [], np.zeros(len(mz))
        for runs in sample:
            fit, _ = method.calibrate(runs, attrs.evolve(peaks, patient=True))
            pooled.append(pool_peaks(runs.states, fit.law, fit.used, mz, peaks.shape))
            times_used += fit.used.sum(axis=0)
        if not times_used.any():
            return lesson
        neighbour_mz = _neighbours(ions, peaks.shape)
        found = fit_shape(np.sum(pooled, axis=0), mz, neighbour_mz, peaks.shape, fixed=shape is not None)
        neighbour_mz = np.where(np.isnan(neighbour_mz), mz[:, None], neighbour_mz)
        close = abs(neighbour_mz - mz[:, None]) < found.shape.fwhm_mz(mz)[:, None]
        odd = found.misfit > max(LARGEST_MISFIT, 4 * np.nanmedian(found.misfit))
        overlapped = odd | ((found.neighbour_ratio * close).sum(axis=1) > LARGEST_OVERLAP)
        dropped |= dict.fromkeys(np.flatnonzero(overlapped).tolist(), "overlapped or distorted")
        usable = wanted & ~np.isin(np.arange(len(mz)), list(dropped))
        peaks = Calibrants(mz, usable, found.shape, neighbour_mz, found.neighbour_ratio)
        rare = usable & (times_used < times_used.max() / 4)
        absent = dict.fromkeys(np.flatnonzero(rare).tolist(), "mostly absent, saturated or out of place")
        lesson = Lesson(attrs.evolve(peaks, usable=usable & ~rare), found, dropped | absent)
    return lesson


def _rough_shape(sample: Sequence[Runs], peaks: Calibrants, method: Method) -> PeakShape:
    """A Gaussian as wide as the strong peaks near the calibrants, by counting samples above half height."""
    powers, weights = [], []
    for runs in sample:
        rows = np.arange(len(runs.stored))
        windows = method.windows(runs, rows, rows, peaks)
        per_mz = peaks.mz * samples_per_mz(runs.stored, peaks.mz)
        centres, counts = tallest_peak(
            windows, position(runs.stored, peaks.mz), 1e-6 * method.search_ppm * per_mz
        )
        heights, _ = windows.around(centres, windows.counts.shape[-1] // 2)
        heights = heights - np.quantile(heights, 0.25, axis=-1, keepdims=True)
        middle = heights.shape[-1] // 2
        high = heights > heights[..., middle, None] / 2
        width = high[..., middle:].cumprod(axis=-1).sum(axis=-1) + high[..., middle::-1].cumprod(axis=-1).sum(
            axis=-1
        )
        found = np.isfinite(centres) & peaks.usable & (width > 1)
        powers.append(per_mz[found] / (width[found] - 1))
        weights.append(np.minimum(counts[found], 1000))
    power, weight = np.concatenate(powers), np.concatenate(weights)
    if not len(power):
        return peaks.shape
    return PeakShape.ideal(float(np.quantile(power, 0.5, weights=weight, method="inverted_cdf")))


def _neighbours(ions: Sequence[Ion], shape: PeakShape) -> Array:
    """The m/z of the likeliest ions that could be told from each of ``ions``, padded with NaN."""
    found = np.full((len(ions), NEIGHBOURS), np.nan)
    for row, ion in enumerate(ions):
        near = [
            one for one in likely_ions([ion.nominal_mz]) if abs(one.mz - ion.mz) < 4 * shape.fwhm_mz(ion.mz)
        ]
        chosen = separable(near, [ion], lambda mz: float(shape.fwhm_mz(mz)))[:NEIGHBOURS]
        found[row, : len(chosen)] = [one.mz for one in chosen]
    return found
