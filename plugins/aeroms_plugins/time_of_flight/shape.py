"""The shape and width that every peak of one ion mode has (DeCarlo et al. 2006, eq. 3)."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np
from numpy.typing import ArrayLike

from aeroms_plugins.time_of_flight.law import Array, samples_per_mz
from aeroms_plugins.time_of_flight.variables import PEAK_SHAPE, RESOLVING_POWER
from aeroms_specs import InputError
from aeroms_specs.lazy import xr

#: A peak ends this many FWHM from its centre, which is midway between its half-height points.
REACH = 5.0
OFFSETS = np.linspace(-REACH, REACH, 2001)
WIDTH_GRID = np.arange(1.0, 1001.0)

_by_value = attrs.cmp_using(eq=np.array_equal)


def gaussian(offsets: Array) -> Array:
    r"""A Gaussian of unit height and FWHM. In the paper's form, exp(-(t/σ)²), FWHM = 1.6651 σ."""
    return np.asarray(np.exp(-4 * np.log(2) * offsets**2))


@attrs.frozen
class PeakShape:
    """A table of height against distance from the centre. All that depends on m/z is in the width."""

    heights: Array = attrs.field(eq=_by_value, hash=False)
    """At `OFFSETS`."""
    resolving_powers: Array = attrs.field(eq=_by_value, hash=False)
    """At `WIDTH_GRID`, and constant beyond."""

    @classmethod
    def ideal(cls, resolving_power: float) -> PeakShape:
        return cls(gaussian(OFFSETS), np.full(len(WIDTH_GRID), resolving_power))

    @classmethod
    def of_mode(cls, data: xr.Dataset, mode: str) -> PeakShape | None:
        """The shape that a dataset holds for an ion mode, if it has one."""
        modes = data["mode"].values.tolist()
        if mode not in modes:
            return None
        tables = [data[one.name].values[modes.index(mode)] for one in (PEAK_SHAPE, RESOLVING_POWER)]
        return cls(*tables) if all(np.isfinite(table).all() for table in tables) else None

    def fwhm_mz(self, mz: ArrayLike) -> Array:
        masses = np.asarray(mz, dtype=float)
        return np.asarray(masses / np.interp(masses, WIDTH_GRID, self.resolving_powers))

    def fwhm_samples(self, law: Array, mz: ArrayLike) -> Array:
        return self.fwhm_mz(mz) * samples_per_mz(law, mz)

    def height(self, offsets: Array) -> Array:
        """The height at some distances from the centre, in FWHM."""
        return self.height_and_slope(offsets)[0]

    def height_and_slope(self, offsets: Array) -> tuple[Array, Array]:
        # The table is evenly spaced, which makes this several times faster than numpy's interp.
        per_offset = (len(OFFSETS) - 1) / (2 * REACH)
        place = np.fmax(np.fmin((offsets + REACH) * per_offset, len(OFFSETS) - 1), 0)
        below = place.astype(np.intp)
        rise = np.diff(self.heights, append=0.0).take(below)
        return self.heights.take(below) + rise * (place - below), rise * per_offset

    def profile(self, distance: Array, fwhm: Array) -> Array:
        """A peak of unit area at some distances from its centre, in the unit of ``fwhm``."""
        return np.asarray(self.height(distance / fwhm) / (fwhm * np.trapezoid(self.heights, OFFSETS)))


def read_shapes(path: Path, modes: Sequence[str]) -> dict[str, PeakShape]:
    """The shape and width that a stored result holds for each of ``modes``."""
    mend = "Name the result.nc of a run that learned it."
    try:
        with xr.open_dataset(path, engine="h5netcdf") as result:
            stored = result[[PEAK_SHAPE.name, RESOLVING_POWER.name]]
            if (stored.sizes["shape_offset"], stored.sizes["width_mz"]) != (len(OFFSETS), len(WIDTH_GRID)):
                raise ValueError("its tables have another length")
            shapes = {mode: PeakShape.of_mode(stored, mode) for mode in modes}
    except (OSError, KeyError, ValueError) as error:
        raise InputError(path, f"holds no peak shape that can be read ({error}). {mend}") from None
    if absent := [mode for mode, shape in shapes.items() if shape is None]:
        raise InputError(path, f"holds no peak shape for mode {', '.join(absent)}. {mend}")
    return {mode: shape for mode, shape in shapes.items() if shape}
