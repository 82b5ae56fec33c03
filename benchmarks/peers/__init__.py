"""The entrants of `benchmarks.speed`. Each `run_*` module is a process that times one fit."""
