"""What a command has to say."""

import io
import sys
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Answer:
    """The same result as `text` for a person and as `data` for `--json`."""

    text: str
    data: dict[str, Any]


def findings(result: Any) -> list[dict[str, str]]:
    return [{"code": finding.code, "message": finding.message} for finding in result.verdict()]


def csv_text(frame: Any) -> str:
    from dcto_torch.problem.tables import write_csv  # pandas is slow to load, and --help needs none.

    stream = io.StringIO()
    write_csv(frame, stream)
    return stream.getvalue()


def note(message: object) -> None:
    """Say something that is not part of the result."""
    print(message, file=sys.stderr)
