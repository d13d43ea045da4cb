import numpy as np
import pytest

from aeroms_plugins.registration import detection_limits as plugins
from planted_campaigns import applied, masses, sticks, timing, wandering


@pytest.fixture(scope="module")
def result():
    """Twenty thousand runs in two modes, with a plume, a filter period and a species named like markup."""
    index = np.arange(20_000)[:, None]
    since_s = 60.0 * (index - 5000)
    blank = (since_s >= 0) & (since_s < 6000)
    mass = np.where((since_s < 0) & (since_s > -3000), 100, wandering(20_000) * ~blank)
    background = 0.05 + 5 * (since_s > -3000) * np.exp(-np.maximum(since_s, 0) / 200)
    runs = timing(20_000, mode=np.tile(["V", "W"], 10_000), blank=blank[:, 0])
    data = masses(runs, mass, background).assign_coords(species=["organics", "nitrate", "<b>x"])
    for names in (("stick_signal", "stick_closed"), ("organic_spectrum", "organic_spectrum_closed")):
        data = sticks(data, mass[:, :1] * np.arange(1, 13), np.full(12, 50.0), names=names)
    data = applied(data, *(stage() for stage in plugins.aeroms_quantifiers()))[0]
    return data.assign(ion_limit=data.stick_limit.rename(mz="ion").assign_coords(ion=list("<bcdefghijkl")))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("figure", plugins.aeroms_figures(), ids=lambda figure: figure.name)
def test_each_figure_is_drawn_small_and_keeps_names_as_text(result, figure):
    assert set(figure.needs) <= set(result.variables)
    plot = figure.draw(result)
    assert len(plot.data) > 0
    assert len(plot.to_json()) < 400_000
    assert "<b" not in repr(plot.to_dict())


def test_the_table_shows_a_suffixed_result_too(result):
    both = result.assign(
        {f"{name}_umr": 2 * result[name] for name in ("species_limit", "species_limit_error")}
    )
    settings, species, continuous, *_ = plugins.aeroms_figures()[0].draw(both).data[0].cells.values
    assert list(dict.fromkeys(settings)) == ["V, 60 s", "W, 60 s", "V, 60 s (umr)", "W, 60 s (umr)"]
    assert continuous[0].startswith(
        f"{result.species_limit.sel({'method': 'continuous'}).values[0, 0]:.3g} ±"
    )
    assert species[0] == "organics"
