"""Run jobs in processes of their own, so that a crash or a kill costs only that job."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from fodbids import console
from fodbids.exit_codes import ExitCode, exit_code_of

logger = logging.getLogger(__name__)
T = TypeVar("T")


def run_jobs(
    jobs: Sequence[Callable[[], int]],
    lanes: int,
    *,
    may_use_tensorflow: bool = False,
    when_idle: Callable[[], object] | None = None,
) -> Generator[tuple[int, int], None, None]:
    """Run picklable jobs `lanes` at a time, yielding (index, exit code) as each one ends.

    The code is negative if a signal ended the job. Closing the generator stops the jobs left.
    `when_idle` is called once the last job has started.
    """
    context = _context(may_use_tensorflow)
    waiting = list(enumerate(jobs))
    running: dict[int, Any] = {}
    try:
        while waiting or running:
            while waiting and len(running) < lanes:
                index, job = waiting.pop(0)
                process = context.Process(target=_serve, args=(job, console.level()))
                process.start()
                running[index] = process
            if when_idle and not waiting:
                when_idle()
                when_idle = None
            # A job's own children can hold its sentinel open after it is killed.
            wait([process.sentinel for process in running.values()], timeout=2)
            for index in [index for index, process in running.items() if _has_ended(process)]:
                yield index, running.pop(index).exitcode
    finally:
        for process in running.values():
            process.terminate()
            process.join()


def meanwhile(job: Callable[[], T], chore: Callable[[], None]) -> T:
    """The result of a picklable job, which another process runs while this one does a chore."""
    with ProcessPoolExecutor(1, _context(), _become_worker, (console.level(),)) as pool:
        pending = pool.submit(job)
        chore()
        return pending.result()


@contextmanager
def beside(chores: Sequence[Callable[[], None]]) -> Iterator[None]:
    """Have other processes do some picklable chores during the block, and wait for them."""
    processes = [
        _context().Process(target=_serve, args=(chore, console.level())) for chore in chores
    ]
    for process in processes:
        process.start()
    try:
        yield
        for process in processes:
            process.join()
    finally:
        for process in processes:
            process.terminate()


def describe_signal(code: int) -> str:
    """Why a job with a negative exit code ended, and what to try."""
    name = signal.Signals(-code).name
    if name != "SIGKILL":
        return f"the worker process was ended by {name}"
    return (
        "the worker process was killed, most likely for lack of memory; give the job more or "
        "use --low-mem, then run the same command to resume"
    )


def _context(may_use_tensorflow: bool = False) -> Any:
    """A forked process imports nothing again, but TensorFlow hangs in one once it is loaded."""
    fork = sys.platform == "linux" and not (may_use_tensorflow and "tensorflow" in sys.modules)
    return multiprocessing.get_context("fork" if fork else "spawn")


def _has_ended(process: BaseProcess) -> bool:
    if wait([process.sentinel], timeout=0):
        process.join()
    return process.exitcode is not None


def _serve(job: Callable[[], int | None], log_level: int) -> None:
    """The body of a worker process."""
    _become_worker(log_level)
    try:
        code = job() or ExitCode.OK
    except Exception as error:
        code = exit_code_of(error)
        logger.error("%s", error, exc_info=code == ExitCode.FAILURE)
    sys.exit(int(code))


def _become_worker(log_level: int) -> None:
    console.show_logs(log_level)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent stops its workers itself.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with_parent, daemon=True).start()


def _die_with_parent() -> None:
    """A killed command must not leave workers behind that go on writing."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(ExitCode.FAILURE)
