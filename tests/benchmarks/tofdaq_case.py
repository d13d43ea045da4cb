"""The HR benchmark: the real Vocus spectra, repeated in one TofDAQ file."""

from pathlib import Path

import h5py
import numpy as np

PIPELINE = Path(__file__).parents[1] / "acceptance" / "tofdaq.toml"
BUFS = 10
_PER_BUF = ("FullSpectra/TofData", "PeakData/PeakData")


def make(shared: Path, folder: Path, count: int) -> Path:
    """Write ``count`` spectra, rounded up to whole writes, chunked and compressed as they were recorded."""
    writes = -(-count // BUFS)
    path = folder / "vocus.h5"
    folder.mkdir(parents=True, exist_ok=True)
    with h5py.File(shared / "data/tofdaq/vocus_ptr_V3_15s.h5") as real, h5py.File(path, "w") as made:
        made.attrs.update(real.attrs)
        for group in ("FullSpectra", "TimingData", "PeakData"):
            made.create_group(group).attrs.update(real[group].attrs)
        real.copy("PeakData/PeakTable", made["PeakData"])
        times = real["TimingData/BufTimes"][:]
        recorded = np.argwhere((times > 0) | (np.arange(times.size) == 0).reshape(times.shape))
        seconds = times[0, 1] * np.arange(writes * BUFS).reshape(writes, BUFS)
        made.create_dataset("TimingData/BufTimes", data=seconds, chunks=(1, 1))
        made.create_dataset("FullSpectra/SaturationWarning", (writes, BUFS), "u1", chunks=(1, 1))
        for name in _PER_BUF:
            shape, rest = (writes, BUFS, *real[name].shape[2:]), (0,) * (real[name].ndim - 2)
            copy = made.create_dataset_like(name, real[name], shape=shape, maxshape=None)
            chunks = [real[name].id.read_direct_chunk((*place, *rest)) for place in recorded]
            for buf in range(writes * BUFS):
                skipped_filters, packed = chunks[buf % len(chunks)]
                copy.id.write_direct_chunk((*divmod(buf, BUFS), *rest), packed, skipped_filters)
    return path


def bare_read(input: Path) -> None:
    with h5py.File(input) as file:
        spectra = file["FullSpectra/TofData"]
        for write in range(len(spectra)):
            spectra[write]
