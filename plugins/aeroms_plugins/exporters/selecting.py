"""Which runs go into which exported file."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from aeroms_specs.lazy import xr


def by_mode(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """The runs of each ion mode; under the name "" if there is only one."""
    modes = result.ion_mode.values.astype(str) if "ion_mode" in result else np.array([""])
    if len(names := np.unique(modes)) < 2:
        return {"": result}
    return {str(name): result.isel(time=modes == name) for name in names}


def is_blank(runs: xr.Dataset) -> NDArray[np.bool_]:
    """Whether each run was through a particle filter, or while one was being switched."""
    blank = np.zeros(runs.sizes["time"], bool)
    for name in {"blank", "filter"} & set(runs.data_vars):
        blank |= runs[name].values > 0
    return blank
