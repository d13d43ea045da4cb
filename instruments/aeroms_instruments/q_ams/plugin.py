"""Announces the quadrupole AMS."""

from pathlib import Path

from aeroms_instruments.q_ams.draft import draft
from aeroms_instruments.q_ams.simulator import simulate
from aeroms_specs import Instrument, hookimpl

aeroms_spec_version = 1


@hookimpl
def aeroms_instruments() -> list[Instrument]:
    return [
        Instrument(
            name="q-ams",
            description="Quadrupole AMS, and unit-mass matrices from any AMS: mass, errors and sizes",
            pipeline=Path(__file__).with_name("pipeline.toml"),
            simulate=simulate,
            draft=draft,
        )
    ]
