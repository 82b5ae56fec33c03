"""Defines the error that bad input raises."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Something that the user gave is wrong. The message says what, where and what to do.

    Examples:
        >>> try:
        ...     dt.Log(0, 1)
        ... except dt.InputError as fault:
        ...     print(isinstance(fault, ValueError))
        True
    """


def suggestion(name: str, known: Iterable[str]) -> str:
    """Returns a sentence that offers the nearest known name, or lists the known names when none is near."""
    names = [str(item) for item in known]
    if near := get_close_matches(str(name), names, n=1):
        return f'Did you mean "{near[0]}"?'
    listed = ", ".join(f'"{item}"' for item in names[:20]) + (", ..." if len(names) > 20 else "")
    return f"Choose from {listed}." if names else "There are none to choose from."


def require_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    """Refuses a `value` that is not one of `choices`."""
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(f'{argument} cannot be "{value}". {suggestion(str(value), known)}')


@contextmanager
def naming(experiment: str, advice: str = "") -> Iterator[None]:
    """Says of any `InputError` in the block which experiment it is about."""
    try:
        yield
    except InputError as error:
        error.args = (f'For "{experiment}": {error} {advice}'.strip(),)
        raise
