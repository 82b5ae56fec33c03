"""A campaign's journal: each experiment as it is asked for, and as it is told.

After the first line come {"pending": table, "gain": [measured, gain]} and {"told": table, "reason": text,
"answers": table or null}. A table is its columns by name, with null for NaN and a category's place for it.
"""

from dataclasses import replace
from typing import Any

import pandas as pd

from dcto_torch.simulation.journal import JournalFile, JournalPath
from dcto_torch.studies.campaign.log import columns_of, settings_of
from dcto_torch.studies.campaign.state import CampaignState


class CampaignJournal(JournalFile):
    """`state` is the given one, with all that the file holds. Measurements serve any goals and any model."""

    def __init__(self, path: JournalPath, state: CampaignState) -> None:
        self._start, spec = state, state.log.start
        study = {
            "kind": "campaign",
            "variables": sorted(settings_of(spec)),
            "outputs": sorted(spec.outputs),
            "categories": {name: list(each) for name, each in spec.reading.categories.items()},
        }
        super().__init__(path, study, state.settings.seed, any_seed=True)
        # A problem may have been given these same results as its measurements.
        self.state: CampaignState = replace(self.state, log=self.state.log.without_own())

    @property
    def has_outputs(self) -> bool:
        return not self.state.log.told.empty

    def clear(self) -> None:
        self.state = self._start

    def asked(self, experiments: pd.DataFrame, gain: tuple[int, float]) -> None:
        self.append({"pending": _plain(experiments), "gain": gain})

    def told(self, rows: pd.DataFrame, reason: str, answers: pd.DataFrame | None) -> None:
        self.append(
            {"told": _plain(rows), "reason": reason, "answers": None if answers is None else _plain(answers)}
        )

    def replay(self, record: dict[str, Any], dimensions: int) -> None:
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


def _plain(table: pd.DataFrame) -> dict[str, list[float | None]]:
    return {str(name): [None if pd.isna(x) else float(x) for x in table[name]] for name in table}


def _table(columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(columns, dtype=float)
