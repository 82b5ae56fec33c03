import torch

from dcto_torch.models.prediction import mixture_statistics


def test_rounding_does_not_move_the_interval_of_narrow_components():
    means = torch.randn(200, 1, 50, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    variances = torch.full_like(means, 1e-6)
    first, second = (mixture_statistics(each, variances, 0.9) for each in (means, means.flip(0) + 1e-11))
    assert torch.allclose(first, second, rtol=0, atol=1e-6)
