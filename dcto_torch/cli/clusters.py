"""The executor that a study names."""

import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dcto_torch.cli.study.simulator import Simulator
from dcto_torch.errors import InputError

_PATIENCE = 15


@contextmanager
def executor_of(simulator: Simulator, logs: Path) -> Iterator[Any]:
    """None if the runs are made one at a time, here. `logs` is where a cluster's jobs keep their files."""
    if simulator.dask is not None:
        with _dask(simulator.dask) as client:
            yield client
    elif simulator.slurm is not None:
        yield _slurm(simulator.slurm, logs)
    elif simulator.workers == 1:
        yield None
    else:
        pool = ThreadPoolExecutor(simulator.workers)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def _dask(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'A Dask scheduler needs Dask. Install it with: pip install "dcto_torch[dask]"'
        ) from None
    try:
        return Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as fault:
        raise InputError(
            f'The Dask scheduler "{address}" cannot be reached: {fault}. Is it running?'
        ) from None


def _slurm(options: dict[str, Any], logs: Path) -> Any:
    try:
        from submitit import SlurmExecutor
    except ImportError:
        raise InputError('SLURM needs submitit. Install it with: pip install "dcto_torch[slurm]"') from None
    if shutil.which("srun") is None:
        raise InputError(
            "The study names a SLURM partition, but this machine has no srun. Run it on the cluster."
        )
    executor = SlurmExecutor(logs)
    names = {"minutes": "time", "cpus": "cpus_per_task", "memory": "mem", "at_once": "array_parallelism"}
    executor.update_parameters(**{names.get(key, key): value for key, value in options.items()})
    return executor
