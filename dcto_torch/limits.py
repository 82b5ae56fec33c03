"""Sets the largest inputs that are accepted. Each is checked before the memory is spent."""

from dcto_torch.errors import InputError

# A file is read whole, and its table takes several times its size in memory.
MAX_FILE_BYTES = 1_000_000_000
# A workbook or an archive is compressed, so a small file could otherwise unpack without end.
MAX_UNPACKED_BYTES = 2_000_000_000
# A sparse emulator holds a matrix of runs by inducing points, for each output.
MAX_RUNS = 100_000
# Every evaluation of the density holds a row for each measurement, for each chain.
MAX_MEASUREMENTS = 20_000
# A GP learns a lengthscale for each, which no affordable number of runs could do for many more.
MAX_VARIABLES = 200
# Each has GPs and hyperparameters of its own. More than this are better stated as a series.
MAX_OUTPUTS = 200
# Of a field. A triangulation in more has too many cells.
MAX_COORDINATES = 3
# A series in long format takes one row for each time of each run.
MAX_ROWS = 20_000_000
# A series in wide format takes a column for each time. A sheet of a workbook has at most 16,384.
MAX_COLUMNS = 20_000
# These take 1.6 GB as float64.
MAX_CELLS = 200_000_000
# A cell of a workbook costs several times the memory of a cell of text.
MAX_SHEET_CELLS = 20_000_000


def require_within(what: str, count: int, limit: int) -> None:
    """Refuses a `count` above `limit`. `what` is a plural, such as "runs" or "rows in runs.csv"."""
    if count > limit:
        raise InputError(
            f"Too many {what}: {count:,}, where the limit is {limit:,}. "
            "Keep only what the study needs, or split it into smaller studies."
        )
