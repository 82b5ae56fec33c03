"""Stopping a run that passes its time limit."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import NoReturn

from dcto_torch.simulation.executors import forget_threads, from_new_thread
from dcto_torch.simulation.outcome import Outcome
from dcto_torch.simulation.sessions import end_session


def within(seconds: float, work: Callable[[], Outcome]) -> Outcome:
    """Returns the outcome of `work`, or a failure if it takes longer than `seconds`."""
    # Windows cannot fork, and the system libraries of macOS do not survive it.
    outcome = _in_process(seconds, work) if sys.platform == "linux" else _in_thread(seconds, work)
    return outcome or Outcome(failure=f"passed its time limit of {seconds:g} s")


def _in_thread(seconds: float, work: Callable[[], Outcome]) -> Outcome | None:
    """Runs `work` in a thread. That cannot be stopped, so one that overruns is left behind."""
    outcomes: list[Outcome] = []
    thread = threading.Thread(target=lambda: outcomes.append(work()), daemon=True)
    thread.start()
    thread.join(seconds)
    return outcomes[0] if outcomes else None


def _in_process(seconds: float, work: Callable[[], Outcome]) -> Outcome | None:
    """Runs `work` in a forked process.

    Only a process can be stopped in compiled code, together with the programs that it started.
    """
    receiver, sender = Pipe(duplex=False)
    parent, deadline = os.getpid(), time.monotonic() + seconds
    _flush()
    # multiprocessing refuses to start a process from a daemon, which a Dask worker is.
    child = from_new_thread(lambda: os.fork() or _serve(work, sender, parent))
    try:
        # This end stays open, as it may in a process forked meanwhile, so a death shows only in waitid.
        while not receiver.poll(min(0.05, seconds)):
            ended = os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            if ended is not None and not receiver.poll():
                how = "exit code" if ended.si_code == os.CLD_EXITED else "signal"
                return Outcome(failure=f"crashed with {how} {ended.si_status}")
            if time.monotonic() > deadline and not receiver.poll():
                return None
        return receiver.recv()
    finally:
        os.kill(child, signal.SIGKILL)
        end_session(child)
        os.waitpid(child, 0)
        receiver.close()
        sender.close()


def _serve(work: Callable[[], Outcome], sender: Connection, parent: int) -> NoReturn:
    try:
        os.setsid()
        threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
        forget_threads()
        outcome = work()
        _flush()
        sender.send(outcome)
    finally:
        os._exit(1)


def _die_with(parent: int) -> None:
    """Ends this process when its parent ends: a run whose study was killed has nobody to stop it."""
    while os.getppid() == parent:
        time.sleep(0.5)
    end_session(os.getpid())
    os._exit(1)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
