"""A year of one-minute runs, as unit-mass matrices: for memory, and the size of tables and report."""

from pathlib import Path

import h5py
import numpy as np

import aeroms

PIPELINE = Path(__file__).with_name("year.toml")
DAY = 1440
SECONDS_ON_A_PEAK = 30 * 0.0015


def make(shared: Path, folder: Path, count: int) -> Path:
    """Write a file for each day: the simulated campaign's mean spectrum, with a daily cycle and new noise."""
    campaign = aeroms.run(
        PIPELINE.parents[1] / "acceptance" / "q_ams.toml", shared / "data/simulated/q_ams/raw"
    )
    mean = campaign[["stick_signal", "stick_closed"]].sel(mz=slice(1, 150)).mean("time").clip(0)
    random = np.random.default_rng(0)
    cycle = 1 + 0.3 * np.sin(2 * np.pi * np.arange(DAY) / DAY)[:, None] * (mean.mz.values > 40)
    closed = np.tile(mean.stick_closed.values, (DAY, 1))
    folder.mkdir(parents=True, exist_ok=True)
    for day in range(-(-count // DAY)):
        with h5py.File(folder / f"day{day}.h5", "w") as file:
            file["time"] = 3_800_000_000 + 60.0 * (day * DAY + np.arange(DAY))
            file["mz"] = mean.mz.values
            for name, rates in (("open", closed + cycle * mean.stick_signal.values), ("closed", closed)):
                file[name] = np.float32(random.poisson(rates * SECONDS_ON_A_PEAK) / SECONDS_ON_A_PEAK)
    return folder


def bare_read(input: Path) -> None:
    for path in input.glob("*.h5"):
        with h5py.File(path) as file:
            file["open"][:], file["closed"][:]
