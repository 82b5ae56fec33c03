"""Defines what a command returns, and how it is written."""

import io
import sys
from dataclasses import asdict, dataclass
from typing import Any

from dcto_torch.cli.wording import reworded
from dcto_torch.findings import Finding

SIGNALS: list[int] = []
"""Those that have interrupted this command. A fit that is interrupted still gives what it has."""


@dataclass(frozen=True)
class Answer:
    """Holds one result as `text` for a person and as `data` for `--json`.

    A `refusal` says why a script should stop, though there is a result.
    """

    text: str
    data: dict[str, Any]
    refusal: str = ""


def findings(verdict: list[Finding]) -> list[dict[str, str]]:
    return list(map(asdict, reworded(verdict)))


def csv_text(frame: Any) -> str:
    from dcto_torch.tables import write_csv  # pandas is slow to load, and --help needs none.

    stream = io.StringIO()
    write_csv(frame, stream)
    return stream.getvalue()


def note(message: object) -> None:
    """Prints to standard error something that is not part of the result."""
    print(message, file=sys.stderr)
