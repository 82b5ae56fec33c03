"""Mixtures of narrow Gaussians of known weight: do the modes come back in the right shares?"""

import torch

from benchmarks.repeats import parser, run_all, timed
from tests.cases import chains_of, mixture


def repeat(sampler, modes, dimensions, widest, seed):
    density, centres, shares = mixture(modes, dimensions, seed, widest)
    with torch.no_grad():
        chains, seconds = timed(chains_of, density, sampler, seed=seed)
    nearest = torch.cdist(chains.coordinates.flatten(0, 1), centres).argmin(1)
    return {
        "error in a share": float((nearest.bincount(minlength=modes) / len(nearest) - shares).abs().max()),
        "missed a mode": len(nearest.unique()) < modes,
        "not converged": chains.caveat is not None or chains.convergence.shortfall(1000) > 1,
        "seconds": seconds,
    }


def main():
    options = parser(__doc__, 5).parse_args()
    jobs = [
        {"sampler": sampler, "modes": modes, "dimensions": dimensions, "widest": widest, "seed": seed}
        for seed in range(options.repeats)
        for widest in (0.03, 0.05)
        for sampler in ("auto", "smc")
        for modes in (2, 4, 8)
        for dimensions in (2, 5, 10)
    ]
    table = run_all(repeat, jobs, options).groupby(["widest", "sampler"])
    sums = dict.fromkeys(["missed a mode", "not converged"], "sum")
    print(table.agg(sums | {"error in a share": ["median", "max"], "seconds": "median"}).round(3).to_string())


if __name__ == "__main__":
    main()
