"""Announces the single-particle plugins."""

from collections.abc import Sequence

from aeroms_plugins.calibrators.particle_law import FixedCalibration
from aeroms_plugins.calibrators.particle_reference import ReferenceCalibration
from aeroms_plugins.calibrators.particle_search import SearchCalibration
from aeroms_plugins.calibrators.particle_time_scale import TimeScaleCalibration
from aeroms_plugins.figures.single_particle import FIGURES
from aeroms_plugins.integrators.particle_peaks import ParticlePeaks
from aeroms_plugins.integrators.unit_peaks import UnitPeaks
from aeroms_plugins.quantifiers.mean_particle_spectrum import MeanParticleSpectrum
from aeroms_plugins.quantifiers.number_concentration import NumberConcentration
from aeroms_plugins.quantifiers.particle_classes import ParticleClasses
from aeroms_plugins.quantifiers.particle_counts import ParticleCounts
from aeroms_plugins.size_inverters.transit_time import TransitTime
from aeroms_specs import Figure, MzCalibrator, PeakIntegrator, Quantifier, SizeInverter, hookimpl


@hookimpl
def aeroms_mz_calibrators() -> Sequence[type[MzCalibrator]]:
    return [SearchCalibration, ReferenceCalibration, FixedCalibration, TimeScaleCalibration]


@hookimpl
def aeroms_peak_integrators() -> Sequence[type[PeakIntegrator]]:
    return [ParticlePeaks, UnitPeaks]


@hookimpl
def aeroms_quantifiers() -> Sequence[type[Quantifier]]:
    return [ParticleCounts, NumberConcentration, ParticleClasses, MeanParticleSpectrum]


@hookimpl
def aeroms_size_inverters() -> Sequence[type[SizeInverter]]:
    return [TransitTime]


@hookimpl
def aeroms_figures() -> Sequence[Figure]:
    return FIGURES
