"""Clock times to UTC. Each function raises ValueError, for its caller to name the file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aeroms_specs.lazy import pd

Times = NDArray[np.datetime64]
DateOrder = Literal["day-first", "month-first"]

#: Seconds from 1904-01-01, where Igor's clock starts, to 1970-01-01.
IGOR_EPOCH_S = 2_082_844_800

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:end]: number for number, name in enumerate(_NAMES.split(), 1) for end in (3, 4, None)}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_MONTH_FIRST = re.compile(r"^([a-z]{3,9})\.? (\d{1,2}),? ")
_STAMP = re.compile(
    r"(\d{1,4})[-/. ] ?(\d{1,2}|[a-z]{3,9})[-/. ] ?(\d{1,4})"
    r"(?:(?:t|,?\s+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap])?(?:\.?m\.?)?)?"
    r"\s*(z|utc|[-+]\d\d:?\d\d)?",
    re.ASCII,
)


def time_zone(name: str) -> tzinfo:
    """A zone by its IANA name (``America/Chicago``), or a fixed offset (``+02:00``)."""
    try:
        if re.fullmatch(r"[-+]\d\d:?\d\d", name):
            return datetime.strptime(name, "%z").tzinfo or UTC
        return UTC if name.upper() in ("UTC", "Z") else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is no time zone. Write it like 'Europe/Zurich' or '+01:00'") from None


def local_to_utc(clock: Times, zone: str) -> Times:
    """Times on a local clock, in the order recorded, to UTC.

    The hour that repeats when daylight saving ends is resolved by where the clock steps back.
    """
    local = pd.DatetimeIndex(clock.astype("datetime64[ns]"))
    summer, winter = (
        local.tz_localize(time_zone(zone), ambiguous=np.full(len(local), dst), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy("datetime64[ns]", copy=True)
        for dst in (True, False)
    )
    if (absent := np.isnat(summer) & ~np.isnat(clock)).any():
        raise ValueError(
            f"{local[absent][0]} does not exist in {zone}. Give the clock's fixed offset instead"
        )
    twice = (summer != winter) & ~np.isnat(clock)
    days = clock.astype("datetime64[D]")
    for day in np.unique(days[twice]):
        rows = np.flatnonzero(twice & (days == day))
        (back,) = np.nonzero(np.diff(clock[rows]) < np.timedelta64(0))
        if len(rows) == 2 and not len(back):  # hourly records: the same time comes twice
            (back,) = np.nonzero(np.diff(clock[rows]) == np.timedelta64(0))
        if len(back) != 1:
            raise ValueError(
                f"{local[rows[0]]} occurs twice in {zone}, and the order of the records does not tell which "
                "is meant. Give the clock's fixed offset instead"
            )
        later = rows[back[0] + 1 :]
        summer[later] = winter[later]
    return summer


def from_unix_seconds(seconds: ArrayLike) -> Times:
    """Seconds since 1970 as times, to the microsecond. NaN and absurd values become NaT."""
    values = np.asarray(seconds, dtype=float)
    sane = np.abs(values) < 9e9
    micro = np.rint(np.where(sane, values, 0) * 1e6).astype("int64").astype("datetime64[us]")
    return np.where(sane, micro.astype("datetime64[ns]"), np.datetime64("NaT", "ns"))


def from_igor_seconds(seconds: ArrayLike, zone: str = "UTC") -> Times:
    """Igor's seconds since 1904 on a clock in ``zone``, to UTC.

    >>> str(from_igor_seconds([3792081600.0])[0])[:19]
    '2024-02-29T20:00:00'
    """
    clock = from_unix_seconds(np.asarray(seconds, dtype=float) - IGOR_EPOCH_S)
    return clock if zone == "UTC" else local_to_utc(clock, zone)


def parse_times(texts: Sequence[str], zone: str = "UTC", date_order: DateOrder | None = None) -> Times:
    """Written dates and times to UTC: ISO, 12-hour clocks, month names, dots or slashes. Empty is NaT.

    ``zone`` applies to times that state no offset. Without ``date_order``, 01/02/2024 is refused unless
    another of the texts settles which number is the day.

    >>> str(parse_times(["7/19/2010  12:14:18 AM"], "America/Chicago")[0])[:19]
    '2010-07-19T05:14:18'
    """
    stamps = {row: _split(text) for row, text in enumerate(texts) if text.strip()}
    date_order = date_order or _infer_order(list(stamps.values()))
    times = np.full(len(texts), np.datetime64("NaT", "ns"))
    local = np.zeros(len(texts), bool)
    for row, stamp in stamps.items():
        try:
            moment = _moment(stamp, date_order)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{texts[row].strip()!r} is no valid time ({error})") from None
        times[row] = np.datetime64(moment.replace(tzinfo=None), "ns")
        local[row] = moment.tzinfo is None
    if zone != "UTC":
        times[local] = local_to_utc(times[local], zone)
    return times


def _split(text: str) -> tuple[str, ...]:
    plain = " ".join(text.lower().split())  # Windows puts a narrow space before PM
    if plain[:1].isalpha():  # Igor's "Thu, Feb 29, 2024"
        plain = _MONTH_FIRST.sub(r"\2 \1 ", _WEEKDAY.sub("", plain))
    match = _STAMP.fullmatch(plain)
    if not match or max(len(match[1]), len(match[3])) != 4:
        raise ValueError(
            f"{text.strip()[:40]!r} is not a time with a full year. Write it like 2024-02-29 20:00"
        )
    return match.groups("")


def _infer_order(stamps: Sequence[tuple[str, ...]]) -> DateOrder:
    pairs = {(int(a), int(b)) for a, b, *_ in stamps if len(a) < 4 and b.isdigit()}
    if any(a > 12 for a, _ in pairs):
        return "day-first"
    if any(b > 12 for _, b in pairs) or all(a == b for a, b in pairs):
        return "month-first"
    a, b = next(pair for pair in sorted(pairs) if pair[0] != pair[1])
    raise ValueError(
        f"in the date {a}/{b} either number could be the day. "
        "Set date_order to 'day-first' or 'month-first', or write ISO dates"
    )


def _moment(stamp: tuple[str, ...], date_order: DateOrder) -> datetime:
    first, middle, last, hours, minutes, seconds, half, offset = stamp
    if len(first) == 4:
        year, month, day = first, middle, last
    elif date_order == "day-first" or middle.isalpha():
        day, month, year = first, middle, last
    else:
        month, day, year = first, middle, last
    if not 1700 < int(year) < 2250:
        raise ValueError("the year is out of range")
    hour = int(hours or 0)
    if half:
        if not 1 <= hour <= 12:
            raise ValueError("a 12-hour clock runs from 1 to 12")
        hour = hour % 12 + 12 * (half == "p")
    whole, micro = divmod(round(float(seconds.replace(",", ".") or 0) * 1e6), 10**6)
    if month.isalpha() and month not in _MONTHS:
        raise ValueError("the month has no English name")
    number = _MONTHS.get(month) or int(month)
    moment = datetime(int(year), number, int(day), hour, int(minutes or 0), whole, micro)
    return moment.replace(tzinfo=time_zone(offset)).astimezone(UTC) if offset else moment
