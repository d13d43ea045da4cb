"""Heavy libraries, imported at first use so that listing plugins stays quick.

Write ``from aeroms_specs.lazy import xr`` in a module that has ``from __future__ import annotations``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["go", "h5py", "pd", "scipy", "xr"]


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # pickle and doctest probe these
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


if TYPE_CHECKING:
    import h5py
    import pandas as pd
    import plotly.graph_objects as go
    import scipy
    import xarray as xr
else:
    go = _LazyModule("plotly.graph_objects")
    h5py = _LazyModule("h5py")
    pd = _LazyModule("pandas")
    scipy = _LazyModule("scipy")
    xr = _LazyModule("xarray")
