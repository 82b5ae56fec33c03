"""PyVBMC, in an environment of its own: python run_vbmc.py DIMENSIONS SEED.

It writes a point as a line of JSON, and reads its log density. The prior is about standard normal. At the end
it writes draws from some of its iterations, each with the number of runs that it had made.
"""

import json
import sys

import numpy as np
from pyvbmc import VBMC

# PyVBMC prints as it goes.
CHANNEL, sys.stdout = sys.stdout, sys.stderr


def log_density(point):
    print(json.dumps({"points": np.ravel(point).tolist()}), file=CHANNEL, flush=True)
    return float(sys.stdin.readline())


def main(dimensions, seed):
    np.random.seed(seed)
    ones = np.ones((1, dimensions))
    start = np.random.uniform(-0.5, 0.5, ones.shape)
    vbmc = VBMC(log_density, start, -np.inf * ones, np.inf * ones, -ones, ones, options={"display": "off"})
    final, _ = vbmc.optimize()
    history = list(zip(vbmc.iteration_history["func_count"], vbmc.iteration_history["vp"], strict=True))
    for runs, posterior in [*history[4::5], (history[-1][0], final)]:
        print(json.dumps({"runs": int(runs), "points": posterior.sample(2000)[0].tolist()}), file=CHANNEL)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
