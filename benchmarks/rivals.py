"""Plain BoTorch, with no simulator: a `SingleTaskGP` and `qLogNoisyExpectedImprovement`."""

import warnings

import numpy as np
import torch
from botorch.acquisition import GenericMCObjective, PosteriorMean, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import norm, qmc


class Refitted:
    """Each fit starts from the last one's hyperparameters."""

    def __init__(self):
        self.fitted = {}

    def __call__(self, X, Y):
        model = SingleTaskGP(X, Y)
        model.load_state_dict(self.fitted, strict=False, keep_transforms=False)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        self.fitted = {name: value.detach() for name, value in model.named_parameters()}
        return model


def improvement(model, baseline, **options):
    return qLogNoisyExpectedImprovement(model, baseline, SobolQMCNormalSampler(torch.Size([128])), **options)


def with_a_control(measure, budget, seed, spread=True):
    """Five space-filling points, then noisy EI. It recommends the least posterior mean, averaged over x.

    With `spread`, x is spread as a campaign spreads it, and the GP learns both inputs. Without, every
    experiment is at the middle of x. That leaves one input to learn, and is sound only if one knows
    beforehand, as here, that the best design there is the best on average. Both inputs are in the unit cube.
    """
    torch.manual_seed(seed)
    rng, fit = np.random.default_rng(seed), Refitted()
    X = torch.tensor(qmc.LatinHypercube(1 + spread, rng=seed).random(5))

    def gains(points):
        return points.new_tensor([[-measure(row[0] if spread else 0.5, row[-1])] for row in points.tolist()])

    Y, unit = gains(X), X.new_tensor([[0.0], [1.0]])
    with warnings.catch_warnings(action="ignore"):
        while (model := fit(X, Y)) and len(X) < budget:
            x, baseline = X[:1, :0], X
            if spread:
                candidates = X.new_tensor(rng.random((256, 1)))
                x = candidates[(candidates - X[:, 0]).abs().amin(1).argmax(), None]
                # As in a campaign, a design competes with the earlier designs at the same x.
                baseline = torch.cat([x.expand(len(X), 1), X[:, 1:]], dim=1)
            bounds = torch.cat([x.expand(2, -1), unit], dim=1)
            new, _ = optimize_acqf(improvement(model, baseline), bounds, 1, 2, 64, options={"maxiter": 10})
            X, Y = torch.cat([X, new]), torch.cat([Y, gains(new)])
    grid = torch.linspace(0, 1, 1001, dtype=torch.float64)
    points = torch.cartesian_prod(grid[::125], grid) if spread else grid[:, None]
    return float(grid[model.posterior(points.unsqueeze(1)).mean.reshape(-1, len(grid)).mean(0).argmax()])


def over_a_cube(case):
    """The same over several design variables. With a limit, it is given the cost's formula, as we are."""
    torch.manual_seed(case.seed)
    measure, fit, options = case.rig(), Refitted(), {}
    X = torch.tensor(qmc.LatinHypercube(case.size, rng=case.seed).random(2 * case.size + 1))
    Y, bounds = (
        X.new_tensor([[-measure(u)] for u in X.tolist()]),
        X.new_tensor([[0] * case.size, [1] * case.size]),
    )
    if case.cost:
        options = {
            "objective": GenericMCObjective(lambda y, X: -case.cost(X.unbind(-1)) + 0 * y[..., 0]),
            "constraints": [lambda y: -y[..., 0] - case.limit],
        }
    with warnings.catch_warnings(action="ignore"):
        while (model := fit(X, Y)) and len(X) < case.budget:
            new, _ = optimize_acqf(
                improvement(model, X, **options), bounds, 1, 4, 128, options={"maxiter": 15}
            )
            X, Y = torch.cat([X, new]), torch.cat([Y, X.new_tensor([[-measure(new[0].tolist())]])])
        if case.cost:
            return cheapest_that_keeps(model, case, X)
        return optimize_acqf(PosteriorMean(model), bounds, 1, 8, 1024)[0][0].tolist()


def cheapest_that_keeps(model, case, X):
    """With probability 0.9, by ever finer clouds about the best so far."""
    points = torch.cat([X, torch.rand(2000, case.size, dtype=X.dtype)])
    for step in (0.1, 0.03, 0.01, 0.003, 0):
        with torch.no_grad():
            seen = model.posterior(points.unsqueeze(1))
        excess = (norm.ppf(0.9) * seen.variance.sqrt() - seen.mean).flatten() - case.limit
        best = points[(case.cost(points.T) + 1e6 * excess.clamp(min=0)).argmin(), None]
        points = torch.cat([best, (best + step * torch.randn(1000, case.size)).clamp(0, 1)])
    return best[0].tolist()
