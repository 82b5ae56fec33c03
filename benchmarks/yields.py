"""How often "95% of parts, with probability 0.9" holds in reality.

    python -m benchmarks.yields [--repeats 200] [--workers 1] [--cache FILE]

A line extrudes pipe, whose wall must be as thin as bears 100 bar. The simulator lacks the loss of strength in
a thick wall. Batches of resin differ in strength and by an offset, a built wall strays from its design, and
the noise is the pipes' own. Each repeat draws all of those sizes anew, and measures five pipes from each of
eight batches.
"""

import numpy as np
import pandas as pd

import dcto_torch as dt
from benchmarks import repeats
from dcto_torch.studies.calibration.result import record_of
from dcto_torch.studies.design.specification import DesignSpecification
from dcto_torch.studies.pareto.solving import decision_for

BATCHES, PIPES, SCATTER, SHARE, LIMIT = 8, 5, 0.06, 0.95, 100
WALLS = np.linspace(1, 5, 401)


def repeat(seed):
    random = np.random.default_rng([seed, 16])
    strength, spread, loss, offset, noise = random.uniform([42, 0.03, 0.02, 0, 1], [55, 0.09, 0.06, 3, 3])

    def reality(wall, effect, bias, error):
        return strength * np.exp(spread * effect) * wall * (1 - loss * wall) + offset * bias + noise * error

    batch, wall = np.repeat(range(BATCHES), PIPES), random.uniform(1.2, 4.8, BATCHES * PIPES)
    burst = reality(wall, *random.normal(size=(2, BATCHES))[:, batch], random.normal(size=len(wall)))
    problem = dt.Problem(
        design={"wall": (1, 5)},
        calibration={"strength": dt.PerGroup((25, 75))},
        outputs="burst",
        simulator=lambda wall, strength: strength * wall,
        measurements=pd.DataFrame({"batch": batch, "wall": wall, "burst": burst}),
        group="batch",
        scatter={"wall": SCATTER},
    )
    # Short chains, and the recommendation without its draws: the rest changes nothing that is counted here.
    fit = record_of(dt.calibrate(problem, ess=100, max_draws=64, seed=seed)).fit
    goals = {"wall": dt.Minimize(), "burst": dt.Above(LIMIT, share=SHARE)}
    decision = decision_for(fit, DesignSpecification.checked(fit.spec, goals, None, None), fit.settings)
    chosen = float(decision.paths.space.physical(decision.recommended(fit.settings.generator("design"))))
    strays, *parts = random.normal(size=(4, 50_000))
    shares = np.array(
        [(reality(each + SCATTER * strays, *parts) > LIMIT).mean() for each in (chosen, *WALLS)]
    )
    return {"share": shares[0], "thicker": chosen / WALLS[(shares[1:] >= SHARE).argmax()] - 1}


if __name__ == "__main__":
    options = repeats.parser(__doc__, 200).parse_args()
    table = repeats.run_all(repeat, [{"seed": seed} for seed in range(options.repeats)], options)
    print(f"Held in {(table['share'] >= SHARE).mean():.1%} of {len(table)} repeats.")
    print(
        f"The median true share is {table['share'].median():.1%}, and the least {table['share'].min():.1%}."
    )
    print(f"The wall is {table['thicker'].median():.1%} thicker than it need be, in the median.")
