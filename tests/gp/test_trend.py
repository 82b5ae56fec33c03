import torch
from hypothesis import given
from hypothesis import strategies as st

from dcto_torch.gp.points import Points
from dcto_torch.gp.trend import Trend


@given(st.integers(0, 2), st.integers(1, 5), st.integers(1, 3), st.integers(0, 1000))
def test_a_product_with_the_coefficients_is_that_of_the_terms_written_out(degree, outputs, constants, seed):
    generator, trend = torch.Generator().manual_seed(seed), Trend(degree, 0.7)
    shapes = (6, 2), (4, 1, constants), (outputs, trend.size(2 + constants))
    sites, chains, coefficients = (torch.rand(s, generator=generator, dtype=torch.float64) for s in shapes)
    points = Points.of(sites, chains)
    expected = (trend(points) * coefficients.unsqueeze(-2)).sum(-1)
    torch.testing.assert_close(trend.times(points, coefficients), expected)
