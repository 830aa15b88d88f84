"""Spreads a kernel over the cores. Kernels release the GIL, so plain threads do."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_Result = TypeVar("_Result")

PIECES_PER_THREAD = 8  # dense and sparse regions cost very differently, so each thread takes several pieces
MIN_ITEMS = 256  # fewer groups than this are done sooner than threads start

_machine_is_shared = False
_blas_lock = threading.Lock()


def use_one_thread() -> None:
    """Says that sibling processes have the other cores, as on a Beam worker."""
    global _machine_is_shared
    _machine_is_shared = True


def count() -> int:
    chosen = os.environ.get("GK_BEAM_THREADS")
    if chosen:
        if not chosen.isdecimal() or int(chosen) < 1:
            raise ValueError(f"GK_BEAM_THREADS must be a positive integer, not {chosen!r}")
        return int(chosen)
    if _machine_is_shared:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spread(
    work: Callable[[int, int], None], items: int, pieces_per_thread: int = PIECES_PER_THREAD, least: int = MIN_ITEMS
) -> None:
    """Calls `work(start, stop)` on ranges that cover `items`. The ranges must write to different places."""
    workers = count() if items >= least else 1
    if workers == 1:
        work(0, items)
        return
    pieces = workers * pieces_per_thread
    each(work, [items * piece // pieces for piece in range(pieces + 1)])


def each(work: Callable[[int, int], None], bounds: Sequence[int]) -> None:
    """As `spread`, on the ranges between these bounds."""
    workers = min(count(), len(bounds) - 1)
    if workers <= 1:
        list(map(work, bounds[:-1], bounds[1:]))
        return
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(work, bounds[:-1], bounds[1:]))


def spread_products(work: Callable[[int, int], None], items: int, least: int = MIN_ITEMS) -> None:
    """As `spread`, for matrix products and then kernels. BLAS's own threads would share out only the products."""
    with _lone_blas():
        spread(work, items, 1, least)  # more pieces would make shorter products


@contextlib.contextmanager
def _lone_blas() -> Iterator[None]:
    # The limit is the whole process's, so only the caller that set it may lift it.
    with contextlib.ExitStack() as stack:
        if _blas_lock.acquire(blocking=False):
            stack.callback(_blas_lock.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield


@functools.cache
def _libraries() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def start(task: Callable[[], _Result]) -> Callable[[], _Result]:
    """Runs a task beside the caller if there is a core for it. Calling the result waits for it, and gives its value."""
    if count() == 1:
        value = task()
        return lambda: value
    pool = ThreadPoolExecutor(1)
    future = pool.submit(task)
    pool.shutdown(wait=False)
    return future.result
