"""The emulator: a GP conditioned on the simulator's runs, once."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal, gaussian_log_density, inverse_root, outer, times
from dcto_torch.gp.factored import Kernel, family_named
from dcto_torch.gp.pivots import pivoted_cholesky
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Anchors, Process
from dcto_torch.gp.trend import Trend

MOST_EXACT_RUNS = 2_000
_MOST_INDUCING_POINTS = 1_000
# On standardised outputs and inputs centred in [-1, 1], this hardly restrains a coefficient.
_TREND_SD = 2.0
_MATRIX_CHUNK = 2_000_000


@dataclass(frozen=True)
class EmulatorSettings:
    """The fitted hyperparameters.

    `variance` and `nugget` are `... x outputs`; `roughness` adds `x inputs`.
    """

    kernel: str
    mean: str
    power: float
    variance: Tensor
    roughness: Tensor
    nugget: Tensor

    def prior(self) -> Process:
        kernel = Kernel(family_named(self.kernel, self.power), self.variance, self.roughness)
        return Process(kernel, self.nugget, Trend.named(self.mean, _TREND_SD))


@dataclass(frozen=True)
class Emulation:
    """The conditioned GP, with each run's error and variance, `outputs x runs`, when it is left out."""

    settings: EmulatorSettings
    process: Process
    errors: Tensor
    variances: Tensor
    approximation: str | None = None

    def log_scores(self) -> Tensor:
        """The log density of each run, over all outputs, given the other runs."""
        return -(self.errors.square() / self.variances + self.variances.log()).sum(0) / 2


def run_log_likelihood(settings: EmulatorSettings, inputs: Tensor, outputs: Tensor) -> Tensor:
    """log p(y_s | hyperparameters), `... x outputs`."""
    prior = settings.prior()
    return gaussian_log_density(outputs, add_diagonal(_covariance(prior, inputs, inputs), prior.nugget))


def condition_on_runs(settings: EmulatorSettings, inputs: Tensor, outputs: Tensor) -> Emulation:
    """The emulator given unit-scaled `inputs`, `runs x d`, and standardised `outputs`, `outputs x runs`."""
    if len(inputs) > MOST_EXACT_RUNS:
        return _through_inducing_points(settings, inputs, outputs)
    prior, points = settings.prior(), Points.of(inputs)
    root = inverse_root(add_diagonal(_covariance(prior, inputs, inputs), prior.nugget))
    weights = times(root.mT, times(root, outputs))
    noise_root = root * prior.nugget.sqrt()[..., None, None]
    anchors = Anchors(points, root, prior.locate(points).terms, weights, noise_root)
    precisions = root.square().sum(-2)
    return Emulation(settings, replace(prior, anchors=anchors), weights / precisions, 1 / precisions)


def _covariance(prior: Process, a: Tensor, b: Tensor) -> Tensor:
    """The prior covariance, some rows at a time, because the differences of all pairs take d times its
    memory.
    """
    columns = prior.locate(Points.of(b))
    pieces = a.split(math.ceil(_MATRIX_CHUNK / b.numel()))
    rows = [prior.covariance(prior.locate(Points.of(piece)), columns) for piece in pieces]
    return rows[0] if len(rows) == 1 else torch.cat(rows, dim=-2)


def _through_inducing_points(settings: EmulatorSettings, inputs: Tensor, outputs: Tensor) -> Emulation:
    """FITC (Snelson and Ghahramani 2006): every run counts, but only through the GP at chosen runs."""
    prior = settings.prior()
    roughest = Kernel(prior.kernel.family, inputs.new_ones(1), settings.roughness.amax(0, keepdim=True))
    chosen, _, _ = pivoted_cholesky(
        lambda index: roughest(Points.of(inputs), Points.of(inputs[index : index + 1]))[0, :, 0],
        inputs.new_ones(len(inputs)),
        _MOST_INDUCING_POINTS,
        # What is left unexplained below the nugget changes nothing.
        max(float((settings.nugget / settings.variance).min()), 1e-10),
    )
    inducing = inputs[chosen]
    pieces = [_one_output(settings, k, inducing, inputs, outputs[k]) for k in range(len(outputs))]
    root, weights, noise_root, errors, variances = (torch.stack(piece) for piece in zip(*pieces, strict=True))
    points = Points.of(inducing)
    anchors = Anchors(points, root, prior.locate(points).terms, weights, noise_root)
    note = f"The emulator takes in all {len(inputs):,} runs through {len(chosen):,} inducing points (FITC)."
    return Emulation(settings, replace(prior, anchors=anchors), errors, variances, note)


def _one_output(
    settings: EmulatorSettings, index: int, inducing: Tensor, inputs: Tensor, values: Tensor
) -> tuple[Tensor, ...]:
    one = slice(index, index + 1)
    prior = replace(
        settings,
        variance=settings.variance[one],
        roughness=settings.roughness[one],
        nugget=settings.nugget[one],
    ).prior()
    jitter = 1e-11 * (prior.kernel.variance + _TREND_SD**2)
    whitener = inverse_root(add_diagonal(_covariance(prior, inducing, inducing), jitter))[0]
    features = outer(_covariance(prior, inputs, inducing)[0], whitener)
    missed = prior.variance(prior.locate(Points.of(inputs)))[0] - features.square().sum(-1)
    noise = prior.nugget + missed.clamp(min=0)
    features /= noise.sqrt().unsqueeze(-1)
    # The singular values of the QR factor keep the small directions that forming the Gram matrix would lose.
    _, singular, directions = torch.linalg.svd(torch.linalg.qr(features, mode="r").R)
    information = singular.square()
    rotated, basis = outer(features, directions), directions @ whitener
    coefficients = rotated.T @ (values / noise.sqrt()) / (1 + information)
    kept = 1 - rotated.square() @ (1 / (1 + information))
    return (
        torch.sqrt(information / (1 + information)).unsqueeze(-1) * basis,
        coefficients @ basis,
        torch.diag((1 + information).rsqrt()),
        (values - noise.sqrt() * (rotated @ coefficients)) / kept,
        noise / kept,
    )
