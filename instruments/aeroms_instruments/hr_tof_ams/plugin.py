"""Announces the high-resolution time-of-flight AMS and its source."""

from pathlib import Path

from aeroms_instruments.hr_tof_ams.draft import draft
from aeroms_instruments.hr_tof_ams.simulator import simulate
from aeroms_instruments.hr_tof_ams.tofdaq import Tofdaq
from aeroms_specs import Instrument, Source, hookimpl

aeroms_spec_version = 1


@hookimpl
def aeroms_sources() -> list[type[Source]]:
    return [Tofdaq]


@hookimpl
def aeroms_instruments() -> list[Instrument]:
    return [
        Instrument(
            name="hr-tof-ams",
            description="High-resolution time-of-flight AMS: fitted ions, mass, elemental ratios and sizes",
            pipeline=Path(__file__).with_name("pipeline.toml"),
            simulate=simulate,
            draft=draft,
        )
    ]
