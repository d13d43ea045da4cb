"""Announces the Q-ACSM and the volume method to aeroms."""

from pathlib import Path

from aeroms_acsm.arm import ArmAcsm
from aeroms_acsm.volume import ParticleVolume, draw_volume
from aeroms_specs import Figure, Instrument, Quantifier, Source, hookimpl

aeroms_spec_version = 1


@hookimpl
def aeroms_sources() -> list[type[Source]]:
    return [ArmAcsm]


@hookimpl
def aeroms_quantifiers() -> list[type[Quantifier]]:
    return [ParticleVolume]


@hookimpl
def aeroms_instruments() -> list[Instrument]:
    description = "The quadrupole aerosol chemical speciation monitor, from ARM's files."
    return [
        Instrument(name="q-acsm", description=description, pipeline=Path(__file__).with_name("pipeline.toml"))
    ]


@hookimpl
def aeroms_figures() -> list[Figure]:
    return [
        Figure(name="particle-volume", title="Particle volume", needs=["particle_volume"], draw=draw_volume)
    ]
