"""The acquisition computer's local clock, and its way to UTC."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import NDArray

from aeroms_specs.times import Times, local_to_utc

Seconds = NDArray[np.int64]

_QUARTER_HOUR = 900
_LARGEST_OFFSET = 15 * 3600


def seconds(times: Times) -> Seconds:
    """Whole seconds since 1970."""
    return times.astype("datetime64[s]").astype(np.int64)


@attrs.frozen
class Clock:
    """A named zone, or else the offsets from UTC that the spectra's headers show."""

    zone: str | None = None
    offsets_s: tuple[int, int] = (0, 0)
    """Local time less UTC, before and after ``change``."""
    change: int = 0
    """The Unix time at which daylight saving began or ended, as near as the spectra tell."""

    def to_utc(self, local: Times) -> Seconds:
        """Unix times from local times in the order recorded. Raises ValueError if the zone cannot tell."""
        if self.zone:
            return seconds(local_to_utc(local, self.zone))
        clock = seconds(local)
        before, after = self.offsets_s
        later = clock > self.change + (before + after) // 2
        (back,) = np.nonzero(np.diff(clock) < (after - before) // 60)
        if after < before and len(back):  # an hour repeats, and the step back shows where
            later = np.arange(len(clock)) > back[0]
        return clock - np.where(np.logical_or.accumulate(later), after, before)


def clock_of_headers(local: Times, unix_time: Callable[[int], int | None]) -> Clock | None:
    """Compare a list's local times with the UTC in its spectra's headers, reading few of them.

    ``unix_time`` gives the header's time for a row, or None if that spectrum is unusable.
    """
    clock = seconds(local)

    def first_known(rows: range) -> tuple[int, int] | None:
        for row in rows:
            if (utc := unix_time(row)) is not None and abs(clock[row] - utc) <= _LARGEST_OFFSET:
                return row, round(int(clock[row] - utc) / _QUARTER_HOUR) * _QUARTER_HOUR
        return None

    early = first_known(range(len(clock)))
    if early is None:
        return None
    late = first_known(range(len(clock) - 1, early[0], -1)) or early
    if early[1] == late[1]:
        return Clock(offsets_s=(early[1], late[1]))
    while True:
        middle = (early[0] + late[0] + 1) // 2
        found = first_known(range(middle, late[0])) or first_known(range(middle - 1, early[0], -1))
        if found is None:
            change = int(clock[early[0]] - early[1] + clock[late[0]] - late[1]) // 2
            return Clock(offsets_s=(early[1], late[1]), change=change)
        early, late = (found, late) if found[1] == early[1] else (early, found)
