import numpy as np
import pytest
import xarray as xr

from aeroms_specs import ConfigError
from mass_campaigns import START, stage


def runs(minutes, values, **per_run):
    column = np.array(values, float)[:, None]
    data = xr.Dataset(
        {"mass_concentration": (("time", "species"), column, {"volume": "standard"})},
        {"time": START + np.array(minutes) * np.timedelta64(1, "m"), "species": ["nitrate"]},
    )
    data["mass_concentration_error"] = xr.ones_like(data.mass_concentration)
    data["detection_limit"] = 3 * data.mass_concentration_error
    for name, value in ({"duration": 600.0, "ion_mode": "V"} | per_run).items():
        data[name] = "time", np.broadcast_to(value, len(minutes)).copy()
    return data


def test_runs_are_weighted_by_length_and_placed_by_their_middle():
    data = runs([-2, 10, 56, 200], [1, 5, 7, -2], duration=[600.0, 1800, 600, 600])
    result = stage("time-average", data)
    assert ((result.time - START) / np.timedelta64(1, "h")).values.tolist() == [0, 1, 3]
    np.testing.assert_allclose(result.mass_concentration[:, 0], [4, 7, -2])
    np.testing.assert_allclose(result.mass_concentration_error[:, 0], [np.sqrt(10) / 4, 1, 1])
    np.testing.assert_allclose(result.detection_limit, 3 * result.mass_concentration_error)
    assert result.sampled_time[:, 0].values.tolist() == [2400, 600, 600]
    assert (result.duration == 3600).all() and result.mass_concentration.volume == "standard"


def test_filtered_missing_and_excluded_runs_leave_mean_and_error():
    data = runs([0, 10, 20, 30, 40, 60], [0, np.nan, 99, 2, 4, np.nan], filter=np.int8([1, 0, 0, 0, 0, 0]))
    result = stage("time-average", data, exclude=[["2024-01-01T00:25", "2024-01-01T00:30"]])
    np.testing.assert_allclose(result.mass_concentration[:, 0], [3, np.nan])
    np.testing.assert_allclose(result.mass_concentration_error[:, 0], [np.sqrt(0.5), np.nan])


def test_modes_are_never_mixed():
    data = runs([0, 10, 20], [1, 50, 3], ion_mode=["V", "W", "V"])
    usual, chosen = stage("time-average", data), stage("time-average", data, ion_mode="W")
    assert (usual.mass_concentration.item(), usual.ion_mode.item()) == (
        2,
        "V",
    ) and "Only V mode" in usual.notes
    assert (chosen.mass_concentration.item(), chosen.ion_mode.item()) == (50, "W")
    with pytest.raises(ConfigError, match="only in V, W"):
        stage("time-average", data, ion_mode="C")


def test_a_long_campaign_agrees_with_pandas():
    values = np.random.default_rng(0).normal(size=300_000)
    data = runs(np.arange(len(values)), values, duration=60.0)
    expected = data.mass_concentration[:, 0].to_series().resample("7min", origin="epoch").mean()
    np.testing.assert_allclose(stage("time-average", data, minutes=7).mass_concentration[:, 0], expected)


@pytest.mark.parametrize("name", ["dwell_time", "open_time"])
def test_an_average_tells_what_one_ion_weighs(name):
    data = runs([0, 10, 20, 60], [1, 1, np.nan, 1], **{name: 0.2})
    data["mass_per_signal"] = data.mass_concentration * [[2], [4], [9], [5]]
    result = stage("time-average", data)
    np.testing.assert_allclose(result.dwell_time, [0.4, 0.2])
    np.testing.assert_allclose(result.mass_per_signal[:, 0], [3, 5])


def test_nothing_to_average():
    assert stage("time-average", runs([0], [1], filter=np.int8(1), open_time=1.0)).sizes["time"] == 0
