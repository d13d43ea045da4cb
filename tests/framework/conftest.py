import tomllib

import pytest

import aeroms
import toy


@pytest.fixture
def raw(tmp_path):
    return toy.write_raw(tmp_path / "raw")


@pytest.fixture
def run(raw):
    """Runs the toy pipeline, in chunks of two files. A dict overrides its keys."""

    def run(overrides=None, inputs=raw, **how):
        how = {"plugins": [toy], "chunk_mb": 2} | how
        return aeroms.run(tomllib.loads(toy.PIPELINE), inputs, overrides=overrides, **how)

    return run


@pytest.fixture
def pipeline(tmp_path, install):
    """The toy pipeline as a file, with the toy installed."""
    install("toyshop", "toy")
    path = tmp_path / "lab.toml"
    path.write_text(toy.PIPELINE)
    return path


@pytest.fixture
def reads(tmp_path):
    """Overrides that log what is read, and a function that returns and clears that log."""
    log = tmp_path / "reads.log"

    def since_last():
        lines = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return [tuple(line.split()) for line in lines]

    return {"source.reads_log": str(log)}, since_last
