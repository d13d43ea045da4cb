"""The Q-AMS benchmark: the simulated campaign, repeated with new times."""

import re
from pathlib import Path

import numpy as np

PIPELINE = Path(__file__).resolve().parents[1] / "acceptance" / "q_ams.toml"

# The first two values of the wave `info`: the run number and the start time.
_RUN = re.compile(rb"(\tinfo\s+BEGIN\s+)(\d+)(\s+)(\d+)")
_RUN_S = 300


def make(shared: Path, folder: Path, count: int) -> Path:
    """Write ``count`` runs under ``folder``, and return the input to process."""
    originals = [path.read_bytes() for path in sorted((shared / "data/simulated/q_ams/raw").glob("*.itx"))]
    start = int(_RUN.search(originals[0])[4])
    raw = folder / "raw"
    raw.mkdir(parents=True, exist_ok=True)
    for run in range(count):
        stamp = rb"\g<1>%d\g<3>%d" % (run + 1, start + run * _RUN_S)
        (raw / f"run{run + 1:06}.itx").write_bytes(_RUN.sub(stamp, originals[run % len(originals)], count=1))
    return raw


def bare_read(input: Path) -> None:
    """Parse every numeric block with numpy's quickest text reader, and do nothing else."""
    for path in sorted(input.glob("*.itx")):
        for block in path.read_bytes().decode("ascii").split("WAVES")[1:]:
            if not block.startswith("/T"):
                np.loadtxt(
                    block[block.index("BEGIN") + 5 : block.rindex("END")].strip().split("\n"), comments=None
                )
