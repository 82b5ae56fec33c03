"""What an entrant's process is asked, how it is timed, and what it answers."""

import json
import signal
import sys
import time
from dataclasses import asdict, dataclass

import numpy as np

from benchmarks.peers.cases import CASES
from dcto_torch.inference.convergence import diagnose

# Iterations of NUTS. A longer warm-up would be charged to the peer; this one has three windows for the mass.
WARM_UP = 300
MODELS = {
    "default": "our default model",
    "full": "Kennedy and O'Hagan's model, with the emulator's hyperparameters sampled",
    "unbiased": "no bias, and the noise given",
}


@dataclass(frozen=True)
class Job:
    """`model` is one of `MODELS`.

    `budget` is the CPU seconds of sampling after warm-up, and `cap` those of the whole process.
    """

    data: str
    folder: str
    model: str
    seed: int
    ess: int
    budget: float
    cap: float

    @property
    def case(self):
        return CASES[self.data]


@dataclass(frozen=True)
class Timing:
    """`seconds`, the CPU time to the ESS asked for, includes `preparing`, which includes `compiling`."""

    seconds: float
    preparing: float | None
    compiling: float
    projected: bool
    ess: float
    r_hat: float
    slowest: str
    sampled: int
    posterior: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, job, names, draws, seconds, preparing=None, compiling=0.0):
        """From `parameters x chains x draws`, which took `seconds` after the `preparing`.

        Without `preparing` the time stands as it is, even if the draws are worth more than was asked.
        """
        convergence = diagnose(_halved(draws))
        ess = least_ess(draws)
        scale = job.ess / ess if preparing is not None else max(job.ess / ess, 1.0)
        by_name = dict(zip(names, draws, strict=True))
        return cls(
            (preparing or 0.0) + seconds * scale,
            preparing,
            compiling,
            ess < job.ess,
            ess,
            float(convergence.r_hat.max()),
            names[int(convergence.ess.argmin())],
            len(names),
            {name: (by_name[name].mean(), by_name[name].std()) for name in job.case.calibration},
        )


def least_ess(draws):
    """A parameter that never moved counts as one draw."""
    return float(np.nan_to_num(diagnose(draws).ess, nan=1.0).min())


def _halved(draws):
    """R-hat needs two chains, so a single one is compared with itself."""
    return draws if draws.shape[1] > 1 else draws[..., : draws.shape[2] // 2 * 2].reshape(len(draws), 2, -1)


def sample_chain(job, advance, report):
    """Continue one chain until it has the ESS or has spent the budget. Returns its draws and their CPU time.

    `advance()` gives the next `draws x coordinates`, and `report` turns those into `draws x parameters`.
    Only `advance` is timed: a peer is not charged for finding out when to stop.
    """
    pieces, seconds, check = [], 0.0, min(1.0, job.budget)
    while True:
        start = time.process_time()
        pieces.append(advance())
        seconds += time.process_time() - start
        if seconds >= check and sum(map(len, pieces)) >= 20:
            draws = np.asarray(report(np.concatenate(pieces))).T[:, None]
            if seconds >= job.budget or least_ess(draws) >= job.ess:
                return draws, seconds
            check = min(1.3 * seconds, job.budget)


def serve(run):
    """Take a `Job` from the command line, and print the `Timing` that `run` gives for it."""
    job = Job(**json.loads(sys.argv[1]))
    # The signal ends the process even inside compiled code.
    signal.setitimer(signal.ITIMER_PROF, job.cap)
    print(json.dumps(asdict(run(job))))
