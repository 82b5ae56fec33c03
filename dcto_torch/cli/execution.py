"""Runs one command, and decides what goes to which stream and the exit status."""

import errno
import io
import json
import math
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

from dcto_torch.cli.answer import SIGNALS, Answer, note
from dcto_torch.cli.arguments import parser
from dcto_torch.cli.wording import for_the_shell
from dcto_torch.errors import InputError

_MACHINE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EFBIG)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command. Returns 0 for an answer, 2 for bad input, 1 for other failures and 130 for Ctrl-C.

    An answer that `--strict` does not accept returns 3.
    """
    arguments = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A console that cannot show a column's name is no reason to lose the answer.
            stream.reconfigure(errors="backslashreplace")
    SIGNALS.clear()
    try:
        # A simulator that prints must not spoil the result that a program reads from standard output.
        with _interruptible(), redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = lambda message, *where, **more: note(
                f"dcto: warning: {for_the_shell(str(message))}"
            )
            answer: Answer = _command(arguments.command)(arguments)
        text = json.dumps(_plain(answer.data), indent=2) if arguments.json else answer.text.rstrip("\n")
        print(text, flush=True)
    except BrokenPipeError:
        # As in `dcto predict ... | head`. Python would complain once more when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except BaseException as error:
        # A library that is interrupted while it loads may raise something else instead.
        if SIGNALS or isinstance(error, KeyboardInterrupt):
            return _fail("interrupted.", 128 + (SIGNALS[0] if SIGNALS else signal.SIGINT))
        if isinstance(error, InputError):
            is_machine = getattr(error.__cause__ or error.__context__, "errno", None) in _MACHINE_FAULTS
            return _fail(for_the_shell(str(error)), 1 if is_machine else 2)
        if isinstance(error, OSError):
            return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error), 1)
        if isinstance(error, MemoryError):
            return _fail("out of memory. Use fewer runs or measurements, or a larger machine.", 1)
        raise
    if SIGNALS:
        return _fail("interrupted. The results hold what had been sampled.", 128 + SIGNALS[0])
    return _fail(answer.refusal, 3) if answer.refusal else 0


def _command(name: str) -> Callable[[Namespace], Answer]:
    """Returns the function of a command.

    The commands are imported only now, since they load pandas, which --help and a mistyped flag can do
    without.
    """
    from dcto_torch.cli.commands import check, demo, init, next, predict, run, validate

    commands = (check, demo, init, next, predict, run, validate)
    return {each.__name__.rpartition(".")[2]: each.execute for each in commands}[name]


@contextmanager
def _interruptible() -> Iterator[None]:
    """Treats a scheduler's SIGTERM or a closed terminal as Ctrl-C, so that running programs are stopped."""

    def interrupt(number: int, frame: object) -> None:
        SIGNALS.append(number)
        raise KeyboardInterrupt

    names = ("SIGINT", "SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    # A signal that is ignored, as under nohup, stays ignored.
    before = {n: signal.signal(n, interrupt) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _fail(message: str, status: int) -> int:
    note(f"dcto: {message}")
    return status


def _plain(value: Any) -> Any:
    """Converts a `value` to what strict JSON can hold, which has no NaN."""
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
