"""CUDA graphs. They need a real card, and `make gpu` runs them."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dcto_torch.inference.replay import Replayed
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.density import calibration_density
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.problem.problem import specification_of
from tests.models.test_one_posterior import KINDS as SMALL
from tests.models.test_one_posterior import series

TIMES = np.linspace(0, 2, 600)
KINDS = SMALL | {
    "a long series": lambda: series(
        runs=None,
        calibration={"k": (0.5, 2)},
        controls={"t": (0, 2)},
        simulator=lambda t, k: torch.exp(-k * t),
        measurements={"t": TIMES, "y": np.exp(-TIMES) + 0.01 * np.cos(40 * TIMES)},
    )
}
BY_THE_HOST = ("a user's kernel", "a constraint", "a joint prior")
pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


def arguments(*shape):
    generator = torch.Generator("cuda").manual_seed(0)
    return torch.randn(8, *shape, generator=generator, dtype=torch.float64, device="cuda") / 2


def test_on_a_gpu_a_shape_that_recurs_is_no_longer_called():
    calls = []
    replayed = Replayed(lambda x: (calls.append(len(x)) or x.exp().sum(-1), x * 2))
    every = [x for pair in zip(arguments(3, 2), arguments(5, 2), strict=True) for x in pair]
    assert_close([replayed(x) for x in every], [(x.exp().sum(-1), x * 2) for x in every])
    assert calls.count(3) == calls.count(5) == 4


def unseen_wait(x):
    torch.cuda.current_stream().query()
    torch.cuda.synchronize()
    return x + 1


@pytest.mark.parametrize(
    "function",
    [lambda x: x * float(x.sum()), lambda x: x.cpu().exp().cuda(), lambda x: x[x > 0].sum() + x, unseen_wait],
)
def test_on_a_gpu_what_needs_the_host_is_called_plainly_and_spoils_nothing(function):
    replayed = Replayed(lambda x: (function(x),))
    assert_close([replayed(x)[0] for x in arguments(4)], [function(x) for x in arguments(4)])
    assert torch.rand(2, device="cuda").isfinite().all() and torch.cuda.get_sync_debug_mode() == 0


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "several experiments"])
def test_on_a_gpu_a_replayed_gradient_is_the_plain_one(kind):
    spec, device = specification_of(KINDS[kind]()), torch.device("cuda", 0)
    model = compile_problem(spec, simulator_model_for(spec, device), device, kind.startswith("a sampled"))
    density = calibration_density(model)
    for positions in arguments(4, density.dimensions):
        assert_close(density.with_gradient(positions), calibration_density(model).with_gradient(positions))
    assert bool(density._calls.with_gradient._graphs) == (kind not in BY_THE_HOST)
