import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dcto_torch.design.tails import counted_level, fitted_level


def normals(count):
    sample = torch.tensor(stats.norm.ppf((np.arange(count) + 0.5) / count))
    return sample / sample.std(correction=0)


@given(st.floats(0.01, 1.5), st.sampled_from([-1, 1]), st.floats(0.01, 0.99))
def test_a_few_parts_give_the_tail_of_a_skewed_output(spread, sign, share):
    level = fitted_level(5 + sign * (sign * spread * normals(32)).exp(), share)
    assert sign * (level - 5) == pytest.approx(np.exp(sign * spread * stats.norm.ppf(share)), rel=0.2)


def test_a_few_parts_give_a_gaussian_tail_and_its_gradient():
    sd = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    level = fitted_level(1 + sd * normals(32), 0.999)
    assert level.item() == pytest.approx(stats.norm(1, 2).ppf(0.999), rel=1e-4)
    assert torch.autograd.grad(level, sd)[0] == pytest.approx(stats.norm.ppf(0.999), rel=1e-4)
    assert fitted_level(torch.full((32,), 3.0, dtype=torch.float64), 0.9) == pytest.approx(3)


@pytest.mark.parametrize("share", [0.2, 0.00001, 0.99999])
def test_many_parts_reach_past_the_last_of_them(share):
    assert counted_level(normals(2048).exp(), share) == pytest.approx(stats.lognorm(1).ppf(share), rel=0.15)
