"""Minimum bulk ESS per CPU second beside Pyro, nutpie, pocoMC, kohgpjax and surmise, at equal ESS.

Each fit has one thread and a process of its own. The last two are installed with pip on first use. Needs
Linux or macOS.
"""

import argparse
import sys
import textwrap
from pathlib import Path

import pandas as pd

from benchmarks.data import DATA
from benchmarks.peers.cases import CASES
from benchmarks.peers.entrants import OURS, PEERS, ROOT, Unfinished
from benchmarks.peers.timing import MODELS, Job

RULES = (
    "Times are CPU seconds on one thread to a bulk ESS of {ess} in every sampled parameter, with set-up and "
    "warm-up and without imports. Each row is the median run of its seeds. A peer samples until it has that "
    "ESS or has spent {budget:g} s after warm-up; its time is set-up and warm-up, plus its sampling time "
    "scaled to that ESS. A * marks a time projected from a smaller ESS. The ratio is a peer's time over ours."
)


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", nargs="+", choices=CASES, default=["vibration", "four"])
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="give none to time us alone")
    add("--peers-only", action="store_true", help="leave us out, and so the ratios")
    add("--ess", type=int, default=2000)
    add("--budget", type=float, default=60, help="CPU seconds that a peer may sample for, after warm-up")
    add("--cap", type=float, default=1200, help="CPU seconds after which any one fit is stopped")
    add("--seeds", type=int, default=3, help="how many times we run")
    add("--peer-seeds", type=int, default=1, help="how many times each peer runs")
    add("--folder", type=Path, default=DATA, help="where the data is")
    add("--environments", type=Path, default=ROOT / "benchmarks" / ".peers", help="where the peers go")
    options = parser.parse_args()
    for name in ("ess", "budget", "cap", "seeds", "peer_seeds"):
        if not getattr(options, name) > 0:
            parser.error(f"--{name.replace('_', '-')} must be above zero")
    if options.peers_only and not options.peers:
        parser.error("--peers-only needs a peer")
    return options


def timings_of(entrant, data, model, options):
    """One for each seed, the fastest first."""
    timings, folder = [], str(options.folder.resolve())
    for seed in range(options.seeds if entrant is OURS else options.peer_seeds):
        print(f"{data}: {entrant.name}, seed {seed}", file=sys.stderr)
        job = Job(data, folder, model, seed, options.ess, options.budget, options.cap)
        timings.append(entrant.time(job, options.environments))
    return sorted(timings, key=lambda timing: timing.seconds)


def median(timings, ours):
    """Between two middle runs, the one that favours the peers."""
    return timings[(len(timings) - (not ours)) // 2]


def speed_table(timings, medians, ess):
    rows, ours = {}, medians.get(OURS.name)
    for name, timing in medians.items():
        seconds = [each.seconds for each in timings[name]]
        ratio = f"{timing.seconds / ours.seconds:.1f}" if ours and timing is not ours else ""
        if ratio and timing.compiling:
            ratio += f" ({(timing.seconds - timing.compiling) / ours.seconds:.1f} without JIT)"
        rows[name] = {
            "ESS/s": f"{ess / timing.seconds:.1f}",
            "seconds": f"{timing.seconds:.2f}{'*' if timing.projected else ' '}",
            "over seeds": f"{seconds[0]:.2f} to {seconds[-1]:.2f}" if len(seconds) > 1 else "",
            "before sampling": "" if timing.preparing is None else f"{timing.preparing:.1f}",
            "ESS reached": f"{timing.ess:.0f}",
            "R-hat": f"{timing.r_hat:.3f}",
            "slowest parameter": f"{timing.slowest} (of {timing.sampled})",
            "ratio": ratio,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def posterior_table(medians, case):
    columns = {
        name: {parameter: f"{mean:.4g} ± {sd:.2g}" for parameter, (mean, sd) in timing.posterior.items()}
        for name, timing in medians.items()
    }
    if case.truth:
        columns["truth"] = {parameter: f"{value:g}" for parameter, value in case.truth.items()}
    return pd.DataFrame(columns)


def compare(entrants, case, model, options):
    timings, remarks = {}, []
    for entrant in entrants:
        try:
            timings[entrant.name] = timings_of(entrant, case.name, model, options)
        except Unfinished as reason:
            remarks.append(f"{entrant.name} has no time: {reason}.")
    print(f"\n== {case.name}: {MODELS[model]} ==")
    if medians := {name: median(each, name == OURS.name) for name, each in timings.items()}:
        print(speed_table(timings, medians, options.ess).to_string())
        print(f"\nPosterior mean ± sd\n{posterior_table(medians, case).to_string()}")
    remarks += [
        f"{name} ran too briefly: its time and posterior are rough. Raise --budget."
        for name, timing in medians.items()
        if name != OURS.name and timing.projected and (timing.ess < 100 or timing.r_hat > 1.05)
    ]
    for remark in remarks:
        print(remark)
    sys.stdout.flush()


def main():
    options = arguments()
    cases = [CASES[name] for name in options.data]
    for path in (case.path(options.folder, table) for case in cases for table in ("runs", "measurements")):
        if not path.exists():
            sys.exit(f"{path} is absent. Give the data's folder with --folder.")
    ours, peers = [] if options.peers_only else [OURS], [PEERS[name] for name in options.peers]
    print(textwrap.fill(RULES.format(ess=options.ess, budget=options.budget), 110))
    for case in cases:
        for model in MODELS:
            rivals = [peer for peer in peers if peer.model == model]
            if rivals or not peers:
                compare(ours + rivals, case, model, options)
    print()
    for entrant in ours + peers:
        version = f" {entrant.requirements[0].partition('==')[2]}" if entrant.requirements else ""
        print(textwrap.fill(f"{entrant.name}{version}: {entrant.note}", 110, subsequent_indent="  "))


if __name__ == "__main__":
    main()
