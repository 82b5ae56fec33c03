"""Who takes part, what each one fits, and how its process is started."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

from benchmarks.peers.timing import WARM_UP, Timing

ROOT = Path(__file__).resolve().parents[2]

# arviz-stats lets every process measure its ESS with the same code.
_COMMON = ("arviz-stats==0.8.0", "numpy==2.4.6", "scipy==1.17.1")
_ONE_THREAD = {
    **dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NPROC"], "1"),
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}


class Unfinished(Exception):
    """An entrant gave no timing. The message says why."""


@dataclass(frozen=True)
class Entrant:
    """`module` runs it, in an environment of `requirements`, or in ours if there are none."""

    name: str
    module: str
    note: str
    requirements: tuple[str, ...] = ()
    model: str = "default"
    several_outputs: bool = True

    def interpreter(self, environments):
        """Its Python. The environment is made on first use, and again when the versions change."""
        if not self.requirements:
            return sys.executable
        home, wanted = environments.resolve() / self.name, [*self.requirements, *_COMMON]
        python, record = home / "bin" / "python", home / "installed.json"
        if not record.exists() or json.loads(record.read_text()) != wanted:
            print(f"Installing {self.name} in {home}", file=sys.stderr)
            if not python.exists():
                _output_of([sys.executable, "-m", "venv", home])
            _output_of([python, "-m", "pip", "install", "--no-compile", *wanted])
            record.write_text(json.dumps(wanted))
        return python

    def time(self, job, environments):
        if len(job.case.outputs) > 1 and not self.several_outputs:
            raise Unfinished("it takes one output only")
        command = [self.interpreter(environments), "-m", f"benchmarks.peers.{self.module}"]
        return Timing(**json.loads(_output_of([*command, json.dumps(asdict(job))]).splitlines()[-1]))


def _output_of(command):
    done = subprocess.run(command, cwd=ROOT, env=os.environ | _ONE_THREAD, capture_output=True, text=True)
    if done.returncode == -signal.SIGPROF:
        raise Unfinished("it was stopped at the cap")
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        raise Unfinished(f"it failed with status {done.returncode}")
    return done.stdout


OURS = Entrant(
    "dcto_torch",
    "run_ours",
    "Problem(...) and calibrate(problem, ess=...), from the files, in a fresh process for each seed. The "
    "call also waits for R-hat below 1.01 "
    "and pays for its own diagnostics, and ESS beyond the mark earns it nothing. Nothing is compiled.",
)
PEERS = {
    peer.name: peer
    for peer in [
        Entrant(
            "pyro",
            "run_pyro",
            "Stock NUTS on our own log density, so the posterior is the same. One chain, dense mass, "
            f"{WARM_UP} warm-up iterations from the prior's median, no JIT. Our emulator fit is counted.",
        ),
        Entrant(
            "nutpie",
            "run_nutpie",
            f"Its NUTS on our own log density, called from Rust. One chain, low-rank mass, {WARM_UP} warm-up "
            "iterations. Our emulator fit is counted.",
        ),
        Entrant(
            "pocomc",
            "run_pocomc",
            "Preconditioned SMC with its defaults, on our own vectorised density. It runs once, to the ESS "
            "by its own weights, and estimates no evidence. Our emulator fit is counted.",
        ),
        Entrant(
            "kohgpjax",
            "run_kohgpjax",
            f"With NumPyro's NUTS: one chain, dense mass, {WARM_UP} warm-up iterations from the prior's "
            'median. We state its model and priors, with method="full". Its JIT time is counted, once; the '
            "ratio without it is given too.",
            (
                "kohgpjax==0.4.2",
                "gpjax==0.12.2",
                "jax==0.6.2",
                "jaxlib==0.6.2",
                "flax==0.11.2",
                "numpyro==0.19.0",
            ),
            model="full",
            several_outputs=False,
        ),
        Entrant(
            "surmise",
            "run_surmise",
            "PCGP, directbayes and Metropolis-Hastings, one chain. It has no discrepancy and is told the "
            "noise, so both sides sample the calibration parameters alone. Pilot runs, which are counted, "
            "give its steps a dense covariance. Its emulator is Matérn, with hyperparameters from at most "
            "20 runs for each input. Where the runs share no sites, it is fitted over sites and "
            "parameters together, and its errors at different sites are taken as independent. Nothing is "
            "compiled.",
            ("surmise==1.0.0", "scikit-learn==1.9.1"),
            model="unbiased",
        ),
    ]
}
