"""Particle volume from mass, for comparing with a mobility sizer."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray

from aeroms_specs import ConfigError, Journal, Variable, option
from aeroms_specs.lazy import go, xr

VOLUME = Variable("particle_volume", ("time",), "um3 cm-3", "volume of the measured species")


def volume_um3_cm3(
    mass_ug_m3: NDArray[np.float64], density_g_cm3: NDArray[np.float64]
) -> NDArray[np.float64]:
    """V = sum of m / rho over the species of (time, species) masses, if their volumes add.

    1 ug/m3 at 1 g/cm3 is 1 um3/cm3.
    """
    return np.asarray((mass_ug_m3 / density_g_cm3).sum(axis=1))


@attrs.frozen(kw_only=True)
class ParticleVolume:
    """Particle volume from the species' masses and densities."""

    name: ClassVar[str] = "particle-volume"
    needs: ClassVar = ("mass_concentration",)
    gives: ClassVar = (VOLUME,)

    density_g_cm3: dict[str, float] = option(
        {"organics": 1.2, "nitrate": 1.72, "sulfate": 1.77, "ammonium": 1.77, "chloride": 1.53},
        "The density of each species. The defaults are those reported for ARM's volume closure.",
        attrs.validators.deep_mapping(attrs.validators.instance_of(str), attrs.validators.gt(0)),
    )

    def apply(self, data: xr.Dataset, journal: Journal) -> xr.Dataset:
        if unknown := [str(name) for name in data.species.values if name not in self.density_g_cm3]:
            raise ConfigError(
                f"There is no density for {', '.join(unknown)}. Give all of them in density_g_cm3."
            )
        density = np.array([self.density_g_cm3[name] for name in data.species.values])
        volume = volume_um3_cm3(data.mass_concentration.values, density)
        return xr.Dataset({VOLUME.name: (VOLUME.dims, volume)}, {"time": data.time})


def draw_volume(result: xr.Dataset) -> go.Figure:
    figure = go.Figure(go.Scatter(x=result.time.values, y=result.particle_volume.values))
    return figure.update_layout(yaxis_title="µm³/cm³")
