import os
import subprocess
import sys
import threading
import time

import distributed
import psutil
import pytest
import xarray as xr

import aeroms
import toy
from aeroms import AeromsError, ConfigError

LEARNING = {"calibrator.use": "gain"}


def processes(files_read):
    return {int(process) for _, process in files_read()}


def test_workers_give_the_same_numbers(run, reads):
    logged, files_read = reads
    serial = run(LEARNING, workers=1)
    xr.testing.assert_equal(run(LEARNING | logged, workers=2), serial)
    assert processes(files_read) - {os.getpid()}


def test_a_small_job_starts_no_worker(run, reads, monkeypatch):
    logged, files_read = reads
    monkeypatch.setattr("aeroms.workers.WORTH_STARTING_S", 60)  # whatever the load on this machine
    run(logged)
    assert processes(files_read) == {os.getpid()}


def test_a_large_job_shares_the_work(run, monkeypatch):
    monkeypatch.setattr("aeroms.workers.WORTH_STARTING_S", 0)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    xr.testing.assert_equal(run(LEARNING, chunk_mb=1), run(LEARNING, workers=1))


def test_a_dead_worker_is_explained(run, reads):
    logged, files_read = reads

    def kill_workers(done, total):
        for process in processes(files_read) if done == 1 else ():
            psutil.Process(process).kill()

    with pytest.raises(AeromsError, match="worker process died"):
        run(logged | {"source.pause_s": 0.3}, workers=2, chunk_mb=1, progress=kill_workers)


@pytest.fixture
def cluster(pipeline, tmp_path):
    """A scheduler process on loopback. Yields its client, and a function that starts a worker process."""
    started = []
    address_file = tmp_path / "scheduler.json"

    def start(*arguments, **environment):
        common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *common, "--scheduler-file", address_file]
        started.append(subprocess.Popen(command, env=os.environ | environment, stderr=subprocess.DEVNULL))
        return started[-1]

    try:
        start("scheduler", "--port", "0")
        with distributed.Client(scheduler_file=str(address_file), set_as_default=False, timeout=60) as client:
            yield (
                client,
                lambda name, **environment: start(
                    "worker", "--no-nanny", "--nthreads", "1", "--name", name, **environment
                ),
            )
    finally:
        for process in started:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_same_numbers_though_a_worker_dies(cluster, pipeline, reads, tmp_path, cli):
    client, start_worker = cluster
    logged, files_read = reads
    victim, survivor = start_worker("victim"), start_worker("survivor")
    client.wait_for_workers(2, timeout=120)
    raw = toy.write_raw(tmp_path / "many", range(16))
    serial = aeroms.run(pipeline, raw, workers=1)
    seen = set()

    def kill_while_it_reads():
        deadline = time.monotonic() + 120
        while victim.pid not in seen and time.monotonic() < deadline:
            seen.update(processes(files_read))
            time.sleep(0.02)
        victim.kill()

    killer = threading.Thread(target=kill_while_it_reads)
    killer.start()
    result = aeroms.run(
        pipeline, raw, scheduler=client, chunk_mb=1, overrides=logged | {"source.pause_s": 0.2}
    )
    killer.join()
    xr.testing.assert_equal(result, serial)
    assert seen | processes(files_read) == {victim.pid, survivor.pid}

    by_address = ("run", pipeline, raw, "-o", tmp_path / "out", "--scheduler", client.scheduler.address)
    assert cli(*by_address).exit_code == 0
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out" / "result.nc"), serial)

    start_worker("bare", PYTHONPATH="")
    client.wait_for_workers(2, timeout=120)
    with pytest.raises(ConfigError, match=r"The worker tcp://127.0.0.1:\d+ lacks .*from toyshop 1.0"):
        aeroms.run(pipeline, raw, scheduler=client, overrides=logged)
    assert files_read() == []
