"""Composition and particle sizes from aerosol mass spectrometers. See docs/api.md."""

import logging

from aeroms.engine import run
from aeroms.netcdf import open_result
from aeroms.parts import apply, export, figures
from aeroms.results import summary
from aeroms.schema import pipeline_schema
from aeroms_specs import AeromsError, ConfigError, InputError, PluginError

__all__ = [
    "AeromsError",
    "ConfigError",
    "InputError",
    "PluginError",
    "apply",
    "export",
    "figures",
    "open_result",
    "pipeline_schema",
    "run",
    "summary",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())
