"""Announces the ATOFMS."""

from collections.abc import Sequence
from pathlib import Path

from aeroms_instruments.atofms.describe import draft
from aeroms_instruments.atofms.simulator import simulate
from aeroms_instruments.atofms.source import AtofmsSource
from aeroms_specs import Instrument, Source, hookimpl


@hookimpl
def aeroms_sources() -> Sequence[type[Source]]:
    return [AtofmsSource]


@hookimpl
def aeroms_instruments() -> Sequence[Instrument]:
    return [
        Instrument(
            name="atofms",
            description="Aerosol time-of-flight mass spectrometer: single particles, by laser ablation",
            pipeline=Path(__file__).with_name("pipeline.toml"),
            simulate=simulate,
            draft=draft,
        )
    ]
