"""Particle flight times with known truth. The forward model uses nothing of the product."""

import numpy as np
import xarray as xr
from scipy.stats import norm

LAW = {"flight_length_m": 0.395, "v_gas_m_s": 592.0, "v_lens_m_s": 14.0, "d_star_nm": 27.2, "exponent": 0.479}
EDGES_S = np.arange(201) * 50e-6
DUTY, CHOPPER_HZ, PTOF_S, ALPHA = 0.035, 100.0, 25.0, 1.2
SLIT_S = DUTY / CHOPPER_HZ
START = np.datetime64("2024-03-01T00:00", "ns")
SCALE = 1e-4  # ug/m3 per Hz

MZ = [28, 30, 43, 44, 46, 55]
WEIGHTS = {
    "organics": [-0.001, 0, 1, 1, 0, 1],
    "nitrate": [0, 1, 0, 0, 1, 0],
    "ammonium": [0, 0.015, 0, 0, 0.015, 0],
}


def flight_time_s(diameter_nm):
    return 0.395 / (14 + 578 / (1 + (np.asarray(diameter_nm) / 27.2) ** 0.479))


def trace(median_nm, gsd, lens=lambda diameter: 1.0, edges_s=EDGES_S):
    """The rate in each bin, for a lognormal mode that gives 1 Hz with the chopper open."""
    diameters = median_nm * gsd ** norm.ppf((np.arange(2000) + 0.5) / 2000)
    starts = SLIT_S * ((np.arange(70) + 0.5) / 70 - 0.5)
    arrivals = flight_time_s(diameters)[:, None] + starts
    passed = np.broadcast_to(np.asarray(lens(diameters))[..., None], arrivals.shape)
    return np.histogram(arrivals, edges_s, weights=passed)[0] / arrivals.size * SLIT_S / np.diff(edges_s)


def campaign(nitrate_hz, gsd=1.5, recorded=(28, 30, 43, 44, 46), lens=lambda diameter: 1.0, edges_s=EDGES_S):
    """Runs of 5 minutes. Nitrate peaks at 300 nm; organics, a third at each m/z, at 120 nm."""
    nitrate_hz = np.asarray(nitrate_hz, float)
    rng, count = np.random.default_rng(1), len(nitrate_hz)
    centres = (edges_s[1:] + edges_s[:-1]) / 2
    nitrate = nitrate_hz[:, None] * trace(300, gsd, lens, edges_s)
    organic = np.full((count, 1), 4000) * trace(120, 1.5, edges_s=edges_s)
    gas = np.full((count, 1), 4e6) * norm.pdf(centres, 0.67e-3, 1e-4) * SLIT_S
    clean = np.stack([gas, 0.6 * nitrate, organic, organic + 0.001 * gas, 0.4 * nitrate, organic], axis=2)
    sticks = np.einsum("rbm,b->rm", clean, np.diff(edges_s)) / SLIT_S
    expected = clean + 30
    watched_s = PTOF_S * CHOPPER_HZ * np.diff(edges_s)[:, None]
    signal = rng.normal(expected, ALPHA * np.sqrt(expected / watched_s))
    sticks += rng.normal(0, 5, sticks.shape)
    # Ammonium has a peak of its own at m/z 16, which has no flight times.
    sticks = np.column_stack([np.full(count, 1000.0), sticks])
    weights = np.column_stack([[0, 0, 1], list(WEIGHTS.values())])
    runs = {"duration": 300.0, "chopper_duty": DUTY, "chopper_frequency": CHOPPER_HZ, "ptof_time": PTOF_S}
    runs |= {"ion_mode": "V", "filter": np.int8(0)}
    by_species = ("time", "species")
    return xr.Dataset(
        {
            **{name: ("time", np.full(count, value)) for name, value in runs.items()},
            "ptof_signal": (("time", "flight_time", "ptof_mz"), signal[:, :, np.isin(MZ, recorded)]),
            "stick_signal": (("time", "mz"), sticks),
            "stick_signal_error": (("time", "mz"), np.full(sticks.shape, 5.0)),
            "stick_weights": (("species", "mz"), weights),
            "mass_per_signal": (by_species, np.full((count, 3), SCALE)),
            "mass_concentration": (by_species, SCALE * sticks @ weights.T),
            "mass_concentration_error": (
                by_species,
                np.tile(5 * SCALE * np.hypot.reduce(weights, 1), (count, 1)),
            ),
        },
        {
            "time": START + np.arange(count) * np.timedelta64(300, "s"),
            "flight_time": centres,
            "ptof_mz": list(recorded),
            "mz": [16, *MZ],
            "species": list(WEIGHTS),
        },
    )


def single_cycles(count=4000, ions=200.0, per_cycle=0.05, seed=0):
    """One chopper cycle per record of 350 nm ammonium nitrate, a quarter of it doubly charged."""
    rng = np.random.default_rng(seed)
    edges = np.arange(101) * 60e-6
    cycles = np.flatnonzero(rng.random(count) < per_cycle)
    sizes = np.where(rng.random(len(cycles)) < 0.25, 600.0, 350.0)
    arrivals = flight_time_s(sizes * 1.725 * 0.8) + SLIT_S * rng.uniform(-0.5, 0.5, len(cycles))
    expected = np.full((count, 100, 3), 0.2)
    pulses = np.diff(norm.cdf(edges, arrivals[:, None], 30e-6)) * ions * (sizes[:, None] / 350) ** 3
    expected[cycles] += pulses[:, :, None] * [0.6, 0, 0.4]
    runs = {"chopper_duty": DUTY, "chopper_frequency": CHOPPER_HZ, "ion_mode": "Q", "flow": 1.4}
    data = xr.Dataset(
        {name: ("time", np.full(count, value)) for name, value in runs.items()},
        {
            "time": START + np.arange(count) * np.timedelta64(10, "ms"),
            "flight_time": edges[1:] - 30e-6,
            "ptof_mz": [30, 43, 46],
        },
    )
    data["ptof_signal"] = ("time", "flight_time", "ptof_mz"), rng.poisson(expected) / 60e-6
    return data, cycles, sizes


def integral(curve):
    return curve.sum("diameter", min_count=1) * float(np.diff(np.log10(curve.diameter))[0])


def median_and_gsd(curve):
    """By the moments of log(d)."""
    logs, shares = np.log(curve.diameter), curve / curve.sum()
    mean = float((shares * logs).sum())
    return np.exp(mean), np.exp(np.sqrt(float((shares * (logs - mean) ** 2).sum())))
