"""Defines a check: a function from a result to its findings. Each kind of result has one list of them."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from dcto_torch.findings import Finding

Subject = TypeVar("Subject")
Check = Callable[[Subject], list[Finding]]


def run_checks(checks: Iterable[Check[Subject]], subject: Subject) -> list[Finding]:
    """Returns the findings of all the `checks`, in their order."""
    return [finding for check in checks for finding in check(subject)]


def unless(condition: Callable[[Subject], object], check: Check[Subject]) -> Check[Subject]:
    """Returns a check that finds nothing where the `condition` holds."""
    return lambda subject: [] if condition(subject) else check(subject)
