"""The largest inputs that are accepted. Each is checked before the memory is spent."""

from dcto_torch.errors import InputError

MAX_FILE_BYTES = 1_000_000_000
MAX_UNPACKED_BYTES = 2_000_000_000
MAX_RUNS = 100_000
MAX_MEASUREMENTS = 20_000
MAX_VARIABLES = 200
MAX_OUTPUTS = 200
# A series in long format takes one row for each time of each run.
MAX_ROWS = 20_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 200_000_000
# A cell of a workbook costs several times the memory of a cell of text.
MAX_SHEET_CELLS = 20_000_000


def require_within(what: str, count: int, limit: int) -> None:
    """Refuse a `count` above `limit`. `what` is a plural, such as "runs" or "rows in runs.csv"."""
    if count > limit:
        raise InputError(
            f"Too many {what}: {count:,}, where the limit is {limit:,}. "
            "Keep only what the study needs, or split it into smaller studies."
        )
