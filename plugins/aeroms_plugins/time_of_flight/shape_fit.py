"""Learning the peak shape and width from the calibrant peaks of many runs.

One curve is fitted to all peaks at once. The ions that could lie beside a peak are fitted along with it, and
a peak that still differs from the rest loses its weight: only what the peaks share becomes the shape.
"""

from __future__ import annotations

import attrs
import numpy as np

from aeroms_plugins.time_of_flight.law import Array
from aeroms_plugins.time_of_flight.shape import OFFSETS, REACH, WIDTH_GRID, PeakShape
from aeroms_plugins.time_of_flight.spectra import Index
from aeroms_specs.lazy import scipy

KNOT_SPACING = 0.2
KNOTS = round(2 * REACH / KNOT_SPACING) + 3
#: Priors, as standard deviations: third differences of the log shape (0 for a Gaussian), a peak's distance
#: from the m/z law in FWHM, its width against the width law, and the size of a neighbour.
ROUGHNESS, MISPLACEMENT, WIDTH_SCATTER, NEIGHBOUR_SIZE = 0.2, 0.03, 0.003, 0.01
#: Where single ion and analyser are equally wide in both modes of the paper, within a factor of e.
USUAL_KNEE_MZ = 15.0
#: The best that a peak is expected to follow the shape, as a share of its height.
CLOSEST_MATCH = 0.001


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


def fit_shape(
    pooled: Array, ratios: Array, mz: Array, apart: Array, start: PeakShape, fixed: bool
) -> ShapeFit:
    """Fit the sums and rough neighbour ratios that `pool_peaks` made with ``start``.

    The logarithm of the shape is a cubic spline whose roughness is penalised, so where the data say nothing
    it stays a Gaussian: the paper's Gaussian times a custom function. ``apart`` is from
    `neighbour_offsets`. If ``fixed``, shape and width stay as they are and only the neighbours are fitted.
    """
    problem = _Problem(pooled, mz, apart, start, fixed)
    terms = problem.first_guess()
    terms[problem.first_of_peaks :].reshape(len(mz), -1)[:, 3:] = ratios
    free = slice(problem.first_of_peaks if fixed else 0, None)
    match = np.full(len(mz), 0.1)
    for step in range(24):
        model, jacobian = problem.evaluate(terms)
        residual = problem.signal - model
        counting = abs(model) + problem.noise + 1
        # Real peaks differ by a share of their height, and by relatively more in the tails.
        scale = abs(model) * problem.tops(terms)
        if step >= 6:
            match = np.maximum(problem.mismatch(residual, scale, counting, match), CLOSEST_MATCH)
        variance = counting + match[problem.peak] ** 2 * scale
        weights = 1 / (variance + residual**2 / 9)  # an unknown ion in a tail is an outlier
        rows, targets = problem.priors(terms, settled=step >= 6)
        design = np.vstack([jacobian * np.sqrt(weights)[:, None], rows])[:, free]
        target = np.concatenate([residual * np.sqrt(weights), targets - rows @ terms])
        change = np.zeros_like(terms)
        change[free] = np.linalg.solve(design.T @ design, design.T @ target)
        terms += change / max(1, abs(change[KNOTS:]).max() / 0.3, abs(change[:KNOTS]).max() / 3)
        if step > 10 and abs(jacobian @ change).max() < 1e-4 * model.max():
            break
    return problem.outcome(terms)


def _spline_basis(offsets: Array) -> scipy.sparse.csr_array:
    return scipy.interpolate.BSpline.design_matrix(np.clip(offsets, -REACH, REACH), _knots(), 3)


def _knots() -> Array:
    return np.asarray(np.round((np.arange(KNOTS + 4) - 3) * KNOT_SPACING - REACH, 9), float)


class _Problem:
    """The terms are: the spline; ln R and ln knee of the width law; then a row for each peak of ln height,
    shift, ln width over the law's, and the ratios of its neighbours."""

    first_of_peaks = KNOTS + 2

    def __init__(self, pooled: Array, mz: Array, apart: Array, start: PeakShape, fixed: bool) -> None:
        filled = pooled[2] > 0
        self.peak: Index = np.nonzero(filled)[0]
        self.signal, self.noise, self.exposure, moment = pooled[:, filled]
        self.offset = moment / self.exposure
        self.mz, self.start, self.fixed = mz, start, fixed
        self.start_power = mz / start.fwhm_mz(mz)
        self.apart = apart
        self.per_peak = 2 + apart.shape[1]
        # The floor lets a tail grow where the first guess has none.
        heights = np.maximum(start.heights, 1e-9 if fixed else 1e-3 * np.exp(-1.5 * abs(OFFSETS)))
        self.first_spline = np.linalg.lstsq(_spline_basis(OFFSETS).toarray(), np.log(heights))[0]
        at_knee = quadrature_resolving_power(mz, 1.0, USUAL_KNEE_MZ)
        self.first_law = np.log([np.median(self.start_power / at_knee), USUAL_KNEE_MZ])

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
        inside = abs(offsets) <= REACH
        spline = scipy.interpolate.BSpline(_knots(), coefficients, 3)
        alone, log_slope = np.zeros((2, *offsets.shape))
        alone[inside], log_slope[inside] = (
            np.exp(np.minimum(spline(offsets[inside]), 1)),
            spline(offsets[inside], 1),
        )
        alone *= np.exp(own[:, :1]) * narrowing * self.exposure[:, None]
        parts = alone * np.column_stack([np.ones(len(own)), own[:, 3:]])
        model, slopes = parts.sum(axis=1), parts * log_slope
        by_width = -model - (slopes * offsets).sum(axis=1)
        point, part = np.nonzero(abs(parts) > 1e-7 * model.clip(1e-9)[:, None])
        basis = _spline_basis(offsets[point, part]).tocoo()
        cells, values = point[basis.row] * len(terms) + basis.col, basis.data * parts[point, part][basis.row]
        jacobian = np.bincount(cells, values, len(model) * len(terms)).reshape(len(model), -1)
        jacobian[:, KNOTS] = -by_width
        jacobian[:, KNOTS + 1] = by_width * 0.5 * knee / (self.mz[self.peak] + knee)
        columns = self.first_of_peaks + self.peak[:, None] * self.per_peak + np.arange(self.per_peak)
        by_own = np.column_stack([model, -slopes.sum(axis=1) * narrowing[:, 0], by_width, alone[:, 1:]])
        np.put_along_axis(jacobian, columns, by_own, axis=1)
        return model, np.asarray(jacobian, float)

    def priors(self, terms: Array, settled: bool) -> tuple[Array, Array]:
        """Rows and targets of equations that hold to within 1."""
        peaks = self._split(terms)[3]
        spread = np.column_stack(
            [
                np.full(len(peaks), 3.0),
                # A peak that clearly departs from the laws keeps its own place and width.
                np.hypot(
                    [MISPLACEMENT, WIDTH_SCATTER], peaks[:, 1:3] if settled else np.full((len(peaks), 2), 0.1)
                ),
                # A real neighbour may have any size but a negative one.
                np.where(peaks[:, 3:] < 0, 1e-5, np.hypot(NEIGHBOUR_SIZE, peaks[:, 3:])),
            ]
        )
        spreads = np.concatenate([np.full(KNOTS, 10.0), [3.0, 1.0], spread.ravel()])
        smooth = np.diff(np.eye(KNOTS, len(terms)), 3, axis=0) / ROUGHNESS
        # Unit height and unit width, about the centre.
        anchors = np.zeros((3, len(terms)))
        anchors[:, :KNOTS] = 1e4 * _spline_basis(np.array([-0.5, 0.0, 0.5])).toarray()
        targets = [self.first_guess() / spreads, np.zeros(len(smooth)), 1e4 * np.log([0.5, 1, 0.5])]
        return np.vstack([np.diag(1 / spreads), smooth, anchors]), np.concatenate(targets)

    def _by_peak(self, values: Array) -> Array:
        return np.bincount(self.peak, values, len(self.mz)).astype(float)

    def tops(self, terms: Array) -> Array:
        """What each point would hold at the centre of its peak."""
        return np.asarray(self.exposure * np.exp(self._split(terms)[3][self.peak, 0]))

    def mismatch(self, residual: Array, scale: Array, counting: Array, last: Array) -> Array:
        """For each peak, the share of its height by which it scatters beyond counting."""
        variance = counting + last[self.peak] ** 2 * scale
        weights = scale / variance**2
        excess = self._by_peak(weights * (np.minimum(residual**2, 25 * variance) - counting))
        return np.sqrt(np.clip(excess / (self._by_peak(weights * scale) + 1e-12), 0, 1))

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
