"""One run of a program, which leaves no process behind however it ends, and even if we are killed."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any

from dcto_torch.simulation import sessions
from dcto_torch.simulation.programs.failure import ProgramFailure, Unreadable
from dcto_torch.tables.encoding import decoded

# What is read back is held in memory, and a program that loops while printing must not fill the disk.
MOST_OUTPUT_BYTES = 100_000_000
# In seconds: how soon a stop or a flood of output is noticed, against the cost of waking to look.
_POLL = 0.2
_start = partial(subprocess.Popen, start_new_session=True)


def execute(
    command: Sequence[str],
    where: Path,
    logs: tuple[Path, Path],
    timeout: float | None,
    stop: threading.Event | None,
) -> None:
    """Runs the `command`, with no shell.

    Its streams go to `logs`, so that a flood of output costs no memory.
    """
    deadline = time.monotonic() + (timeout or float("inf"))
    with logs[0].open("wb") as printed, logs[1].open("wb") as complaints:
        try:
            process = _start(command, cwd=where, stdin=DEVNULL, stdout=printed, stderr=complaints)
        except OSError as error:
            problem = f'"{command[0]}" is not installed, or cannot be run ({error.strerror})'
            raise Unreadable(f"could not start: {problem}") from None
        with _ended_afterwards(process):
            while process.returncode is None:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(min(_POLL, timeout or _POLL))
                if max(os.fstat(file.fileno()).st_size for file in (printed, complaints)) > MOST_OUTPUT_BYTES:
                    raise ProgramFailure(f"printed more than {MOST_OUTPUT_BYTES:,} bytes")
                if process.returncode is None and stop is not None and stop.is_set():
                    raise InterruptedError("was stopped")
                if process.returncode is None and time.monotonic() > deadline:
                    raise ProgramFailure(f"passed its time limit of {timeout:g} s")
    if (status := process.returncode) != 0:
        how = f"exited with status {status}" if status > 0 else f"was killed by signal {-status}"
        said = last_lines(logs[1], 1) or last_lines(logs[0], 1)
        raise ProgramFailure(f"{how}: {said[0]}" if said else how)


def last_lines(log: Path, count: int) -> list[str]:
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - 300 * count))
        return [line.rstrip() for line in decoded(file.read()).splitlines() if line.strip()][-count:]
    return []


@contextmanager
def _ended_afterwards(process: subprocess.Popen[Any]) -> Iterator[None]:
    """Ends all that the program started, after the block or when a watcher sees its pipe from us close."""
    watcher = None
    try:
        if sys.platform != "win32":
            script = [sys.executable, sessions.__file__, str(process.pid)]
            waiting = ["/bin/sh", "-c", 'read line; exec "$0" -IS "$@"', *script]
            watcher = _start(waiting, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL)
        yield
    finally:
        if sys.platform != "win32":
            sessions.end_session(process.pid)
        process.kill()
        process.wait()
        if watcher is not None:
            watcher.kill()
            watcher.communicate()
