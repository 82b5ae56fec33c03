"""The contract of the sampler seam, and what `sampler=` does."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from pyro.infer import HMC, NUTS, RandomWalkKernel
from pyro.ops import integrator
from scipy import stats

import dcto_torch as dt
from dcto_torch.gp import sizing
from dcto_torch.inference.density import ChainwiseDensity, Density
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.mixture import Geometry, prior_mixture
from dcto_torch.inference.samplers.choice import sampler_for
from tests.cases import chains_of, small

SAMPLERS = {
    "auto": "auto",
    "hmc": "hmc",
    "smc": "smc",
    "NUTS": NUTS,
    "HMC": partial(HMC, step_size=0.45, num_steps=3, adapt_step_size=False, adapt_mass_matrix=False),
    "RandomWalkKernel": partial(RandomWalkKernel, init_step_size=1.5),
}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def run(name, density, ess=300, most=4000):
    return chains_of(density, SAMPLERS[name], ess, most)


def skewed(u):
    """The log of a Gamma(3) at a tiny scale, and a normal about it."""
    first = (u[..., 0] - 0.5) / 1e-3
    return 3 * first - first.exp() - (u[..., 1] - first / 4).square() / 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_it_weighs_two_modes_and_keeps_out_of_what_is_impossible(name):
    def log_density(u):
        modes = torch.stack(
            [np.log(0.3) - ((u + 1) / 0.05).square() / 2, np.log(0.7) - ((u - 1) / 0.05).square() / 2]
        )
        return modes.logsumexp(0).masked_fill(u.abs() > 1.05, -torch.inf)[..., 0]

    draws = run(name, Density(log_density, 1)).coordinates
    assert draws.abs().max() <= 1.05
    assert (draws > 0).double().mean() == pytest.approx(0.7, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_it_stops_at_its_cap_and_repeats_with_its_seed(name):
    first, again = (run(name, Density(skewed, 2), ess=10**5, most=20) for _ in range(2))
    assert first.coordinates.shape[1] == 20 and first.convergence.shortfall(10**5) > 1
    assert torch.equal(first.coordinates, again.coordinates)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_its_local_move_alone_keeps_each_chains_own_density_and_leaves_the_start(name):
    centres, sds = torch.linspace(-1, 1, 500, dtype=torch.float64), torch.linspace(0.2, 0.4, 500).double()

    def for_chains(start, stop):
        # The constants differ, as a kernel that remembered another chain's energy would show.
        return lambda u: (
            50 * centres[start:stop] - ((u[:, 0] - centres[start:stop]) / sds[start:stop]) ** 2 / 2
        )

    density = ChainwiseDensity.of(for_chains, 500, 1, 128)
    target, mover, generator = TargetDensity(density, density), sampler_for(SAMPLERS[name]).mover(), seeded()
    start = torch.randn(500, dtype=torch.float64, generator=seeded(1))
    state = target.state((centres + sds * start)[:, None])
    geometry = Geometry(prior_mixture(1, sds.device), sds.new_full((1, 1), 0.3))
    for _ in range(3):
        state, _ = mover.move(target, state, geometry, 0.0, generator)
    end = (state.position[:, 0] - centres) / sds
    assert stats.kstest(end, "norm").pvalue > 0.001
    assert (end != start).double().mean() > 0.5
    torch.testing.assert_close(state.log_density, density(state.position))


def line():
    x = np.linspace(0, 1, 6)
    return dt.Problem(
        calibration={"slope": (0, 4)},
        design={"x": (0, 1)},
        outputs="y",
        simulator=lambda x, slope: slope * x,
        measurements={"x": x, "y": 2 * x + [0.05, -0.1, 0.0, 0.1, -0.05, 0.02]},
        noise_sd=0.1,
        discrepancy=False,
    )


def test_hmc_moves_the_calibration_and_the_design_by_pyros_integrator(monkeypatch):
    chains, verlet = [], integrator.velocity_verlet

    def watched(z, *rest):
        chains.append(len(*z.values()))
        return verlet(z, *rest)

    monkeypatch.setattr(integrator, "velocity_verlet", watched)
    fit = dt.calibrate(line(), sampler="hmc", seed=0)
    assert len(chains) >= len(fit.draws) / chains[0]
    chains.clear()
    design = dt.dcto(fit, {"y": dt.Target(1.0)}, sampler="hmc", seed=0)
    assert chains and set(chains) == {len(design.draws)}
    assert (fit.sampler, design.sampler) == ("hmc", "hmc")
    assert "The design was sampled by HMC with jumps." in " ".join(str(design).split())


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        ("nuts", "sampler cannot be"),
        (NUTS(potential_fn=torch.sum), "an instance of NUTS"),
        (print, "the class of a Pyro kernel"),
        (partial(NUTS, max_depth=3), "NUTS cannot be made.*max_depth"),
        (partial(NUTS, print), "ours to give"),
        (partial(NUTS, jit_compile=True), "jit_compile"),
    ],
)
def test_what_cannot_sample_is_refused(sampler, message):
    with pytest.raises(dt.InputError, match=message):
        dt.calibrate(line(), sampler=sampler)


def test_the_pairs_that_cannot_work_are_named():
    with pytest.raises(dt.InputError, match=r'method="map".*sampler'):
        dt.calibrate(line(), "map", sampler="hmc")
    with pytest.raises(dt.InputError, match=r'NUTS cannot move "x", which is a Choice'):
        dt.dcto(line().replace(design={"x": dt.Choice([0, 0.5, 1])}), {"y": dt.Target(1.0)}, sampler=NUTS)


@pytest.mark.parametrize("outputs", [["y"], ["y", "z"]])
def test_the_size_of_the_cache_does_not_choose_the_algorithm(outputs, monkeypatch):
    fits = []
    for numbers in (5_000, 15_000_000):
        monkeypatch.setattr(sizing, "_CPU", replace(sizing._CPU, numbers=numbers))
        fits.append(dt.calibrate(small(outputs=outputs), ess=50, seed=0))
    few, many = fits
    assert few.sampler == many.sampler
    np.testing.assert_allclose(few.draws, many.draws, 1e-3)
