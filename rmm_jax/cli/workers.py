"""The executor that a command's flags ask for."""

import argparse
import logging
import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from rmm_jax.cli.allocator import reuse_freed_memory
from rmm_jax.config.checks import require_whole
from rmm_jax.support.errors import InputError
from rmm_jax.support.hardware import cores, free_memory

_MOST_WORKERS = 1024
# Reading holds Python's lock for about a sixth of its time, so many threads would wait for it.
_CORES_THAT_THREADS_FILL = 4
_BYTES_WORTH_PROCESSES = 3 * 10**8  # of files; each process takes some seconds to start and compile
_BYTES_FOR_A_PROCESS = 15 * 10**8
_SECONDS_TO_CONNECT = 10
_log = logging.getLogger(__name__)


@contextmanager
def executor_for(arguments: argparse.Namespace, size: int = 0) -> Iterator[Executor | None]:
    """`size` is the bytes of the files, where reading them is most of the work.

    Threads cost nothing to start, and share one import of JAX and each compiled program.
    """
    if arguments.cluster is not None:
        if arguments.workers is not None:
            raise InputError("--workers is for this machine; leave it out with --cluster")
        with _dask(arguments.cluster) as executor:
            yield executor
        return
    reuse_freed_memory()
    count = cores() if arguments.workers is None else arguments.workers
    require_whole("--workers", count, 1, _MOST_WORKERS)
    processes = min(count, free_memory() // _BYTES_FOR_A_PROCESS)
    if count == 1:
        yield None
    elif processes > _CORES_THAT_THREADS_FILL and size >= _BYTES_WORTH_PROCESSES:
        with _processes(processes) as executor:
            yield executor
    else:
        with ThreadPoolExecutor(count) as executor:
            yield executor


@contextmanager
def _processes(count: int) -> Iterator[Executor]:
    context = multiprocessing.get_context("spawn")  # a fork would copy JAX's threads and locks
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, context, _start_a_worker, (_for_local_workers(count),)) as pool:
        try:
            yield pool
        except BaseException:  # or else it would wait for every job that has begun
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise


def _start_a_worker(environment: dict[str, str]) -> None:
    def end_with_the_command() -> None:
        command = multiprocessing.parent_process()
        assert command is not None
        command.join()
        os._exit(1)

    os.environ.update(environment)
    reuse_freed_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command hears Ctrl-C, and ends its workers
    threading.Thread(target=end_with_the_command, daemon=True).start()


@contextmanager
def _dask(address: str) -> Iterator[Any]:
    """A client, whose executor `Workers` takes."""
    local = re.fullmatch(r"local:(\d+)", address)
    if local is not None:
        require_whole("the workers of --cluster local:N", int(local[1]), 1, _MOST_WORKERS)
    elif address.partition(":")[0] == "local" or not re.fullmatch(r"\S+:\d{1,5}", address):
        raise InputError(f"write --cluster {address!r} as local:N, or as a scheduler's HOST:PORT")
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError('--cluster needs Dask: pip install ".[dask]"') from None

    with ExitStack() as stack:
        if local is None:
            try:
                client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
        else:
            cluster = LocalCluster(
                n_workers=int(local[1]),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                env=_for_local_workers(int(local[1])),
            )
            client = Client(stack.enter_context(cluster), set_as_default=False)
        stack.enter_context(client)
        if not client.nthreads():
            _log.warning("the cluster at %s has no workers yet; waiting for some", address)
        yield client


def _for_local_workers(count: int) -> dict[str, str]:
    """They share the cores, and this command's compiled programs."""
    import jax  # not before, since a worker loads this module ahead of its environment

    threads = os.environ.get("POLARS_MAX_THREADS", str(max(cores() // count, 1)))
    environment = {"POLARS_MAX_THREADS": threads}
    if folder := jax.config.values["jax_compilation_cache_dir"]:
        environment["JAX_COMPILATION_CACHE_DIR"] = folder
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    return environment
