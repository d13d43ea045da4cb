import numpy as np
import pytest

import aeroms
from mass_campaigns import AIR, ions, noisy, run, sticks

OURS = {
    "mass-over-time",
    "mass-spectrum",
    "mass-comparison",
    "air-beam",
    "family-spectrum",
    "van-krevelen",
    "organic-markers",
}
STAGES = {
    "air": {"use": "air-beam", "signal": "N2+", "reference_hz": 1e6, "reference_flow_cm3_s": 1.4},
    "mass": {
        "use": "hr-fragmentation-table",
        "duty_cycle": True,
        "ionization_efficiency": 1e-7,
        "fit_air": True,
    },
    "unit": {"use": "fragmentation-table", "suffix": "umr", "collection_efficiency": "composition"},
    "markers": {"use": "organic-markers", "ions": True},
    "average": {"use": "time-average", "suffix": "hourly"},
    **{
        name: {"use": name.replace("_", "-")}
        for name in ("mass_comparison", "ion_families", "elemental_ratios")
    },
    "balance": {"use": "ammonium-balance"},
}


def campaign(runs, **per_run):
    fitted = {"N2+": 1e6, "CO2+": 1500.0, "C2H3O+": 500.0, "C2H4O2+": 50.0, "NO+": 300.0}
    data = ions(fitted, runs=runs, **per_run).merge(sticks(AIR | {43: 2e3}, runs=runs), compat="override")
    return noisy(noisy(data, "ion"), "stick")


def test_a_long_campaign_in_two_modes_gives_small_figures():
    data = campaign(20_000, ion_mode=np.tile(["V", "<b>W"], 10_000))
    data["ion_signal"].loc[{"ion": "NO+"}][12_346] = 1e6
    result = run(data, **STAGES)
    figures = aeroms.figures(result)
    assert set(figures) >= OURS
    assert all(len(figures[name].to_json()) < 1e6 for name in OURS)
    traces = {trace.name: trace for trace in figures["mass-over-time"].data}
    assert "nitrate in &lt;b&gt;W mode" in traces
    nitrate = traces["nitrate in V mode"]
    assert nitrate.line.color == "#0000ff"
    assert np.nanmax(nitrate.y) == pytest.approx(result.mass_concentration.sel(species="nitrate").max())


def test_no_line_bridges_a_pause():
    result = run(campaign(60).isel(time=[0, 1, 2, 50, 51]), **STAGES)
    assert np.isnan(aeroms.figures(result)["mass-over-time"].data[0].y).tolist() == [0, 0, 0, 1, 0, 0]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("fault", ["one run", "no flow", "all filtered", "no signal", "zeros"])
def test_a_useless_campaign_still_gives_a_result_and_figures(fault, caplog):
    data = campaign(1 if fault == "one run" else 3, flow=1.4 * (fault != "no flow"))
    data["filter"] = "time", np.full(data.sizes["time"], fault == "all filtered", np.int8)
    for name in ("ion_signal", "stick_signal"):
        data[name] = data[name] * {"no signal": np.nan, "zeros": 0}.get(fault, 1)
    result = run(data, **STAGES)
    assert not any(np.isinf(one).any() for one in result.values() if one.dtype.kind == "f")
    assert np.isnan(result.mass_concentration).all() == (fault not in ("one run", "all filtered"))
    caplog.clear()
    assert "air-beam" in aeroms.figures(result) and not caplog.records
