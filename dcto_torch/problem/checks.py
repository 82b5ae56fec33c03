"""Checks of the plain numbers and names that a user passes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from dcto_torch.errors import InputError, suggestion


def finite(value: Any, what: str) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} is {value!r}. It must be a finite number.")
    return number


def positive(value: Any, what: str) -> float:
    if (number := finite(value, what)) <= 0:
        raise InputError(f"{what} is {number:g}. It must be above zero.")
    return number


def whole(value: Any, what: str, least: int) -> int:
    if (number := finite(value, what)) < least or number != int(number):
        raise InputError(f"{what} is {number:g}. It must be a whole number, {least} or more.")
    return int(value)


def probability(value: Any, what: str) -> float:
    if not 0 < (number := finite(value, what)) < 1:
        raise InputError(f"{what} is {number:g}. It must lie between 0 and 1, such as 0.9.")
    return number


def executor(value: Any) -> None:
    if value is not None and (isinstance(value, type) or not hasattr(value, "submit")):
        raise InputError(
            f"executor is {value!r}. Give an object with a submit method, such as ProcessPoolExecutor(4), "
            "a Dask Client or a submitit executor."
        )


def bounds(name: str, given: Any) -> tuple[float, float]:
    try:
        low, high = given
    except (TypeError, ValueError):
        advice = "Give (low, high) or a distribution."
        if isinstance(given, list | tuple) and len(given) > 2:
            advice += f" A variable with listed values is Choice({list(given)})."
        raise InputError(f'The range of "{name}" is {given!r}. {advice}') from None
    low = finite(low, f'The lower bound of "{name}"')
    high = finite(high, f'The upper bound of "{name}"')
    if low > high:
        raise InputError(f'The bounds of "{name}" are reversed: ({low:g}, {high:g}). Give low below high.')
    return low, high


def held_value(name: str, given: Any) -> float | None:
    """Returns the one value of a variable that was given a number, or equal bounds."""
    if isinstance(given, Real) or getattr(given, "ndim", None) == 0:
        return finite(given, f'The value of "{name}"')
    if isinstance(given, tuple | list) or getattr(given, "ndim", None) == 1:
        if len(given) == 2 and all(isinstance(each, str) for each in given):
            raise InputError(
                f'The range of "{name}" is {given!r}. Give two numbers, or Choice({list(given)}).'
            )
        low, high = bounds(name, given)
        return low if low == high else None
    return None


def names(value: Any, what: str) -> tuple[str, ...]:
    """Returns one name or several, as a tuple."""
    listed = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    for name in listed:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{what} holds {name!r}, which is not a name. Give column names as text.")
    # A set's order changes from one process to the next, and the draws of a seed would change with it.
    return tuple(sorted(listed) if isinstance(value, set | frozenset) else listed)


def require_known(given: Iterable[str], known: Sequence[str], what: str, kind: str) -> None:
    for name in given:
        if name not in known:
            raise InputError(f'{what} names "{name}", which is not {kind}. {suggestion(name, known)}')


def by_output(value: Any, outputs: Sequence[str], what: str, default: Any = None) -> list[Any]:
    """Returns one entry for each output, from a dict by output or from one value for all."""
    if not isinstance(value, Mapping):
        return [value] * len(outputs)
    require_known(value, outputs, what, "an output")
    return [value.get(name, default) for name in outputs]
