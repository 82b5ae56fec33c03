"""Run the independent repeats of a study, and keep each finished one."""

import argparse
import json
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import torch


def parser(description, repeats):
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--repeats", type=int, default=repeats)
    arguments.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    arguments.add_argument("--cache", type=Path, help="a file of finished repeats, to resume from")
    return arguments


def print_tables(description, repeats, *studies):
    """Runs the studies that the command line names, or else all, and prints the table of each."""
    jobs = {each.__name__: each for each in studies}
    arguments = parser(description, repeats)
    arguments.add_argument("jobs", nargs="*", help=", ".join(jobs))
    options = arguments.parse_args()
    for name in options.jobs or jobs:
        print(f"{name}\n{jobs[name](options).to_string(float_format='{:.3g}'.format)}\n", flush=True)


def run_all(function, jobs, options):
    """A row for each job: its keyword arguments, and the dict that `function` returns for them."""
    torch.set_num_threads(1)
    lines = options.cache.read_text().splitlines() if options.cache and options.cache.exists() else []
    done = {json.dumps(job): result for job, result in map(json.loads, lines)}
    waiting = [job for job in jobs if json.dumps(job) not in done]
    with ExitStack() as stack:
        if options.workers > 1:
            context = multiprocessing.get_context("spawn")
            pool = stack.enter_context(
                ProcessPoolExecutor(options.workers, context, torch.set_num_threads, (1,))
            )
            results = (future.result() for future in [pool.submit(function, **job) for job in waiting])
        else:
            results = (function(**job) for job in waiting)
        for job, result in zip(waiting, results, strict=True):
            done[json.dumps(job)] = result
            if options.cache:
                with options.cache.open("a") as file:
                    print(json.dumps([job, result]), file=file)
    return pd.DataFrame([job | done[json.dumps(job)] for job in jobs])


def timed(work, *arguments, **keywords):
    """What `work` returns, and the CPU seconds that it took."""
    start = time.process_time()
    return work(*arguments, **keywords), time.process_time() - start
