"""The bytes of a spectrum file, which may be a ZIP archive of one member."""

import io
import lzma
import os
import struct
import zipfile
import zlib
from pathlib import Path

import deflate

from aeroms_specs import InputError
from aeroms_specs.limits import MAX_EXPANDED_BYTES

_MEMBER = struct.Struct("<4s2xHH4xIIIHH")  # signature, flags, method, CRC, sizes, lengths of name and extra
_END = struct.Struct("<4s6xH10x")  # signature, number of members
_ENCRYPTED_OR_STREAMED = 0b1001
_ZIP64 = 2**32 - 1
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError)


def unpacked(path: Path) -> bytes | bytearray:
    """The content of an .ams, or of the one member of an .amz. It goes by content, not by extension."""
    with path.open("rb", buffering=0) as file:
        _check_size(os.fstat(file.fileno()).st_size, path)
        raw = file.read()
    if not raw:
        raise InputError(path, "is empty. It may still be being written; otherwise restore it.")
    if not raw.startswith(b"PK"):
        return raw
    try:
        return _inflate_directly(raw, path) or _inflate_with_zipfile(raw, path)
    except (deflate.DeflateError, *_ZIP_ERRORS) as error:
        raise InputError(
            path, f"is a damaged archive ({error}). It is cut short or still being written: restore it."
        ) from None


def _inflate_directly(raw: bytes, path: Path) -> bytearray | None:
    """Archives as the instrument writes them, three times as fast as zipfile. None for any other."""
    if len(raw) < _MEMBER.size + _END.size or _END.unpack(raw[-_END.size :]) != (b"PK\5\6", 1):
        return None
    signature, flags, method, crc, packed, size, name, extra = _MEMBER.unpack_from(raw)
    plain = signature == b"PK\3\4" and method == zipfile.ZIP_DEFLATED and not flags & _ENCRYPTED_OR_STREAMED
    if not plain or size in (0, _ZIP64):
        return None
    _check_size(size, path)
    start = _MEMBER.size + name + extra
    content: bytearray = deflate.deflate_decompress(raw[start : start + packed], size)
    if deflate.crc32(content) != crc:
        raise zipfile.BadZipFile("its checksum is wrong")
    return content


def _inflate_with_zipfile(raw: bytes, path: Path) -> bytes:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.infolist()
        if len(members) != 1:
            raise InputError(path, f"holds {len(members)} files, where a spectrum has one. Take it out.")
        # zipfile bounds its output only for these two methods.
        if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(path, "is not packed with deflate, as spectra are. Unpack it to an .ams.")
        _check_size(members[0].file_size, path)
        with archive.open(members[0]) as member:
            return member.read(members[0].file_size + 1)


def _check_size(size: int, path: Path) -> None:
    if size > MAX_EXPANDED_BYTES:
        raise InputError(
            path,
            f"holds {size:,} bytes, and the limit for a spectrum is {MAX_EXPANDED_BYTES >> 20} MiB. "
            "It is damaged, or no spectrum: take it out.",
        )
