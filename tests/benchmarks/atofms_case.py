"""The ATOFMS benchmark: the real Milwaukee particles and misses, repeated day after day."""

import shutil
import struct
import zipfile
import zlib
from datetime import datetime, timedelta
from pathlib import Path

PIPELINE = "atofms"

HEADER_BYTES = 728
DAYS_IN_A_DATA_SET = 60  # the counter has five digits
CLOCK = "%m/%d/%Y %H:%M:%S"


def make(shared: Path, folder: Path, count: int) -> Path:
    """Write ``count`` hits as valid data sets under ``folder``, and return the input."""
    real = shared / "data/atofms/tsi3800_milwaukee_2010"
    folder.mkdir(parents=True, exist_ok=True)
    for path in (*real.glob("*.cal"), *real.glob("*.noz")):
        shutil.copyfile(path, folder / path.name)
    hits = [hit for row in _rows(real / "e/e.set")[: count + 1] if (hit := _hit(real, row))]
    misses = _rows(real / "e/e.sem")
    for number, first in enumerate(range(0, count, DAYS_IN_A_DATA_SET * len(hits))):
        size = min(count - first, DAYS_IN_A_DATA_SET * len(hits))
        _write_data_set(folder, f"set{number}", hits, misses, size, number * DAYS_IN_A_DATA_SET)
    return folder


def bare_read(input: Path) -> None:
    """Unpack every spectrum with zipfile."""
    for path in input.glob("*/*.amz"):
        with zipfile.ZipFile(path) as archive:
            archive.read(archive.namelist()[0])


def _rows(path):
    rows = [line.split(",") for line in path.read_text().splitlines()]
    return [[*row[:-1], datetime.strptime(row[-1], CLOCK)] for row in rows]


def _hit(real, row):
    with zipfile.ZipFile(real / row[1].replace("\\", "/")) as archive:
        content = archive.read(archive.namelist()[0])
    if struct.unpack_from("<i", content, 6)[0] != int(row[0]):
        return None
    return row, content, zlib.compress(content[HEADER_BYTES:], wbits=-15)


def _write_data_set(folder, name, hits, misses, count, first_day):
    lines = []
    for index in range(count):
        day, place = divmod(index, len(hits))
        row, content, packed_samples = hits[place]
        shift = timedelta(days=first_day + day)
        header = bytearray(content[:HEADER_BYTES])
        struct.pack_into("<i", header, 6, index + 1)
        struct.pack_into("<I", header, 44, struct.unpack_from("<I", header, 44)[0] + shift.days * 86_400)
        last = row[-1] + shift
        home = f"{name}~{index // 1000:04d}" if index >= 1000 else name
        stem = f"{name}-{last:%y%m%d%H%M%S}-{index + 1:05d}"
        (folder / home).mkdir(exist_ok=True)
        (folder / home / f"{stem}.amz").write_bytes(_archive(stem, header, content, packed_samples))
        lines.append(f"{index + 1},{home}\\{stem}.amz,{','.join(row[2:5])},{last:{CLOCK}}\n")
    (folder / name / f"{name}.set").write_text("".join(lines))
    moved = ((row, row[-1] + timedelta(days=first_day + n)) for n in range(day + 1) for row in misses)
    (folder / name / f"{name}.sem").write_text(
        "".join(
            f"{n},{row[1]},{row[2]},{time:{CLOCK}}\n"
            for n, (row, time) in enumerate(moved, 1)
            if time <= last
        )
    )


def _archive(name, header, content, packed_samples):
    """A ZIP of one member. The new header goes in a stored block, so the samples are packed only once."""
    packed = struct.pack("<BHH", 0, len(header), len(header) ^ 0xFFFF) + header + packed_samples
    crc = zlib.crc32(content[HEADER_BYTES:], zlib.crc32(header))
    facts = struct.pack("<HHHHHIIIHH", 20, 0, 8, 0, 33, crc, len(packed), len(content), len(name), 0)
    member = b"PK\3\4" + facts + name.encode() + packed
    directory = b"PK\1\2\x14\0" + facts + bytes(14) + name.encode()
    return member + directory + struct.pack("<4s4xHHIIH", b"PK\5\6", 1, 1, len(directory), len(member), 0)
