"""Where the real data sets are. They are not part of the repository: `DCTO_DATA` names another folder."""

import os
from pathlib import Path

DATA = Path(os.environ.get("DCTO_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
