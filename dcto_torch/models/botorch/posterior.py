"""BoTorch posteriors that stay right in any physical units."""

from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from dcto_torch.gp.algebra import spread_between


class _Normal(MultivariateNormal):
    @property
    def variance(self) -> Tensor:
        """The variance without GPyTorch's floor of 1e-10, which matters for an output in small units."""
        return self.lazy_covariance_matrix.diagonal().expand(self.loc.shape)


class _MultitaskNormal(MultitaskMultivariateNormal, _Normal):
    """Takes its variance from `_Normal`, and reshapes it by output."""


def normal_of(mean: Tensor, covariance: Tensor) -> MultivariateNormal:
    """Makes a normal of a `... x q x m` mean and a covariance with the outputs of one point side by side."""
    # Given a plain tensor, GPyTorch would factor it at once and fail where a point is repeated.
    lazy = to_linear_operator(covariance.expand(*mean.shape[:-2], -1, -1).contiguous())
    mean = mean.contiguous()
    return _Normal(mean.squeeze(-1), lazy) if mean.shape[-1] == 1 else _MultitaskNormal(mean, lazy)


class MixturePosterior(GaussianMixturePosterior):
    """`mean`, `variance` and samples are by component, along `MCMC_DIM`. The `mixture_` members pool them."""

    @property
    def mixture_variance(self) -> Tensor:
        """The mixture's variance.

        BoTorch subtracts the squared mean, which cancels to zero when the mean is large.
        """
        return self.variance.mean(MCMC_DIM) + self.mean.var(MCMC_DIM, correction=0)

    @property
    def mixture_covariance_matrix(self) -> Tensor:
        """The mixture's covariance, `... x (q m) x (q m)`. BoTorch's own is right for one output only."""
        return self.distribution.covariance_matrix.mean(MCMC_DIM) + spread_between(self.distribution.loc)
