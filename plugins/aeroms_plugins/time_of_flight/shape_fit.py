"""Learning the peak shape and width from the calibrant peaks of many runs.

Runs put their samples at different distances from a peak's centre, so together they trace it finely. One
curve is fitted to all peaks at once. The ions that could lie beside a peak are fitted along with it, and a
peak that still differs from the rest loses its weight: only what the peaks share becomes the shape.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from aeroms_plugins.time_of_flight.baseline import estimate_baseline
from aeroms_plugins.time_of_flight.centres import cut_windows
from aeroms_plugins.time_of_flight.law import Array, position, samples_per_mz
from aeroms_plugins.time_of_flight.shape import OFFSETS, REACH, WIDTH_GRID, PeakShape
from aeroms_plugins.time_of_flight.spectra import Index, Mask, Spectra
from aeroms_specs.lazy import scipy

BINS = 300
KNOT_SPACING = 0.2
KNOTS = round(2 * REACH / KNOT_SPACING) + 3
#: Priors, as standard deviations: third differences of the log shape (0 for a Gaussian), a peak's distance
#: from the m/z law in FWHM, its width against the width law, and the size of a neighbour.
ROUGHNESS, MISPLACEMENT, WIDTH_SCATTER, NEIGHBOUR_SIZE = 0.2, 0.03, 0.01, 0.01
#: The best that a peak is expected to follow the shape, as a share of the local signal.
CLOSEST_MATCH = 0.005


def pool_peaks(states: Sequence[Spectra], law: Array, used: Mask, mz: Array, shape: PeakShape) -> Array:
    """Sum the ``used`` (runs, peaks) by distance from the centre, in bins of the FWHM of ``shape``.

    Returns (4, peaks, bins): signal above the baseline, the baseline's variance, the signal expected for a
    shape of 1, and that times the distance. Sums for different runs can be added.
    """
    centres, fwhm = position(law, mz), shape.fwhm_samples(law, mz)
    reach = np.minimum(REACH * fwhm, 0.5 * samples_per_mz(law, mz))
    windows = cut_windows(states, np.arange(len(law)), centres, int(np.nanmax(reach, initial=0)) + 1)
    level, noise = np.zeros((2, *centres.shape))
    for state in states:
        baseline = estimate_baseline(state, law, mz)
        level += np.nan_to_num(baseline.level / state.unit_per_count)
        noise += np.nan_to_num(baseline.noise_variance / state.unit_per_count**2)
    signal = windows.counts - level[..., None]
    distance = np.arange(signal.shape[-1]) + (windows.starts - centres)[..., None]
    offsets = distance / fwhm[..., None]
    exposure = ((signal * (abs(offsets) < 2)).sum(axis=-1) / fwhm)[..., None]
    keep = (abs(distance) < reach[..., None]) & used[..., None] & (exposure > 0)
    bins = np.nonzero(keep)[1] * BINS + np.clip((offsets[keep] / REACH + 1) * BINS / 2, 0, BINS - 1).astype(
        int
    )
    sums = [
        np.bincount(bins, np.broadcast_to(values, keep.shape)[keep], len(mz) * BINS)
        for values in (signal, noise[..., None], exposure, exposure * offsets)
    ]
    return np.reshape(sums, (4, len(mz), BINS))


def quadrature_resolving_power(mz: Array, analyser: float, knee_mz: float) -> Array:
    """Resolving power when a fixed single-ion width adds in quadrature to the analyser's (Figure 4b).

    The FWHM in time is sqrt(w² + (t / 2R)²) and t grows as sqrt(m/z). At ``knee_mz`` the two are equal.

    >>> quadrature_resolving_power(np.array([10.0, 1e9]), 2000.0, 10.0).round()
    array([1414., 2000.])
    """
    return np.asarray(analyser / np.sqrt(1 + knee_mz / mz))


@attrs.frozen
class ShapeFit:
    """The shape, and for each peak what was found. Peaks that were absent have NaN."""

    shape: PeakShape
    analyser: float
    knee_mz: float
    resolving_power: Array
    neighbour_ratio: Array
    misfit: Array
    """The peak's distance from the shape near its centre, beyond noise, as a share of its signal."""


def fit_shape(pooled: Array, mz: Array, neighbour_mz: Array, start: PeakShape, fixed: bool) -> ShapeFit:
    """Fit the sums of `pool_peaks`, which were made with ``start``.

    The logarithm of the shape is a cubic spline whose roughness is penalised, so where the data say nothing
    it stays a Gaussian: the paper's Gaussian times a custom function. ``neighbour_mz`` is (peaks, n), padded
    with NaN. If ``fixed``, shape and width stay as they are and only the neighbours are fitted.
    """
    problem = _Problem(pooled, mz, neighbour_mz, start, fixed)
    terms = problem.first_guess()
    free = np.arange(problem.first_of_peaks if fixed else 0, len(terms))
    match = np.full(len(mz), 0.1)
    for step in range(24):
        model, jacobian = problem.evaluate(terms)
        residual = problem.signal - model
        counting = abs(model) + problem.noise + 1
        if step >= 6:
            match = np.maximum(problem.mismatch(residual, model, counting, match), CLOSEST_MATCH)
        variance = counting + (match[problem.peak] * model) ** 2
        weights = 1 / (variance + residual**2 / 9)  # an unknown ion in a tail is an outlier
        rows, targets = problem.priors(terms)
        design = np.vstack([jacobian * np.sqrt(weights)[:, None], rows])[:, free]
        target = np.concatenate([residual * np.sqrt(weights), targets - rows @ terms])
        change = np.zeros_like(terms)
        change[free] = np.linalg.solve(design.T @ design, design.T @ target)
        terms += change / max(1, abs(change[KNOTS:]).max() / 0.3, abs(change[:KNOTS]).max() / 3)
    return problem.outcome(terms)


def _spline_basis(offsets: Array) -> scipy.sparse.csr_array:
    return scipy.interpolate.BSpline.design_matrix(np.clip(offsets, -REACH, REACH), _knots(), 3)


def _knots() -> Array:
    return np.round((np.arange(KNOTS + 4) - 3) * KNOT_SPACING - REACH, 9)


class _Problem:
    """The terms are: the spline; ln R and ln knee of the width law; then a row for each peak of ln height,
    shift, ln width over the law's, and the ratios of its neighbours."""

    first_of_peaks = KNOTS + 2

    def __init__(self, pooled: Array, mz: Array, neighbour_mz: Array, start: PeakShape, fixed: bool) -> None:
        filled = pooled[2] > 0
        self.peak: Index = np.nonzero(filled)[0]
        self.signal, self.noise, self.exposure, moment = pooled[:, filled]
        self.offset = moment / self.exposure
        self.mz, self.start, self.fixed = mz, start, fixed
        self.start_power = mz / start.fwhm_mz(mz)
        # Flight time goes as the root of m/z.
        apart = 2 * (np.sqrt(neighbour_mz / mz[:, None]) - 1) * self.start_power[:, None]
        self.apart = np.column_stack([np.zeros(len(mz)), np.nan_to_num(apart, nan=100.0)])
        self.per_peak = 3 + neighbour_mz.shape[1]
        # The floor lets a tail grow where the first guess has none.
        heights = np.maximum(start.heights, 1e-9 if fixed else 1e-3 * np.exp(-1.5 * abs(OFFSETS)))
        self.first_spline = np.linalg.lstsq(_spline_basis(OFFSETS).toarray(), np.log(heights))[0]
        low, high = (WIDTH_GRID[at] / start.fwhm_mz(WIDTH_GRID[at]) for at in (11, -1))
        self.first_law = np.log([high, max(12 * ((high / low) ** 2 - 1), 3.0)])

    def first_guess(self) -> Array:
        return np.concatenate([self.first_spline, self.first_law, np.zeros(len(self.mz) * self.per_peak)])

    def _split(self, terms: Array) -> tuple[Array, float, float, Array]:
        analyser, knee = np.exp(terms[KNOTS : self.first_of_peaks])
        return terms[:KNOTS], analyser, knee, terms[self.first_of_peaks :].reshape(len(self.mz), -1)

    def _power(self, terms: Array) -> Array:
        _, analyser, knee, peaks = self._split(terms)
        by_law = self.start_power if self.fixed else quadrature_resolving_power(self.mz, analyser, knee)
        return np.asarray(by_law * np.exp(-peaks[:, 2]))

    def evaluate(self, terms: Array) -> tuple[Array, Array]:
        """The model at each point, and its derivative by each term."""
        coefficients, _, knee, peaks = self._split(terms)
        own = peaks[self.peak]
        narrowing = (self._power(terms) / self.start_power)[self.peak, None]
        offsets = (self.offset[:, None] - own[:, 1:2] - self.apart[self.peak]) * narrowing
        inside = np.clip(offsets, -REACH, REACH)
        spline = scipy.interpolate.BSpline(_knots(), coefficients, 3)
        alone = np.exp(np.minimum(spline(inside), 1) + own[:, :1]) * (offsets == inside)
        alone *= narrowing * self.exposure[:, None]
        parts = alone * np.column_stack([np.ones(len(own)), own[:, 3:]])
        model, slopes = parts.sum(axis=1), parts * spline(inside, 1)
        by_width = -model - (slopes * offsets).sum(axis=1)
        jacobian = np.zeros((len(model), len(terms)))
        basis = _spline_basis(inside.ravel()).tocoo()
        point = basis.row // inside.shape[1]
        np.add.at(jacobian, (point, basis.col), basis.data * parts.ravel()[basis.row])
        jacobian[:, KNOTS] = -by_width
        jacobian[:, KNOTS + 1] = by_width * 0.5 * knee / (self.mz[self.peak] + knee)
        columns = self.first_of_peaks + self.peak[:, None] * self.per_peak + np.arange(self.per_peak)
        by_own = np.column_stack([model, -slopes.sum(axis=1) * narrowing[:, 0], by_width, alone[:, 1:]])
        np.put_along_axis(jacobian, columns, by_own, axis=1)
        return model, jacobian

    def priors(self, terms: Array) -> tuple[Array, Array]:
        """Rows and targets of equations that hold to within 1."""
        peaks = self._split(terms)[3]
        spread = np.column_stack(
            [
                np.tile([3.0, MISPLACEMENT, WIDTH_SCATTER], (len(peaks), 1)),
                np.hypot(NEIGHBOUR_SIZE, np.maximum(peaks[:, 3:], 0)),  # a real neighbour may be any size
            ]
        )
        spreads = np.concatenate([np.full(KNOTS, 10.0), [3.0, 2.0], spread.ravel()])
        smooth = np.diff(np.eye(KNOTS, len(terms)), 3, axis=0) / ROUGHNESS
        # Unit height and unit width, about the centre.
        anchors = np.zeros((3, len(terms)))
        anchors[:, :KNOTS] = 1e4 * _spline_basis(np.array([-0.5, 0.0, 0.5])).toarray()
        targets = [self.first_guess() / spreads, np.zeros(len(smooth)), 1e4 * np.log([0.5, 1, 0.5])]
        return np.vstack([np.diag(1 / spreads), smooth, anchors]), np.concatenate(targets)

    def _by_peak(self, values: Array) -> Array:
        return np.bincount(self.peak, values, len(self.mz)).astype(float)

    def mismatch(self, residual: Array, model: Array, counting: Array, last: Array) -> Array:
        """For each peak, the share of the local signal by which it scatters beyond counting."""
        weights = (model / (counting + (last[self.peak] * model) ** 2)) ** 2
        excess = self._by_peak(weights * (residual**2 - counting))
        return np.sqrt(np.clip(excess / (self._by_peak(weights * model**2) + 1e-12), 0, 1))

    def outcome(self, terms: Array) -> ShapeFit:
        coefficients, analyser, knee, peaks = self._split(terms)
        model, _ = self.evaluate(terms)
        core = abs(self.offset) < 1.5
        excess = self._by_peak(core * ((self.signal - model) ** 2 - 3 * (abs(model) + self.noise)))
        present = np.where(self._by_peak(core * 1.0) > 0, 1.0, np.nan)
        misfit = present * np.sqrt(np.maximum(excess, 0) / (self._by_peak(core * model**2) + 1e-12))
        heights = np.exp(np.minimum(_spline_basis(OFFSETS) @ coefficients, 1))
        heights *= np.clip(2 * (REACH - abs(OFFSETS)), 0, 1)  # the tails end at zero
        order = np.argsort(self.mz)
        order = order[np.isfinite(present[order])]
        widening = np.interp(np.log(WIDTH_GRID), np.log(self.mz[order]), peaks[order, 2])
        powers = quadrature_resolving_power(WIDTH_GRID, analyser, knee) * np.exp(-widening)
        shape = self.start if self.fixed else PeakShape(heights, powers)
        return ShapeFit(shape, analyser, knee, present * self._power(terms), peaks[:, 3:], misfit)
