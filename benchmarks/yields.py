"""How often "this share of parts, with probability 0.9" holds in reality.

    python -m benchmarks.yields [--share 0.95] [--problems pipes bolts] [--repeats 200] [--workers 1]

A line extrudes pipe, whose wall must be as thin as bears 100 bar. The simulator lacks the loss of strength in
a thick wall. Batches of resin differ in strength and by an offset, a built wall strays from its design, and
the noise is the pipes' own. Each repeat draws all of those sizes anew, and measures five pipes from each of
eight batches.

A bolt must be as thin as bears 100 kN. Its simulator is right, its diameter strays, and the noise is learned
from 60 bolts. So little is in doubt that any error in the tail shows.
"""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.stats import norm

import dcto_torch as dt
from benchmarks import repeats
from dcto_torch.design.solver import Solver
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.studies.calibration.result import record_of

BATCHES, PIPES, BOLTS, SCATTER, LIMIT = 8, 5, 60, 0.06, 100
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def pipes(random):
    """The problem, the options of its fit, and the true share at any size, by quadrature."""
    strength, spread, loss, offset, noise = random.uniform([42, 0.03, 0.02, 0, 1], [55, 0.09, 0.06, 3, 3])

    def mean(size, effect):
        return strength * np.exp(spread * effect) * size * (1 - loss * size)

    batch, size = np.repeat(range(BATCHES), PIPES), random.uniform(1.2, 4.8, BATCHES * PIPES)
    effect, bias = random.normal(size=(2, BATCHES))[:, batch]
    load = random.normal(mean(size, effect) + offset * bias, noise)
    problem = dt.Problem(
        design={"size": (1, 5)},
        calibration={"strength": dt.PerGroup((25, 75))},
        outputs="load",
        simulator=lambda size, strength: strength * size,
        measurements=pd.DataFrame({"batch": batch, "size": size, "load": load}),
        group="batch",
        scatter={"size": SCATTER},
    )

    def share(size):
        means = mean(size + SCATTER * NODES[:, None], NODES)
        return WEIGHTS @ norm.sf(LIMIT, means, np.hypot(offset, noise)) @ WEIGHTS

    # Short chains change nothing that is counted here.
    return problem, {"ess": 100, "max_draws": 64}, share


def bolts(random):
    strength, noise = random.uniform([15, 2], [25, 8])
    size = random.uniform(1.5, 3.5, BOLTS)
    problem = dt.Problem(
        design={"size": (1, 5)},
        calibration={"strength": (10, 30)},
        outputs="load",
        simulator=lambda size, strength: strength * size**2,
        measurements={"size": size, "load": random.normal(strength * size**2, noise)},
        discrepancy=False,
        scatter={"size": SCATTER},
    )
    return problem, {}, lambda size: WEIGHTS @ norm.sf(LIMIT, strength * (size + SCATTER * NODES) ** 2, noise)


PROBLEMS = {"pipes": pipes, "bolts": bolts}


def repeat(name, share, seed):
    problem, options, true_share = PROBLEMS[name](np.random.default_rng([seed, 16]))
    fit = record_of(dt.calibrate(problem, seed=seed, **options)).fit
    # The recommendation without its draws.
    goals = {"size": dt.Minimize(), "load": dt.Above(LIMIT, share=share)}
    decision = Solver(fit, fit.settings).decision(DesignSpecification.checked(fit.spec, goals, None, None))
    chosen = float(decision.paths.space.physical(decision.recommended(fit.settings.generator("design"))))
    least = brentq(lambda size: true_share(size) - share, 1, 8)
    return {"held": chosen >= least, "larger than need be": chosen / least - 1}


def main():
    arguments = repeats.parser(__doc__, 200)
    arguments.add_argument("--share", type=float, default=0.95)
    arguments.add_argument("--problems", nargs="+", default=list(PROBLEMS))
    options = arguments.parse_args()
    jobs = [
        {"name": name, "share": options.share, "seed": seed}
        for name in options.problems
        for seed in range(options.repeats)
    ]
    table = repeats.run_all(repeat, jobs, options).groupby("name")
    print(
        table.agg({"held": "mean", "larger than need be": "median"}).to_string(float_format="{:.1%}".format)
    )


if __name__ == "__main__":
    main()
