"""Announces the size plugins and ``aeroms calibrate``."""

from collections.abc import Sequence

import click

from aeroms_plugins.commands.calibrate.cli import calibrate
from aeroms_plugins.figures.size import FIGURES
from aeroms_plugins.integrators.ptof_average import PtofAverage
from aeroms_plugins.integrators.ptof_events import PtofEvents
from aeroms_plugins.size_inverters.ptof.deconvolution import PtofDeconvolution
from aeroms_plugins.size_inverters.ptof.direct import PtofDirect
from aeroms_plugins.size_inverters.ptof.event_size import PtofEventSize
from aeroms_specs import Figure, PeakIntegrator, SizeInverter, hookimpl

aeroms_spec_version = 1


@hookimpl
def aeroms_peak_integrators() -> Sequence[type[PeakIntegrator]]:
    return [PtofAverage, PtofEvents]


@hookimpl
def aeroms_size_inverters() -> Sequence[type[SizeInverter]]:
    return [PtofDirect, PtofDeconvolution, PtofEventSize]


@hookimpl
def aeroms_figures() -> Sequence[Figure]:
    return FIGURES


@hookimpl
def aeroms_commands() -> Sequence[click.Command]:
    return [calibrate]
