"""The map that opens a funnel, on Neal's."""

import torch
from torch.testing import assert_close

from dcto_torch.gp.randomness import generator_for, normal
from dcto_torch.inference.adaptation.funnel import FunnelMap
from dcto_torch.inference.density import Density, Funnel
from dcto_torch.inference.settings import Settings


def log_sd(scale):
    return 1.2 * scale - 4


def neals(positions):
    scale, governed = positions[..., :1], positions[..., 1:]
    squares = ((governed - 0.5) / log_sd(scale).exp()).square()
    return -(squares / 2 + log_sd(scale)).sum(-1) - scale[..., 0].square() / 2


DENSITY = Density(neals, 3, funnel=Funnel(0, [1, 2]))


def test_it_is_a_bijection_with_the_jacobian_that_it_states():
    opening = FunnelMap.about(DENSITY, DENSITY.funnel, torch.tensor([0, 0.5, 0.5], dtype=torch.float64))
    working = normal((5, 3), generator_for(0, "test", torch.device("cpu")))
    assert_close(opening.inverse(opening.forward(working)), working)
    for point, stated in zip(working, opening.log_jacobian(working), strict=True):
        jacobian = torch.autograd.functional.jacobian(lambda each: opening.forward(each[None])[0], point)
        assert_close(jacobian.logdet(), stated)


def test_chains_reach_both_ends_of_the_funnel_without_diverging():
    chains = Settings.checked("modular", 0, 400, None).sample(DENSITY, lambda at: at.movedim(-1, 0), "test")
    scale, governed = chains.coordinates.flatten(0, 1).split([1, 2], -1)
    standard = torch.cat([scale, (governed - 0.5) / log_sd(scale).exp()], -1)
    assert standard.mean(0).abs().max() < 0.2 and (standard.std(0) - 1).abs().max() < 0.15
    assert not chains.convergence.diverges and chains.caveat is None
