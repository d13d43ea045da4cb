"""Each check passes a sound plugin, and fails one with the fault that it is there for."""

import threading
from typing import ClassVar

import attrs
import numpy as np
import pytest
import xarray as xr

import toy
from aeroms_specs import Variable
from aeroms_specs.conformance import checks

DATA = xr.Dataset(
    {"raw": (("time", "mz"), np.arange(1.0, 13).reshape(4, 3))}, {"time": np.arange(4), "mz": [1, 2, 3]}
)
RANDOM = np.random.default_rng(1)


@attrs.frozen
class Stage:
    name: ClassVar = "stage"
    needs: ClassVar = ("raw",)
    gives: ClassVar = (Variable("sum", ("time",), "s-1", "sum"),)
    fault: str = ""

    def apply(self, data, journal):
        total = data.raw.sum("mz", skipna=self.fault == "skips NaN")
        match self.fault:
            case "misnames":
                return xr.Dataset({"total": total})
            case "other units":
                total.attrs["units"] = "mV"
            case "scribbles":
                data.raw.values[:] = 0
            case "random":
                total = total + RANDOM.random()
            case "neighbours":
                total = total / total.max()
            case "first row":
                total.values[0]
        return xr.Dataset({"sum": total})


@attrs.define
class Mutable:
    name: ClassVar = "mutable"


@attrs.frozen
class Exotic:
    name: ClassVar = "exotic"
    lock: object = attrs.field(factory=threading.Lock)


@attrs.frozen
class Source(toy.Toy):
    fault: str = ""

    def read(self, pieces, journal):
        for piece in pieces:
            (path,) = piece.files
            if self.fault == "silent" and not path.read_bytes().strip(b"\0"):
                continue
            if self.fault == "litters":
                path.with_suffix(".index").touch()
            for data in super().read([piece], journal):
                data.raw.values[:] += {"random": RANDOM.random(), "neighbours": len(pieces)}.get(
                    self.fault, 0
                )
                data.raw.attrs["units"] = "mV" if self.fault == "other units" else "1"
                yield data.rename(raw="other") if self.fault == "misnames" else data


@attrs.frozen
class Exporter:
    name: ClassVar = "exporter"
    needs: ClassVar = ("raw",)
    fault: str = ""

    def export(self, result, folder, journal):
        text = {
            "random": RANDOM.random,
            "first row": lambda: result.raw[0],
            "whole": lambda: [int(x) for x in result.raw.values.flat],
        }
        if self.fault == "scribbles":
            result.raw.values[:] = 0
        if self.fault != "idle":
            (folder / "out.txt").write_text(str(text.get(self.fault, str)()))


FAULTS = [
    ("integrator", "is_a_named_frozen_class", Mutable(), "is not frozen"),
    ("integrator", "options_round_trip", Exotic(), "written to TOML"),
    ("integrator", "survives_pickling", Exotic(), "to be pickled"),
    (
        "integrator",
        "delivers_declared_variables",
        Stage("misnames"),
        "declares sum in gives, and did not return it",
    ),
    ("integrator", "delivers_declared_units", Stage("other units"), "gives sum in 'mV', and declares 's-1'"),
    ("integrator", "leaves_its_input_untouched", Stage("scribbles"), "changed its input.*raw differs"),
    ("integrator", "gives_the_same_answer_twice", Stage("random"), "two answers.*sum differs"),
    ("integrator", "is_independent_of_chunking", Stage("neighbours"), "depends on the chunking"),
    ("integrator", "handles_empty_input", Stage("first row"), "without records: IndexError"),
    ("integrator", "handles_nan_input", Stage("skips NaN"), "turns NaN into numbers"),
    ("source", "delivers_declared_variables", Source(fault="misnames"), "returned other"),
    ("source", "delivers_declared_units", Source(fault="other units"), "in 'mV'"),
    ("source", "leaves_its_input_untouched", Source(fault="litters"), "added or removed a file"),
    ("source", "gives_the_same_answer_twice", Source(fault="random"), "two answers"),
    ("source", "is_independent_of_chunking", Source(fault="neighbours"), "with other pieces than alone"),
    ("source", "handles_empty_input", Source(fault="silent"), "an empty file in silence"),
    ("source", "handles_zero_filled_input", Source(fault="silent"), "zero bytes in silence"),
    ("exporter", "writes_files", Exporter("idle"), "wrote nothing"),
    ("exporter", "leaves_its_input_untouched", Exporter("scribbles"), "changed the result"),
    ("exporter", "gives_the_same_answer_twice", Exporter("random"), "different files"),
    ("exporter", "handles_empty_input", Exporter("first row"), "IndexError"),
    ("exporter", "handles_nan_input", Exporter("whole"), "records of NaN"),
]


def example(kind, folder):
    return [toy.write_raw(folder / "raw")] if kind == "source" else DATA


@pytest.mark.parametrize(
    ("kind", "name", "plugin", "message"), FAULTS, ids=[f"{row[0]}-{row[1]}" for row in FAULTS]
)
def test_a_fault_is_found(kind, name, plugin, message, tmp_path):
    (check,) = (check for check in checks(kind) if check.__name__ == name)
    with pytest.raises(AssertionError, match=f"{type(plugin).__name__} .*{message}"):
        check(plugin, example(kind, tmp_path))


@pytest.mark.parametrize(
    ("kind", "plugin"),
    [
        ("integrator", Stage()),
        ("integrator", toy.Sticks()),
        ("calibrator", toy.Gain()),
        ("source", Source()),
        ("exporter", Exporter()),
    ],
)
def test_a_sound_plugin_passes_and_every_check_has_its_fault(kind, plugin, tmp_path):
    faulted = {name for row_kind, name, *_ in FAULTS if row_kind in (kind, "integrator")}
    for check in checks(kind):
        check(plugin, example(kind, tmp_path))
        assert check.__name__ in faulted
