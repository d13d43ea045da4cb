"""ARM's aosacsm files: netCDF-3, with masses that the instrument's own software worked out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import ClassVar

import attrs
import numpy as np

from aeroms_specs import InputError, Journal, Piece, variables
from aeroms_specs.files import list_files
from aeroms_specs.lazy import scipy, xr
from aeroms_specs.times import from_unix_seconds

#: Our name of each species, and ARM's.
SPECIES = {"organics": "total_organics"} | {
    name: name for name in ("nitrate", "sulfate", "ammonium", "chloride")
}
MISSING = -9999
SPECTRUM = variables.ORGANIC_SPECTRUM.as_optional()


@attrs.frozen(kw_only=True)
class ArmAcsm:
    """Species and organic spectra from ARM's aosacsm netCDF files."""

    name: ClassVar[str] = "arm-acsm"
    gives: ClassVar = (variables.DURATION, variables.MASS_CONCENTRATION, SPECTRUM, SPECTRUM.error())

    def plan(self, inputs: Sequence[Path], journal: Journal) -> list[Piece]:
        return [Piece((path,), path.stat().st_size) for path in list_files(inputs, [".cdf", ".nc"], journal)]

    def read(self, pieces: Sequence[Piece], journal: Journal) -> Iterator[xr.Dataset]:
        for (path,) in (piece.files for piece in pieces):
            with journal.skipping(path):
                try:
                    yield _read_day(path, journal)
                except (KeyError, IndexError, TypeError, ValueError) as error:
                    raise InputError(
                        path, f"is not a whole aosacsm file ({error}). Fetch it again."
                    ) from None


def _read_day(path: Path, journal: Journal) -> xr.Dataset:
    with path.open("rb") as stream, scipy.io.netcdf_file(stream, mmap=False) as file:
        # Read raw: masking by valid_min = 0 would drop the negative values and bias every mean.
        stored = {name: variable.data.astype(float) for name, variable in file.variables.items()}
    stored = {name: np.where(values == MISSING, np.nan, values) for name, values in stored.items()}
    midnight = stored["base_time"] + stored["time_offset"] - stored["time"]
    start, end = stored["time_bounds"].T
    day = xr.Dataset(
        {
            "duration": ("time", end - start),
            "mass_concentration": (
                ("time", "species"),
                np.column_stack([stored[name] for name in SPECIES.values()]),
            ),
        },
        {"time": from_unix_seconds(midnight + start), "species": list(SPECIES)},
    )
    if "org_mx" in stored:  # level b2 has no spectra
        day = day.assign_coords(mz=stored["amus"].astype(int))
        day["organic_spectrum"] = SPECTRUM.dims, stored["org_mx"]
        day["organic_spectrum_error"] = SPECTRUM.dims, stored["org_mx_err"]
        if not np.isclose(np.nansum(stored["org_mx"]), np.nansum(stored["total_organics"]), rtol=0.1):
            journal.warn(
                "The organic spectra do not sum to the total organics. Use their shape, not their size."
            )
    return day
