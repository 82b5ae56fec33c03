"""A reason to doubt an answer."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One entry of a verdict.

    `code` is stable, for programs. `message` says what was seen, why it matters and what to do.
    """

    code: str
    message: str

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"
