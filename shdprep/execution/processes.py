"""Worker processes that can die without hanging the run, and that never outlive it."""

import gc
import logging
import multiprocessing
import os
import shutil
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, Generic, TypeVar

import psutil

LOG = logging.getLogger("shdprep")
Job = TypeVar("Job")
Result = TypeVar("Result")


class Lanes(Generic[Job, Result]):
    """Each lane is one process that takes job after job, so the libraries load only once.

    A pool would not do: when one of its workers is killed, it fails the others' jobs too.
    """

    def __init__(self, work: Callable[[Job], Result], died: Callable[[Job, int], Result]) -> None:
        self.work, self.died = work, died
        self.processes: dict[Any, Any] = {}

    def run(self, jobs: Iterable[Job], count: int) -> Iterator[Result]:
        """Yield results as they come. `jobs` is read only when a lane is free."""
        waiting, busy = iter(jobs), dict[Any, Job]()
        try:
            while True:
                while len(busy) < count and (job := next(waiting, None)) is not None:
                    lane = next((lane for lane in self.processes if lane not in busy), None)
                    lane = lane or self._start()
                    with suppress(OSError):  # a lane that died while idle shows below
                        lane.send(job)
                    busy[lane] = job
                if not busy:
                    return
                for lane in wait(list(busy)):
                    yield self._collect(lane, busy.pop(lane))
        finally:
            for lane in list(self.processes):
                self._stop(lane)

    def _start(self) -> Connection:
        # A fresh interpreter: forking after OpenMP has started threads can hang.
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        self.processes[ours] = context.Process(target=_serve, args=(theirs, self.work))
        self.processes[ours].start()
        theirs.close()
        return ours

    def _collect(self, lane: Any, job: Job) -> Result:
        try:
            return lane.recv()
        except (EOFError, OSError):
            return self.died(job, self._stop(lane))

    def _stop(self, lane: Connection) -> int:
        process = self.processes.pop(lane)
        lane.close()
        process.join(10)
        _kill_family(process.pid if process.is_alive() else None)
        process.join()
        return process.exitcode


@contextmanager
def stopping_on_signals(scratch: Path) -> Iterator[None]:
    """On SIGTERM or Ctrl-C, end every child and exit. Nipype would swallow an exception."""

    def stop(number: int, _: object) -> None:
        _kill_family(os.getpid(), spare=os.getpid())
        shutil.rmtree(scratch, ignore_errors=True)
        with suppress(RuntimeError):  # the signal may have come in the middle of a write
            LOG.error(
                "Stopped by %s. The same command finishes the job.", signal.Signals(number).name
            )
        os._exit(128 + number)

    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGINT) if in_main else ()
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _serve(connection: Connection, work: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, BrokenPipeError):
        while True:
            connection.send(work(connection.recv()))
    gc.collect()  # a finished pool's semaphores would be reported as leaked
    # Unloading torch and Numba in good order takes seconds, and nothing is left to save.
    _kill_family(os.getpid(), spare=os.getpid())
    os._exit(0)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        _kill_family(os.getpid())


def _kill_family(pid: int | None, *, spare: int | None = None) -> None:
    if pid is None:
        return
    with suppress(psutil.NoSuchProcess):
        head = psutil.Process(pid)
        for process in [*head.children(recursive=True), head]:
            with suppress(psutil.NoSuchProcess):
                if process.pid != spare:
                    process.kill()
