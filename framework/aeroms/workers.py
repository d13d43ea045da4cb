"""Reducing chunks on this machine's cores."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Mapping
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from importlib import import_module
from queue import Empty, SimpleQueue

from aeroms.reduction import Job, Reduced, Task
from aeroms_specs import AeromsError

#: Workers are started only for more work than this, which is about what starting them costs.
WORTH_STARTING_S = 1.5
#: With so many chunks to do, they are started without timing one first.
MANY_CHUNKS = 8
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

Results = Generator[tuple[int, Reduced], None, None]


def reduce_locally(tasks: Mapping[int, Task], workers: int | None) -> Results:
    """Yield numbered chunks as they are reduced: by so many workers or, given None, by all cores."""
    import loky

    todo = deque(tasks)
    cores = workers or loky.cpu_count()
    # Left to choose, this process counts as a worker: it is warm, and busy while the others start.
    sharing = workers is None
    started = time.perf_counter()

    def worth_starting() -> bool:
        if cores == 1 or len(todo) < 2:
            return False
        done = len(tasks) - len(todo)
        left_s = (time.perf_counter() - started) / done * len(todo) if done else 0
        return not sharing or len(todo) >= MANY_CHUNKS or left_s > WORTH_STARTING_S

    while todo and not worth_starting():
        number = todo.popleft()
        yield number, tasks[number].run()
    if todo:
        yield from _with_pool(tasks, todo, min(cores - sharing, len(todo)), sharing)


def _with_pool(tasks: Mapping[int, Task], todo: deque[int], size: int, sharing: bool) -> Results:
    import loky

    # loky starts fresh interpreters, as on Windows, and needs no __main__ guard in the user's script.
    pool = loky.ProcessPoolExecutor(size, env=_ONE_THREAD, initializer=_start_worker, initargs=(os.getpid(),))
    arrivals: SimpleQueue[tuple[int, Reduced] | BaseException] = SimpleQueue()
    left = len(todo)

    def take() -> int | None:
        with suppress(IndexError):
            return todo.popleft()
        return None

    def feed(warm: Future[None]) -> None:
        """Keep one worker busy. It takes a chunk only when it is free, so that all end together."""
        try:
            warm.result()
            while (number := take()) is not None:
                arrivals.put((number, pool.submit(tasks[number].run).result()))
        except BaseException as error:
            arrivals.put(error)

    try:
        for warm in [pool.submit(_warm_up, tasks[todo[0]].job) for _ in range(size)]:
            threading.Thread(target=feed, args=(warm,), daemon=True).start()
        while left:
            if sharing and arrivals.empty() and (number := take()) is not None:
                arrivals.put((number, tasks[number].run()))
            try:
                arrival = arrivals.get(timeout=1)  # on Windows, Ctrl-C does not end a wait without limit
            except Empty:
                continue
            if isinstance(arrival, BaseException):
                raise arrival
            left -= 1
            yield arrival
    except BrokenExecutor as error:
        raise AeromsError(
            "A worker process died, perhaps for lack of memory. "
            "Run the same command with fewer --workers: it resumes where it stopped."
        ) from error
    finally:
        todo.clear()
        pool.shutdown(kill_workers=True)


def _warm_up(job: Job) -> None:
    """Receiving the job imports its plugins."""
    import_module("xarray")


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
