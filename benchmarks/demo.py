"""The demo's own work against the time to import BoTorch, in CPU seconds, in fresh processes."""

import statistics
import subprocess
import sys
import tempfile

TIMED = "import time; {}; start = time.process_time(); {}; print(time.process_time() - start)"
# Loading libraries is not the demo's work. All that it does after that is, the figure included.
LOADING = (
    "import torch, dcto_torch as dt, dcto_torch.examples, dcto_torch.studies.design.chart; "
    "from dcto_torch.cli import main; dt.dcto; torch.set_num_threads(1)"
)


def seconds(before, work):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", TIMED.format(before, work)]
        return float(subprocess.check_output(command, cwd=folder, text=True).splitlines()[-1])


if __name__ == "__main__":
    pairs = [(seconds(LOADING, "main(['demo'])"), seconds("pass", "import botorch")) for _ in range(3)]
    demo, loading = (statistics.median(column) for column in zip(*pairs, strict=True))
    print(f"the demo's work {demo:.2f} s; import botorch {loading:.2f} s; ratio {demo / loading:.2f}")
