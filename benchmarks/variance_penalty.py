"""Fits of an `Expensive` simulator with the penalty on the emulator's variance, and without it.

    python -m benchmarks.variance_penalty [--cases lynx two-modes bias] [--repeats 3]

Both arms sample the same emulator of the same runs, from the same starts. Errors are against the draws that
the exact simulator gives: the largest Kolmogorov-Smirnov distance, and the sd that is furthest off.
"""

import dcto_torch as dt
from benchmarks import repeats
from benchmarks.expensive import CPU, distance, reference
from benchmarks.wave_cases import CASES
from dcto_torch.active.expensive import opened
from dcto_torch.active.focus.uncertain_region import final_model
from dcto_torch.active.waves import Waves
from dcto_torch.inference.settings import Settings
from dcto_torch.models.fit import Fit
from dcto_torch.problem.problem import specification_of

BUDGETS = {"lynx": [150, 300], "two-modes": [60, 100], "bias": [200]}


def one_repeat(case, budget, seed):
    problem, function = CASES[case]()
    spec = specification_of(problem.replace(simulator=dt.Expensive(function, budget)))
    pilot, spending = Waves(spec, CPU, None).spend(*opened(spec, seed))
    penalised, peaks = final_model(pilot)
    row = {"runs": spending.calls}
    for arm, model in (("off", pilot.compiled), ("on", penalised)):
        fit, seconds = repeats.timed(Fit.sampled, model, Settings("modular", seed, 400, CPU), peaks)
        draws = model.report(fit.values)
        worst = max(
            abs(float(draws[name].std()) / exact.std() - 1) for name, exact in reference(case).items()
        )
        row |= {f"distance, {arm}": distance(case, draws), f"sd, {arm}": worst, f"seconds, {arm}": seconds}
    return row


def main():
    arguments = repeats.parser(__doc__, 3)
    arguments.add_argument("--cases", nargs="+", default=list(CASES))
    options = arguments.parse_args()
    jobs = [
        {"case": case, "budget": budget, "seed": seed}
        for case in options.cases
        for budget in BUDGETS[case]
        for seed in range(options.repeats)
    ]
    print(repeats.run_all(one_repeat, jobs, options).to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
