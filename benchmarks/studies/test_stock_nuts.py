"""Our sampler beside Pyro's NUTS."""

import numpy as np
import pyro
import torch
from pyro.infer import MCMC, NUTS

from dcto_torch.examples import vibration
from dcto_torch.inference.convergence import diagnose
from dcto_torch.models.density import calibration_density
from tests.cases import ADDITIVE, compiled_of
from tests.inference.test_sampler import sampled


def test_the_sampler_agrees_with_stock_nuts_on_a_calibration():
    density = calibration_density(compiled_of(vibration().replace(discrepancy=ADDITIVE)))
    ours, convergence = sampled(density)
    with torch.random.fork_rng(), pyro.validation_enabled(False):
        torch.manual_seed(0)
        kernel = NUTS(
            potential_fn=lambda p: -density.function(p["u"][None])[0], full_mass=True, max_tree_depth=3
        )
        stock = MCMC(kernel, 400, 150, initial_params={"u": ours.mean(0)}, disable_progbar=True)
        stock.run()
    theirs = stock.get_samples()["u"]
    error = np.sqrt(1 / convergence.ess + 1 / diagnose(theirs.T.reshape(-1, 2, 200).numpy()).ess)
    assert (((ours.mean(0) - theirs.mean(0)) / ours.std(0)).abs().numpy() < 4 * error).all()
    assert ((ours.std(0) / theirs.std(0)).log().abs().numpy() < 4 * error).all()
