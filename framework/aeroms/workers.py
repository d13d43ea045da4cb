"""Reducing chunks on this machine's cores."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from importlib import import_module

from aeroms.reduction import Job, Reduced, Task
from aeroms_specs import AeromsError

#: Workers are started only for more work than this, which is about what starting them costs.
WORTH_STARTING_S = 1.5
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

Results = Generator[tuple[int, Reduced], None, None]


def reduce_locally(tasks: Mapping[int, Task], workers: int | None) -> Results:
    """Yield numbered chunks as they are reduced: by so many workers or, given None, by all cores."""
    import loky

    todo = deque(tasks)
    cores = workers or loky.cpu_count()
    started = time.perf_counter()
    while todo and (workers is None or cores == 1 or len(todo) == len(tasks) == 1):
        number = todo.popleft()
        yield number, tasks[number].run()
        each_s = (time.perf_counter() - started) / (len(tasks) - len(todo))
        if cores > 1 and len(todo) > 1 and each_s * len(todo) > WORTH_STARTING_S:
            break
    if todo:
        # Left to choose, this process counts as a worker: it is warm, and busy while the others start.
        sharing = workers is None
        yield from _with_pool(tasks, todo, min(cores - sharing, len(todo)), sharing)


def _with_pool(tasks: Mapping[int, Task], todo: deque[int], size: int, sharing: bool) -> Results:
    import loky

    # loky starts fresh interpreters, as on Windows, and needs no __main__ guard in the user's script.
    pool = loky.ProcessPoolExecutor(size, env=_ONE_THREAD, initializer=_start_worker, initargs=(os.getpid(),))
    running: dict[Future[Reduced], int] = {}
    try:
        warm = pool.submit(_warm_up, tasks[todo[0]].job)
        while todo or running:
            while todo and len(running) < 2 * size and (warm.done() or not sharing):
                number = todo.popleft()
                running[pool.submit(tasks[number].run)] = number
            if sharing and todo:
                number = todo.popleft()
                yield number, tasks[number].run()
            else:
                wait(running, return_when=FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                yield running.pop(future), future.result()
    except BrokenExecutor as error:
        raise AeromsError(
            "A worker process died, perhaps for lack of memory. "
            "Run the same command with fewer --workers: it resumes where it stopped."
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


def _warm_up(job: Job) -> None:
    import_module("xarray")
    import_module("scipy.linalg")


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers

    def leave_with_parent() -> None:
        import psutil

        try:
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
