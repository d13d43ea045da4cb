"""ATOFMS spectrum files: the TSI 3800's, with both polarities, and UC San Diego's, with one."""

import math
import struct
from pathlib import Path

import attrs
import numpy as np
from numpy.typing import NDArray

from aeroms_instruments.atofms.archives import unpacked
from aeroms_specs import InputError

#: A scatter delay counts ticks of this length while the particle flies between the sizing lasers.
TICK_S = 50e-9
LASER_DISTANCE_M = 0.06
MAX_SAMPLES = 1_000_000
UCSD_VERSION = 160


@attrs.frozen
class Layout:
    """Where one version of the file keeps things."""

    header_bytes: int
    fields: struct.Struct
    sample_type: str
    saturation_counts: int
    """Just under the lowest ceiling seen in real files, or the top of an 8-bit sample."""
    joules_per_unit: float = 1.0


# Samples, counter, delay, diameter in um, serial, Unix time, laser energy.
TSI_NEWER = struct.Struct("<2xiii4xf20s2xIf")
TSI_OLDER = struct.Struct("<2xiii4xf20s6xI20xf")
# Samples, counter, delay, polarity.
UCSD = struct.Struct("<2xhiH8xh")

LAYOUTS = {
    770: Layout(728, TSI_NEWER, "<u2", 5140),
    768: Layout(728, TSI_NEWER, "u1", 255),
    202: Layout(892, TSI_OLDER, "<u2", 2550, joules_per_unit=1e-3),
    201: Layout(892, TSI_OLDER, "u1", 255, joules_per_unit=1e-3),
    UCSD_VERSION: Layout(1165, UCSD, "<i2", 7500),
}

_BLANK_TAIL = 500


@attrs.frozen(kw_only=True)
class Spectrum:
    """One file."""

    version: int
    counter: int
    delay_ticks: int
    samples: NDArray[np.integer]
    """Shape (polarity, sample): positive then negative, or the one of a UCSD file."""
    polarity: int = 0
    """Of the first row of samples: 0 positive, 1 negative."""
    unix_time: int | None = None
    diameter_nm: float = math.nan
    laser_energy_j: float = math.nan
    serial: str = ""


def read_spectrum(path: Path) -> Spectrum:
    """Read an .amz or .ams of any known version."""
    content = unpacked(path)
    version = int.from_bytes(content[:2], "little")
    layout = LAYOUTS.get(version)
    if layout is None:
        cause = f"starts with {version}, which is no known version" if any(content[:64]) else "is zero-filled"
        raise InputError(path, f"is no ATOFMS spectrum: it {cause}. Restore it, or take it out of the input.")
    if len(content) < layout.header_bytes:
        raise InputError(path, "is cut short inside its header. Restore it.")
    length, counter, delay, *rest = layout.fields.unpack_from(content)
    ucsd = version == UCSD_VERSION
    samples = _samples(content, layout, (1 if ucsd else 2, length), path)
    if ucsd:
        if rest[0] not in (0, 1):
            raise InputError(path, f"has polarity {rest[0]}, so its header is damaged. Restore it.")
        samples = np.maximum(samples, 0)
        return Spectrum(
            version=version, counter=counter, delay_ticks=delay, samples=samples, polarity=rest[0]
        )
    diameter_um, serial, unix_time, energy = rest
    return Spectrum(
        version=version,
        counter=counter,
        delay_ticks=delay,
        samples=samples,
        unix_time=unix_time,
        diameter_nm=diameter_um * 1000 if 0 < diameter_um < 1000 else math.nan,
        laser_energy_j=energy * layout.joules_per_unit if 0 <= energy < 1e6 else math.nan,
        serial=serial.split(b"\0")[0].decode("cp1252", errors="replace"),
    )


def _samples(
    content: bytes | bytearray, layout: Layout, shape: tuple[int, int], path: Path
) -> NDArray[np.integer]:
    if not 0 < shape[1] <= MAX_SAMPLES:
        raise InputError(
            path, f"declares {shape[1]:,} samples, and the limit is {MAX_SAMPLES:,}. Its header is damaged."
        )
    expected = layout.header_bytes + math.prod(shape) * np.dtype(layout.sample_type).itemsize
    if not expected <= len(content) <= expected + 2:  # a UCSD file ends with two spaces
        raise InputError(
            path,
            f"has {len(content):,} bytes where its header promises {expected:,}. "
            "It is cut short, still being written or damaged: restore it.",
        )
    samples = np.frombuffer(content, layout.sample_type, math.prod(shape), layout.header_bytes).reshape(shape)
    if not samples[:, -1].all() and _zero_filled(samples):
        raise InputError(path, "is zero-filled, in whole or towards its end. Restore it.")
    return samples


def _zero_filled(samples: NDArray[np.integer]) -> bool:
    """Whether there is no signal at all, or a baseline that stops short. One blank polarity does occur."""
    for row in samples:
        (filled,) = np.nonzero(row)
        if (
            len(filled)
            and filled[-1] < len(row) - _BLANK_TAIL
            and 2 * len(filled) > filled[-1] - filled[0] > 100
        ):
            return True
    return not samples.any()
