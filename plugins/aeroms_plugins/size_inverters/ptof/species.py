"""From the traces of single m/z to the mass distribution of a species."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from aeroms_plugins.size_inverters.ptof.traces import Mask
from aeroms_plugins.size_inverters.velocity import Array

#: A sum is divided by only if it stands this many errors above zero.
SIGNIFICANT = 5.0
#: A species weighs its own peaks by 1 or more, times a duty-cycle factor that is 0.24 at m/z 500.
#: Smaller weights are corrections for other species' peaks.
OWN_PEAK_WEIGHT = 0.15

SCALING_FLAGS = ("normalised", "campaign_ratio", "absolute", "no_data")


def trace_weights(weights: Array, mz: NDArray[np.integer], recorded: Sequence[int]) -> tuple[Array, bool]:
    """The weights of the sticks that stand for a species in flight-time mode, and whether they are all.

    The corrections in a fragmentation table only balance over an unbroken range of m/z. With gaps, as in a
    Q-AMS, the species' own peaks are used alone (Allan et al. 2003, paragraph 44).

    >>> trace_weights(np.array([1.0, -0.1, 1.0, 1.0]), np.array([41, 42, 43, 44]), [42, 43])
    (array([0., 0., 1., 0.]), False)
    """
    present = np.isin(mz, recorded)
    missing = (np.abs(weights) > 1e-9) & ~present
    own = present & (weights >= OWN_PEAK_WEIGHT)
    gaps = (missing & (mz < max(recorded))).any()
    return np.where(own if gaps or not own.any() else present, weights, 0), not missing.any()


def campaign_ratio(top: Array, bottom: Array, error: Array, counted: Mask) -> float:
    """sum(top) / sum(bottom) over the ``counted`` records, or NaN if the latter is lost in ``error``."""
    counted = counted & np.isfinite(top + bottom + error)
    total = bottom[counted].sum()
    return (
        float(top[counted].sum() / total) if total > SIGNIFICANT * np.linalg.norm(error[counted]) else np.nan
    )


def normalisation(
    mass: Array, mass_error: Array, sized: Array, sized_error: Array, typical: float
) -> tuple[Array, NDArray[np.int8]]:
    """Factors that bring the integral ``sized`` to the mass-spectrum ``mass``, and their `SCALING_FLAGS`.

    A ratio of two noises can be anything, so where either is near zero the campaign's ``typical`` factor
    stands in. Without that, the absolute scale is kept.
    """
    clear = (mass > SIGNIFICANT * mass_error) & (sized > SIGNIFICANT * sized_error)
    factor = np.divide(mass, sized, out=np.full(len(mass), typical if typical > 0 else 1.0), where=clear)
    return factor, np.where(clear, 0, 1 if typical > 0 else 2).astype(np.int8)
