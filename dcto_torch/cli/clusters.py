"""Makes the executor that a study names."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from dcto_torch.cli.study.simulator import Simulator
from dcto_torch.errors import InputError

# Seconds to wait for a Dask scheduler: long enough for a busy one, while a wrong address still fails soon.
_PATIENCE = 15


def executor_of(simulator: Simulator, logs: Path) -> AbstractContextManager[Any]:
    """Opens the study's executor, which is None if the runs are made one at a time, here.

    `logs` is where a cluster's jobs keep their files.
    """
    if simulator.dask is not None:
        return _dask(simulator.dask)
    if simulator.slurm is not None:
        return nullcontext(_slurm(simulator.slurm, logs))
    return nullcontext() if simulator.workers == 1 else ThreadPoolExecutor(simulator.workers)


def _dask(address: str) -> Any:
    try:
        from distributed import Client

        return Client(address, timeout=_PATIENCE, set_as_default=False)
    except ImportError:
        problem = 'A Dask scheduler needs Dask. Install it with: pip install "dcto_torch[dask]"'
    except (OSError, ValueError) as fault:
        problem = f'The Dask scheduler "{address}" cannot be reached: {fault}. Is it running?'
    raise InputError(problem)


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
