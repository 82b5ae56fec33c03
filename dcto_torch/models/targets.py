"""The likelihood of the targets, which `dcto` and the `TargetLikelihood` acquisition function share."""

from torch import Tensor

from dcto_torch.gp.algebra import gaussian_log_density


def target_log_likelihood(mean: Tensor, covariance: Tensor, targets: Tensor, gap: Tensor) -> Tensor:
    """Returns log N(y_t; mean, covariance + gap), over the last axis.

    `mean` and `covariance` describe reality at the targets' settings. `gap` is the covariance of the targets'
    own error, (σ_c² + σ_d²) I when it is noise.
    """
    return gaussian_log_density(targets - mean, covariance + gap)
