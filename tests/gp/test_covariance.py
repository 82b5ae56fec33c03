"""The contract of the covariance seam. The oracle is the kernel itself, given one set of values."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from dcto_torch.gp.adoption import adopted_kernel
from dcto_torch.gp.factored import FactoredCovariance
from dcto_torch.gp.general import GeneralCovariance
from dcto_torch.gp.kernels import PowerExponentialKernel, ProductMaternKernel
from dcto_torch.gp.model import covariance_of
from dcto_torch.gp.modules import hyperparameters_of, with_parameters
from dcto_torch.gp.points import Points
from tests.kernels import Disguised, Unbatched

ONES = torch.ones(2, dtype=torch.float64)
ACCELERATED = {
    "RBF": lambda: kernels.RBFKernel(ard_num_dims=3),
    "scaled isotropic RBF": lambda: kernels.ScaleKernel(kernels.RBFKernel()),
    "Matérn 3/2": lambda: ProductMaternKernel(1.5, ard_num_dims=3),
    "Matérn 5/2": lambda: ProductMaternKernel(2.5, ard_num_dims=3),
    "power-exponential": lambda: PowerExponentialKernel(1.7, ard_num_dims=3),
}
GENERAL = {
    "a subclass": lambda: Disguised(ard_num_dims=3),
    "RBF of some inputs": lambda: kernels.ScaleKernel(kernels.RBFKernel(active_dims=[0, 2])),
    "RQ": lambda: kernels.RQKernel(ard_num_dims=3),
    "Euclidean Matérn": lambda: kernels.MaternKernel(2.5),
    "sum": lambda: kernels.PeriodicKernel(active_dims=[1]) + kernels.ScaleKernel(kernels.LinearKernel()),
    "product": lambda: kernels.RQKernel() * kernels.PolynomialKernel(2) * kernels.LinearKernel(),
    "unbatched": Unbatched,
}
KERNELS = ACCELERATED | GENERAL


def random(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def owner(name):
    kernel = adopted_kernel(KERNELS[name](), "abc", ONES, "It")
    moved = {n: p + random(*p.shape, seed=len(n)) for n, p in kernel.named_parameters()}
    return with_parameters(kernel, moved, (2,))


def oracle(name, values, a, b):
    """For one set of hyperparameters, put into a fresh kernel by GPyTorch's own means."""
    kernel = KERNELS[name]().double()
    variance, *rest = values
    for (path, parameter), value in zip(kernel.named_parameters(), rest, strict=True):
        constraint = kernel.constraint_for_parameter_name(path)
        parameter.data = value if constraint is None else constraint.inverse_transform(value)
    return variance * kernel(a, b).to_dense().detach()


@pytest.mark.parametrize("name", KERNELS)
def test_the_accelerator_is_chosen_for_the_kernels_that_it_knows(name):
    expected = FactoredCovariance if name in ACCELERATED else GeneralCovariance
    assert type(covariance_of(owner(name), 3)) is expected


@pytest.mark.parametrize("name", KERNELS)
@given(st.sampled_from([(), (3,), (2, 1), (2, 3)]), st.sampled_from([(), (3,)]), st.booleans())
def test_every_batch_of_points_and_hyperparameters_gives_the_kernels_own_values(name, first, second, sampled):
    kernel = owner(name)
    covariance, values = covariance_of(kernel, 3), hyperparameters_of(kernel)
    if sampled:
        values = {n: v * (0.5 + random(3, *v.shape, seed=1)) for n, v in values.items()}
        covariance = covariance.at(values)
    # The last column is the same for all the points of a draw, as θ_c is.
    a, b = Points.of(random(*first, 4, 2), random(3, 1, 1, seed=2)), Points.of(random(*second, 5, 3, seed=3))
    batch, weights = np.broadcast_shapes(first, (3,)), random(3, 2, 5)
    ours = covariance(a, b).expand(*batch, 2, 4, 5)
    itself = covariance(a, a).expand(*batch, 2, 4, 4)
    place = (0,) * (len(batch) - 1) + (2,)
    rows, columns = a.dense()[place], b.dense().expand(*batch, 5, 3)[place]
    for output in range(2):
        one = [value[2, output] if sampled else value[output] for value in values.values()]
        assert_close(ours[place][output], oracle(name, one, rows, columns))
        assert_close(itself[place][output], oracle(name, one, rows, rows))
    assert_close(covariance.diagonal(a).expand(*batch, 2, 4), itself.diagonal(dim1=-2, dim2=-1))
    assert_close(covariance.times(a, b, weights), (ours @ weights.unsqueeze(-1)).squeeze(-1))


@pytest.mark.parametrize("name", KERNELS)
def test_gradients_reach_the_points_and_the_hyperparameters(name):
    kernel = owner(name)
    covariance, values = covariance_of(kernel, 3), hyperparameters_of(kernel)

    def matrices(points, *moved):
        at, a = covariance.at(dict(zip(values, moved, strict=True))), Points.of(points)
        return at(a, Points.of(random(2, 3, seed=1))), at(a, a)

    inputs = [each.clone().requires_grad_() for each in (random(3, 3), *values.values())]
    assert torch.autograd.gradcheck(matrices, inputs, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("name", KERNELS)
def test_its_other_forms_give_the_same_numbers(name):
    covariance, sites, centres = covariance_of(owner(name), 3), random(4, 2), Points.of(random(5, 3, seed=1))
    points = Points.of(sites, random(3, 1, 1, seed=2))
    expected = covariance(points, centres)
    assert_close(covariance.remembering(sites, centres)(points, centres), expected)
    assert_close(covariance.of_output(1)(points, centres), expected[:, 1:])
    assert_close(copy.deepcopy(covariance)(points, centres), expected)
    assert_close(pickle.loads(pickle.dumps(covariance))(points, centres), expected)


def test_threads_can_share_a_kernel_that_picks_its_inputs():
    covariance, points = covariance_of(owner("sum"), 3), Points.of(random(30, 3))
    expected = covariance(points, points)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda _: torch.equal(covariance(points, points), expected), range(200)))


def test_many_inputs_taken_a_few_rows_at_a_time_give_the_kernel_itself():
    generator = torch.Generator().manual_seed(0)
    a, b = (torch.rand(count, 20, generator=generator, dtype=torch.float64) for count in (300, 500))
    kernel = ProductMaternKernel(2.5, ard_num_dims=20, batch_shape=torch.Size([1])).double()
    kernel.lengthscale = 3.0
    with torch.no_grad():
        assert_close(covariance_of(kernel, 20)(Points.of(a), Points.of(b)), kernel(a, b).to_dense())
