"""How well the ion list explains the mean spectrum of the learning sample."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aeroms_plugins.time_of_flight import variables as tof
from aeroms_plugins.time_of_flight.baseline import Baseline
from aeroms_plugins.time_of_flight.ion_set import SMALLEST_REPORTED, IonSet
from aeroms_plugins.time_of_flight.law import Array, mz_at, position
from aeroms_plugins.time_of_flight.linear_fit import Areas, fitter, model_spectrum
from aeroms_plugins.time_of_flight.residuals import relative_residual, suggest
from aeroms_plugins.time_of_flight.shape import PeakShape
from aeroms_plugins.time_of_flight.spectra import Spectra
from aeroms_specs import Journal, Variable

_POINTS, _MASSES = ("mode", "fit_point"), ("mode", "fit_mz")
FIT_MZ = Variable("fit_mz", ("fit_mz",), "1", "integer mass-to-charge ratio within the ion list")
FIT_AXIS = Variable("fit_axis", _POINTS, "1", "mass-to-charge ratio of each point of the mean spectrum")
FIT_DATA = Variable("fit_data", _POINTS, "s-1", "mean spectrum of the sampled runs, less closed and baseline")
FIT_MODEL = Variable("fit_model", _POINTS, "s-1", "sum of the ions fitted to the mean spectrum")
FIT_IONS = Variable("fit_ion_signal", ("mode", "ion"), "s-1", "rate of each ion in the mean spectrum")
FIT_BASELINE = Variable("fit_baseline", _MASSES, "s-1", "baseline per point taken off the mean spectrum")
FIT_RESIDUAL = Variable(
    "fit_residual", _MASSES, "1", "residual beyond noise over signal, as root mean squares"
)
SUGGESTED_IONS = Variable("suggested_ions", _MASSES, "", "formulas, any one of which explains the residual")
SUGGESTED_SIGNAL = Variable(
    "suggested_signal", _MASSES, "s-1", "rate that the first suggested ion would have"
)
PAIR_ION = Variable("pair_ion", ("ion_pair",), "", "one of two ions fitted together", keep="campaign")
PAIR_OTHER = Variable("pair_other_ion", ("ion_pair",), "", "the other of the two", keep="campaign")
PAIR_CORRELATION = Variable(
    "pair_correlation", ("mode", "ion_pair"), "1", "correlation of the two ions' errors", keep="campaign"
)
_NUMBERS = (FIT_AXIS, FIT_DATA, FIT_MODEL, FIT_IONS, FIT_BASELINE, FIT_RESIDUAL, SUGGESTED_SIGNAL)
REVIEW = (FIT_MZ, *_NUMBERS, SUGGESTED_IONS, PAIR_ION, PAIR_OTHER, PAIR_CORRELATION)

#: A missing ion is worth a warning from this share of the twentieth largest fitted signal.
NOTABLE = 0.1


class MeanSpectrum:
    """Averages runs, in ions/s, on the samples of one usual law.

    Peaks are too narrow to interpolate, so only each run's residual is moved to that axis. The fitted ions
    are drawn on it anew.
    """

    def __init__(self, ions: IonSet, shape: PeakShape, law: Array) -> None:
        self.ions, self.shape = ions, shape
        first, last = position(law, [ions.masses[0] - 0.5, ions.masses[-1] + 0.5])
        self.law = law - [0, 0, np.floor(first)]
        self.axis = mz_at(self.law, np.arange(int(last - first) + 2))
        self.sums = np.zeros((2, len(self.axis)))
        self.counts = np.zeros(len(self.axis))
        self.signals: list[Array] = []
        self.levels: list[Array] = []

    def model(self, signal: Array, law: Array, samples: int) -> Array:
        """The spectrum that these signals of the free ions make, with their isotopologues."""
        areas = np.nan_to_num(signal[self.ions.parent] * self.ions.ratio)
        # Most isotopologues are rare ones of weak ions, and would only cost time.
        seen = (self.ions.ratio >= SMALLEST_REPORTED) | (abs(areas) > 1e-6 * areas.max())
        return model_spectrum(self.ions.mz[seen], areas[seen], self.shape, law, samples)

    def add(
        self, states: Sequence[Spectra], baselines: Sequence[Baseline], areas: Sequence[Areas], laws: Array
    ) -> None:
        ions = self.ions
        for run, law in enumerate(laws):
            where = position(law, self.axis)
            samples = int(np.clip(where[-1] + 2, 2, states[0].raw.shape[1]))
            data, variance = np.zeros((2, samples))
            signal, level, noise = np.zeros(ions.free), *np.zeros((2, len(ions.masses)))
            for sign, state, baseline, area in zip((1, -1), states, baselines, areas, strict=False):
                raw, hz, unit = state.raw[run, :samples], state.hz_per_unit[run], state.unit_per_count[run]
                data += sign * hz * raw
                variance += hz**2 * unit * raw
                signal += sign * hz * area.value[run]
                level += sign * hz * baseline.level[run]
                noise += hz**2 * (baseline.noise_variance[run] - unit * baseline.level[run])
            data -= self.model(signal, law, samples)
            moved = np.array(
                [np.interp(where, np.arange(samples), one, np.nan, np.nan) for one in (data, variance)]
            )
            moved += [np.interp(self.axis, ions.masses, one) for one in (-level, noise)]
            moved *= np.gradient(where)
            # A saturated mass has no fit, and would pass for a residual.
            unfitted = ions.masses[np.isnan(ions.by_mass @ signal)]
            known = np.isfinite(moved).all(axis=0) & ~np.isin(np.rint(self.axis), unfitted)
            self.sums[:, known] += moved[:, known]
            self.counts += known
            self.signals.append(signal)
            self.levels.append(level)


def review(
    means: Sequence[MeanSpectrum | None], modes: Sequence[str], ions: IonSet, journal: Journal
) -> dict[Variable, NDArray[Any]]:
    """The variables of `REVIEW`, with a warning for the largest ions that the list seems to miss."""
    present = {row: mean for row, mean in enumerate(means) if mean and mean.signals}
    sizes = {"mode": len(modes), "ion": len(ions.reported), "fit_mz": len(ions.masses)}
    found = tof.blank(
        _NUMBERS, sizes | {"fit_point": max(len(mean.axis) for mean in present.values())}, np.float32
    )
    suggested = np.full((len(modes), len(ions.masses)), "", object)
    correlations = {}
    for row, mean in present.items():
        free = _mean_of_known(np.array(mean.signals))
        signal, model = free[ions.parent] * ions.ratio, mean.model(free, mean.law, len(mean.axis))
        counts = np.where(mean.counts > 0, mean.counts, np.nan)
        residual, variance = mean.sums[0] / counts, np.maximum(mean.sums[1], 0) / counts**2
        for variable, values in ((FIT_AXIS, mean.axis), (FIT_DATA, model + residual), (FIT_MODEL, model)):
            found[variable][row, : len(values)] = values
        found[FIT_IONS][row], found[FIT_BASELINE][row] = (
            signal[ions.reported],
            _mean_of_known(np.array(mean.levels)),
        )
        edges = np.searchsorted(mean.axis, np.append(ions.masses - 0.5, ions.masses[-1] + 0.5))
        for column, mass in enumerate(ions.masses.tolist()):
            part = slice(edges[column], edges[column + 1])
            arrays = (model[part] + residual[part], residual[part], variance[part])
            if len(arrays[0]) > 2 and np.isfinite(arrays).all():
                fitted = ions.mz[: ions.free][abs(ions.mz[: ions.free] - mass) <= 0.5]
                labels, found[SUGGESTED_SIGNAL][row, column] = suggest(
                    mass, mean.axis[part], *arrays, fitted, mean.shape
                )
                suggested[row, column] = " ".join(labels)
                found[FIT_RESIDUAL][row, column] = relative_residual(*arrays)
        _warn_of_missing(modes[row], suggested[row], found[SUGGESTED_SIGNAL][row], signal, journal)
        solver = fitter(ions, mean.shape, float(mean.law[0]), float(mean.law[1]))
        first, second, correlations[row] = solver.correlations(variance, mean.law)
    labels_of = np.array(ions.labels)
    return found | {
        SUGGESTED_IONS: suggested.astype(str),
        PAIR_ION: labels_of[first],
        PAIR_OTHER: labels_of[second],
        PAIR_CORRELATION: np.array(
            [correlations.get(row, np.zeros(len(first))) for row in range(len(modes))]
        ),
    }


def _mean_of_known(values: Array) -> Array:
    counts = np.isfinite(values).sum(axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan))


def _warn_of_missing(
    mode: str, suggested: NDArray[Any], rates: Array, fitted: Array, journal: Journal
) -> None:
    yardstick = np.sort(np.nan_to_num(fitted))[-20:][0]
    notable = [at for at in np.argsort(-rates) if suggested[at] and rates[at] > NOTABLE * yardstick]
    if notable:
        named = "; ".join(
            f"{suggested[at].replace(' ', ' or ')} ({rates[at]:.3g} ions/s)" for at in notable[:5]
        )
        journal.warn(
            f"Mode {mode}: the ion list leaves signal unexplained at {len(notable)} integer m/z, which "
            f"biases the ions beside it. The largest would be explained by: {named}. See suggested_ions, "
            "and set add_ions."
        )
