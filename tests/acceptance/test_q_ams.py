import os
import shlex
import subprocess
import sys
from pathlib import Path


def test_the_simulated_campaign_meets_its_check(shared):
    done = subprocess.run(
        [sys.executable, shared / "checks/q_ams.py"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"AEROMS": shlex.join([sys.executable, "-m", "aeroms"])},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "all figures hold" in done.stdout
