"""A tiny instrument for testing the engine. A raw file has lines of: seconds, then a spectrum."""

import time
from pathlib import Path
from typing import ClassVar

import attrs
import numpy as np
import xarray as xr

from aeroms_specs import Figure, InputError, Piece, Variable, hookimpl, option
from aeroms_specs.files import list_files
from aeroms_specs.lazy import go
from aeroms_specs.text import read_text
from aeroms_specs.times import from_unix_seconds

RAW = Variable("raw", ("time", "mz"), "1", "raw", keep="chunk")


def write_raw(folder, numbers=range(6), width=3):
    """File n has two records, at 120 n and 120 n + 60 s, whose spectra are (n + 1) x (1, 2, 3...)."""
    folder.mkdir(parents=True, exist_ok=True)
    for n in numbers:
        spectrum = " ".join(str((n + 1) * (k + 1)) for k in range(width))
        (folder / f"run{n}.toy").write_text(f"{120 * n} {spectrum}\n{120 * n + 60} {spectrum}\n")
    return folder


@attrs.frozen(kw_only=True)
class Toy:
    """Reads toy files."""

    name: ClassVar = "toy"
    gives: ClassVar = (RAW,)
    reads_log: str = option("", "A file to append each file read, and the reading process, to.")
    pause_s: float = option(0.0, "How long a file takes to read.")

    def plan(self, inputs, journal):
        return [Piece((path,), 2**20) for path in list_files(inputs, [".toy"])]

    def read(self, pieces, journal):
        import os

        for (path,) in (piece.files for piece in pieces):
            if self.reads_log:
                with Path(self.reads_log).open("a") as log:
                    log.write(f"{path.name} {os.getpid()}\n")
            time.sleep(self.pause_s)
            text = read_text(path)
            if "crash" in text:
                raise KeyError("surprise")
            if "growing" in path.name:
                path.write_text(text + "\n")
            try:
                rows = np.loadtxt(text.splitlines(), ndmin=2)
            except ValueError:
                raise InputError(path, "is not a toy file.") from None
            coords = {"time": from_unix_seconds(rows[:, 0]), "mz": np.arange(1, rows.shape[1])}
            yield xr.Dataset({"raw": (RAW.dims, rows[:, 1:])}, coords)

    @staticmethod
    def inspect(path):
        return {"records": len(read_text(path).splitlines())} if path.suffix == ".toy" else None


@attrs.frozen(kw_only=True)
class Gain:
    """Learns the mean of the first channel."""

    name: ClassVar = "gain"
    needs: ClassVar = ("raw",)
    gives: ClassVar = (Variable("gain", (), "1", "gain"), Variable("relative", ("time",), "1", "relative"))

    def learn(self, sample, journal):
        return xr.Dataset({"gain": np.concatenate([one.raw.values[:, 0] for one in sample]).mean()})

    def apply(self, data, journal):
        return xr.Dataset({"relative": data.raw.isel(mz=0, drop=True) / data.gain})


@attrs.frozen(kw_only=True)
class Sticks:
    """Passes the spectrum on, and lists its peaks."""

    name: ClassVar = "sticks"
    needs: ClassVar = ("raw",)
    gives: ClassVar = (
        Variable("signal", ("time", "mz"), "s-1", "signal"),
        Variable("hit_run", ("hit",), "1", "row of the hit", points_to="time"),
        Variable("hit_height", ("hit",), "1", "height of the hit"),
    )
    factor: float = option(1.0, "Scales the signal.")
    factor_file: Path | None = option(None, "A file that holds a further factor.")

    def apply(self, data, journal):
        factor = self.factor * (float(self.factor_file.read_text()) if self.factor_file else 1)
        hits = {
            "hit_run": ("hit", np.arange(data.sizes["time"])),
            "hit_height": ("hit", data.raw.values[:, 0]),
        }
        return xr.Dataset({"signal": data.raw * factor, **hits})


@attrs.frozen(kw_only=True)
class Total:
    """Sums the signal."""

    name: ClassVar = "total"
    needs: ClassVar = ("signal",)
    gives: ClassVar = (Variable("total", ("time", "species"), "ug m-3", "total"),)
    efficiency: float = option(1.0, "Divides the sum.")
    species: tuple[str, ...] = option(("all",), "Labels.")
    every: int = option(1, "Keeps one record in so many.")
    loud: bool = option(False, "Warns with the labels.")

    def apply(self, data, journal):
        if self.loud:
            journal.warn(f"Mind {self.species[0]}")
        with np.errstate(divide="ignore"):
            total = data.signal.sum("mz")[:: self.every] / self.efficiency
        return xr.Dataset({"total": total.expand_dims(species=list(self.species))})


@attrs.frozen(kw_only=True)
class Copy:
    """Gives one variable, doubled, as another."""

    name: ClassVar = "copy"
    of: str = option("total", "The input.")
    to: str = option("double", "The output.")
    fault: str = option("", "How to misbehave.")

    @property
    def needs(self):
        return {self.of: "ask the toy shop"}

    @property
    def gives(self):
        return (Variable(self.to, ("time", "species"), "1", "double"),)

    def apply(self, data, journal):
        if self.fault == "raise":
            raise ZeroDivisionError("oops")
        if self.fault == "mutate":
            data[self.of].values[:] = 0
        return xr.Dataset({"other" if self.fault == "undeclared" else self.to: 2 * data[self.of]})


def _draw(result):
    return go.Figure(
        go.Scatter(x=result.time.values, y=result.total.values[:, 0], name=str(result.species.values[0]))
    )


@hookimpl
def aeroms_sources():
    return [Toy]


@hookimpl
def aeroms_mz_calibrators():
    return [Gain]


@hookimpl
def aeroms_peak_integrators():
    return [Sticks]


@hookimpl
def aeroms_quantifiers():
    return [Total, Copy]


@hookimpl
def aeroms_figures():
    return [Figure(name="toy-total", title="Toy <total>", needs=("total",), draw=_draw)]


PIPELINE = """
[source]
use = "toy"
[quantifiers.total]
use = "total"
[integrators.sticks]
use = "sticks"
[exporters.tables]
use = "csv"
tables = { total = ["total"] }
"""
