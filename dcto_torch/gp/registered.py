"""Lists the priors that a GPyTorch module has registered, each with the parameter that it is about."""

from dataclasses import dataclass

import torch
from gpytorch.module import Module
from gpytorch.priors import Prior

from dcto_torch.gp.modules import constrained, raw_parameters, substituted


@dataclass(frozen=True)
class RegisteredPrior:
    """Pairs a `prior` with the name of a raw `parameter` that it depends on.

    `is_direct` says that it is the prior of that hyperparameter itself, and not of some function of it.
    """

    parameter: str
    prior: Prior
    is_direct: bool


def registered_priors(module: Module) -> list[RegisteredPrior]:
    """Finds which raw parameters each registered prior depends on.

    GPyTorch says only how to compute what a prior is about, so that is tried on marked parameters.
    """
    marked = {
        # Away from zero and one, where a hyperparameter and a function of it may happen to agree.
        name: (raw + 0.123).requires_grad_()
        for name, raw in raw_parameters(module).items()
    }
    found, seen = [], set()
    with torch.enable_grad():
        for _, owner, prior, closure, _ in substituted(module, marked, module.batch_shape).named_priors():
            subject = closure(owner)
            # A kernel that is used twice lists its priors twice.
            if not subject.requires_grad or (id(owner), id(prior)) in seen:
                continue
            seen.add((id(owner), id(prior)))
            slopes = torch.autograd.grad(subject.sum(), list(marked.values()), allow_unused=True)
            for (name, raw), slope in zip(marked.items(), slopes, strict=True):
                if slope is not None:
                    found.append(
                        RegisteredPrior(name, prior, torch.equal(constrained(module, name, raw), subject))
                    )
    return found
