"""Running chunks in this process, on all cores, or on a Ray cluster. The results are the same."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import islice
from typing import Any

from safemind.common.errors import UserError
from safemind.evaluation.chunks import Chunk, Job

Results = Iterator[tuple[Chunk, list[dict[str, Any]]]]
_job: Job


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(job: Job, chunks: list[Chunk], workers: int) -> Results:
    """In any order. Only a few chunks are in flight at once, so memory does not grow with their number."""
    workers = min(workers, len(chunks))
    if workers <= 1:
        yield from ((chunk, job.run(chunk)) for chunk in chunks)
        return
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker, (job,))
    waiting = iter(chunks)
    running: dict[Any, Chunk] = {}
    try:
        while True:
            running |= {pool.submit(_run, chunk): chunk for chunk in islice(waiting, workers - len(running))}
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    except BrokenProcessPool as error:
        raise UserError("A worker was killed, perhaps for lack of memory. Run the command again to resume.") from error
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(job: Job) -> None:
    global _job
    _job = job
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(chunk: Chunk) -> list[dict[str, Any]]:
    return _job.run(chunk)


def run_on_ray(job: Job, chunks: list[Chunk], address: str) -> Results:
    """Every node needs the same SafeMind with its `sim` extra. The bundle is sent along."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    # Under `uv run`, Ray would upload the working folder and install the whole project again on every node.
    os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")
    import ray

    try:
        ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    except (ConnectionError, ValueError, ray.exceptions.RayError) as error:
        raise UserError(f"Cannot join a Ray cluster at {address}: {error}") from error
    try:
        task, shared = ray.remote(Job.run), ray.put(job)
        waiting = iter(chunks)
        running: dict[Any, Chunk] = {}
        while True:
            room = 2 * max(1, int(ray.cluster_resources().get("CPU", 1))) - len(running)
            running |= {task.remote(shared, chunk): chunk for chunk in islice(waiting, max(0, room))}
            if not running:
                return
            (done,), _ = ray.wait(list(running))
            yield running.pop(done), ray.get(done)
    finally:
        ray.shutdown()
