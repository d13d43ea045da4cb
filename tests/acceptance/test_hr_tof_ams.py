import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import aeroms

HERE = Path(__file__).parent


@pytest.mark.parametrize("check", ["hr_tof_ams", "tofdaq"])
def test_the_check_passes(shared, check):
    environment = os.environ | {"AEROMS": shlex.join([sys.executable, "-m", "aeroms"])}
    command = [sys.executable, shared / f"checks/{check}.py"]
    done = subprocess.run(command, cwd=HERE.parents[1], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout.splitlines()[-1:]) == (0, ["all figures hold"]), (
        done.stdout + done.stderr
    )


@pytest.fixture(scope="module")
def vocus(shared):
    return aeroms.run(HERE / "tofdaq.toml", shared / "data/tofdaq/vocus_ptr_V3_15s.h5")


def test_real_ions_that_were_not_calibrants_are_as_accurate_as_the_docs_say(vocus):
    """The signal is still rising in this file; only its last three spectra have a steady peak width."""
    others = vocus.mz_residual.isel(time=slice(-3, None), calibrant=~vocus.calibrant_used.any("time").values)
    assert others.sizes["calibrant"] == 9
    errors = others.mean("time").values
    assert np.sqrt(np.mean(errors**2)) < 5
    assert abs(errors).max() < 9
    assert 160 < vocus.mz_shift[-3:].mean() < 285


def test_real_fitted_ions_add_up_to_their_sticks(vocus):
    assert np.isnan(vocus.ion_tie_ratio).sum() >= 300
    assert np.isfinite(vocus.ion_signal).all()
    totals = vocus[["ion_signal", "stick_signal"]].sum("time")
    by_mass = totals.ion_signal.groupby(vocus.ion_mz.round()).sum()
    masses = [45, 46, 59, 61, 73, 87, 101]  # the reagent ions at 37 and 55 ring
    assert by_mass.sel(ion_mz=masses).values == pytest.approx(
        totals.stick_signal.sel(mz=masses).values, rel=0.04
    )


def test_calibrants_that_real_spectra_lack_give_no_ions(shared):
    result = aeroms.run("hr-tof-ams", shared / "data/tofdaq/vocus_ptr_V3_15s.h5")
    assert "ion_signal" not in result
    assert np.isfinite(result.stick_signal.sel(mz=55)[-6:]).all()
