"""Runs a kernel on several cores. Kernels release the GIL, so plain threads are enough."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_Result = TypeVar("_Result")

RANGES_PER_THREAD = 8  # dense and sparse regions cost very differently, so each thread takes several ranges
MIN_ITEMS = 256  # fewer items than this are done sooner than threads start

_machine_is_shared = False
_blas_lock = threading.Lock()


def use_one_thread() -> None:
    """Limits this process to one thread, because sibling processes have the other cores, as on a Beam worker."""
    global _machine_is_shared
    _machine_is_shared = True


def thread_count() -> int:
    """Returns how many threads to use: GK_BEAM_THREADS if set, 1 on a shared machine, or else one for each core."""
    if chosen := os.environ.get("GK_BEAM_THREADS"):
        if not chosen.isdecimal() or int(chosen) < 1:
            raise ValueError(f"GK_BEAM_THREADS must be a positive integer, not {chosen!r}")
        return int(chosen)
    if _machine_is_shared:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_for(
    work: Callable[[int, int], _Result], items: int, ranges_per_thread: int = RANGES_PER_THREAD, least: int = MIN_ITEMS
) -> list[_Result]:
    """Calls `work(start, stop)` on ranges that cover `items`, in parallel if there are at least `least` items.

    The calls must write to different places. A range may be empty. Their results are returned in order.
    """
    workers = thread_count() if items >= least else 1
    ranges = workers * ranges_per_thread if workers > 1 else 1
    return run_ranges(work, [items * index // ranges for index in range(ranges + 1)])


def run_ranges(work: Callable[[int, int], _Result], bounds: Sequence[int]) -> list[_Result]:
    """Calls `work(start, stop)` in parallel on the ranges between these bounds, and returns the results in order."""
    if len(bounds) <= 2 or thread_count() == 1:
        return list(map(work, bounds[:-1], bounds[1:]))
    with ThreadPoolExecutor(min(thread_count(), len(bounds) - 1)) as pool:
        return list(pool.map(work, bounds[:-1], bounds[1:]))


def parallel_products(work: Callable[[int, int], _Result], items: int, least: int = MIN_ITEMS) -> list[_Result]:
    """Runs `parallel_for` on work that is matrix products followed by kernels, with BLAS limited to one thread.

    BLAS's own threads would run only the products in parallel. Its limit applies to the whole process, so a lock makes
    sure that only the caller that set it lifts it.
    """
    with contextlib.ExitStack() as stack:
        if _blas_lock.acquire(blocking=False):
            stack.callback(_blas_lock.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        return parallel_for(work, items, 1, least)  # more ranges would make shorter products


@functools.cache
def _thread_pools() -> Any:
    """Returns the controller of native thread pools. It is cached because finding the libraries is slow."""
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def run_in_background(task: Callable[[], _Result]) -> Callable[[], _Result]:
    """Starts a task on another thread if there is a core for it, and returns a function that waits for its value."""
    if thread_count() == 1:
        value = task()
        return lambda: value
    pool = ThreadPoolExecutor(1)
    future = pool.submit(task)
    pool.shutdown(wait=False)
    return future.result
