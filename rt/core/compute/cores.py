"""Shares a kernel's work between cores.

The caller does any part that no helper has begun, so a busy machine costs little more than a single
core would. numba's own pools either spin between volumes or abort when two threads use them.
"""

import contextlib
import ctypes
import itertools
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Generic, TypeVar

import numba

# By default the cores that this process may use. Past four, memory sets the pace.
N_THREADS = min(numba.config.NUMBA_NUM_THREADS, 4)
LEAST_VOXELS = 80_000  # for a part; with fewer, waking a helper takes as long as the work
Outcome = TypeVar("Outcome")
_current_core = (
    getattr(ctypes.PyDLL(None), "sched_getcpu", None) if sys.platform == "linux" else None
)


def keep_off_this_core(thread: threading.Thread) -> None:
    """In a virtual machine, Linux wakes a thread on its waker's core though another is idle."""
    if _current_core:
        with contextlib.suppress(OSError):  # there may be no other
            allowed = os.sched_getaffinity(os.getpid())
            os.sched_setaffinity(thread.native_id or 0, allowed - {_current_core()})


def use_any_core() -> None:
    """Undo `keep_off_this_core` for the calling thread, now that it has been woken."""
    if _current_core:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, os.sched_getaffinity(os.getpid()))


class _Part(Generic[Outcome]):
    def __init__(self, work: Callable[[], Outcome]) -> None:
        self._work: Callable[[], Outcome] | None = work
        self._error: Exception | None = None
        self._lock = threading.Lock()

    def finish(self) -> None:
        """Do it, or wait for whoever is doing it."""
        with self._lock:
            work, self._work = self._work, None
            try:
                if work:
                    self._outcome = work()
            except Exception as error:  # noqa: BLE001 - raised again by `result`
                self._error = error

    def result(self) -> Outcome:
        """Finish, and return or raise what the work did."""
        self.finish()
        if self._error:
            raise self._error
        return self._outcome


class _Helpers:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._parts: queue.SimpleQueue[_Part[Any]] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._avoided_core: int | None = None

    def offer(self, parts: list[_Part[Any]]) -> None:
        while len(self._threads) < len(parts):
            thread = threading.Thread(target=self._serve, name="kernels", daemon=True)
            thread.start()
            self._threads.append(thread)
            self._avoided_core = None
        if _current_core and (core := _current_core()) != self._avoided_core:
            self._avoided_core = core
            for thread in self._threads:
                keep_off_this_core(thread)
        for part in parts:
            self._parts.put(part)

    def _serve(self) -> None:
        while True:
            self._parts.get().finish()


_helpers = _Helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.forget)


def soon(work: Callable[[], Outcome]) -> Callable[[], Outcome]:
    """Offer the work to another core. The function that is returned gives its outcome."""
    part = _Part(work)
    if N_THREADS > 1:
        _helpers.offer([part])
    return part.result


def two_at_a_time(works: Iterator[Callable[[], Outcome]]) -> Iterator[Outcome]:
    """Yield their outcomes in order, with every second one offered to another core."""
    for work in works:
        others = [soon(other) for other in itertools.islice(works, 1)]
        yield work()
        yield from (outcome() for outcome in others)


def share(work: Callable[[int, int], object], n_items: int, n_voxels: int) -> None:
    """Call `work(first, stop)` on stretches that cover `range(n_items)`.

    An item's result must not depend on its stretch, and must not write where another's does.
    """
    n_parts = min(N_THREADS, n_items, n_voxels // LEAST_VOXELS)
    if n_parts < 2:
        work(0, n_items)
        return
    ends = [n_items * k // n_parts for k in range(n_parts + 1)]
    parts = [_Part(partial(work, *ends[k : k + 2])) for k in range(n_parts)]
    _helpers.offer(parts[:0:-1])
    for part in parts:
        part.finish()
    for part in parts:
        part.result()
