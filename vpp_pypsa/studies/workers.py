"""Running independent jobs on the local cores, or on any `concurrent.futures` executor."""

import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Executor, Future, as_completed
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import loky

from vpp_pypsa.errors import InputError

Key = TypeVar("Key")
Value = TypeVar("Value")

# A worker takes seconds to import pandapower, so it waits this long for a study's next stage.
IDLE_SECONDS = 30
# The longest that an interruption waits for a job that is being sent to a worker.
SENDING_SECONDS = 2


@dataclass(frozen=True)
class Outcome(Generic[Value]):
    """What a job returned or raised."""

    value: Value | None = None
    error: BaseException | None = None
    warned: tuple[Warning, ...] = ()  # in a worker process, where nobody would see it

    def result(self) -> Value:
        """The value, or else the job's error is raised."""
        if self.error is not None:
            raise self.error
        assert self.value is not None
        return self.value

    def repeat_warnings(self) -> None:
        """Give the job's warnings in this process."""
        for warning in self.warned:
            warnings.warn(warning, stacklevel=3)


def check_executor(executor: Any) -> None:
    """Refuse what is no executor, before any work is done."""
    if executor is not None and not isinstance(executor, Executor):
        mend = (
            "Pass client.get_executor()."
            if hasattr(executor, "get_executor")
            else "Give one such as ProcessPoolExecutor(4), or leave it out to use the local cores."
        )
        raise InputError(
            f"executor is a {type(executor).__name__}, not a concurrent.futures.Executor. {mend}"
        )


def run_jobs(
    jobs: Mapping[Key, Callable[[], Value]], executor: Executor | None, *, small: bool = False
) -> Generator[tuple[Key, Outcome[Value]], None, None]:
    """Each job's outcome as it finishes. Close the generator to cancel the rest.

    Without an executor the jobs run on the local cores, or here if they are too `small` to start
    workers for.
    """
    cores = loky.cpu_count()
    started = any(one.name.startswith("LokyProcess") for one in multiprocessing.active_children())
    # A daemon, such as a worker of Dask or of multiprocessing.Pool, may start no processes.
    alone = min(cores, len(jobs)) < 2 or multiprocessing.current_process().daemon
    if executor is None and (alone or (small and not started)):
        for key, job in jobs.items():
            yield key, _attempt(job)
        return
    pool = executor or _local_pool(min(cores, len(jobs)))
    futures: dict[Future[Outcome[Value]], Key] = {}
    try:
        for key, job in jobs.items():
            futures[_submit(pool, job)] = key
        for future in as_completed(list(futures)):
            yield futures.pop(future), _collect(future)
    finally:
        if futures and executor is None:
            _kill(pool)
        else:
            for future in futures:
                future.cancel()


def _local_pool(workers: int) -> Executor:
    """Unlike the standard library's pool, loky's does not import the caller's script again."""
    # Ctrl-C reaches the workers too, and each would print a traceback. The caller ends them.
    deaf = (signal.SIGINT, signal.SIG_IGN)
    return loky.get_reusable_executor(
        workers, timeout=IDLE_SECONDS, initializer=signal.signal, initargs=deaf
    )


def _kill(pool: Executor) -> None:
    """End the local pool with its running jobs."""
    pool.shutdown(kill_workers=True)  # type: ignore[call-arg]
    # loky leaves the thread that sends jobs running, and that thread frees the pool's semaphores.
    # If Python exits meanwhile, they may be reported as leaked.
    deadline = time.monotonic() + SENDING_SECONDS
    for thread in threading.enumerate():
        if thread.name == "QueueFeederThread":
            thread.join(max(0.0, deadline - time.monotonic()))


def _submit(pool: Executor, job: Callable[[], Value]) -> Future[Outcome[Value]]:
    try:
        return pool.submit(_work, job, os.getpid())
    except RuntimeError as error:  # the pool is shut down or broken
        failed: Future[Outcome[Value]] = Future()
        failed.set_exception(error)
        return failed


def _collect(future: Future[Outcome[Value]]) -> Outcome[Value]:
    try:
        return future.result()
    except Exception as error:  # also a lost worker, or a job that could not be sent
        return Outcome(error=error)


def _attempt(job: Callable[[], Value]) -> Outcome[Value]:
    try:
        return Outcome(job())
    except Exception as error:
        return Outcome(error=error)


def _work(job: Callable[[], Value], caller: int) -> Outcome[Value]:
    # Recording warnings changes the whole process, so it is not safe beside other threads' jobs.
    if os.getpid() == caller or threading.current_thread() is not threading.main_thread():
        return Outcome(job())
    with warnings.catch_warnings(record=True) as caught:
        value = job()
    return Outcome(value, warned=tuple(w.category(str(w.message)) for w in caught))
