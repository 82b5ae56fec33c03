"""A campaign's journal: each experiment as it is asked for, and as it is told.

After the first line come {"pending": table, "gain": [measured, gain]} and {"told": table, "reason": text,
"answers": table or null}. A table is its columns by name, with null for NaN and a category's place for it.
"""

import hashlib
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from dcto_torch.active.experiments.log import columns_of, settings_of
from dcto_torch.active.experiments.state import CampaignState
from dcto_torch.errors import InputError
from dcto_torch.simulation.journal import JournalFile, JournalPath


class CampaignJournal(JournalFile):
    """`state` is the given one, with all that the file holds. Measurements serve any goals and any model."""

    def __init__(self, path: JournalPath, state: CampaignState, known: int | None = None) -> None:
        """The `state` of a saved campaign already has the first `known` records."""
        self._start, self._known, spec = state, known or 0, state.log.start
        study = {
            "kind": "campaign",
            "variables": sorted(settings_of(spec)),
            "outputs": sorted(spec.outputs),
            "categories": {name: list(each) for name, each in spec.reading.categories.items()},
        }
        super().__init__(path, study, state.settings.seed, any_seed=True)
        if known is None:
            # A problem may have been given these same results as its measurements.
            self.state: CampaignState = replace(self.state, log=self.state.log.without_own())

    @classmethod
    def reopened(cls, mark: dict[str, Any] | None, folder: Path, state: CampaignState) -> "CampaignJournal":
        """The journal of a campaign that was saved in `folder`, with whatever it has gained since."""
        if mark is not None:
            path = folder / mark["path"]
            try:
                # An archive may be anyone's, so no file is written to unless it starts as that journal did.
                if path.is_file() and _digest(path, mark["bytes"]) == mark["digest"]:
                    return cls(path, state, mark["records"])
                reason = "It is missing, or is another campaign's."
            except (InputError, OSError) as fault:
                reason = str(fault)
            warnings.warn(f'The campaign goes on without its journal, "{path}". {reason}', stacklevel=5)
        return cls(None, state, 0)

    def mark(self, folder: Path) -> dict[str, Any] | None:
        """Where the file is from `folder`, so that the two can be moved together, and how far it has come."""
        if self.path is None or not self.path.is_file():
            return None
        is_near = self.path.drive == folder.drive
        path = Path(os.path.relpath(self.path.resolve(), folder)) if is_near else self.path
        digest = _digest(self.path, self._size)
        return {"path": path.as_posix(), "bytes": self._size, "digest": digest, "records": self._records}

    def clear(self) -> None:
        self.state, self._records = self._start, 0

    def asked(self, experiments: pd.DataFrame, gain: tuple[int, float]) -> None:
        self.append({"pending": _plain(experiments), "gain": gain})
        self._records += 1

    def told(self, rows: pd.DataFrame, reason: str, answers: pd.DataFrame | None) -> None:
        self.append(
            {"told": _plain(rows), "reason": reason, "answers": None if answers is None else _plain(answers)}
        )
        self._records += 1

    def replay(self, record: dict[str, Any], dimensions: int) -> None:
        self._records += 1
        if self._records <= self._known:
            return
        state, log = self.state, self.state.log
        names = settings_of(log.start)
        if "pending" in record:
            measured, gain = record["gain"]
            log = log.with_pending(_table(record["pending"])[names])
            state = replace(state, asks=state.asks + 1, gains=(*state.gains, (int(measured), float(gain))))
        else:
            rows, answers = _table(record["told"]), record["answers"] and _table(record["answers"])[names]
            rows = rows.reindex(columns=list(dict.fromkeys([*columns_of(log.start), *rows])))
            log = log.with_results(rows, str(record["reason"]), answers)
        self.state = replace(state, log=log)


def _digest(path: Path, size: int) -> str:
    with path.open("rb") as file:
        return hashlib.sha256(file.read(size)).hexdigest()


def _plain(table: pd.DataFrame) -> dict[str, list[float | None]]:
    return {str(name): [None if pd.isna(x) else float(x) for x in table[name]] for name in table}


def _table(columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(columns, dtype=float)
