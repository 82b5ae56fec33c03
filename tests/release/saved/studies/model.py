"""The simulators that the study files name. Each run adds a line to calls.log."""

import math
import sys
from pathlib import Path


def _note():
    with Path(__file__).with_name("calls.log").open("a") as log:
        log.write("run\n")


def sag(load, depth, softness):
    return softness * load / depth**2


def slow_sag(load, depth, softness):
    _note()
    if depth < 1.1:
        raise RuntimeError("the mesh collapsed")
    return sag(load, depth, softness)


def plate(depth, width, ribs):
    return {"stiffness": depth**2 * width + 0.5 * ribs, "mass": depth * width + 0.3 * ribs}


if __name__ == "__main__":
    _note()
    form, *values = sys.argv[1:]
    first, second = map(float, values)
    if form == "table":
        print("day,level")
        for day in range(12):
            print(f"2024-01-{day + 1:02},{first * math.exp(-second * day)}")
    elif form == "json":
        print(f'{{"sag": {first * second}}}')
    else:
        print(first * second)
