"""The one seam through which work is spread: a `concurrent.futures.Executor`."""

import logging
import pickle
import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, Self, TypeVar

from rmm_jax.support.errors import InputError
from rmm_jax.support.hardware import free_memory
from rmm_jax.support.messages import Message, about, held_messages, tell
from rmm_jax.support.progress import Advance

_T = TypeVar("_T")
_MOST_AT_ONCE = 1024
_USABLE_MEMORY = 0.7  # of what is free at the start
_COPIES_IN_TRANSIT = 4
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job(Generic[_T]):
    """`work(advance)` may run more than once. It tells `advance` each share of it that is done."""

    work: Callable[[Advance], _T]
    size: float = 0  # in the progress bar's unit
    memory: int = 0  # roughly the most bytes that it takes
    name: str = ""  # goes before its messages and its refusal


class _Done(NamedTuple):
    value: Any
    messages: list[Message]


class _Stopped(Exception):
    """Ends a thread's job, once nobody waits for it."""


class _Running(NamedTuple):
    job: Job[Any]
    future: futures.Future[_Done]
    meter: "_Meter"
    memory: int  # that it takes on this machine


class Workers:
    """Runs jobs on an executor, or with None in this thread. Use it in a `with`."""

    def __init__(self, executor: Any) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None  # Dask's
        if self._client is not None:
            executor = executor.get_executor(pure=False)
        if executor is not None and not isinstance(executor, futures.Executor):
            raise InputError("the executor must be a concurrent.futures.Executor or a Dask client")
        self._executor: futures.Executor | None = executor
        self._running: deque[_Running] = deque()
        self._stop, self._lock = threading.Event(), threading.Lock()
        self._memory = _USABLE_MEMORY * free_memory()
        self.are_several = executor is not None
        self.share_memory = executor is None or isinstance(executor, futures.ThreadPoolExecutor)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._settle()

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A temporary folder. A worker on another host may make its own of that name."""
        with tempfile.TemporaryDirectory() as folder:
            try:
                yield Path(folder)
            finally:
                self._settle()
                if self._client is not None:
                    with suppress(OSError):
                        self._client.run(shutil.rmtree, folder, True, on_error="ignore")

    def _settle(self) -> None:
        """Stops the jobs that an error has left, which may be using files that are about to go."""
        self._stop.set()
        begun = [running.future for running in self._running if not running.future.cancel()]
        if self.share_memory:
            futures.wait(begun)
        self._stop = threading.Event()
        self._running.clear()

    def results(self, jobs: Iterable[Job[_T]], advance: Advance) -> Iterator[_T]:
        """In the order of the jobs, as are their messages and the first refusal."""
        for job in jobs:
            meter = _Meter(advance, job.size, self._stop, self._lock)
            if self._executor is None:
                with about(job.name):
                    value = job.work(meter)
                meter(1)
                yield value
                continue
            call, memory = self._call_for(job, meter)
            while not self._has_room(memory):
                futures.wait([r.future for r in self._unfinished()], None, futures.FIRST_COMPLETED)
            self._running.append(_Running(job, self._submitted(*call), meter, memory))
            while self._running and self._running[0].future.done():
                yield self._next_result()
        while self._running:
            yield self._next_result()

    def _call_for(self, job: Job[Any], meter: Advance) -> tuple[tuple[Any, ...], int]:
        if self.share_memory:
            return (_done, job.work, meter), job.memory
        import cloudpickle

        from rmm_jax.support.shipping import release

        try:
            packed = cloudpickle.dumps(job.work)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"cannot send the work to another process: {error}") from None
        is_here = isinstance(self._executor, futures.ProcessPoolExecutor)
        memory = job.memory * is_here + _COPIES_IN_TRANSIT * len(packed)
        return (_done_elsewhere, packed, release()), memory

    def _unfinished(self) -> list[_Running]:
        return [running for running in self._running if not running.future.done()]

    def _has_room(self, memory: int) -> bool:
        unfinished = self._unfinished()
        fits = memory + sum(running.memory for running in unfinished) <= self._memory
        return not unfinished or (fits and len(unfinished) < _MOST_AT_ONCE)

    def _submitted(self, *call: Any) -> futures.Future[_Done]:
        assert self._executor is not None
        try:
            return self._executor.submit(*call)
        except futures.BrokenExecutor as error:
            lost = futures.Future[_Done]()
            lost.set_exception(error)
            return lost

    def _next_result(self) -> Any:
        job, future, meter, _ = self._running[0]
        if _was_lost(future):
            _log.warning("a worker died and was not replaced, so its work is done here")
            future = futures.Future()
            with about(job.name):
                future.set_result(_done(job.work, meter))
        with about(job.name):
            value, messages = future.result()
            tell(messages)
        self._running.popleft()
        meter(1)
        return pickle.loads(value.packed) if isinstance(value, _Packed) else value


class _Meter:
    """Takes shares of one job, from any thread, and moves the progress bar by no more than all."""

    def __init__(
        self, advance: Advance, size: float, stop: threading.Event, lock: threading.Lock
    ) -> None:
        self._advance, self._size, self._stop, self._lock = advance, size, stop, lock
        self._left = 1.0

    def __call__(self, share: float) -> None:
        if self._stop.is_set():
            raise _Stopped
        with self._lock:
            share = min(share, self._left)
            self._left -= share
            if share and self._size:
                self._advance(share * self._size)


class _Packed(NamedTuple):
    """A result may hold closures, which an executor's own pickling would refuse."""

    packed: bytes


def _done(work: Callable[[Advance], Any], advance: Advance) -> _Done:
    with held_messages() as messages:
        return _Done(work(advance), messages)


def _done_elsewhere(packed: bytes, senders_release: str) -> _Done:
    import cloudpickle

    from rmm_jax.support.shipping import release

    if release() != senders_release:
        raise InputError(
            "a worker has another version of rmm_jax, or of a library that it computes with, and "
            "might give other results; install the same on all, and restart the workers"
        )
    logging.getLogger("rmm_jax").setLevel(logging.INFO)  # the sender chooses what is shown
    value, messages = _done(pickle.loads(packed), lambda share: None)
    return _Done(_Packed(cloudpickle.dumps(value)), messages)


def _was_lost(future: futures.Future[_Done]) -> bool:
    """A pool breaks when one process dies. Dask tries other workers, and gives up after a few."""
    error = future.exception()
    return isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"
