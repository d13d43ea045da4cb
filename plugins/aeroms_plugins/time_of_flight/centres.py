"""Finding the calibrant peaks of many runs at once, and the law through them.

Arrays are (runs, calibrants), with a last axis of samples for windows. Signals are in ions divided by alpha
squared, so that a signal is its own variance.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from aeroms_plugins.time_of_flight.law import Array, fit_law, position, samples_per_mz
from aeroms_plugins.time_of_flight.shape import REACH, PeakShape
from aeroms_plugins.time_of_flight.spectra import Index, Mask, Spectra, cut, whole

#: No centre counts as better than this, or one strong peak would set the law alone.
FLOOR_PPM = 1.0
#: A peak is not the calibrant alone if it is this far from the shape, or this much wider or narrower.
LARGEST_MISFIT = 0.15
LARGEST_WIDENING = 0.3
#: Real peaks differ from the width law by this share, however many ions they hold.
WIDTH_FLOOR = 0.002
#: The refinement looks this many FWHM to each side.
CORE = 1.5


@attrs.frozen
class Calibrants:
    """What is known of the peaks before a run is calibrated."""

    mz: Array
    usable: Mask
    """Those that set the law. The others are only measured."""
    shape: PeakShape
    neighbour_mz: Array
    neighbour_ratio: Array
    """(calibrants, neighbours): the usual size of the ions beside each, relative to it."""
    refine: bool = True
    """False while the shape is a guess."""
    patient: bool = False
    """True while it is not known which of the usable calibrants are there at all."""

    def reach(self, law: Array, search_ppm: float) -> Array:
        """How many samples to each side of its expected place a peak and its tails can lie."""
        reach_mz = np.minimum(REACH * self.shape.fwhm_mz(self.mz), 0.5) + 1e-6 * search_ppm * self.mz
        return np.asarray(reach_mz * samples_per_mz(law, self.mz))


@attrs.frozen
class Windows:
    """The surroundings of each calibrant. A saturated or missing one is all zero."""

    counts: Array
    starts: Index

    def around(self, centres: Array, half: int) -> tuple[Array, Index]:
        """The counts and the indices of the samples up to ``half`` from each centre."""
        indices = whole(centres)[..., None] + np.arange(-half, half + 1)
        return self.at(indices), indices

    def at(self, indices: Index) -> Array:
        local = np.clip(indices - self.starts[..., None], 0, self.counts.shape[-1] - 1)
        return np.take_along_axis(self.counts, local, axis=-1)


@attrs.frozen
class Fit:
    """The calibration of some runs. The law of one that failed is NaN."""

    law: Array
    error_ppm: Array
    used: Mask
    width_ratio: Array
    widening: Array
    """The part of ``width_ratio`` - 1 that stands out from its noise, and is allowed for in the ion fit."""


def cut_windows(states: Sequence[Spectra], rows: Index, centres: Array, half: int) -> Windows:
    """The counts of all beam states of the runs ``rows``, around ``centres``."""
    samples = states[0].raw.shape[1]
    length = min(2 * half + 1, samples)
    starts = np.clip(whole(centres) - half, 0, samples - length)
    counts = np.zeros((*starts.shape, length))
    for state in states:
        raw = cut(state.raw, rows[:, None], starts, length)
        raw[raw.max(axis=-1) >= state.saturation[rows]] = np.nan
        counts += raw * np.nan_to_num(1 / state.unit_per_count[rows, :, None])
    counts[~np.isfinite(counts).all(axis=-1) | ~((centres > 0) & (centres < samples))] = 0
    return Windows(counts, starts)


def five_point_centre(heights: Array) -> Array:
    """The centre of a Gaussian through a peak's highest point and two on each side, from the middle one.

    The logarithm of a Gaussian is a parabola; weights of height squared make that fit a least-squares one
    of the heights. NaN where the points form no peak.

    >>> round(float(five_point_centre(np.exp(-((np.arange(-2, 3) - 0.3) / 1.5) ** 2))), 6)
    0.3
    """
    top = heights.max(axis=-1, keepdims=True)
    share = np.maximum(heights / np.where(top > 0, top, 1), 1e-3)
    powers = np.arange(-2.0, 3.0)[:, None] ** np.arange(3)
    normal = np.einsum("...p,pi,pj->...ij", share**2, powers, powers)
    target = np.einsum("...p,pi->...i", share**2 * np.log(share), powers)
    _, slope, curvature = np.moveaxis(np.linalg.solve(normal, target[..., None])[..., 0], -1, 0)
    return np.asarray(np.clip(-slope / (2 * np.where(curvature < -1e-9, curvature, np.nan)), -1, 1))


def tallest_peak(windows: Windows, expected: Array, reach: Array) -> tuple[Array, Array]:
    """The centre and the five-point count of the tallest peak within ``reach``. NaN if none stands out."""
    counts = windows.counts
    distance = np.arange(counts.shape[-1]) - (expected - windows.starts)[..., None]
    top = windows.starts + np.where(abs(distance) <= reach[..., None] + 1, counts, -np.inf).argmax(axis=-1)
    five, _ = windows.around(top.astype(float), 2)
    total = five.sum(axis=-1)
    found = (five.argmax(axis=-1) == 2) & (total > 5) & (abs(top - expected) <= reach + 1)
    return np.where(found, top + five_point_centre(five), np.nan), total


def without_background(windows: Windows, expected: Array, reach: Array) -> tuple[Windows, Array]:
    """Take off the lower quartile of points spread within ``reach`` of each peak. It is returned too."""
    points = windows.at(whole(expected[..., None] + reach[..., None] * np.linspace(-1, 1, 41)))
    level = np.partition(points, 10, axis=-1)[..., 10]
    return Windows(windows.counts - level[..., None], windows.starts), np.maximum(level, 0)


def consensus_shift(expected: Array, found: Array, tolerance: Array) -> Array:
    """The shift, linear in flight time, that takes most calibrants from ``expected`` to ``found``.

    Each pair of peaks proposes one, so a tall neighbour taken for a calibrant is outvoted.
    """
    first, second = np.triu_indices(expected.shape[1], 1)
    proposed = np.isfinite(found[:, first] + found[:, second]).any(axis=0) | (second == 1)  # never none
    first, second = first[proposed], second[proposed]
    shift = found - expected
    slope = (shift[:, second] - shift[:, first]) / (expected[:, second] - expected[:, first])
    lines = shift[:, first, None] + slope[..., None] * (expected[:, None] - expected[:, first, None])
    votes = np.fmax(1 - ((lines - shift[:, None]) / tolerance[:, None]) ** 2, 0).sum(axis=-1)
    return np.asarray(lines[np.arange(len(lines)), votes.argmax(axis=1)])


def refine_centres(
    windows: Windows, background: Array, centres: Array, law: Array, peaks: Calibrants
) -> tuple[Array, Array, Array, Array]:
    """Fit the learned shape to each peak: its centre, relative excess width, and the variance of both.

    The fit is linearised in shift and width. Known neighbours are fitted along, each with a prior as wide as
    its usual size. The centre of a peak that does not have the shape is NaN.
    """
    fwhm = np.nan_to_num(peaks.shape.fwhm_samples(law, peaks.mz), nan=1)[..., None]
    apart = np.nan_to_num(position(law[:, None], peaks.neighbour_mz) - position(law, peaks.mz)[..., None])
    ratio = peaks.neighbour_ratio[..., None]
    half = min(int(CORE * fwhm.max()) + 2, windows.counts.shape[-1])
    counts, indices = windows.around(centres, half)
    core = abs(indices - centres[..., None]) <= CORE * fwhm + 0.5
    for _ in range(3):
        offsets = (indices - np.nan_to_num(centres)[..., None]) / fwhm
        beside = offsets[:, :, None] - (apart / fwhm)[..., None]
        own, slope = peaks.shape.height_and_slope(offsets)
        others, other_slopes = (ratio * table for table in peaks.shape.height_and_slope(beside))
        total, moving = own + others.sum(axis=2), -slope - other_slopes.sum(axis=2)
        design = np.concatenate([np.stack([total, moving, -own - offsets * slope], axis=2), others], axis=2)
        height = np.maximum((counts * total * core).sum(-1) / ((total**2 * core).sum(-1) + 1e-9), 1e-3)
        # The 0.05 keeps the tails, where the shape is least sure, from ruling the fit.
        variance = height[..., None] * (abs(total) + 0.05) + background[..., None]
        weighted = design * (core / variance)[:, :, None] * height[..., None, None]
        prior = np.diag([1e-6, 1e-6, 1.0] + [1.0] * ratio.shape[1])
        normal = (weighted @ design.swapaxes(2, 3)) * height[..., None, None] + prior
        covariance = np.linalg.inv(normal)
        terms = np.einsum("rcij,rcj->rci", covariance, np.einsum("rciw,rcw->rci", weighted, counts))
        size = np.maximum(terms[..., 0], 0.1)
        centres = centres + np.clip(terms[..., 1] / size, -0.3, 0.3) * fwhm[..., 0]
    model = np.einsum("rci,rciw->rcw", terms, design) * height[..., None]
    # A pulse that spans several samples makes their scatter look larger than counting.
    excess = (((counts - model) ** 2 - 3 * variance) * core).sum(axis=-1)
    widening = terms[..., 2] / size
    sound = excess <= LARGEST_MISFIT**2 * (model**2 * core).sum(axis=-1)
    sound &= abs(widening) <= LARGEST_WIDENING + 3 * np.sqrt(covariance[..., 2, 2])
    sound &= covariance[..., 0, 0] < 0.25**2
    centre_variance = covariance[..., 1, 1] * fwhm[..., 0] ** 2
    return np.where(sound, centres, np.nan), centre_variance, widening, covariance[..., 2, 2]


def calibrate(
    windows: Windows,
    stored: Array,
    peaks: Calibrants,
    *,
    search_ppm: float,
    tolerance_ppm: float,
    free_exponent: bool,
    fewest: int,
) -> Fit:
    """Find the calibrants near where the ``stored`` laws put them, and fit a law to those that agree.

    A run fails unless at least half of the usable calibrants, and ``fewest`` of them, agree
    within ``tolerance_ppm``, and fix the law that well.
    """
    expected = position(stored, peaks.mz)
    windows, background = without_background(windows, expected, peaks.reach(stored, search_ppm))
    per_ppm = 1e-6 * peaks.mz * samples_per_mz(stored, peaks.mz)
    fwhm = peaks.shape.fwhm_samples(stored, peaks.mz)
    found, strength = tallest_peak(windows, expected, search_ppm * per_ppm)
    seen = np.isfinite(found) & peaks.usable & (strength > 5 * np.sqrt(5 * background))
    shift = consensus_shift(expected, np.where(seen, found, np.nan), fwhm / 2)
    centres, strength = tallest_peak(windows, expected + shift, fwhm / 2)
    centres[~(strength > 5 * np.sqrt(5 * background))] = np.nan
    variance = fwhm**2 * (0.02**2 + 1 / np.maximum(strength, 1))
    widening, widening_variance = np.zeros_like(fwhm), np.ones_like(fwhm)
    hopeful = (np.isfinite(centres) & peaks.usable).sum(axis=1) >= fewest
    if peaks.refine and hopeful.any():
        part = Windows(windows.counts[hopeful], windows.starts[hopeful])
        refined = refine_centres(part, background[hopeful], centres[hopeful], stored[hopeful], peaks)
        centres[hopeful], variance[hopeful], widening[hopeful], widening_variance[hopeful] = refined
    weights = 1 / (variance + (FLOOR_PPM * per_ppm) ** 2)
    weights = np.nan_to_num(np.where(np.isfinite(centres) & peaks.usable, weights, 0))
    law, spread = _fit_agreeing(peaks.mz, centres, weights, tolerance_ppm * per_ppm, free_exponent)
    used = weights > 0
    expected_peaks = seen | used if peaks.patient else np.broadcast_to(peaks.usable, used.shape)
    good = used.sum(axis=1) >= np.maximum(expected_peaks.sum(axis=1) / 2, fewest)
    good &= ((spread <= tolerance_ppm * per_ppm) | ~(used if peaks.patient else peaks.usable)).all(axis=1)
    # The last digits depend on how many runs are solved together, and are far below the noise.
    law = np.round(law * [1e5, 1e9, 1e5]) / [1e5, 1e9, 1e5]
    law[~good] = np.nan
    used &= good[:, None]
    trust = used / (widening_variance + WIDTH_FLOOR**2)
    total = np.where(good, trust.sum(axis=1), np.nan)
    excess = (trust * widening).sum(axis=1) / total
    # Nothing within three standard errors, so that a steady width adds no noise to the ions.
    clear = excess * (1 - 9 / np.maximum(excess**2 * total, 9))
    return Fit(law, (centres - position(law, peaks.mz)) / per_ppm, used, 1 + excess, clear.round(6))


def _fit_agreeing(
    mz: Array, centres: Array, weights: Array, tolerance: Array, free_exponent: bool
) -> tuple[Array, Array]:
    """Fit, and set the weight of the worst outlier of each run to 0, until none is left."""
    while True:
        law, spread = fit_law(mz, centres, weights, free_exponent)
        # A peak pulls the law toward itself; undo that, or an outlier at the end of the range would hide.
        free = np.maximum(1 - weights * spread**2, 1e-6)
        miss = np.nan_to_num(abs(centres - position(law, mz))) / free
        score = miss * np.sqrt(weights * free)
        wrong = (np.where((miss > tolerance) & (free > 0.01), score, 0) > 4).any(axis=1)
        if not wrong.any():
            return law, spread
        weights[wrong, score[wrong].argmax(axis=1)] = 0
